"""The accelerometer and an aid as one quantity in one band, so that they can be compared."""

import math

import numpy as np

from shm_fusion.core.arrays import Bools, Floats, seconds_since
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig

_FASTEST_HZ = 200.0
_MAX_SAMPLES = 2**20
_EVENT_ROWS = 24
_ABSURD = 10.0  # m or m/s: a filler for a missing value


def predicted(
    rig: Rig, accel: Series, key: str, origin_ns: int, band_hz: tuple[float, float]
) -> tuple[Floats, Floats]:
    """What the aid should read within the band, by the accelerometer."""
    cut_hz, top_hz = band_hz
    time_s, step_s = seconds_since(accel.stamp_ns, origin_ns), 1 / accel.rate_hz
    group = max(int(1 / _FASTEST_HZ / step_s), math.ceil(np.ptp(time_s) / step_s / _MAX_SAMPLES), 1)
    edges_s = np.arange(time_s[0], time_s[-1], group * step_s)
    columns = []
    for column in accel.values.T:
        level = np.nan_to_num(column - np.nanmean(column))
        speed = np.concatenate([[0.0], np.cumsum((level[1:] + level[:-1]) * np.diff(time_s) / 2)])
        mean = np.diff(np.interp(edges_s, time_s, speed)) / (group * step_s)
        size = 1 << (len(mean) + int(10 / cut_hz / group / step_s)).bit_length()
        frequency_hz = np.maximum(np.fft.rfftfreq(size, group * step_s), 1e-9)
        s = 2j * np.pi * frequency_hz
        response = 1 / s if key == "velocity" else 1 / s**2
        if key == "velocity" and rig.velocity.corner_hz:
            w = 2 * np.pi * rig.velocity.corner_hz
            response = s / (s * s + 2 * rig.velocity.damping * w * s + w * w)
        kept = response * (_low_pass(frequency_hz, top_hz) - _low_pass(frequency_hz, cut_hz))
        # Cut off sharply, an acceleration leaves a velocity that swamps the motion near the ends.
        width = min(int(0.5 / cut_hz / group / step_s), len(mean) // 16)
        fade = np.sin(np.linspace(0, np.pi / 2, width)) ** 2
        mean *= np.r_[fade, np.ones(len(mean) - 2 * width), fade[::-1]]
        columns.append(np.fft.irfft(np.fft.rfft(mean, size) * kept, size)[: len(mean)])
    settled = slice(2 * width, len(mean) - 2 * width)
    return edges_s[:-1][settled] + group * step_s / 2, np.column_stack(columns)[settled]


def measured(aid: Series, origin_ns: int, band_hz: tuple[float, float]) -> tuple[Floats, Floats]:
    """The aid within the band, without its wild samples."""
    cut_hz, top_hz = band_hz
    aid = aid.rows(slice(None, None, len(aid) // _MAX_SAMPLES + 1))
    time_s = seconds_since(aid.stamp_ns, origin_ns)
    grid_s = np.linspace(
        time_s[0], time_s[-1], min(int(np.ptp(time_s) * aid.rate_hz) + 2, 2 * _MAX_SAMPLES)
    )
    columns = []
    for column in aid.values.T:
        known = np.isfinite(column)
        column = np.where(known & ~_wild(column, known), column, np.nan)
        known = np.isfinite(column)
        even = np.interp(grid_s, time_s[known], column[known])
        pad = min(int(10 / cut_hz / (grid_s[1] - grid_s[0])), len(even) - 1)
        padded = np.pad(even - even.mean(), pad, "reflect")
        size = 1 << len(padded).bit_length()
        frequency_hz = np.fft.rfftfreq(size, grid_s[1] - grid_s[0])
        outside = 1 - _low_pass(frequency_hz, top_hz) + _low_pass(frequency_hz, cut_hz)
        unwanted = np.fft.irfft(np.fft.rfft(padded, size) * outside, size)[pad : pad + len(even)]
        columns.append(np.nan_to_num(column - even.mean() - np.interp(time_s, grid_s, unwanted)))
    edge_s = min(0.5 / cut_hz, np.ptp(time_s) / 16)
    settled = (time_s >= time_s[0] + edge_s) & (time_s <= time_s[-1] - edge_s)
    return time_s[settled], np.column_stack(columns)[settled]


def _wild(column: Floats, known: Bools) -> Bools:
    """Far outside the usual range, and alone. One train in a quiet record is far, too."""
    low, high = np.quantile(column[known], [0.03, 0.97])
    distance = np.abs(column - (low + high) / 2)
    far = distance > 5 * (high - low)
    alone = np.convolve(far, np.ones(min(_EVENT_ROWS, len(far))), "same") < _EVENT_ROWS / 3
    return np.asarray(far & (alone | (distance > _ABSURD)))


def _low_pass(frequency_hz: Floats, cut_hz: float) -> Floats:
    return np.asarray(1 / (1 + (frequency_hz / cut_hz) ** 6))
