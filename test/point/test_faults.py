"""Offline fusion of sensors that misbehave."""

import numpy as np
import pytest
from deck import Deck, error, fused, rms, warned
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

from shm_fusion import InputError, Series
from shm_fusion.core.arrays import to_stamps

GOOD_M = 0.35e-3  # what the default deck's sensors give when nothing is wrong


@pytest.fixture
def deck():
    return Deck(seed=4)


def test_gravity_a_height_and_a_gain_error_do_no_harm(deck):
    (accel_s, accel), (slow_s, slow) = deck.accel(), deck.slow()
    _, table = fused((accel_s, 1.04 * accel + 9.81), displacement=(slow_s, slow + 113.0))
    assert rms(error(table, deck) - 113.0) < GOOD_M


@pytest.mark.parametrize("rows", [[0], [1], [-1], slice(7, None, 19), slice(200, 206)])
def test_outliers_are_set_aside(deck, rows):
    slow_s, slow = deck.slow()
    slow[rows] += 0.08
    _, table = fused(deck.accel(), displacement=(slow_s, slow))
    assert rms(error(table, deck)) < GOOD_M
    assert np.abs(error(table, deck)).max() < 2e-3


@pytest.mark.parametrize(("causal", "settled_s"), [(False, 20.6), (True, 23.0)])
def test_a_step_while_the_accelerometer_was_out_is_followed(deck, causal, settled_s):
    (accel_s, accel), (slow_s, slow) = deck.accel(), deck.slow()
    accel[(accel_s > 19.95) & (accel_s < 20.05)] = np.nan
    result, table = fused(
        (accel_s, accel), displacement=(slow_s, slow + 0.05 * (slow_s > 20)), causal=causal
    )
    assert rms(error(table, deck, settled_s) - 0.05) < 1e-3
    assert rms(error(table, deck)[500:1980]) < 1e-3
    assert warned(result, "new level")


def test_sigma_grows_through_outages_of_either_sensor(deck):
    (accel_s, accel), (slow_s, slow) = deck.accel(), deck.slow()
    accel[(accel_s > 30) & (accel_s < 31)] = np.nan
    kept = (slow_s < 10) | (slow_s > 20)
    result, table = fused((accel_s, accel), displacement=(slow_s[kept], slow[kept]))
    assert table["sigma"][1500] > 3 * table["sigma"][500]
    assert np.abs(error(table, deck) / table["sigma"]).max() < 4
    assert warned(result, "outage")
    assert warned(result, "gaps were bridged")


def test_late_and_repeated_rows_give_the_clean_result(deck):
    accel, slow = np.array(deck.accel()), np.array(deck.slow())
    clean = fused(tuple(accel), displacement=tuple(slow))[1]
    late = np.r_[0:100, 110:130, 100:110, 130 : slow.shape[1]]
    repeated = np.r_[0:900, 850:2000, 2001, 2000, 2002 : accel.shape[1]]
    result, table = fused(tuple(accel[:, repeated]), displacement=tuple(slow[:, late]))
    assert table.values == pytest.approx(clean.values, abs=1e-9)
    assert result.summary["counts"]["accel.duplicates"] == 50


@pytest.mark.parametrize("offset_s", [-7.3, 0.31, 1.7e9])
def test_unrelated_clocks_are_aligned(deck, offset_s):
    slow_s, slow = deck.slow()
    result, table = fused(deck.accel(), displacement=(slow_s[50:] + offset_s, slow[50:]))
    assert result.summary["lag_s"]["displacement"] == pytest.approx(offset_s, abs=3e-3, rel=0)
    assert rms(error(table, deck, 5)) < GOOD_M


def test_an_ambiguous_match_is_not_guessed():
    time_s = np.arange(0, 40, 0.01)
    sway = 0.01 * np.sin(2 * np.pi * time_s) + np.random.default_rng(0).normal(0, 1e-5, 4000)
    sources = {
        "accel": (time_s, -4 * np.pi**2 * sway),
        "displacement": (time_s[:2000:10] + 500, sway[:2000:10]),
    }
    with pytest.raises(InputError, match=r"ambiguous.*displacement\.lag"):
        fused(**sources)
    assert fused(**sources, settings={"displacement.lag": 500})[1]["displacement"][
        25
    ] == pytest.approx(0.01, abs=1e-4)


def test_unrelated_records_without_overlap_are_refused(deck):
    slow_s, slow = Deck(seed=9).slow()
    with pytest.raises(InputError, match="overlap in time"):
        fused(deck.accel(), displacement=(slow_s + 1000, slow))


@pytest.mark.parametrize("jump_s", [-15.0, 3.0, 1e9])
@pytest.mark.parametrize("who", ["accel", "slow", "both"])
def test_a_clock_jump_loses_nothing(deck, jump_s, who):
    sensors = {"accel": deck.accel(), "slow": deck.slow()}
    for name, (time_s, values) in sensors.items():
        if who in (name, "both"):
            sensors[name] = time_s + jump_s * (time_s >= 22), values
    _, table = fused(sensors["accel"], displacement=sensors["slow"])
    assert rms(table["displacement"] - deck.at(np.arange(4000) / 100)) < 2 * GOOD_M
    assert np.all(np.diff(table.stamp_ns) > 0)


def test_thirty_frames_a_second_taken_for_29_97(deck):
    slow_s, slow = deck.slow(300, 29.97, 3e-4)
    result, table = fused(deck.accel(300), displacement=(slow_s * 29.97 / 30, slow))
    assert result.rig.displacement.drift == pytest.approx(-1e-3, rel=0.02)
    assert rms(error(table, deck)) < 0.08e-3


