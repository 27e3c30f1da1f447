"""The platform filter and the laser together, over a recording: smoothed, or as the nodes run."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Floats, Stamps
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.core.stamps import stamp_warnings
from shm_fusion.core.stream import Diagnostics, feed
from shm_fusion.fusion.laser.estimator import LaserEstimator
from shm_fusion.fusion.laser.offline import laser_refusal
from shm_fusion.fusion.laser.spikes import Displacements
from shm_fusion.fusion.laser.state import SCALE
from shm_fusion.fusion.laser.surface import Surface
from shm_fusion.fusion.laser.warnings import laser_warnings
from shm_fusion.fusion.laser.zeros import measure_between_zeros
from shm_fusion.fusion.platform.estimates import NO_ESTIMATES, PlatformEstimates
from shm_fusion.fusion.platform.estimator import PlatformEstimator
from shm_fusion.fusion.platform.offline import smooth_recording
from shm_fusion.fusion.platform.problems import misalignment_problem, scale_problem
from shm_fusion.fusion.platform.recording import PlatformRecording, aligned, prepare
from shm_fusion.fusion.platform.review import LIVE_REACH_S
from shm_fusion.fusion.platform.state import (
    MISALIGNMENT,
    PlatformModel,
    lag_behind_imu_ns,
)
from shm_fusion.fusion.platform.warnings import platform_warnings

_CHUNK_NS = NS_PER_S  # well inside the laser's wait for the platform


class UavInputs(NamedTuple):
    """The recordings, in SI, with no lag applied."""

    imu: Series
    poses: Series
    laser: Series | None

    def by_key(self) -> dict[str, Series]:
        """Under their rig keys, in the order in which a chunk of each is fed."""
        laser = {} if self.laser is None else {"laser": self.laser}
        return {"camera": self.poses, "imu": self.imu, **laser}


class UavEstimates(NamedTuple):
    """The platform's motion, the structure's, and how the estimators fared."""

    states: PlatformEstimates
    displacements: Displacements | None
    diagnostics: Diagnostics
    surface: Surface | None = None


class UavEstimator:
    """The platform filter and the laser, chained as their nodes are."""

    def __init__(self, rig: Rig) -> None:
        self._diagnostics = Diagnostics()
        self.platform = PlatformEstimator(rig, self._diagnostics.counts)
        self.laser = LaserEstimator(rig, self._diagnostics.counts)
        self.stamps = self.platform.stamps

    def push(
        self, sensor: str, stamp_ns: Stamps, values: Floats, sigma: Floats | None = None
    ) -> tuple[PlatformEstimates, Displacements]:
        """Add samples of "imu", "camera" or "laser"."""
        if sensor == "laser":
            return NO_ESTIMATES, self.laser.push(sensor, stamp_ns, values)
        states = self.platform.push(sensor, stamp_ns, values)
        return states, self._pass_on(states)

    def flush(self) -> tuple[PlatformEstimates, Displacements]:
        """What either still holds."""
        states = self.platform.flush()
        return states, Displacements.joined([self._pass_on(states), self.laser.flush()])

    @property
    def diagnostics(self) -> Diagnostics:
        """Of both."""
        platform, laser = self.platform.diagnostics, self.laser.diagnostics
        self._diagnostics.gauges = platform.gauges | laser.gauges
        self._diagnostics.problem = platform.problem or laser.problem
        return self._diagnostics

    def _pass_on(self, states: PlatformEstimates) -> Displacements:
        return self.laser.push("platform", self.stamps.as_stamped(states.stamp_ns), states.rows())


def combined(platform: Diagnostics, laser: Diagnostics) -> Diagnostics:
    """The diagnostics of the two nodes as one."""
    return Diagnostics(Counter({**platform.counts, **laser.counts}), platform.gauges | laser.gauges)


def estimate(rig: Rig, inputs: UavInputs) -> UavEstimates:
    """Check the recordings, then filter them, smoothing unless the rig says `causal`."""
    if rig.causal:
        return _as_live(rig, inputs, check_causal(rig, inputs))
    recording = aligned(prepare(PlatformModel.of(rig), inputs.by_key()))
    states, diagnostics, final = smooth_recording(recording)
    misalignment = final.x[MISALIGNMENT : MISALIGNMENT + 3]
    if problem := misalignment_problem(recording.model, misalignment):
        raise recording.refusal(problem)
    diagnostics.gauges["misalignment"] = float(np.linalg.norm(misalignment))
    gauges, lever, displacements, surface = diagnostics.gauges, recording.model.lever, None, None
    factor, sigma = 1.0, 0.0  # of a scene's scale, beyond what the states have
    if final.unit:
        states = states.rescaled(gauges["camera.scale"] / final.unit, 0.0, lever)
        sigma = gauges["camera.scale_sigma"] / gauges["camera.scale"]
        if problem := scale_problem(sigma / 2):
            raise recording.refusal(problem)
    if inputs.laser is not None:
        laser, start_ns = recording.sensors["laser"], int(recording.sensors["imu"].stamp_ns[0])
        displacements, surface = measure_between_zeros(
            rig, laser, states, diagnostics, start_ns, sigma
        )
        factor, sigma = 1 + float(surface.values[SCALE]), float(surface.sigma[SCALE])
    if final.unit:
        states = states.rescaled(factor, sigma, lever)
        gauges["camera.scale"] *= factor
        gauges["camera.scale_sigma"] = sigma * gauges["camera.scale"]
    return UavEstimates(states, displacements, diagnostics, surface)


def check_causal(rig: Rig, inputs: UavInputs) -> PlatformRecording:
    """Refuse the inputs for which the live estimators would give nothing."""
    given = prepare(PlatformModel.of(rig), inputs.by_key())
    recording = aligned(given)
    offset_s = recording.model.lag_ns / NS_PER_S + recording.lag
    if recording.model.lag_ns != given.model.lag_ns and abs(offset_s) > LIVE_REACH_S:
        raise recording.refusal(
            f"The camera's clock is {offset_s:.3f} s from the IMU's, and the live filter finds a "
            f"lag of up to {LIVE_REACH_S} s. Run `uav` without --causal, and give the camera.lag "
            "that it finds."
        )
    return recording


def uav_warnings(rig: Rig, inputs: UavInputs, estimates: UavEstimates) -> list[str]:
    """Everything that was left out, assumed or found odd."""
    states, moved, diagnostics, surface = estimates
    found = [*diagnostics.warnings, *warnings_of_stamps(inputs, diagnostics)]
    found += platform_warnings(diagnostics, inputs.imu, inputs.poses, states.stamp_ns)
    if rig.camera.noise is not None:
        found.append("camera.noise is not used: a pose's noise is its covariance, or is learned.")
    if moved is not None:
        found += laser_warnings(rig, diagnostics, surface, moved.sigma)
    return found


def warnings_of_stamps(inputs: UavInputs, diagnostics: Diagnostics) -> list[str]:
    """Of each input's faulty rows."""
    # Frames without the board are usual, and the laser's gaps are not bridged.
    counts = {**diagnostics.counts, "camera.gaps": 0, "laser.gaps": 0}
    return stamp_warnings(counts, {key: one.label for key, one in inputs.by_key().items()})


