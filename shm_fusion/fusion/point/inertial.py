"""The accelerometer between nodes: its level of shaking, and its integrals."""

import math

import numpy as np

from shm_fusion.core import blocks, out_of_core
from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.fusion.point.model import Records

# Columns of a channel's samples.
TIME, ACCEL, SHAKING, UNKNOWN = range(4)

_MEAN_TIME_S = 3.0
_SHAKING_TIME_S = 0.5
_UNEVEN_STEPS = 1.75
GAP_STEPS = 4  # a step this many times the usual one is a gap

ENVELOPE = np.dtype(
    [
        (name, "f8")
        for name in ("count", "t", "a", "slope", "step", "mean", "power", "bend", "blind")
    ]
)


def in_hindsight(time_s: Floats, accel: Floats) -> Floats:
    """A whole record's samples. Its shaking is averaged both ways, so that an onset is not late."""
    samples, envelope = out_of_core.zeros((len(time_s), 4)), np.zeros(1, ENVELOPE)
    for rows in blocks.slices(len(time_s)):
        condition(envelope, time_s[rows], np.ascontiguousarray(accel[rows]), samples[rows])
    envelope = np.zeros(1, ENVELOPE)
    for rows in blocks.slices(len(time_s)):
        coming, shaking = np.empty((rows.stop - rows.start, 4)), samples[::-1][rows, SHAKING]
        condition(envelope, -time_s[::-1][rows], accel[::-1][rows].copy(), coming)
        shaking[:] = (shaking + coming[:, SHAKING]) / 2
    return samples


@kernel
def condition(envelope: Records, time_s: Floats, accel: Floats, samples: Floats) -> int:
    """Fill `samples`: each with its mean square, and the noise density of a gap before it.

    `envelope` carries the running means from one call to the next. NaN is replaced by the mean.
    Returns the number of gaps.
    """
    e, gaps = envelope[0], 0
    for i in range(len(time_s)):
        dt = time_s[i] - e.t if e.count else 0.0
        missing = not math.isfinite(accel[i])
        a = e.mean if missing else accel[i]
        e.blind = e.blind + dt if missing else 0.0
        unknown = 2 * e.power * e.blind
        if e.count > 2 and dt > _UNEVEN_STEPS * e.step:
            # A line across the gap errs by the curvature, and at most by the motion itself.
            whole = e.power + (a - e.mean) ** 2 + (e.a - e.mean) ** 2
            unknown += min(e.bend * dt**4 / 30, whole) * dt
            gaps += dt > GAP_STEPS * e.step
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
        samples[i, SHAKING], samples[i, UNKNOWN] = e.power, unknown
    return gaps


@kernel
def integrate(
    samples: Floats, typical: float, start_s: float, steps: Records, first: int, partial: Records
) -> None:
    """Integrate the acceleration less `typical` from `start_s` to each step's time in turn.

    `partial[j]` gets the same integrals up to sample `first + j`, from the last node at or before
    it; its `kind` counts the steps before that sample.
    """
    last = len(samples) - 2
    i = min(max(int(np.searchsorted(samples[:, TIME], start_s, side="right")) - 1, 0), last)
    node_s = t = start_s
    dv = dd = shaking = unknown = 0.0
    k = j = 0
    while k < len(steps) or j < len(partial):
        to_node = j == len(partial) or (k < len(steps) and steps[k].t <= samples[first + j, TIME])
        out = steps[k] if to_node else partial[j]
        end = out.t if to_node else samples[first + j, TIME]
        while t < end:
            while i < last and samples[i + 1, TIME] <= t:
                i += 1
            stop = end if i == last else min(end, samples[i + 1, TIME])
            once, twice = _piece(samples, typical, i, t, stop)
            dd += dv * (stop - t) + twice
            dv += once
            shaking += samples[i + 1, SHAKING] * (stop - t)
            unknown += samples[i + 1, UNKNOWN] * (stop - t)
            t = stop
        out.t, out.dt, out.dv, out.dd = end, end - node_s, dv, dd
        out.shaking, out.power, out.unknown = shaking, samples[i + 1, SHAKING], unknown
        if to_node:
            node_s, k = end, k + 1
            dv = dd = shaking = unknown = 0.0
        else:
            out.kind, j = k, j + 1


@kernel
def _piece(
    samples: Floats, typical: float, i: int, begin: float, end: float
) -> tuple[float, float]:
    """Single and double integral over a part of the interval after sample `i`.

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
    return once, w * w * (value / 2 + w * (rate / 6 + w * bend / 12))
