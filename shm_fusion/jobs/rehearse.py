"""Each live estimator, run for a moment on simulated sensors, so that its kernels are compiled."""

import sys
import tempfile
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

import shm_fusion
from shm_fusion.core.notices import print_notices
from shm_fusion.core.settings.limits import Limits
from shm_fusion.core.stream import feed
from shm_fusion.io.rig.file import load_rig
from shm_fusion.jobs.simulate import scenario_named
from shm_fusion.sim.scenario import Scenario

_CHUNK_NS = 20_000_000  # as a driver sends them: Numba compiles anew for each layout of an array


def shortened(name: str, duration_s: float) -> Scenario:
    """A scenario's first seconds."""
    whole = scenario_named(name, 0)
    return replace(
        whole, sensors={k: s.rows(s.elapsed_s < duration_s) for k, s in whole.sensors.items()}
    )


def on_footage(job: str, scenario: Scenario, count: int = 8) -> None:
    """Run a job on a few frames."""
    from shm_fusion.io.video.writer import write_video

    assert scenario.footage is not None
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_video(
            folder / "video.mp4", islice(scenario.footage.frames(), count), scenario.footage.rate_hz
        )
        for name, text in scenario.files.items():
            (folder / name).write_text(text)
        camera = dict(scenario.rig["camera"])
        if "calibration" in camera:
            camera["calibration"] = str(folder / camera["calibration"])
        getattr(shm_fusion, job)(folder / "video.mp4", rig={"camera": camera})


def _point() -> None:
    from shm_fusion.fusion.point.estimator import PointEstimator

    for name in ("frame", "gnss", "geophone"):
        scenario = shortened(name, 12.0)
        accel = scenario.sensors["accel"]
        aids = {key: series for key, series in scenario.sensors.items() if key != "accel"}
        estimator = PointEstimator(load_rig(scenario.rig), tuple(aids))
        deque(feed(estimator, {**aids, "accel": accel}, chunk_ns=10 * _CHUNK_NS), 0)
    deque(feed(PointEstimator(load_rig({}), ()), {"accel": accel}), 0)


def _uav() -> None:
    from shm_fusion.fusion.uav import UavEstimator

    scenario = shortened("uav", 10.0)
    sensors = {key: scenario.sensors[key] for key in ("camera", "imu", "laser")}
    deque(feed(UavEstimator(load_rig(scenario.rig)), sensors, chunk_ns=_CHUNK_NS), 0)


def _modal() -> None:
    from shm_fusion.jobs.modal import build_estimator

    scenario = shortened("beam", 2.0)
    sensors = {"modal": scenario.sensors["displacement"]}
    deque(feed(build_estimator(load_rig(scenario.rig)), sensors, chunk_ns=_CHUNK_NS), 0)


def _limits() -> None:
    from shm_fusion.analysis.limits import DisplacementLimits

    monitor = DisplacementLimits(Limits.model_validate({"peak_to_peak": 1}), ["a"])
    monitor.push(np.zeros(1, np.int64), np.zeros((1, 1)), np.ones((1, 1)))


PARTS: dict[str, Callable[[], None]] = {
    "point": _point,
    "uav": _uav,
    "modal": _modal,
    "limits": _limits,
    "board": lambda: on_footage("pose", scenario_named("uav", 0)),
    "scene": lambda: on_footage("pose", scenario_named("uav", 0, "hover"), 45),
    "targets": lambda: on_footage("track", scenario_named("frame", 0)),
}

if __name__ == "__main__":
    print_notices()
    try:
        for part in sys.argv[1:]:
            PARTS[part]()
    except (OSError, KeyboardInterrupt):  # as on a full disk: the nodes then compile for themselves
        sys.exit(1)
