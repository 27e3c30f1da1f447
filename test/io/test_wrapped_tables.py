"""Wrapped samples are told from columns of channels; where they cannot be, the reader asks."""

import field_files as made
import numpy as np
import pytest
from field_files import ACCEL_G, COUNT, NOISE, TIME_S
from scipy.signal import lfilter

from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Sensor
from shm_fusion.io.sources import load_series
from shm_fusion.io.table.wrapped import reading_of


def read(folder, text, **settings):
    (folder / "a.txt").write_text(text)
    sensor = Sensor(rate=100, unit="g", **settings)
    return load_series(folder / "a.txt", sensor, key="modal", quantity=None)


def mode(rng, count):
    """A random response, between a thousandth and a fifth of the sampling rate."""
    angle, damping = 2 * np.pi * 10 ** rng.uniform(-3, -0.7), rng.uniform(0.005, 0.3)
    radius = np.exp(-damping * angle)
    response = lfilter([1], [1, -2 * radius * np.cos(angle), radius**2], rng.normal(size=count))
    return response / response.std()


def test_the_sensors_of_a_structure_are_never_taken_as_wrapped():
    rng, readings = np.random.default_rng(1), []
    for _ in range(300):
        rows, width, modes = int(10 ** rng.uniform(2, 3.5)), rng.integers(2, 11), rng.integers(1, 4)
        shapes = rng.normal(rng.choice([0, 1]), rng.choice([0, 0.05, 1]), (modes, width))
        table = np.column_stack([mode(rng, rows) for _ in range(modes)]) @ shapes
        readings.append(reading_of(table + rng.normal(0, 10 ** rng.uniform(-3, 0), table.shape)))
    assert "wrapped" not in readings
    assert readings.count("either") < 20


def test_a_wrapped_response_is_not_taken_for_channels():
    rng, readings = np.random.default_rng(2), []
    for _ in range(300):
        rows, width = int(10 ** rng.uniform(2, 3.5)), rng.integers(4, 11)
        signal = sum(mode(rng, rows * width) for _ in range(rng.integers(1, 4)))
        signal *= np.exp(-rng.choice([0, 10]) * np.linspace(0, 1, len(signal)))
        signal += rng.normal(rng.choice([0, 100]), 10 ** rng.uniform(-3, -0.7), len(signal))
        readings.append(reading_of(signal.reshape(rows, width)))
    assert readings.count("columns") <= 3  # where noise all but hides the response
    assert readings.count("wrapped") > 200


def test_where_two_readings_remain_it_asks(tmp_path):
    tone = np.sin(2 * np.pi * 19.9 * TIME_S[:1200]) + NOISE[0, :1200]  # or five slow channels
    text = made.lines(tone, 5, "%10.5f")
    with pytest.raises(InputError, match=r"modal.layout=columns or --set modal.layout=wrapped"):
        read(tmp_path, text)
    assert read(tmp_path, text, layout="columns").values.shape == (240, 5)
    assert read(tmp_path, text, layout="wrapped").values.shape == (1200, 1)
    assert read(tmp_path, f"Samples: 1200\n{text}").values.shape == (1200, 1)
    with pytest.raises(InputError, match="layout=wrapped"):
        read(tmp_path, "s1 s2 s3\n" + made.lines(ACCEL_G, 3, "%12.7f"))


def test_blocks_of_wrapped_samples_are_not_joined(tmp_path):
    block = made.lines(ACCEL_G[:1200], 8, "%12.7f")
    with pytest.raises(InputError, match="interrupts them"):
        read(tmp_path, f"Acceleration:\n{block}Velocity follows\n{block}")


def test_a_count_that_does_not_fit_gives_no_rate(tmp_path):
    series = read(tmp_path, "5000 0.02\n" + made.rows("%.7f", ACCEL_G))
    assert len(series) == COUNT
    assert any("but there are 1203 samples" in warning for warning in series.warnings)


@pytest.mark.parametrize("times", [1000 + 10 * np.arange(50), 1000 + np.arange(50) / 2])
def test_a_first_sample_is_not_taken_for_a_count(tmp_path, times):
    assert len(read(tmp_path, made.rows("%g,%.3f", times, 0.5 + ACCEL_G[:50]))) == 50


def test_rows_that_hold_only_the_time(tmp_path):
    with pytest.raises(InputError, match="every value is empty in X, Y, Z"):
        read(tmp_path, "Timestamp,X,Y,Z\n" + made.rows("%.3f", TIME_S))
