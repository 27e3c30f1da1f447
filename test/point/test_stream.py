"""The live estimator."""

import functools

import numpy as np
import pytest
from deck import Deck, error, fused, rms
from hypothesis import given, settings
from hypothesis import strategies as st

from shm_fusion import InputError, Rig
from shm_fusion.core.arrays import to_stamps
from shm_fusion.fusion.point.estimates import PointEstimates
from shm_fusion.fusion.point.estimator import PointEstimator

EPOCH_NS = 1_700_000_000 * 10**9
KNOWN = Rig().updated({"accel.noise": 3e-3, "displacement": {"noise": 1e-3, "lag": 0}})


def messages(sensors, delay_s=None):
    """Single samples in their order of arrival."""
    rows = [
        (t + (delay_s(key, t) if delay_s else 0), key, t, value)
        for key, (time_s, values) in sensors.items()
        for t, value in zip(time_s, values, strict=True)
    ]
    return [row[1:] for row in sorted(rows, key=lambda row: row[0])]


def play(rows, rig=KNOWN, aids=("displacement",)):
    estimator = PointEstimator(rig, aids)
    parts = [
        estimator.push(key, EPOCH_NS + to_stamps(np.atleast_1d(t)), np.reshape(value, (-1, 1)))
        for key, t, value in rows
    ]
    return PointEstimates.joined([*parts, estimator.flush()]), estimator.diagnostics.counts


def misses(estimates, deck):
    return estimates.displacement[:, 0] - deck.at((estimates.stamp_ns - EPOCH_NS) / 1e9)


@functools.cache
def one_by_one(aided):
    deck = Deck(seed=2)
    slow_s, slow = deck.slow(8)
    slow[33] += 0.05
    sensors = {"accel": deck.accel(8), "displacement": (slow_s + 0.14, slow)}
    sensors = sensors if aided else {"accel": deck.accel(26, 50)}
    return sensors, play(messages(sensors), Rig(), tuple(sensors)[1:])[0]


@settings(max_examples=8)
@given(size=st.integers(2, 2000), aided=st.booleans())
def test_chunk_size_does_not_change_the_result(size, aided):
    sensors, expected = one_by_one(aided)
    accel_s, accel = sensors["accel"]
    rows, sent = [], 0
    for start in range(0, len(accel), size):
        if aided:
            slow_s, slow = sensors["displacement"]
            stop = np.searchsorted(slow_s, accel_s[start : start + size][-1] + 0.2)
            rows.append(("displacement", slow_s[sent:stop], slow[sent:stop]))
            sent = stop
        rows.append(("accel", accel_s[start : start + size], accel[start : start + size]))
    estimates, _ = play(rows, Rig(), tuple(sensors)[1:])
    for ours, theirs in zip(estimates, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10)


def test_the_order_between_sensors_does_not_change_the_result():
    sensors, expected = one_by_one(True)
    estimates, _ = play(messages(sensors, lambda key, _: 0.2 * (key != "accel")), Rig())
    assert np.array_equal(estimates.stamp_ns, expected.stamp_ns)
    assert estimates.displacement == pytest.approx(expected.displacement, abs=1e-10)
    table = fused(**sensors, causal=True)[1]
    assert table["displacement"] == pytest.approx(expected.displacement[:, 0], abs=1e-10)


def test_the_future_changes_nothing_that_was_published():
    deck = Deck(seed=2)
    accel, slow = np.array(deck.accel(12)), np.array(deck.slow(12))
    whole = fused(tuple(accel), displacement=tuple(slow), causal=True)[1]
    part = fused(tuple(accel[:, :750]), displacement=tuple(slow[:, :75]), causal=True)[1]
    assert part.values[:-2] == pytest.approx(whole.values[: len(part) - 2], abs=1e-12)


def test_noise_and_lag_are_learned_on_the_way():
    deck = Deck(seed=5)
    slow_s, slow = deck.slow(150)
    result, table = fused(deck.accel(150), displacement=(slow_s + 0.21, slow), causal=True)
    assert result.summary["lag_s"]["displacement"] == pytest.approx(0.21, abs=2e-3)
    assert result.summary["channels"]["accel"]["estimated"]["displacement.noise"] == pytest.approx(
        1e-3, rel=0.15
    )
    assert rms(error(table, deck, 10)) < 0.6e-3
    assert 0.9 < np.mean(np.abs(error(table, deck)) < 2 * table["sigma"]) < 0.99


