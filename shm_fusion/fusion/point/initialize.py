"""What the raw samples say before any filter runs: noise floors, zero, band and still periods."""

import math
from dataclasses import replace

import numpy as np

from shm_fusion.analysis.spectra import Spectrum, spectrum
from shm_fusion.core.arrays import Floats, usual_step
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Rig
from shm_fusion.fusion.point.measurements import SIGMA, TIME, VALUE, PointMeasurements, rows_within
from shm_fusion.fusion.point.state import (
    COLOURED,
    FLOAT_WEIGHT,
    GAIN,
    GAIN_TOLERANCE,
    PRESETS,
    PointTuning,
)
from shm_fusion.fusion.time_offset.clock import AidClocks

_BAND_MARGIN = 4.0  # the band's edge lies this many times below the slowest motion
TINY = 1e-7  # the least noise, SI: beside a prior of 1, less is lost in rounding
_FIRST_S, _UNSEEN_SPEED = 10.0, 30.0  # slow motion may be this much faster than those seconds show
_NOISE_BANDS = 16
_FEWEST_IN_PART = 128
_ABOVE_NOISE = 5.0  # in amplitude: no bin of plain noise gets there
_LOST_POWER = 0.02  # the share of the displacement's power that may lie below the band
_MIN_STILL_S = 0.5
_STILL_SIGMAS = 4.5  # every width is tested at every sample, so the limit is high
_MOST_SAMPLES = 2**16


def given(rig: Rig, key: str, channel: int) -> float | None:
    """A rig key's value for one channel."""
    section, name = key.split(".")
    value = getattr(getattr(rig, section), name)
    if not isinstance(value, tuple):
        return None if value is None else float(value)
    if channel >= len(value):
        raise InputError(f"{key} lists {len(value)} values, but there are more channels than that.")
    return float(value[channel])


