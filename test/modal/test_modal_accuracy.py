"""The smoother against known frequencies and amplitudes."""

import numpy as np
import pytest
from modal_truth import oscillation, rms, rows_of, smoothed
from scipy.signal import butter, lfilter

import shm_fusion
from benchmarks.modal_peers import harmonic_balance
from shm_fusion.modes.given import GivenModes
from shm_fusion.modes.offline import find_model, smooth_record
from shm_fusion.sim import beam, three_dof

RISING = [3, 0, 1, 2]


def noise(sigma, *shape):
    return np.random.default_rng(7).normal(0, sigma, shape)


@pytest.fixture(scope="module")
def true():
    return beam.motion(seed=3)


@pytest.fixture(scope="module")
def measured(true):
    return true.displacement_m + noise(10e-6, 8000, 33)


def assert_close(found, frequency_hz, amplitude_m, rows=slice(None)):
    assert found.tracked[rows].mean() > 0.98
    assert (rms(found.frequency_hz[rows] / frequency_hz[rows] - 1) < 5e-4).all()
    assert (rms(found.amplitude[rows] - amplitude_m[rows]) < 2e-6).all()


def test_beam_from_its_shapes_is_accurate_and_its_sigma_honest(true, measured):
    found = smoothed(true.time_s, measured, shapes=true.shapes)
    assert_close(found, true.frequency_hz, true.amplitude_m)
    frequency_z = (found.frequency_hz - true.frequency_hz) / found.frequency_sigma_hz
    amplitude_z = (found.amplitude - true.amplitude_m) / found.amplitude_sigma
    for z in (frequency_z, amplitude_z):
        assert 0.3 < rms(z.ravel()) < 1.5
        assert (np.abs(z) < 3).mean() > 0.97


def test_beam_from_nothing_gives_the_same_modes(true, measured):
    found = smoothed(true.time_s, measured)
    assert_close(found, true.frequency_hz[:, RISING], true.amplitude_m[:, RISING])


def test_one_channel_shows_every_mode(true, measured):
    found = smoothed(true.time_s, measured[:, -1])
    at_tip_m = true.amplitude_m * np.abs(true.shapes[-1])
    assert_close(found, true.frequency_hz[:, RISING], at_tip_m[:, RISING])


def test_random_camera_shake_is_absorbed(true, measured):
    shake_m = lfilter(*butter(2, 0.08), noise(2e-3, 8000))
    found = smoothed(true.time_s, measured + shake_m[:, None], shapes=true.shapes[:, :3])
    assert_close(found, true.frequency_hz[:, :3], true.amplitude_m[:, :3])


def test_offsets_spikes_and_channels_that_drop_out(true, measured):
    random = np.random.default_rng(1)
    values = measured + random.normal(size=33)
    values[random.integers(8000, size=20), random.integers(33, size=20)] += 5e-3
    values[random.random(values.shape) < 0.1] = np.nan
    values[2000:5000, 20:] = np.nan
    found = smoothed(true.time_s, values, shapes=true.shapes)
    assert_close(found, true.frequency_hz, true.amplitude_m)


def test_uneven_steps(true):
    random = np.random.default_rng(2)
    time_s = 1 + true.time_s + random.uniform(-3e-4, 3e-4, 8000)
    values = oscillation(time_s, true.frequency_hz, true.amplitude_m) @ true.shapes.T
    kept = random.random(8000) > 0.1
    found = smoothed(time_s[kept], (values + noise(10e-6, 8000, 33))[kept], shapes=true.shapes)
    assert_close(found, true.frequency_hz[kept], true.amplitude_m[kept])


@pytest.mark.parametrize("quiet", [100, 700])
def test_a_shock_after_a_quiet_start(true, quiet):
    values = np.roll(true.displacement_m, quiet, axis=0)
    values[:quiet] = 0
    found = smoothed(true.time_s, values + noise(10e-6, 8000, 33), shapes=true.shapes)
    truth = (np.roll(field, quiet, axis=0) for field in (true.frequency_hz, true.amplitude_m))
    assert_close(found, *truth, rows=slice(quiet + 20, None))
    assert not found.tracked[: quiet - 20].any()


