"""Run each estimator once, so that Numba's cache is filled before the first real job."""

import hashlib
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import islice
from pathlib import Path

import shm_fusion
from shm_fusion.io.video.writer import write_video
from shm_fusion.jobs.simulate import scenario_named
from shm_fusion.sim.scenario import Scenario

STAMP = Path(sys.prefix, "kernels-compiled")


def shortened(name: str, duration_s: float) -> Scenario:
    """A scenario's first seconds."""
    whole = scenario_named(name, 0)
    return replace(
        whole, sensors={k: s.rows(s.elapsed_s < duration_s) for k, s in whole.sensors.items()}
    )


def on_footage(job: str, scenario: Scenario) -> None:
    """Run a job on a few frames."""
    assert scenario.footage is not None
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_video(
            folder / "video.mp4", islice(scenario.footage.frames(), 8), scenario.footage.rate_hz
        )
        for name, text in scenario.files.items():
            (folder / name).write_text(text)
        camera = dict(scenario.rig["camera"])
        if "calibration" in camera:
            camera["calibration"] = str(folder / camera["calibration"])
        getattr(shm_fusion, job)(folder / "video.mp4", rig={"camera": camera})


def compile_part(name: str) -> None:
    """The kernels that one scenario needs, smoothed and causal."""
    scenario = shortened(name, 2.0 if name == "beam" else 10.0)
    sensors = scenario.sensors
    for causal in (False, True):
        options = {"rig": scenario.rig, "causal": causal}
        if name == "frame":
            shm_fusion.fuse(**sensors, **options, settings={"limits.peak_to_peak": 0.01})
        elif name == "uav":
            shm_fusion.uav(
                sensors["imu"], poses=sensors["camera"], laser=sensors["laser"], **options
            )
        else:
            shm_fusion.modal(sensors["displacement"], **options)
    if name != "beam":
        on_footage("pose" if name == "uav" else "track", scenario)


def main() -> None:
    """Do nothing when no source has changed since the last time."""
    sources = sorted(Path(shm_fusion.__file__).parent.rglob("*.py"))
    digest = hashlib.sha256(str([(p, p.stat().st_mtime) for p in sources]).encode()).hexdigest()
    if STAMP.is_file() and STAMP.read_text() == digest:
        return
    print("Compiling the kernels; the first time takes a minute.")
    with ProcessPoolExecutor() as pool:
        list(pool.map(compile_part, ["uav", "frame", "beam"]))
    STAMP.write_text(digest)


if __name__ == "__main__":
    main()
