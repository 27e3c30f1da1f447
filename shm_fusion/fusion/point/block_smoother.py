"""One channel through the filter and the smoother, in blocks, so that memory stays bounded."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from shm_fusion.core import blocks, out_of_core
from shm_fusion.core.arrays import Floats
from shm_fusion.core.structured import Structured, structured
from shm_fusion.fusion.point import checks, preintegration
from shm_fusion.fusion.point.forward import advance
from shm_fusion.fusion.point.interpolate import extrapolate, interpolate
from shm_fusion.fusion.point.measurements import TIME, PointMeasurements, rows_within
from shm_fusion.fusion.point.model import initial_state
from shm_fusion.fusion.point.preintegration import SHAKING, AccelEnvelope, condition
from shm_fusion.fusion.point.smooth import smooth
from shm_fusion.fusion.point.state import (
    JUST_BEFORE_S,
    SAMPLES_TO_START,
    VAGUE_LAG_S,
    PointModel,
    PointStep,
    PointTuning,
)
from shm_fusion.fusion.time_offset.clock import AidClocks

BLOCK_SAMPLES = 2**17
# Of a band-limited estimate's variance, 3/8 stands for the motion below the band.
_IN_BAND_SIGMA = (5 / 8) ** 0.5


class StepBlock(NamedTuple):
    """The steps through some accelerometer samples, and the integrals up to each sample."""

    rows: slice
    steps: Structured[PointStep]
    partial: Structured[PointStep]


def block(
    measured: PointMeasurements,
    clocks: AidClocks,
    tuning: PointTuning,
    epoch_s: float,
    after_s: float,
    end_s: float,
    *,
    close: bool = False,
) -> StepBlock:
    """From the epoch at `epoch_s`, for the samples after `after_s` and up to `end_s`."""
    rows = rows_within(measured.accel, after_s, end_s)
    steps = measured.steps(clocks, tuning, after_s, end_s, close=close)
    partial = structured(PointStep, rows.stop - rows.start)
    preintegration.integrate(
        measured.accel, tuning.typical["accel"], epoch_s, steps, rows.start, partial
    )
    return StepBlock(rows, steps, partial)


def set_zero(tuning: PointTuning, out: Floats) -> None:
    """Move rows of `interpolate.COLUMNS` from the filter's zero to the result's."""
    out[:, 0] -= tuning.zero_m
    checks.cover_gain(tuning, out)
    if tuning.zero_sigma_m:
        np.hypot(out[:, 1], tuning.zero_sigma_m, out=out[:, 1])


def in_hindsight(time_s: Floats, accel: Floats) -> Floats:
    """A whole record's samples. Its shaking is averaged both ways, so that an onset is not late."""
    samples, envelope = out_of_core.zeros((len(time_s), 4)), structured(AccelEnvelope)
    for rows in blocks.slices(len(time_s)):
        condition(envelope, time_s[rows], np.ascontiguousarray(accel[rows]), samples[rows])
    envelope = structured(AccelEnvelope)
    for rows in blocks.slices(len(time_s)):
        coming, shaking = np.empty((rows.stop - rows.start, 4)), samples[::-1][rows, SHAKING]
        condition(envelope, -time_s[::-1][rows], accel[::-1][rows].copy(), coming)
        shaking[:] = (shaking + coming[:, SHAKING]) / 2
    return samples


def run(
    model: Structured[PointModel],
    measured: PointMeasurements,
    clocks: AidClocks,
    tuning: PointTuning,
    out: Floats,
    *,
    smoothed: bool,
) -> tuple[Floats, checks.PointFaults]:
    """Fill `out` with `interpolate.COLUMNS`. Returns the innovations, and the faults.

    The forward pass keeps only the state before each block. The backward pass filters each block
    again, so the result is exactly that of one pass over the whole record.
    """
    state = initial_state(model, measured.span_s[0] - JUST_BEFORE_S, anchored=measured.anchored)
    time_s = measured.accel[:, TIME]
    vague_s = max((s for s in tuning.lag_sigma_s.values() if s > VAGUE_LAG_S), default=0.0)
    wrong_s = max((abs(s - clocks[a].lag_s) for a, s in tuning.better_lag_s.items()), default=0.0)
    # Quick motion would have shown the lag, if there had been time to look.
    lag_sigma_s, slow_s = max(vague_s, wrong_s), 0.0 if wrong_s or model["lag_sigma"].any() else 1.0
    checkpoints, seen, faults = [], out_of_core.DiskBuffer(), checks.PointFaults()
    for end_s in block_ends_s(measured):
        checkpoints.append((state.copy(), end_s))
        part = block(measured, clocks, tuning, state.time_s, state.time_s, end_s, close=True)
        track = advance(model, state, part.steps, hindsight=smoothed)
        seen.extend(checks.innovations(track))
        faults.note(model, track)
        if not smoothed:
            extrapolate(model, part.partial, track.epochs, track.x, track.p, out[part.rows])
            checks.check(model, track, time_s[part.rows], out[part.rows], faults, smoothed=False)
    later = None
    for state, end_s in reversed(checkpoints if smoothed else []):
        if later is not None:
            part = block(measured, clocks, tuning, state.time_s, state.time_s, end_s, close=True)
            track = advance(model, state, part.steps, hindsight=True)
            track.x[-1], track.p[-1] = later
        across = smooth(model, track)
        interpolate(
            model, part.partial, part.steps, track.epochs, track.x, track.p, across, out[part.rows]
        )
        checks.check(model, track, time_s[part.rows], out[part.rows], faults, smoothed=True)
        checks.cover_lag(lag_sigma_s, time_s[part.rows], out[part.rows], slow_s)
        later = track.x[0], track.p[0]
    if smoothed and tuning.low_hz:
        out[:, 1::2] *= _IN_BAND_SIGMA
    for rows in blocks.slices(len(out)):
        set_zero(tuning, out[rows])
    if not smoothed:
        start = measured.window(-np.inf, _settled_s(seen.array()))
        run(model, start, clocks, tuning, out[: len(start.accel)], smoothed=True)
    return seen.array(), faults


def _settled_s(seen: Floats) -> float:
    """A forward filter knows no velocity at first, so its first samples are always smoothed."""
    return float(max(seen[:SAMPLES_TO_START, 0].max(), seen[0, 0] + 1.0))


def block_ends_s(measured: PointMeasurements) -> Iterator[float]:
    """Where the record is cut."""
    time_s = measured.accel[:, TIME]
    busiest = max(1, sum(map(len, measured.aids.values())) // len(time_s))
    size = max(BLOCK_SAMPLES // busiest, 2)
    yield from time_s[size:-1:size].tolist()
    yield float(time_s[-1])