def test_a_faded_mode_is_flagged_keeps_off_its_neighbour_and_returns():
    time_s = np.arange(12000) / 1000
    since_s = (time_s - 0.3) % 4
    amplitude = np.exp(-np.outer(since_s, [2.5, 0.3])) * [1, 0.5] * (time_s >= 0.3)[:, None]
    frequency_hz = np.column_stack([26 + 6 * amplitude[:, 0] ** 2, np.full(12000, 38.0)])
    values = oscillation(time_s, frequency_hz, amplitude).sum(axis=1) + noise(0.02, 12000)
    found = smoothed(time_s, values)
    loud, gone = (since_s > 0.3) & (since_s < 1.3), (since_s > 3.2) & (since_s < 3.9)
    assert found.tracked[loud].mean() > 0.95
    assert rms(found.frequency_hz[loud] / frequency_hz[loud] - 1).max() < 0.01
    gone &= time_s > 1
    assert not found.tracked[gone, 0].any()
    assert np.abs(found.frequency_hz[gone, 0] - 26).max() < 1


def test_close_modes_in_one_channel_are_told_apart():
    time_s = np.arange(6000) / 100
    amplitude = np.exp(-np.outer(time_s, [0.05, 0.08])) * [1, 0.6]
    values = oscillation(time_s, [3.0, 3.2], amplitude).sum(axis=1) + noise(0.02, 6000)
    found = smoothed(time_s, values)
    assert np.median(found.frequency_hz, axis=0) == pytest.approx([3.0, 3.2], rel=1e-3)
    assert rms(found.amplitude - amplitude).max() < 0.02


def test_a_large_slow_deflection_does_not_disturb_a_small_mode():
    time_s = np.arange(6000) / 100
    amplitude = 0.2 * np.exp(-0.03 * time_s)[:, None]
    truck = 10 * np.exp(-(((time_s - 20) / 2) ** 2)) + 0.05 * time_s
    found = smoothed(time_s, oscillation(time_s, 3.0, amplitude)[:, 0] + truck + noise(0.01, 6000))
    assert rms(found.frequency_hz - 3.0) < 0.002
    assert rms(found.amplitude - amplitude) < 0.005


def ambient(count, frequency_hz=5.0, damping=0.01):
    pole = np.exp(2 * np.pi * frequency_hz / 100 * (1j - damping))
    return lfilter([1], [1, -pole], noise(1, count)).real + noise(1, count)[::-1]


def test_ambient_vibration_gives_a_steady_frequency():
    found = smoothed(np.arange(30000) / 100, ambient(30000))
    error_hz = (found.frequency_hz - 5)[found.tracked]
    assert rms(error_hz) < 0.025
    assert rms(error_hz / found.frequency_sigma_hz[found.tracked]) < 2


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["white", "walk", "bursts", "constant"])
def test_noise_alone_gives_no_mode(kind, seed):
    count = 1500 * 2**seed
    values = np.random.default_rng(seed).normal(size=(count, 1 + 3 * (seed % 2)))
    shaped = {
        "white": values,
        "walk": values.cumsum(axis=0),
        "bursts": values * (1 + 30 * (np.arange(count) % 1000 < 100))[:, None],
        "constant": np.ones_like(values),
    }
    assert smoothed(np.arange(count) / 200, shaped[kind]) is None


def test_blocks_give_the_result_of_one_piece():
    time_s = np.arange(60000) / 100
    amplitude = np.exp(-0.05 * (time_s % 45))[:, None]
    values = oscillation(time_s, 12 + amplitude**2, amplitude) + noise(0.02, 60000, 1)
    rows = rows_of(time_s, values)
    model = find_model(rows[1], rows[2], GivenModes())
    whole, blocks = (smooth_record(model, *rows, block_rows=n) for n in (60000, 12000))
    assert np.array_equal(whole.tracked, blocks.tracked)
    assert (
        np.abs((whole.frequency_hz - blocks.frequency_hz) / whole.frequency_sigma_hz).max() < 0.05
    )
    assert np.abs((whole.amplitude - blocks.amplitude) / whole.amplitude_sigma).max() < 0.05


def test_three_masses_follow_the_backbone_of_harmonic_balance():
    series = three_dof.scenario(seed=1).sensors["displacement"]
    found = smoothed(series.time_s, series.values, shapes=three_dof.SHAPES)
    free = series.time_s > three_dof.SHOCK_S
    omega, amplitude = 2 * np.pi * found.frequency_hz[free], found.amplitude[free]
    assert found.tracked[free, 0].all()
    assert omega[:, 0].max() > 1.5 * 0.765
    assert omega[:, 0] == pytest.approx(harmonic_balance(0, amplitude[:, 0]), rel=0.05)
    assert omega[:, 1] == pytest.approx(2**0.5, rel=0.002)