def with_zero(
    rig: Rig, measured: PointMeasurements, clocks: AidClocks, tuning: PointTuning
) -> PointTuning:
    """The position sensor's mean over the first rest period, or else its own zero."""
    aid = "displacement" if "displacement" in measured.aids else "gnss"
    start_s, end_s = rig.rest[0] if rig.rest else (0.0, -1.0)
    readings = measured.aid_within(aid, clocks[aid], start_s - 1e-6, end_s)[:, VALUE]
    if not len(readings):
        return replace(tuning, zero_m=-tuning.typical[aid])
    noise = tuning.levels[f"{aid}.noise"]
    middle = np.sort(readings)[len(readings) // 2]
    spread = max(noise, 1.5 * float(np.median(np.abs(readings - middle))))
    good = readings[np.abs(readings - middle) < 4 * spread]
    slow = tuning.levels.get(COLOURED[aid][0], 0.0)
    sigma = math.hypot(max(noise, float(good.std())) / math.sqrt(len(good)), slow)
    return replace(tuning, zero_m=float(good.mean()) - tuning.typical[aid], zero_sigma_m=sigma)


def disputed_gain(tuning: PointTuning) -> float | None:
    """The aid's motion over the accelerometer's, if that is significantly far from 1."""
    applied = tuning.levels.get(GAIN, 1.0)
    gain, sigma = tuning.aid_gain if applied == 1.0 else (applied, 0.0)
    return gain if gain > 0 and abs(gain - 1) > max(GAIN_TOLERANCE, 4.5 * sigma) else None


def with_scale_sigma(measured: PointMeasurements, tuning: PointTuning) -> PointTuning:
    """Nothing says which of two scales is right, unless GNSS, which has no scale, is among them."""
    gain = disputed_gain(tuning)
    if gain is None or "gnss" in measured.aids:
        return replace(tuning, scale_sigma=0.0)
    level_m = 0.0
    readings = measured.aids.get("displacement", np.empty((0, 3)))[:_MOST_SAMPLES, VALUE]
    if len(readings) and not tuning.zero_sigma_m and abs(readings[0]) > np.ptp(readings):
        level_m = float(readings[0])  # a distance, whose changes are what is measured
    return replace(tuning, scale_sigma=abs(1 - 1 / gain) / 2, scale_from_m=level_m)


def with_stillness_or_band(
    rig: Rig, measured: PointMeasurements, tuning: PointTuning, channel: int
) -> PointTuning:
    """Without a position sensor, the velocity's bias must show at rest, or slow motion must go."""
    velocity = measured.aids["velocity"]
    corner_hz, low_hz = rig.velocity.corner_hz, given(rig, "fusion.low_hz", channel)
    tuning = replace(tuning, velocity_step_s=usual_step_s(velocity), still=(), low_hz=0.0)
    can_limit = "band" in PRESETS[rig.fusion.method].states
    if not can_limit or (corner_hz is None and low_hz is None):
        still = rig.rest
        if not still and (end_s := still_start_s(velocity)) is not None:
            still = ((-math.inf, end_s),)
        readings = [velocity[rows_within(velocity, *period), VALUE] for period in still]
        if sum(map(len, readings)) > 2:
            return replace(
                tuning, still=still, still_variance=float(np.concatenate(readings).var())
            )
        if not can_limit:
            return tuning
    if low_hz is None:
        slowest_hz = lowest_motion_hz(accel_spectrum(measured.accel)) or 0.5
        low_hz = float(f"{min(slowest_hz, corner_hz or 1.0) / _BAND_MARGIN:.2g}")
    first = velocity[rows_within(velocity, -math.inf, velocity[0, TIME] + _FIRST_S), VALUE]
    return replace(tuning, low_hz=low_hz, start_speed=_UNSEEN_SPEED * max(float(first.std()), TINY))


def usual_step_s(samples: Floats) -> float:
    """The usual step of the first samples; 1 s if there is none."""
    step_s = usual_step(samples[:_MOST_SAMPLES, TIME])
    return step_s if math.isfinite(step_s) else 1.0


def noise_floor(values: Floats) -> tuple[float, float]:
    """Two estimates of one sample's noise: from the quietest band, and from a quiet one."""
    values = values[:_MOST_SAMPLES]
    if len(values) < 4 * _NOISE_BANDS:
        rough = np.median(np.abs(np.diff(values, 2))) / 1.65 if len(values) > 2 else 0.0
        return TINY, max(float(rough), TINY)
    window = np.hanning(len(values))
    power = np.abs(np.fft.rfft(window * (values - values.mean()))) ** 2 / (window @ window)
    bands = np.array_split(power[1:], min(_NOISE_BANDS, len(power) // 16))
    levels = np.sqrt([np.median(band) / math.log(2) for band in bands])
    return max(float(levels.min()), TINY), max(float(np.quantile(levels, 0.25)), TINY)


def steady_noise(values: Floats) -> tuple[float, float]:
    """`noise_floor`, or that of the quietest part if shaking has raised it clearly."""
    whole, values = noise_floor(values), values[:_MOST_SAMPLES]
    parts = np.array_split(values, min(max(len(values) // _FEWEST_IN_PART, 1), 8))
    quiet = min(map(noise_floor, parts), key=lambda floor: floor[1])
    return quiet if TINY < quiet[1] < whole[1] / 2 else whole


def resolution_noise(values: Floats) -> float:
    """The noise that rounding to the sensor's smallest step adds, where the steps show."""
    levels = np.unique(values[:_MOST_SAMPLES])
    return max(float(np.diff(levels).min()) / math.sqrt(12), TINY) if len(levels) > 1 else 10 * TINY


def usual_sigma(samples: Floats) -> float:
    """The stated sigma of an aid's better samples; NaN if it states none."""
    stated = samples[:: len(samples) // _MOST_SAMPLES + 1, SIGMA]
    stated = stated[stated > 0]
    if not len(stated):
        return math.nan
    best, good = np.quantile(stated, [0.03, 0.25])
    return float(good if good**2 < FLOAT_WEIGHT * best**2 else best)


def lowest_motion_hz(of: Spectrum) -> float | None:
    """Where the displacement begins, from an acceleration spectrum; None in plain noise."""
    if len(of.amplitude) < 16:
        return None
    frequency_hz, amplitude = (
        of.frequency_hz,
        np.sqrt(np.convolve(of.amplitude**2, [1 / 3] * 3, "same")),
    )
    spread = np.unique(np.geomspace(1, len(amplitude) // 2, 60).astype(np.int64))
    clear = amplitude > _ABOVE_NOISE * np.quantile(amplitude[spread], 0.2)
    # Drift falls with frequency, while the acceleration of any real motion first rises.
    clear &= amplitude > 2 * np.minimum.accumulate(np.r_[amplitude[1], amplitude[1:]])
    if not clear.any():
        return None
    power = np.cumsum(np.where(clear, (of.amplitude / frequency_hz**2) ** 2, 0.0))
    return float(frequency_hz[np.searchsorted(power, _LOST_POWER * power[-1])])


def accel_spectrum(accel: Floats) -> Spectrum:
    """The spectrum of a channel's accelerometer samples."""
    return spectrum(accel[:, TIME], accel[:, VALUE], parts=2)


def still_start_s(velocity: Floats) -> float | None:
    """The time until which a velocity sensor reads a constant and its noise; None if too short."""
    time_s, values = velocity[:_MOST_SAMPLES, TIME], velocity[:_MOST_SAMPLES, VALUE]
    head = max(int(np.searchsorted(time_s, time_s[0] + _MIN_STILL_S)), 10)
    if len(values) < head:
        return None
    noise = max(float(values[:head].std(ddof=1)), resolution_noise(values))
    if noise > 3 * max(np.diff(values[:head], 2).std() / math.sqrt(6), resolution_noise(values)):
        return None  # smooth variation is motion
    total = np.concatenate([[0.0], np.cumsum(values - values[0])])
    end, onset = len(values), len(values)
    # The mean of the latest samples against that of all before them, for every width.
    for width in 2 ** np.arange(2, int(math.log2(len(values)))):
        stop = np.arange(2 * width, end + 1)
        before = stop - width
        shift = (total[stop] - total[before]) / width - total[before] / before
        moved = np.abs(shift) > _STILL_SIGMAS * noise * np.sqrt(1 / width + 1 / before)
        if moved.any():
            end = int(stop[moved.argmax()])
            onset = min(onset, end - 2 * int(width))  # a gentle start hides in the noise at first
    return float(time_s[onset - 1]) if onset >= head else None
