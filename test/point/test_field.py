"""Effects of field work, on simulated sites and real pairs."""

import numpy as np
import pytest
from deck import Deck, error, fused, rms, warned

import shm_fusion
from benchmarks import field_fuse, point_real
from benchmarks.point_scenes import camera, gnss
from shm_fusion import Series
from shm_fusion.analysis.quality import clipped_samples
from shm_fusion.core.arrays import to_stamps
from shm_fusion.fusion.point.checks import misfit
from shm_fusion.fusion.point.frozen import FrozenSamples
from shm_fusion.sim import frame

SHORT = {"duration_s": 80.0}


def covered(error_m, sigma_m):
    return np.mean(np.abs(error_m) > 4 * sigma_m) <= 0.01


@pytest.mark.parametrize(
    ("site", "bound_m", "words"),
    [
        (camera(7, {"knock": -4e-3}), 0.7e-3, "jumps 1 time"),
        (camera(7, {"knock": 1.8e-3}), 0.3e-3, "jumps 1 time"),  # too small for a run of outliers
        (gnss(7, {"wrong fix": 0.08}, **SHORT), 1.6e-3, "jumps 2 time"),
        (gnss(7, {"float": 0.15}, **SHORT), 2.2e-3, None),
        (camera(7, {"frozen": 3.0}), 0.15e-3, "frozen"),
        (camera(7, {"end stop": 0.08}), 0.15e-3, "saturated"),
        (camera(7, {"shimmer": 5e-4}, aid_noise_m=1e-4), 0.35e-3, None),
        (camera(7, {"creep": 0.03}, duration_s=40.0), np.inf, "drift apart"),
        (camera(7, {"scale": 0.25}), np.inf, "shows 1.2"),
        (gnss(7, {"AC coupling": 0.5}), 2.2e-3, "AC-coupled"),
        (gnss(7, {"tilt": 0.05}), 1.6e-3, "tilts by about 0.05"),
        (gnss(7, {"heading": -125.0}, **SHORT), 1.5e-3, "heading"),
        (camera(7, {"lag": 2.0}, "train", duration_s=240.0), 0.15e-3, "aligned by correlation"),
        (camera(7, {"lag": 0.36}, "steady"), 0.15e-3, None),
    ],
    ids=lambda value: "-".join(value.effects) if hasattr(value, "effects") else "",
)
def test_each_effect_is_corrected_or_covered_and_named(site, bound_m, words):
    result, error_m, sigma_m = site.fused()
    assert rms(error_m) < bound_m
    assert np.median(sigma_m) < 2 * bound_m
    assert covered(error_m, sigma_m)
    assert words is None or warned(result, words)


@pytest.mark.parametrize("effects", [{"knock": 4e-3}, {"frozen": 3.0}])
def test_live_is_not_led_astray(effects):
    _, error_m, sigma_m = camera(7, effects, duration_s=40.0).fused(causal=True)
    assert rms(error_m[-1000:]) < 0.7e-3
    assert covered(error_m, sigma_m)


def test_a_few_field_scenes():
    for run in map(field_fuse.scene, (4, 8, 9, 10)):
        assert not run.silently_wrong
        assert run.effects or not run.faults


def test_a_sudden_step_that_both_sensors_see_is_the_structures():
    deck = Deck(seed=4)
    (accel_s, accel), (slow_s, slow) = deck.accel(), deck.slow()

    def step(time_s):  # 20 mm in 60 ms, which six samples integrate poorly
        u = np.clip((time_s - 20.003) / 0.06, 0, 1)
        return 0.02 * (u - np.sin(2 * np.pi * u) / (2 * np.pi)), 35 * np.sin(2 * np.pi * u)

    _, table = fused(
        (accel_s, accel + step(accel_s)[1]), displacement=(slow_s, slow + step(slow_s)[0])
    )
    assert rms(error(table, deck, 21) - 0.02) < 1e-3


def test_the_resolved_rig_repeats_a_fitted_response():
    site = gnss(7, {"tilt": 0.05, "heading": 35.0}, duration_s=60.0)
    result, first, _ = site.fused()
    assert result.rig.accel.heading_deg == pytest.approx(35, abs=4)
    assert site.fused(rig=result.rig)[1] == pytest.approx(first, abs=1e-9)


