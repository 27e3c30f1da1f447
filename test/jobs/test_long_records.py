"""Records worked through in blocks, with their rows in files, give the result of one pass."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import shm_fusion
from shm_fusion.core import blocks, out_of_core, stamps
from shm_fusion.modes import offline as modal_offline


def in_small_blocks(monkeypatch, rows):
    monkeypatch.setattr(blocks, "ROWS", rows)
    monkeypatch.setattr(out_of_core, "IN_MEMORY_BYTES", 8 * rows)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.integers(-20, 20), min_size=2, max_size=60))
def test_each_operation_equals_numpy(monkeypatch, numbers):
    in_small_blocks(monkeypatch, 4)
    x = np.array(numbers)
    rising = np.cumsum(np.abs(x) + 0.5)
    for ours, theirs in [
        (blocks.diff(x), np.diff(x)),
        (blocks.kept(lambda v: v > 0, x), x[x > 0]),
        (blocks.taken(x, np.argsort(x)), np.sort(x)),
        (blocks.rows_where(np.less, x[1:], x[:-1]), np.flatnonzero(x[1:] < x[:-1])),
        (blocks.accumulated(np.add, x / 7), np.cumsum(x / 7)),
        (blocks.thinned(x, 3), x[::3]),
        (blocks.total(np.square, x), x @ x),
        (blocks.median(x), np.median(x)),
        (blocks.largest_at(np.r_[np.nan, x]), 1 + x.argmax()),
        (blocks.interpolated(0.7, rising, x), np.interp(np.arange(0, rising[-1], 0.7), rising, x)),
        (stamps._sorting(x), np.argsort(x, kind="stable")),
    ]:
        assert np.array_equal(ours, theirs)


def test_an_unusable_folder_for_temporary_files_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "gone"))
    with pytest.raises(OSError, match=r"gone.*Set TMPDIR"):
        out_of_core.zeros((out_of_core.IN_MEMORY_BYTES,))


def write_log(path, rows, *, faulty=True):
    """A wrapping microsecond counter, two fast channels, and a slow one that holds its value."""
    random, time_s = np.random.default_rng(1), np.arange(rows) / 100
    omega = 2 * np.pi * np.array([1.1, 1.37, 3.3])
    waves = np.sin(np.outer(time_s, omega) + np.array([0, 1, 2])) * [3e-3, 2e-3, 1e-3]
    slow_mm = np.repeat((1e3 * waves.sum(axis=1) + random.normal(0, 0.2, rows))[::10], 10)
    accel = -waves @ omega**2 + random.normal(0.05, 3e-3, rows)
    table = np.c_[(np.rint(time_s * 1e6) + 4.28e9) % 2**32, accel, slow_mm]
    if faulty:
        table[700, 1], table[3000:3010, 2] = -9999, 9999
        table = np.delete(table, np.s_[4000:4100], axis=0)
        table[[903, 904]] = table[[904, 903]]
        table[1205] = table[1204]
    header = "time [us],a [m/s^2],d [mm]"
    np.savetxt(path, table, "%.0f,%.6f,%.4f", header=header, comments="")
    return path


SETTINGS = {"displacement.lag": 0, "limits.peak_to_peak": 0.0105, "limits.frequency_shift": 0.01}
JOBS = {
    "fuse": lambda log: shm_fusion.fuse(f"{log}:a", displacement=f"{log}:d", settings=SETTINGS),
    "causal": lambda log: shm_fusion.fuse(
        f"{log}:a", displacement=f"{log}:d", causal=True, settings=SETTINGS
    ),
    "fir": lambda log: shm_fusion.fuse(f"{log}:a"),
    "modal": lambda log: shm_fusion.modal(f"{log}:a", settings=SETTINGS),
}


@pytest.mark.parametrize("job", JOBS)
def test_the_size_of_a_block_changes_nothing(job, tmp_path, monkeypatch):
    log = write_log(tmp_path / "log.csv", 6000)
    whole = JOBS[job](log)
    in_small_blocks(monkeypatch, 257)
    parts = JOBS[job](log)
    assert str(parts) == str(whole)
    for name, table in whole.tables.items():
        assert np.array_equal(parts.tables[name].stamp_ns, table.stamp_ns)
        np.testing.assert_allclose(parts.tables[name].values, table.values, rtol=1e-7, atol=1e-12)


def test_a_bag_reads_the_same_in_small_blocks(tmp_path, monkeypatch):
    shm_fusion.simulate("frame", video=False, output=tmp_path)
    whole = shm_fusion.fuse(tmp_path / "bag").tables["displacement"]
    in_small_blocks(monkeypatch, 257)
    parts = shm_fusion.fuse(tmp_path / "bag").tables["displacement"]
    np.testing.assert_allclose(parts.values, whole.values, rtol=1e-7, atol=1e-12)


def test_modal_blocks_on_several_cores_equal_those_on_one(tmp_path, monkeypatch):
    monkeypatch.setattr(modal_offline.smooth_record, "__defaults__", (4000,))
    monkeypatch.setattr(modal_offline, "_MOST_OVERLAP", 1000)
    log, tables = write_log(tmp_path / "log.csv", 16_000, faulty=False), []
    for cores in "13":
        monkeypatch.setenv("OMP_NUM_THREADS", cores)
        tables.append(shm_fusion.modal(f"{log}:a").tables["modes"])
    assert np.array_equal(tables[0].values, tables[1].values)
    assert np.median(tables[1]["mode3.frequency"]) == pytest.approx(3.3, rel=1e-3)
