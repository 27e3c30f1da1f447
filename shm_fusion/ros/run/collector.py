"""What the nodes took in and published, written as the offline commands write it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.jobs.result import Result
from shm_fusion.ros.run.disk_buffer import FieldBuffers

if TYPE_CHECKING:
    from shm_fusion.fusion.uav import UavInputs


class Collector:
    """Taps the estimator nodes, by name. `known` are inputs that need not be collected."""

    def __init__(
        self, nodes: Mapping[str, Any], output: Path, known: Mapping[str, Series] | None = None
    ) -> None:
        self._nodes, self._output, self._known = nodes, output, dict(known or {})
        self._buffers: dict[tuple[str, str], FieldBuffers] = {}
        self._failure: OSError | None = None
        for name, node in nodes.items():
            node.tap = partial(self._keep, name)

    def check(self) -> None:
        """Refuse, before the run, known inputs that the offline command would refuse."""
        if "fusion" in self._nodes and set(self._nodes["fusion"].inputs) <= set(self._known):
            self._check_point(*self._point_inputs())
        elif "platform" in self._nodes and "camera" in self._known:
            self._check_platform(self._platform_inputs())

    def write(self, rig: Rig, *, force: bool) -> dict[Path, Result]:
        """The results by folder. Modes that follow from displacement go in the folder `modal`."""
        if self._failure is not None:
            raise OSError(f"The results could not be kept for {self._output}: {self._failure}")
        jobs: dict[str, Callable[[Rig], Result]] = {
            "platform": self._uav,
            "fusion": self._fuse,
            "modal": self._modal,
        }
        chosen = [job for name, job in jobs.items() if name in self._nodes]
        if not chosen:
            chosen = [self._track]
        folders = (self._output, self._output / "modal")
        results = {folder: job(rig) for folder, job in zip(folders, chosen, strict=False)}
        for folder, result in results.items():
            results[folder] = replace(result, warnings=(*result.warnings, *self._losses()))
            results[folder].write(folder, force=force)
        return results

    def _keep(self, node: str, stream: str, rows: Any) -> None:
        if (node, stream) == ("modal", "estimates"):  # a mode that is found late adds a column
            stream = f"{rows.tracked.shape[1]} modes"
        if stream not in self._known and self._failure is None:
            try:
                if (node, stream) not in self._buffers:
                    self._buffers[node, stream] = FieldBuffers()
                self._buffers[node, stream].append(rows)
            except OSError as error:  # a full disk must not stop the measuring
                self._failure = error

    def _input(self, node: str, key: str) -> Series:
        if key in self._known:
            return self._known[key]
        topic = self._nodes[node].inputs[key].link.topic
        if (node, key) not in self._buffers:
            raise InputError(self._why_not(f"No usable {key} sample arrived on {topic}."))
        stamp_ns, values, sigma, names, units = self._buffers[node, key].take()
        return Series(stamp_ns, values, names, units, sigma, f"the {key} topic")

    def _estimates(self, node: str) -> list[Any]:
        if (node, "estimates") not in self._buffers:
            guess = "the run is too short, or its sensors do not overlap in time"
            raise InputError(self._why_not(f"The {node} node gave no estimate: {guess}."))
        return self._buffers[node, "estimates"].take()

    def _why_not(self, otherwise: str) -> str:
        """The first error along the graph, which is the nearest to the cause."""
        for node in self._nodes.values():
            errors = [str(port.error) for port in node.inputs.values() if port.error]
            if cause := next(filter(None, [*errors, node.problem()]), None):
                return str(cause)
        return otherwise

    def _losses(self) -> list[str]:
        return [
            f"The {name} node could not use {count} message(s) of {key}. {port.error or ''}".strip()
            for name, node in self._nodes.items()
            for key, port in node.inputs.items()
            if (count := port.counts["unreadable"])
        ]

    def _point_inputs(self) -> tuple[Series, dict[str, Series]]:
        from shm_fusion.jobs.fuse import paired

        series = {key: self._input("fusion", key) for key in self._nodes["fusion"].inputs}
        accel = series.pop("accel")
        return accel, {key: paired(accel, key, aid) for key, aid in series.items()}

    def _check_point(self, accel: Series, aids: dict[str, Series]) -> list[str]:
        from shm_fusion.fusion.point.offline import check_causal

        return check_causal(self._nodes["fusion"].aided_rig, accel, aids)

    def _fuse(self, rig: Rig) -> Result:
        from shm_fusion.fusion.point.estimates import PointEstimates
        from shm_fusion.jobs.fuse_result import PointInputs, present

        summary = self._nodes["fusion"].estimator.summary
        accel, aids = self._point_inputs()
        estimates = PointEstimates(*self._estimates("fusion"))
        summary.diagnostics.warnings += _in_hindsight(partial(self._check_point, accel, aids))
        return present(rig, PointInputs(accel, aids), estimates, summary)

    def _platform_inputs(self) -> "UavInputs":
        from shm_fusion.fusion.uav import UavInputs

        laser = self._input("laser", "laser") if "laser" in self._nodes else None
        return UavInputs(self._input("platform", "imu"), self._input("platform", "camera"), laser)

    def _check_platform(self, inputs: "UavInputs") -> list[str]:
        from shm_fusion.fusion.uav import check_causal

        check_causal(self._nodes["platform"].rig, inputs)
        return []

    def _uav(self, rig: Rig) -> Result:
        from shm_fusion.fusion.laser.spikes import Displacements
        from shm_fusion.fusion.platform.estimates import PlatformEstimates
        from shm_fusion.fusion.uav import UavEstimates, combined
        from shm_fusion.jobs.uav_result import present

        inputs = self._platform_inputs()
        states = PlatformEstimates(*self._estimates("platform"))
        estimates = UavEstimates(states, None, self._nodes["platform"].estimator.diagnostics)
        if laser := self._nodes.get("laser"):
            if problem := laser.estimator.problem:
                raise InputError(problem)
            moved = Displacements(*self._estimates("laser"))
            diagnostics = combined(estimates.diagnostics, laser.estimator.diagnostics)
            estimates = UavEstimates(states, moved, diagnostics, laser.estimator.surface)
        result = present(rig, inputs, estimates)
        doubts = _in_hindsight(partial(self._check_platform, inputs))
        return replace(result, warnings=(*doubts, *result.warnings))

    def _modal(self, rig: Rig) -> Result:
        from shm_fusion.jobs.modal import present
        from shm_fusion.modes.model import ModeEstimates, blank, joined

        node = self._nodes["modal"]
        series = self._input("modal", next(iter(node.inputs)))
        estimates = blank(series.stamp_ns[:0], 0)
        if node.estimator.model or any(port.error for port in node.inputs.values()):
            runs = [b for (_, stream), b in self._buffers.items() if stream.endswith(" modes")]
            fields = [run.take() for run in runs] or [self._estimates("modal")]
            estimates = joined([ModeEstimates(*each) for each in fields])
        return present(rig, series, estimates, node.estimator)

    def _track(self, rig: Rig) -> Result:
        from shm_fusion.jobs.track_result import concluded, present
        from shm_fusion.vision.target_tracker import Tracks

        stamp_ns, *tracks = self._estimates("vision")
        tracker = self._nodes["vision"].work.tracker
        return present(concluded(rig, tracker, stamp_ns, Tracks(*tracks)))


def _in_hindsight(check: Callable[[], list[str]]) -> list[str]:
    """A check's warnings. It is too late to refuse what has been published."""
    try:
        return check()
    except InputError as error:
        return [f"Do not trust this result. {error}"]
