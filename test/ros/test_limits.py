import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shm_fusion
from shm_fusion.analysis.limits import DisplacementLimits, FrequencyLimits
from shm_fusion.core.arrays import to_stamps
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings.limits import Limits

TIME_S = np.arange(3000) / 100
STAMPS = to_stamps(TIME_S)


def events_of(values, sigma=1e-4, stamps=STAMPS, **limits):
    values = np.reshape(values, (-1, 1))
    return DisplacementLimits(Limits(**limits), ["a"]).push(
        stamps, values, np.full_like(values, sigma)
    )


def test_an_event_starts_at_the_limit_and_ends_after_the_hysteresis_and_the_hold():
    ramp_m = -np.interp(TIME_S, [0, 10, 20], [0, 0.02, 0])
    raised, ended = events_of(ramp_m, displacement=0.01, hysteresis=0.2, hold=2)
    assert (raised.exceeded, ended.exceeded) == (True, False)
    assert raised.stamp_ns / 1e9 == pytest.approx(5, abs=0.011)
    assert ended.stamp_ns / 1e9 == pytest.approx(16 + 2, abs=0.011)
    assert (ended.onset_ns, ended.peak) == (raised.stamp_ns, -0.02)


def test_a_vibration_across_the_limit_is_one_event():
    assert len(events_of(0.011 * np.sin(2 * np.pi * TIME_S), displacement=0.01)) == 1


def test_a_value_that_may_be_zero_raises_nothing_and_a_gap_ends_nothing():
    assert not events_of(np.full(3000, 0.02), sigma=0.01, displacement=0.01)
    assert len(events_of(np.where(TIME_S < 1, 0.02, np.nan), displacement=0.01)) == 1


def test_peak_to_peak_is_taken_within_the_window():
    creep_m = 1e-3 * TIME_S
    assert not events_of(creep_m, peak_to_peak=0.0052, window=5)
    (event,) = events_of(creep_m, peak_to_peak=0.0049, window=5)
    assert event.stamp_ns / 1e9 == pytest.approx(4.9, abs=0.011)
    assert event.sigma == pytest.approx(1e-4 * np.sqrt(2))


def test_peak_to_peak_does_not_reach_across_a_clock_jump():
    stamps = np.concatenate([STAMPS[:1500], STAMPS[:1500] + 12 * 10**9])
    assert not events_of(np.repeat([0, 0.1], 1500), stamps=stamps, peak_to_peak=0.05)


def test_frequency_shift_counts_from_the_first_reliable_estimate():
    frequency_hz = np.where(TIME_S < 1, 50, np.interp(TIME_S, [10, 20], [30, 24]))[:, None]
    sigma_hz = np.where(TIME_S < 1, 10, 0.01)[:, None]
    (event,) = FrequencyLimits(Limits(frequency_shift=0.1), ["m"]).push(
        STAMPS, frequency_hz, sigma_hz
    )
    assert event.stamp_ns / 1e9 == pytest.approx(15, abs=0.011)
    assert event.value == pytest.approx(-0.1, abs=1e-3)
    with pytest.raises(InputError, match="2 values, but 1 modes"):
        FrequencyLimits(Limits(frequency_shift=0.1, frequencies=[1, 2]), ["m"])


@pytest.mark.parametrize("chunks", [1, 7])
def test_a_reference_is_refined_as_sigma_falls_but_follows_no_jump(chunks):
    frequency_hz = np.select([TIME_S < 5, TIME_S < 10, TIME_S < 20], [10.06, 10, 9.95], 9.8)
    sigma_hz = np.select([TIME_S < 5, TIME_S < 20], [0.03, 0.01], 0.001)
    monitor = FrequencyLimits(Limits(frequency_shift=0.01), "m")
    parts = (np.array_split(x, chunks) for x in (STAMPS, frequency_hz[:, None], sigma_hz[:, None]))
    (event,) = [event for chunk in zip(*parts, strict=True) for event in monitor.push(*chunk)]
    assert (event.stamp_ns, event.value) == (STAMPS[2000], pytest.approx(-0.02))
    assert event.sigma == pytest.approx(np.hypot(0.01, 0.001) / 10)


