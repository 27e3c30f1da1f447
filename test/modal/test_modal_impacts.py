"""Repeated blows and knocks. Each step that the smoother takes in hindsight has a test here."""

import numpy as np
import pytest
from modal_truth import rms, smoothed


def blows(first_s, every_s, hz, rate_hz, ratio, sigma, duration_s):
    """Ring-downs whose frequency alternates by 5 %: times, values, frequency and amplitude."""
    time_s = np.arange(int(duration_s * rate_hz)) / rate_hz
    count, since_s = np.divmod(time_s - first_s, every_s)
    amplitude = np.exp(-ratio * 2 * np.pi * hz * since_s) * (time_s >= first_s)
    frequency_hz = hz * (1 + 0.05 * (count % 2))
    values = amplitude * np.sin(2 * np.pi * frequency_hz * (since_s + 1 / rate_hz))
    values += np.random.default_rng(0).normal(0, sigma, len(time_s))
    return time_s, values, frequency_hz, amplitude


def test_a_blow_counts_from_its_first_sample():
    time_s, values, _, amplitude = blows(1, 4, 8, 200, 0.01, 0.01, 13)
    assert rms(smoothed(time_s, values).amplitude[:, 0] - amplitude) < 0.035


def test_sigma_covers_the_rows_before_a_blow_was_noticed():
    time_s, values, frequency_hz, _ = blows(1, 4, 4, 800, 0.02, 0.03, 13)
    found = smoothed(time_s, values)
    sigmas = (found.frequency_hz[:, 0] - frequency_hz) / found.frequency_sigma_hz[:, 0]
    assert np.abs(sigmas[found.tracked[:, 0]]).max() < 4


def test_a_knock_on_the_sensor_is_no_blow_to_the_structure():
    time_s, values, _, amplitude = blows(0, 99, 8, 200, 0.002, 0.01, 12)
    for row in (500, 1100, 1700):
        values[row : row + 4] += 0.6
    assert rms(smoothed(time_s, values).amplitude[:, 0] - amplitude) < 0.003


def test_a_blip_of_one_cycle_is_not_tracked():
    time_s, values, frequency_hz, _ = blows(0, 99, 8, 200, 0.03, 0.01, 12)
    for row in (900, 1300, 1700, 2100):
        values[row : row + 30] += 0.2 * np.sin(0.3 * np.arange(30))
    found = smoothed(time_s, values)
    assert np.abs(found.frequency_hz[:, 0] / frequency_hz - 1)[found.tracked[:, 0]].max() < 0.01


@pytest.mark.parametrize(
    "record",
    [(1, 4, 8, 400, 0.01, 0.1, 13), (0, 99, 40, 400, 2e-4, 0.02, 20)],
    ids=["noisy", "slow"],
)
def test_ring_downs_are_not_taken_for_random_motion(record):
    time_s, values, frequency_hz, _ = blows(*record)
    found = smoothed(time_s, values)
    assert found.tracked.shape[1] == 1
    assert np.median(np.abs(found.frequency_hz[:, 0] / frequency_hz - 1)) < 1e-3
    assert np.median(found.frequency_sigma_hz[:, 0] / frequency_hz) < 1e-3