def test_a_channel_named_north_pairs_with_north():
    deck, other = Deck(seed=1), Deck(seed=2)
    (accel_s, accel), (fix_s, north) = deck.accel(20), deck.slow(20)
    fixes = np.column_stack([other.slow(20)[1], north, other.slow(20)[1]])
    _, table = fused(
        Series(to_stamps(accel_s), accel[:, None], ("acc_north",), ("m/s^2",)),
        gnss=Series(to_stamps(fix_s), fixes, ("east", "north", "up"), ("m",) * 3),
    )
    assert rms(error(table, deck)) < 0.5e-3


def test_a_given_lag_that_the_data_contradict_is_named_and_covered():
    site = camera(7, {"lag": 0.03}, duration_s=30.0)
    result, error_m, sigma_m = site.fused(settings={"displacement.lag": -0.03})
    assert warned(result, "they prefer +0.03") or warned(result, "they prefer +0.02")
    assert result.summary["lag_s"]["displacement"] == -0.03
    assert covered(error_m, sigma_m)


def test_live_sigma_covers_a_lag_that_is_not_known_yet():
    scenario = frame.scenario(seed=1)
    sensors = {key: s.rows(s.elapsed_s < 10) for key, s in scenario.sensors.items()}
    _, table = fused(**sensors, causal=True)
    error_m = table["displacement"] - frame.displacement_m(table.time_s)
    assert np.abs(error_m / table["sigma"]).max() < 6


def test_live_rows_long_after_the_last_fix_set_no_peak():
    deck = Deck(seed=2)
    result, table = fused(deck.accel(60), displacement=deck.slow(15), causal=True)
    assert table.time_s[-1] < 25
    assert warned(result, "past the aid's record")


@pytest.mark.parametrize("causal", [False, True])
def test_noise_that_was_given_too_small_fails_the_last_check(causal):
    given = {"displacement.noise": 1.5e-4, "displacement.lag": 0, "displacement.shake_noise": 0}
    given |= {"displacement.coloured_noise": 0, "accel.noise": 2e-3}
    result, error_m, sigma_m = camera(7, {}, duration_s=40.0).fused(settings=given, causal=causal)
    assert warned(result, "departs from")
    assert covered(error_m[800:], sigma_m[800:])


def test_the_last_check_passes_white_noise_and_fails_a_pattern():
    white = np.random.default_rng(0).normal(size=5000)
    assert (misfit(white) == 1).all()
    white[2000:2200] = 1.4 * np.sin(np.arange(200) / 5)  # of the right size
    assert misfit(white)[2100] > 2
    assert misfit(white)[500] == 1


def test_a_coarse_or_noiseless_sensor_at_rest_is_not_frozen():
    time_s = np.arange(300) / 10
    decay = np.exp(-time_s / 3) * np.sin(2 * time_s)
    u = np.clip(time_s / 5, 0, 1)
    values = np.column_stack([decay.round(2), u**3 * (10 - 15 * u + 6 * u * u)])
    assert FrozenSamples(2).blanked(values)[1] == 0


def test_rails_may_spread_but_a_steady_peak_is_none():
    random, time_s = np.random.default_rng(0), np.arange(20_000) / 200
    motion = Deck().at(time_s, 2)
    limit = np.quantile(np.abs(motion), 0.97)
    counts = np.rint(500 * np.clip(motion / limit, -1, 1) + random.normal(0, 1, len(motion)))
    assert clipped_samples(counts) == pytest.approx(600, rel=0.25)
    for hz in (0.2, 2.0, 2.13, 20.0):
        assert not clipped_samples(np.sin(2 * np.pi * hz * time_s) + random.normal(0, 1e-3, 20_000))


def test_a_real_accelerometer_is_reported_as_clipped(data):
    settings = {"accel.unit": "g"}
    assert warned(
        shm_fusion.fuse(data / "clipped_accel/Test2.lvm.gz", settings=settings), "clipped"
    )


def test_a_real_seismometer_that_saturates_is_named(data):
    result = point_real.brib("N")
    assert next(iter(result.summary["channels"].values()))["peak_m"] == pytest.approx(
        3.3e-3, rel=0.35
    )
    assert warned(result, "saturates")


def test_a_real_frame_is_no_worse_than_the_baseline(data):
    ours, baseline, within = point_real.steel_frame()
    assert ours <= baseline
    assert within >= 85