@pytest.mark.parametrize(
    ("gain", "cause"), [(1 / 9.80665, "in g"), (-1, "signs are opposite"), (1e-3, "millimetres")]
)
def test_sensors_that_contradict_each_other_are_named(deck, gain, cause):
    accel_s, accel = deck.accel()
    result, table = fused((accel_s, gain * accel), displacement=deck.slow())
    assert warned(result, cause)
    assert rms(error(table, deck)) < 1.5 * GOOD_M


def test_a_clipped_accelerometer_is_named(deck):
    accel_s, accel = deck.accel()
    limit = np.quantile(np.abs(accel), 0.97)
    assert warned(
        fused((accel_s, np.clip(accel, -limit, limit)), displacement=deck.slow())[0],
        "over its range",
    )
    assert not fused((accel_s, accel), displacement=deck.slow())[0].warnings


def test_vibration_below_the_aids_noise_keeps_its_amplitude():
    random, time_s = np.random.default_rng(0), np.arange(0, 900, 0.01)
    tremor = np.sin(2 * np.pi * 7.3 * time_s)
    accel = -1e-4 * (2 * np.pi * 7.3) ** 2 * tremor + random.normal(0, 0.02, len(time_s))
    slow = 1e-4 * tremor[::10] + random.normal(0, 1e-3, 9000)
    _, table = fused((time_s, accel), displacement=(time_s[::10], slow))
    assert 2 * np.mean(table["displacement"] * tremor) == pytest.approx(1e-4, rel=0.02)


@pytest.mark.parametrize(
    ("accel_noise", "rate_hz", "noise"), [(0.1, 50, 1e-5), (3e-3, 1, 1e-6), (0.3, 20, 2e-3)]
)
def test_fusing_is_no_worse_than_a_spline(deck, accel_noise, rate_hz, noise):
    slow = deck.slow(40, rate_hz, noise)
    _, table = fused(deck.accel(noise=accel_noise), displacement=slow)
    inner = slice(200, -200)
    spline = CubicSpline(*slow)(table.time_s) - deck.at(table.time_s)
    assert rms(error(table, deck)[inner]) <= rms(spline[inner])


def test_three_aids_at_uneven_unrelated_rates(deck):
    def uneven(rate_hz):
        return np.cumsum(deck.random.uniform(0.5, 1.5, int(40 * rate_hz))) / rate_hz

    accel, slow = deck.read(uneven(130), 3e-3, 2, 0.1), deck.read(uneven(3.3), 1e-3)
    alone = fused(accel, displacement=slow)[1]
    aids = {
        "gnss": deck.read(uneven(7), 5e-3, bias=42.0),
        "velocity": deck.read(uneven(23), 3e-4, 1, 1e-3),
    }
    _, table = fused(accel, displacement=slow, **aids)
    assert rms(error(table, deck)) < 0.7 * rms(error(alone, deck))
    assert np.mean(np.abs(error(table, deck)) < 2 * table["sigma"]) > 0.85


def test_channels_share_a_clock_and_keep_their_own_noise():
    lively, quiet = Deck(seed=1), Deck(seed=2, size_m=1e-4)
    accel_s, slow_s = lively.accel()[0], lively.slow()[0]
    accel = np.column_stack([lively.accel()[1], quiet.accel()[1]])
    slow = np.column_stack([lively.slow()[1], quiet.slow(noise=2e-4)[1]])
    result, table = fused((accel_s, accel), displacement=(slow_s + 0.1, slow))
    assert result.rig.displacement.noise == pytest.approx((1e-3, 2e-4), rel=0.2)
    assert rms(table["accel1.displacement"] - lively.at(accel_s)) < GOOD_M
    assert rms(table["accel2.displacement"] - quiet.at(accel_s)) < GOOD_M / 3
    with pytest.raises(InputError, match="pair in order"):
        fused((accel_s, accel), displacement=lively.slow())


def test_multipath_widens_sigma(deck):
    fix_s, up = deck.slow(300, 10, 3e-3)
    decay = np.exp(-0.1 / 8)
    up += lfilter([0.01 * np.sqrt(1 - decay**2)], [1, -decay], deck.random.normal(size=len(up)))
    result, table = fused(deck.accel(300, noise=1e-3), gnss=(fix_s, up))
    assert 0.004 < result.rig.gnss.multipath < 0.025
    assert np.mean(np.abs(error(table, deck)) < 2 * table["sigma"]) > 0.85


def test_stated_sigmas_weight_the_samples(deck):
    fix_s, up = deck.slow()
    sigma = np.where((fix_s > 15) & (fix_s < 20), 0.05, 1e-3)
    up += 0.003 * (sigma > 0.01)  # a float solution: too small an error for the gate to see
    gnss = Series(to_stamps(fix_s), up[:, None], ("up",), ("m",), sigma[:, None])
    assert rms(error(fused(deck.accel(), gnss=gnss)[1], deck)) < 1.5 * GOOD_M


@pytest.mark.parametrize("causal", [False, True])
def test_rest_sets_the_zero(causal):
    random, time_s = np.random.default_rng(0), np.arange(0, 20, 0.01)
    slow = (time_s[::10], random.normal(0.7, 1e-4, 200))
    _, table = fused(
        (time_s, random.normal(0, 1e-3, 2000)),
        displacement=slow,
        causal=causal,
        settings={"rest": [[0, 5]]},
    )
    assert np.abs(table["displacement"][500:]).max() < 3e-4


def test_a_velocity_sensor_without_a_still_start_is_band_limited():
    deck = Deck(modes_hz=(1.3, 3.1))
    result, table = fused(deck.accel(), velocity=deck.read(np.arange(0, 40, 0.02), 1e-4, 1, 2e-3))
    assert rms(error(table, deck)[200:-200]) < 0.05e-3
    assert warned(result, "bias is unknown")