@given(st.lists(st.integers(1, 2999), max_size=12, unique=True), st.integers(0, 9))
def test_chunks_do_not_change_the_events(cuts, seed):
    values = np.random.default_rng(seed).normal(0, 1e-3, (3000, 2)).cumsum(axis=0)
    sigma = np.full_like(values, 1e-4)
    limits = Limits(displacement=0.01, peak_to_peak=0.02, window=2, hold=0.1)
    whole = DisplacementLimits(limits, "ab").push(STAMPS, values, sigma)
    monitor = DisplacementLimits(limits, "ab")
    chunks = zip(*(np.split(part, sorted(cuts)) for part in (STAMPS, values, sigma)), strict=True)
    assert whole
    assert [event for chunk in chunks for event in monitor.push(*chunk)] == whole


def test_the_offline_report_lists_the_events(tmp_path):
    sway_m = 0.01 * np.sin(2 * np.pi * TIME_S) * np.exp(-(((TIME_S - 15) / 3) ** 2))
    noise = np.random.default_rng(0).normal(0, 1, (2, 3000))
    accel = np.gradient(np.gradient(sway_m, TIME_S), TIME_S) + 2e-3 * noise[0]
    result = shm_fusion.fuse(
        (TIME_S, accel),
        displacement=(TIME_S[::10], (sway_m + 1e-4 * noise[1])[::10]),
        settings={"limits.displacement": 0.005, "limits.peak_to_peak": 0.05},
        output=tmp_path,
    )
    (event,) = result.summary["limit_events"]
    assert event["start_s"] == pytest.approx(TIME_S[np.argmax(abs(sway_m) > 0.005)], abs=0.03)
    assert abs(event["peak"]) == pytest.approx(0.01, rel=0.03)
    assert (
        "limits.displacement (5.00 mm) was exceeded once" in (tmp_path / "report.html").read_text()
    )


def test_a_gap_or_a_wide_sigma_is_unknown_and_ends_no_event():
    monitor = DisplacementLimits(Limits(displacement=0.01, hold=0), "abcd")
    values, sigma = np.zeros((3000, 4)), np.full((3000, 4), 1e-4)
    values[1000:, 1], sigma[2000:, 2:], values[:2000, 3] = np.nan, 0.006, 0.02
    monitor.push(STAMPS, values, sigma)
    (alarm,) = monitor.alarms
    assert (alarm.unknown, alarm.exceeded) == (["b", "c"], ["d"])
    assert alarm.judged_s == pytest.approx([30, 10, 20, 20], abs=0.02)


def test_a_mode_that_is_found_late_leaves_the_others_their_references():
    limits = Limits(frequency_shift=0.1)
    first, grown = FrequencyLimits(limits, "a"), FrequencyLimits(limits, "ab")
    first.push(STAMPS[:1], np.array([[2.0]]), np.array([[0.01]]))
    grown.continue_from(first)
    (event,) = grown.push(STAMPS[1:2], np.array([[1.5, 5.0]]), np.full((1, 2), 0.01))
    assert (event.channel, event.value) == ("a", -0.25)


def test_the_report_says_unknown_where_the_aid_was_silent():
    noise = np.random.default_rng(0).normal(0, 1, (2, 3000))
    seen = np.flatnonzero((TIME_S < 10) | (TIME_S > 25))[::10]
    result = shm_fusion.fuse(
        (TIME_S, 0.02 * noise[0]),
        displacement=(TIME_S[seen], 1e-4 * noise[1, seen]),
        settings={"limits.displacement": 0.005},
    )
    (state,) = result.summary["limit_states"]
    assert state["state"] == "unknown" and 5 < state["unknown_s"] < 15
    assert "limits.displacement (5.00 mm) is unknown" in str(result)
