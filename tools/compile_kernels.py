"""Run each estimator once, so that Numba's cache is filled before the first real job."""

import hashlib
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import shm_fusion
from shm_fusion.jobs.rehearse import PARTS, shortened
from shm_fusion.ros.run.warm_up import mark_warm

STAMP = Path(sys.prefix, "kernels-compiled")
LIVE_PARTS = {
    "uav": ("uav", "board", "scene"),
    "frame": ("point", "limits", "targets"),
    "beam": ("modal",),
}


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
            force = np.random.default_rng(0).normal(size=4000)  # and a mode under random forces
            shm_fusion.modal((np.arange(4000) / 100, lfilter([1], [1, -1.6, 0.98], force)))
    for part in LIVE_PARTS[name]:
        PARTS[part]()
    mark_warm(LIVE_PARTS[name])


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