def test_late_samples_are_fused_at_their_own_time():
    deck = Deck(seed=3)
    sensors = {"accel": deck.accel(16), "displacement": deck.slow(16)}
    prompt, _ = play(messages(sensors))
    late, health = play(
        messages(
            sensors, lambda key, t: 1.2 * (key != "accel" and 10.1 < t < 12 and int(t * 10) % 2)
        )
    )
    assert health["displacement.late"] == 10
    assert not np.allclose(late.displacement[1100:1200], prompt.displacement[1100:1200], atol=1e-6)
    assert late.displacement[-200:] == pytest.approx(prompt.displacement[-200:], abs=1e-9)


def test_faults_are_counted_and_never_published():
    deck = Deck(seed=3)
    rows = messages({"accel": deck.accel(12), "displacement": deck.slow(12)})
    rows[500:500] = [("accel", 4.005, 9.0), ("accel", rows[499][1], 9.0), ("accel", 4.545, np.nan)]
    rows[700:700] = [("displacement", 6.2, np.inf), ("displacement", 6.013, 5.0)]
    estimates, health = play(rows)
    faults = "accel.too_late", "accel.duplicates", "accel.missing", "displacement.duplicates"
    assert [health[fault] for fault in faults] == [1, 1, 1, 1]
    assert np.isfinite(estimates[2:]).all()
    assert np.all(np.diff(estimates.stamp_ns) > 0)
    assert rms(misses(estimates, deck)) < 1e-3


def jumped(jump_s):
    deck = Deck(seed=3)
    rows = messages({"accel": deck.accel(20), "displacement": deck.slow(20)})
    return deck, *play([(key, t + jump_s * (t >= 10), value) for key, t, value in rows])


def test_after_a_jump_back_the_stamps_follow_on():
    deck, estimates, counts = jumped(-9.0)
    assert counts["accel.clock_jumps"] == counts["displacement.clock_jumps"] == 1
    assert len(estimates.stamp_ns) > 1990
    assert rms(misses(estimates, deck)) < 1e-3


def test_a_long_pause_starts_the_filter_afresh():
    deck, estimates, counts = jumped(1e6)
    after = estimates.reset_count == 1
    assert counts["accel.gaps"] == counts["accel.restarts"] == 1
    assert after.sum() > 950
    true_s = (estimates.stamp_ns[after] - EPOCH_NS) / 1e9 - 1e6
    assert rms(estimates.displacement[after, 0] - deck.at(true_s)) < 1e-3


@pytest.mark.parametrize("who", ["accel", "displacement"])
def test_one_stamp_in_the_future_costs_one_row(who):
    deck = Deck(seed=3)
    sensors = {"accel": deck.accel(12), "displacement": deck.slow(12)}
    sensors[who][0][60] += 1000
    result, table = fused(**sensors, causal=True)
    assert result.summary["counts"] == {f"{who}.stray": 1}
    assert len(table) > 1190
    assert rms(error(table, deck)) < 1e-3


@pytest.mark.parametrize(("method", "rejected"), [("default", 3), ("multirate", 0)])
def test_only_outliers_that_were_gated_are_counted(method, rejected):
    deck = Deck(seed=3)
    accel, (slow_s, slow) = deck.accel(12), deck.slow(12)
    slow[[40, 70, 100]] += 0.05
    for causal in (False, True):
        result, _ = fused(accel, displacement=(slow_s, slow), method=method, causal=causal)
        assert result.summary["counts"].get("displacement.rejected", 0) == rejected


def test_an_aid_that_never_comes_gives_nothing():
    assert not len(play([("accel", *Deck().accel(200))])[0].stamp_ns)


def test_clocks_too_far_apart_for_the_live_filter_are_refused():
    deck = Deck(seed=2)
    slow_s, slow = deck.slow()
    with pytest.raises(InputError, match=r"displacement\.lag"):
        fused(deck.accel(), displacement=(slow_s + 4, slow), causal=True)
