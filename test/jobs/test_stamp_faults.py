"""The same faults of the stamps have the same outcome and counts in every job, live and offline."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import shm_fusion
from shm_fusion.jobs.simulate import scenario_named

# The scenario, its seconds, the sensor that paces the result, its table and column.
JOBS = {
    "fuse": ("gnss", 30, "accel", "displacement", "displacement"),
    "uav": ("uav", 20, "imu", "platform", "x"),
    "modal": ("beam", 4, "displacement", "modes", "mode1.frequency"),
}
COUNTS = {"missing": 1, "duplicates": 1, "late": 1, "stray": 2, "gaps": 1, "clock_jumps": 1}


@cache
def recorded(job):
    name, seconds, *_ = JOBS[job]
    scenario = scenario_named(name, 0)
    return scenario.rig, {k: s.rows(s.elapsed_s < seconds) for k, s in scenario.sensors.items()}


def spoilt(sensors, paces):
    """One sensor gets each fault. The clock that all share jumps 7 s back."""
    series = sensors[paces]
    a, b, c, d, e, jump = (len(series) * n // 20 for n in range(11, 17))
    stamp_ns, values = series.stamp_ns.copy(), series.values.copy()
    jump_ns = stamp_ns[jump]
    sensors = {
        key: replace(one, stamp_ns=one.stamp_ns - 7 * 10**9 * (one.stamp_ns >= jump_ns))
        for key, one in sensors.items()
    }
    stamp_ns = sensors[paces].stamp_ns
    values[a] = np.nan
    stamp_ns[[0, d]] += 1000 * 10**9
    order = np.r_[: b + 1, b:c, c + 1, c, c + 2 : e, e + 4 : len(series)]
    return sensors | {paces: replace(series, stamp_ns=stamp_ns, values=values).rows(order)}


def run(job, sensors, causal):
    options = {"rig": recorded(job)[0], "causal": causal}
    if job == "uav":
        return shm_fusion.uav(
            sensors["imu"], poses=sensors["camera"], laser=sensors["laser"], **options
        )
    if job == "modal":
        return shm_fusion.modal(sensors["displacement"], **options)
    return shm_fusion.fuse(**sensors, **options)


@pytest.mark.parametrize("causal", [False, True], ids=["offline", "live"])
@pytest.mark.parametrize("job", JOBS)
def test_stamp_faults_have_one_outcome(job, causal):
    *_, paces, table, column = JOBS[job]
    sensors = recorded(job)[1]
    clean, result = run(job, sensors, causal), run(job, spoilt(sensors, paces), causal)

    key = "modal" if job == "modal" else paces
    counts = result.summary["counts"]
    assert {fault: counts.get(f"{key}.{fault}") for fault in COUNTS} == COUNTS
    assert counts.get(f"{key}.too_late", 0) == causal
    for words in ("no valid value", "repeat a time", "far from their", "gaps", "clock jumps"):
        assert any(words in warning for warning in result.warnings), words

    before, after = clean.tables[table], result.tables[table]
    assert (np.diff(after.stamp_ns) > 0).all()
    assert abs(after.stamp_ns[-1] - before.stamp_ns[-1]) < 10**6
    # Without its first row, a result may have to wait for the slow sensor's second sample.
    assert after.stamp_ns[0] - before.stamp_ns[0] <= 0.2e9
    assert 0 <= (before.stamp_ns >= after.stamp_ns[0]).sum() - len(after) <= 8
    sigma = next(n for n in (f"{column}_sigma", f"sigma_{column}", "sigma") if n in after.names)
    expected = np.interp(after.time_s, before.time_s, before[column])
    assert np.nanpercentile(np.abs(after[column] - expected) / after[sigma], 95) < 2
