"""The live tracker: its start, its chunks and its faults."""

import numpy as np
import pytest
from modal_truth import oscillation, rms

from shm_fusion import InputError
from shm_fusion.core.arrays import to_stamps
from shm_fusion.core.released_names import modal_health
from shm_fusion.modes.estimator import ModalEstimator
from shm_fusion.modes.given import GivenModes
from shm_fusion.modes.model import joined

SHAPES = np.array([[0.4, 1.0], [0.8, 0.3], [1.0, -0.9]])


def record(count=6000, quiet=0):
    time_s = np.arange(count) / 200
    amplitude = np.exp(-np.outer(time_s - quiet / 200, [0.05, 0.03]))
    amplitude[:quiet] = 0
    frequency_hz = [6.0, 19.0] + amplitude**2 * [0.5, 0]
    values = oscillation(time_s, frequency_hz, amplitude) @ SHAPES.T
    values += np.random.default_rng(0).normal(0, 0.01, values.shape)
    return to_stamps(time_s) + 1_700_000_000 * 10**9, values, frequency_hz


def stream(stamp_ns, values, chunk):
    tracker = ModalEstimator(GivenModes())
    starts = range(0, len(values), chunk)
    parts = [tracker.push("accel", stamp_ns[i : i + chunk], values[i : i + chunk]) for i in starts]
    return joined([*parts, tracker.flush()]), modal_health(tracker.diagnostics, "modal")


def test_it_starts_from_the_data_alone():
    stamp_ns, values, frequency_hz = record()
    found, health = stream(stamp_ns, values, 100)
    assert np.array_equal(found.stamp_ns, stamp_ns)
    assert rms(found.frequency_hz[400:] / frequency_hz[400:] - 1).max() < 1e-3
    assert health["modes_tracked"] == 2
    assert 0.7 < health["nis"] < 1.3


@pytest.mark.parametrize("chunk", [1, 37])
def test_chunks_change_nothing(chunk):
    stamp_ns, values, _ = record(3000)
    values[::7, 1] = np.nan
    for a, b in zip(
        stream(stamp_ns, values, chunk)[0], stream(stamp_ns, values, 3000)[0], strict=True
    ):
        assert np.array_equal(a, b)


def test_later_samples_change_no_earlier_estimate():
    stamp_ns, values, _ = record()
    short, whole = stream(stamp_ns[:4000], values[:4000], 500)[0], stream(stamp_ns, values, 500)[0]
    assert np.array_equal(short.frequency_hz, whole.frequency_hz[:4000])


def test_it_waits_through_a_long_quiet_with_a_bounded_buffer():
    stamp_ns, values, frequency_hz = record(110_000, quiet=100_000)
    found, _ = stream(stamp_ns, values, 5000)
    assert 10_000 <= len(found.stamp_ns) <= 65536 + 10_000
    assert not found.tracked[:-10_000].any()
    assert rms(found.frequency_hz[-9000:] / frequency_hz[-9000:] - 1).max() < 2e-3


def test_faults_are_counted_and_survived():
    stamp_ns, values, frequency_hz = record()
    values[2500], values[2600, 0], values[2700] = np.nan, np.inf, 1e6
    stamp_ns[2800], stamp_ns[2900] = stamp_ns[2799], stamp_ns[2890] + 1000
    stamp_ns[3500:] += 3600 * 10**9
    stamp_ns[4500:] -= 7200 * 10**9
    found, health = stream(stamp_ns, values, 64)
    assert all(np.isfinite(field).all() for field in found)
    assert [health[name] for name in ("invalid", "duplicate", "late", "clock_jumps")] == [1] * 4
    assert health["gaps"] == 1
    assert (np.diff(found.stamp_ns) > 0).all()
    assert health["rejected"] >= 1
    assert found.tracked[-1000:].all()
    assert rms(found.frequency_hz[-1000:] / frequency_hz[-1000:] - 1).max() < 2e-3


def test_a_change_of_channels_is_refused():
    stamp_ns, values, _ = record(10)
    tracker = ModalEstimator(GivenModes())
    tracker.push("accel", stamp_ns[:5], values[:5])
    with pytest.raises(InputError, match="from 3 to 2 channels"):
        tracker.push("accel", stamp_ns[5:], values[5:, :2])