def _as_live(rig: Rig, inputs: UavInputs, recording: PlatformRecording) -> UavEstimates:
    estimator = UavEstimator(rig)
    # The poses go a chunk ahead, so that none is late.
    ahead_ns = {
        "camera": recording.model.lag_ns + _CHUNK_NS,
        "laser": lag_behind_imu_ns(rig, "laser"),
    }
    parts, problem = [], None
    for part in feed(estimator, inputs.by_key(), ahead_ns, _CHUNK_NS):
        parts.append(part)
        problem = estimator.platform.problem or problem
    states = PlatformEstimates.joined([part[0] for part in parts])
    if estimator.platform.problem or not len(states.stamp_ns):
        raise recording.refusal(
            problem or "The filter found no second with both poses and the IMU."
        )
    if inputs.laser is None:
        diagnostics = estimator.platform.diagnostics
        own = {key: n for key, n in diagnostics.counts.items() if not key.startswith("laser.")}
        return UavEstimates(states, None, Diagnostics(Counter(own), diagnostics.gauges))
    displacements = Displacements.joined([part[1] for part in parts])
    if estimator.laser.problem or not len(displacements.stamp_ns):
        raise laser_refusal(rig, recording.sensors["laser"], states, estimator.laser.problem)
    return UavEstimates(states, displacements, estimator.diagnostics, estimator.laser.surface)