def test_a_well_damped_pull_and_release():
    time_s = np.arange(120) / 30
    since_s = np.maximum(time_s - 2.5, 0)
    values = np.minimum(time_s / 2, 1) * np.exp(-4 * since_s) * np.cos(2 * np.pi * 9.5 * since_s)
    found = smoothed(time_s, values + noise(5e-4, 120))
    assert np.median(found.frequency_hz[found.tracked]) == pytest.approx(9.5, rel=0.01)
    assert not found.tracked[:70].any()


@pytest.mark.parametrize("rows_a_cycle", [3.05, 8])
def test_a_pull_that_bends_unlike_the_mode_leaves_its_damping(rows_a_cycle):
    time_s = np.arange(int(55 * rows_a_cycle)) / (5 * rows_a_cycle)
    angle = 2 * np.pi * 5 * np.maximum(time_s - 3.85, 0)
    moved = np.clip((time_s - 1) / 2.6, 0, 1) * np.exp(-0.02 * angle) * np.cos(angle)
    bent = np.outer(moved * (angle == 0), 0.1 * np.sin(np.arange(12)))
    values = np.outer(moved, np.linspace(1, 0.2, 12)) + bent + noise(7e-4, len(time_s), 12)
    [mode] = shm_fusion.modal((time_s, values)).summary["modes"]
    assert (mode["frequency_hz"], mode["damping_ratio"]) == pytest.approx((5, 0.02), rel=0.05)


def test_the_main_mode_of_a_filmed_release_is_found(data):
    [folder] = data.glob("**/frame_dots")
    tracked = shm_fusion.track(folder, settings={"camera.rate": 30, "camera.scale": 1e-3})
    series = tracked.tables["displacement"]
    for empty in ([], [(70, 6)]):
        values = series.values.copy()
        for cell in empty:
            values[cell] = np.nan
        result = shm_fusion.modal((series.time_s, values))
        main = max(result.summary["modes"], key=lambda mode: mode["peak_amplitude"])
        low_hz, high_hz = main["frequency_range_hz"]
        assert 9 < low_hz < 0.328 * 30 < high_hz < 12
        assert main["peak_amplitude"] == pytest.approx(0.035, rel=0.05)
        assert "released at 1.9 s" in " ".join(result.warnings)


def decay(time_s, frequency_hz, ratio):
    angle = 2 * np.pi * frequency_hz * time_s
    return np.exp(-ratio * angle) * np.sin(angle)


def test_a_mode_in_a_far_quieter_channel_keeps_its_own_amplitude():
    time_s = np.arange(6000) / 200
    values = np.c_[decay(time_s, 3, 0.003), decay(time_s, 11, 0.001)] + noise(0.02, 6000, 2)
    _, faint = shm_fusion.modal((time_s, values * [1, 1e-4])).summary["modes"]
    assert faint["peak_amplitude"] == pytest.approx(1e-4, rel=0.05)
    assert faint["shape"] == pytest.approx([0, 1], abs=0.01)


def test_cross_talk_in_a_still_channel_hides_nothing():
    time_s = np.arange(1500) / 50
    x = 100 * np.tanh(time_s / 10) + 20 * decay(time_s, 1.9, 0.008) + decay(time_s, 6.3, 0.004)
    values = np.c_[x, 0.003 * np.sin(2 * np.pi * x)] + noise(0.003, 1500, 2)
    modes = shm_fusion.modal((time_s, values)).summary["modes"]
    assert [mode["frequency_hz"] for mode in modes] == pytest.approx([1.9, 6.3], rel=0.002)
    assert modes[0]["damping_ratio"] == pytest.approx(0.008, rel=0.05)


def test_a_few_cycles_come_with_a_warning():
    time_s = np.arange(100) / 30
    result = shm_fusion.modal(
        (time_s, decay(time_s, 2.5, 0.01) + noise(0.01, 100)), frequencies=2.5
    )
    assert "cycles, so its figures are rough" in " ".join(result.warnings)
