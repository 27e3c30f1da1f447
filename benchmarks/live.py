"""`replay` over real DDS, beside the offline command with --causal."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import shm_fusion
from benchmarks.harness import Figure, Note
from shm_fusion.ros.run.replay import replay

_JOBS = {
    "frame": ("fuse", "displacement"),
    "gnss": ("fuse", "displacement"),
    "uav": ("uav", "displacement"),
    "beam": ("modal", "modes"),
}


def run() -> Iterator[Figure | Note]:
    for name, (job, table) in _JOBS.items():
        with tempfile.TemporaryDirectory() as scratch:
            recording, output = Path(scratch, "recording"), Path(scratch, "output")
            shm_fusion.simulate(name, video=False, output=recording)
            rig = recording / "rig.yaml"
            offline = getattr(shm_fusion, job)(rig=rig, causal=True).tables[table]
            start_s = time.process_time()
            ours = replay(recording / "bag", rig=rig, output=output)[output].tables[table]
            speed = offline.elapsed_s[-1] / (time.process_time() - start_s)
        yield Figure(
            f"Simulated {name}: largest difference of `replay` from `{job} --causal`",
            1e6 * _largest_difference_m(ours, offline),
            "µm",
            at_most=1,
            beside=f"{len(offline)} rows, at {speed:.0f} times real time",
        )
    yield Note("`replay` reads the simulation's bag, and the offline command its CSV files.")


def _largest_difference_m(ours, theirs):
    """Infinite unless both have the same rows and the same gaps."""
    if len(ours) != len(theirs) or np.abs(ours.stamp_ns - theirs.stamp_ns).max() > 1000:
        return np.inf
    if not np.array_equal(np.isnan(ours.values), np.isnan(theirs.values)):
        return np.inf
    return np.nanmax(np.abs(ours.values - theirs.values)[:, np.array(ours.units) == "m"])
