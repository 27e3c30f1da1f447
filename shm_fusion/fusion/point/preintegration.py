"""The accelerometer between epochs: its level of shaking, and its integrals."""

import math

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.core.structured import Structured
from shm_fusion.fusion.point.state import PointStep

# Columns of a channel's samples.
TIME, ACCEL, SHAKING, GAP_NOISE = range(4)

_MEAN_TIME_S = 3.0  # longer than a structure's period
_SHAKING_TIME_S = 0.5  # short enough to follow an onset
_UNEVEN_STEPS = 1.75  # a longer step has lost a sample


class AccelEnvelope:
    """The running means that `condition` carries from one call to the next."""

    count: float
    t: float  # the last sample's time, value and slope
    a: float
    slope: float
    step: float  # s, the usual one
    mean: float
    power: float  # mean square about the mean
    bend: float  # mean square of the second derivative
    missing_s: float  # since the last sample that had a value


@kernel
def condition(
    envelope: Structured[AccelEnvelope], time_s: Floats, accel: Floats, samples: Floats
) -> None:
    """Fill `samples`: each with its mean square, and the noise density of a gap before it.

    NaN is replaced by the mean.
    """
    e = envelope[0]
    for i in range(len(time_s)):
        dt = time_s[i] - e.t if e.count else 0.0
        missing = not math.isfinite(accel[i])
        a = e.mean if missing else accel[i]
        e.missing_s = e.missing_s + dt if missing else 0.0
        gap_variance = 2 * e.power * e.missing_s
        if e.count > 2 and dt > _UNEVEN_STEPS * e.step:
            # A line across the gap errs by the curvature, and at most by the motion itself.
            whole = e.power + (a - e.mean) ** 2 + (e.a - e.mean) ** 2
            gap_variance += min(e.bend * dt**4 / 30, whole) * dt
        e.count += 1
        if not missing:
            quick = max(1 - math.exp(-dt / _SHAKING_TIME_S), 1 / e.count)
            e.mean += max(1 - math.exp(-dt / _MEAN_TIME_S), 1 / e.count) * (a - e.mean)
            e.power += quick * ((a - e.mean) ** 2 - e.power)
            if dt > 0:
                e.step += max(0.02, 1 / (e.count - 1)) * (min(dt, 3 * e.step or dt) - e.step)
                slope = (a - e.a) / max(dt, e.step)
                e.bend += quick * (((slope - e.slope) / e.step) ** 2 - e.bend)
                e.slope = slope
        e.t, e.a = time_s[i], a
        samples[i, TIME], samples[i, ACCEL] = time_s[i], a
        samples[i, SHAKING], samples[i, GAP_NOISE] = e.power, gap_variance


@kernel
def integrate(
    samples: Floats,
    typical: float,
    start_s: float,
    steps: Structured[PointStep],
    first: int,
    partial: Structured[PointStep],
) -> None:
    """Integrate the acceleration less `typical` from `start_s` to each step's time in turn.

    `partial[j]` gets the same integrals up to sample `first + j`, from the last epoch at or before
    it; its `kind` counts the steps before that sample.
    """
    last = len(samples) - 2
    i = min(max(int(np.searchsorted(samples[:, TIME], start_s, side="right")) - 1, 0), last)
    epoch_s = t = start_s
    dv = dd = ddd = shaking = gap_variance = 0.0
    k = j = 0
    while k < len(steps) or j < len(partial):
        to_epoch = j == len(partial) or (k < len(steps) and steps[k].t <= samples[first + j, TIME])
        out = steps[k] if to_epoch else partial[j]
        end = out.t if to_epoch else samples[first + j, TIME]
        while t < end:
            while i < last and samples[i + 1, TIME] <= t:
                i += 1
            stop = end if i == last else min(end, samples[i + 1, TIME])
            once, twice, thrice = _piece(samples, typical, i, t, stop)
            ddd += (dd + dv * (stop - t) / 2) * (stop - t) + thrice
            dd += dv * (stop - t) + twice
            dv += once
            shaking += samples[i + 1, SHAKING] * (stop - t)
            gap_variance += samples[i + 1, GAP_NOISE] * (stop - t)
            t = stop
        out.t, out.dt, out.dv, out.dd, out.ddd = end, end - epoch_s, dv, dd, ddd
        out.shaking, out.power, out.gap_variance = shaking, samples[i + 1, SHAKING], gap_variance
        if to_epoch:
            epoch_s, k = end, k + 1
            dv = dd = ddd = shaking = gap_variance = 0.0
        else:
            out.kind, j = k, j + 1


@kernel
def _piece(
    samples: Floats, typical: float, i: int, begin: float, end: float
) -> tuple[float, float, float]:
    """Single, double and triple integral over a part of the interval after sample `i`.

    A line between the samples would lose (2π f dt)² / 12 of the amplitude, so the interpolant
    also has the mean curvature of the two ends, where the steps are even enough to give one.
    """
    t0, a0 = samples[i, TIME], samples[i, ACCEL]
    h = samples[i + 1, TIME] - t0
    slope = (samples[i + 1, ACCEL] - a0) / h
    bend, ends = 0.0, 0
    if i > 0:
        before = t0 - samples[i - 1, TIME]
        if before > 0.3 * h:
            bend += (slope - (a0 - samples[i - 1, ACCEL]) / before) / (before + h)
            ends += 1
    if i + 2 < len(samples):
        after = samples[i + 2, TIME] - samples[i + 1, TIME]
        if after > 0.3 * h:
            bend += ((samples[i + 2, ACCEL] - samples[i + 1, ACCEL]) / after - slope) / (after + h)
            ends += 1
    bend /= max(ends, 1)
    u, w = begin - t0, end - begin
    value, rate = a0 - typical + slope * u + bend * u * (u - h), slope + bend * (2 * u - h)
    once = w * (value + w * (rate / 2 + w * bend / 3))
    twice = w * w * (value / 2 + w * (rate / 6 + w * bend / 12))
    return once, twice, w * w * w * (value / 6 + w * (rate / 24 + w * bend / 60))
