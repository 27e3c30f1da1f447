"""The node that stands in for all drivers, for those without hardware."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from shm_fusion.core.errors import InputError
from shm_fusion.devices.protocol import Sample
from shm_fusion.io.rig.file import load_rig
from shm_fusion.jobs.arguments import dotted
from shm_fusion.jobs.simulate import scenario_named
from shm_fusion.ros import graph
from shm_fusion.ros.drivers import outlets
from shm_fusion.ros.drivers.base import ReaderNode
from shm_fusion.sim import playback
from shm_fusion.sim.scenario import Scenario

if TYPE_CHECKING:
    from shm_fusion.vision.lens import Lens


class Simulator(ReaderNode):
    """Plays a scenario once, on the sensors' topics, as soon as they are listened to."""

    def __init__(self, **options: Any) -> None:
        super().__init__("simulator", **options)
        self._name = self.parameter("scenario", "", "The scenario to play, as for `simulate`.")
        hovers = self._name == "uav" and self.rig.camera.reference == "scene"
        scenario = scenario_named(self._name, seed=0, test="hover" if hovers else None)
        keys = graph.sensors(self.rig) or list(scenario.sensors)
        streams, ends = zip(*(self._sensor(scenario, key) for key in keys), strict=True)
        self.differences = self._differences(scenario)
        for text in self.differences:
            self.get_logger().warning(f"{text} The results may not match its truth.")
        self.play(streams, ends)

    def _sensor(self, scenario: Scenario, key: str) -> tuple[Iterator[Sample], outlets.Outlet]:
        if key == "camera" and scenario.footage and graph.has_vision(self.rig):
            return playback.frames(scenario.footage), outlets.ImageOutlet(self, _lens(scenario))
        series = scenario.sensors.get(key)
        if series is None or (key == "camera" and graph.has_vision(self.rig)):
            raise InputError(
                f"The rig has {key}, which the scenario {self._name} does not simulate. "
                "Choose the scenario that has the rig's name in config/."
            )
        if key == "gnss":
            return playback.fixes(series), outlets.FixOutlet(self)
        single = {
            "imu": outlets.ImuOutlet,
            "laser": outlets.RangeOutlet,
            "camera": outlets.PoseOutlet,
        }
        if key in single:
            return playback.rows(key, series), single[key](self)
        batches = outlets.BatchOutlet(self, key, series.names, series.units[0])
        return playback.rows(key, series), batches

    def _differences(self, scenario: Scenario) -> list[str]:
        """The scenario has its own mounting and scale; another gives a wrong displacement."""
        known = dotted(load_rig(scenario.rig).model_dump(exclude_unset=True))
        known.pop("camera.calibration", None)  # it goes out as CameraInfo
        ours = dotted(self.rig.model_dump())
        return [
            f"{key} is {ours.get(key)}, but {value} in the scenario {self._name}."
            for key, value in known.items()
            if key.partition(".")[0] in graph.sensors(self.rig) and not _same(ours.get(key), value)
        ]


def _lens(scenario: Scenario) -> Lens | None:
    from shm_fusion.io.rig.calibration import read_calibration

    name = scenario.rig.get("camera", {}).get("calibration")
    if name is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "calibration.yaml")
        path.write_text(scenario.files[name], "utf-8")
        return read_calibration(path)


def _same(ours: Any, theirs: Any) -> bool:
    try:
        return bool(np.allclose(ours, theirs, rtol=1e-4, atol=1e-9))
    except (TypeError, ValueError):
        return bool(ours == theirs)
