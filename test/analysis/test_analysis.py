"""Metrics, cycles, spectra and clock matching against known answers."""

import numpy as np
import pytest

from shm_fusion.analysis import spectra
from shm_fusion.analysis.cycles import load_cycles
from shm_fusion.analysis.metrics import coverage, errors, residual
from shm_fusion.fusion.time_offset.correlation import best_matches

TIME_S = np.arange(0, 60, 0.01)


def tone(hz, amplitude=1.0, time_s=TIME_S):
    return amplitude * np.sin(2 * np.pi * hz * time_s)


def noise(sigma, seed=0):
    return np.random.default_rng(seed).normal(0, sigma, len(TIME_S))


def test_errors_pass_over_gaps():
    assert errors(np.array([3.0, np.nan, -4.0]), np.zeros(3)) == pytest.approx((12.5**0.5, 4, -0.5))
    assert coverage(noise(1.0), np.ones(len(TIME_S))) == pytest.approx(0.954, abs=0.01)


def test_the_residual_is_found_under_a_vibration_that_goes_on():
    found = residual(TIME_S, 0.004 * (TIME_S > 20) + tone(2.3, 0.003), np.full(len(TIME_S), 1e-4))
    assert found.value == pytest.approx(0.004, abs=2e-5)
    assert found.sigma == pytest.approx(1.4e-4, rel=0.1)


@pytest.mark.parametrize("sign", [1, -1])
def test_nine_cycles_from_rest_in_either_direction(sign):
    loaded = (TIME_S > 8) & (TIME_S < 44)
    values = sign * 0.0125 * (1 - np.cos(2 * np.pi * (TIME_S - 8) / 4)) * loaded + noise(2e-5)
    cycles = load_cycles(values, 2e-5)
    assert cycles.peak_to_peak == pytest.approx(np.full(9, 0.025), abs=1.5e-4)
    assert TIME_S[cycles.peak] == pytest.approx(10 + 4 * np.arange(9), abs=0.1)


def test_a_cycle_is_measured_from_its_higher_side():
    values = np.array([0, 1, -10, np.nan, -2, -9, 3, 2.5])
    assert load_cycles(values).peak_to_peak.tolist() == [11, 12]


def test_noise_has_no_cycles_and_no_peaks():
    for seed in range(10):
        assert not spectra.peaks(spectra.spectrum(TIME_S, noise(1.0, seed)))
    assert not len(load_cycles(noise(1.0), 1.0).peak)


def test_peaks_lie_between_bins_with_their_amplitude_on_uneven_steps():
    time_s = TIME_S + np.random.default_rng(1).uniform(0, 0.004, len(TIME_S))
    values = tone(0.83, 5, time_s) + tone(2.07, 0.4, time_s) + 0.1 * time_s + noise(0.1)
    found = spectra.peaks(spectra.spectrum(time_s, values))
    assert np.array(found) == pytest.approx(np.array([[0.83, 5], [2.07, 0.4]]), rel=0.04)
    assert found[0].frequency_hz == pytest.approx(0.83, rel=0.002)


def test_ten_cycles_are_enough_for_a_peak():
    (peak,) = spectra.peaks(spectra.spectrum(TIME_S[:500], tone(2.0)[:500] + noise(1e-3)[:500]))
    assert peak.frequency_hz == pytest.approx(2.0, abs=0.02)


def test_a_moving_window_follows_a_change_of_frequency():
    rows = spectra.moving_peaks(
        TIME_S, np.where(TIME_S < 30, tone(2.0), tone(1.7)) + noise(0.01), 8.0, 1
    )
    assert rows[rows[:, 0] < 26, 1] == pytest.approx(2.0, abs=0.01)
    assert rows[rows[:, 0] > 34, 1] == pytest.approx(1.7, abs=0.01)


def test_a_match_is_clear_ambiguous_or_absent():
    def matches(reference, probe):
        return best_matches(
            TIME_S, reference[:, None], TIME_S[1000:4000:7] + 12.34, probe[1000:4000:7, None]
        )

    burst = tone(1.3) * np.exp(-(((TIME_S - 25) / 2) ** 2))
    (match,) = matches(burst, 2 * burst + noise(0.02))
    assert match == pytest.approx((12.34, 1, 2), abs=0.01)
    assert len(matches(tone(1.3), tone(1.3) + noise(0.1))) > 10
    assert not matches(noise(1.0, 1), noise(1.0, 2))
