"""One channel through the filter and the smoother, in blocks, so that memory stays bounded."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.out_of_core import DiskBuffer
from shm_fusion.fusion.point import dense, inertial
from shm_fusion.fusion.point.kalman import State, Track, advance
from shm_fusion.fusion.point.likelihood import JUST_BEFORE_S
from shm_fusion.fusion.point.model import STEP, STILL, Records, Tuning
from shm_fusion.fusion.point.record import TIME, Clocks, Record, rows_within
from shm_fusion.fusion.point.smoother import smooth

BLOCK_SAMPLES = 2**17
SAMPLES_TO_START = 8
# Of a band-limited estimate's variance, 3/8 stands for the motion below the band.
_IN_BAND_SIGMA = (5 / 8) ** 0.5


class Block(NamedTuple):
    """The steps through some accelerometer samples, and the integrals up to each sample."""

    rows: slice
    steps: Records
    partial: Records


def block(
    record: Record,
    clocks: Clocks,
    tuning: Tuning,
    node_s: float,
    after_s: float,
    end_s: float,
    *,
    close: bool = False,
) -> Block:
    """From the node at `node_s`, for the samples after `after_s` and up to `end_s`."""
    rows = rows_within(record.accel, after_s, end_s)
    steps = record.steps(clocks, tuning, after_s, end_s, close=close)
    partial = np.empty(rows.stop - rows.start, STEP)
    inertial.integrate(record.accel, tuning.typical["accel"], node_s, steps, rows.start, partial)
    return Block(rows, steps, partial)


def set_zero(tuning: Tuning, out: Floats) -> None:
    """Move rows of `dense.COLUMNS` from the filter's zero to the result's."""
    out[:, 0] -= tuning.zero_m
    if tuning.zero_sigma_m:
        np.hypot(out[:, 1], tuning.zero_sigma_m, out=out[:, 1])


def innovations(track: Track) -> Floats:
    """Rows of time, aid and innovation in sigmas."""
    seen = track.steps["kind"] < STILL
    columns = track.steps["t"], track.steps["kind"], track.nodes["innovation"][:-1]
    return np.column_stack([column[seen] for column in columns])


def true_steps_s(track: Track) -> Floats:
    """When the filter gave way to an aid that kept disagreeing."""
    return np.asarray(track.steps["t"][(track.nodes["jerk"] + track.nodes["shift"])[:-1] > 0])


def run(
    model: Records, record: Record, clocks: Clocks, tuning: Tuning, out: Floats, *, smoothed: bool
) -> tuple[Floats, Floats]:
    """Fill `out` with `dense.COLUMNS`. Returns the innovations, and the times of true steps.

    The forward pass keeps only the state before each block. The backward pass filters each block
    again, so the result is exactly that of one pass over the whole record.
    """
    state = State.at_start(model, record.span_s[0] - JUST_BEFORE_S, anchored=record.anchored)
    checkpoints, seen, steps_s = [], DiskBuffer(), []
    for end_s in _block_ends_s(record):
        checkpoints.append((state.copy(), end_s))
        part = block(record, clocks, tuning, state.time_s, state.time_s, end_s, close=True)
        track = advance(model, state, part.steps, hindsight=smoothed)
        seen.extend(innovations(track))
        steps_s.append(true_steps_s(track))
        if not smoothed:
            dense.ahead(model, part.partial, track.nodes, track.x, track.p, out[part.rows])
    later = None
    for state, end_s in reversed(checkpoints if smoothed else []):
        if later is not None:
            part = block(record, clocks, tuning, state.time_s, state.time_s, end_s, close=True)
            track = advance(model, state, part.steps, hindsight=True)
            track.x[-1], track.p[-1] = later
        across = smooth(model, track)
        dense.between(
            model, part.partial, part.steps, track.nodes, track.x, track.p, across, out[part.rows]
        )
        later = track.x[0], track.p[0]
    if smoothed and tuning.low_hz:
        out[:, 1::2] *= _IN_BAND_SIGMA
    set_zero(tuning, out)
    if not smoothed:
        start = record.window(-np.inf, _settled_s(seen.array()))
        run(model, start, clocks, tuning, out[: len(start.accel)], smoothed=True)
    return seen.array(), np.concatenate(steps_s)


def _settled_s(seen: Floats) -> float:
    """A forward filter knows no velocity at first, so its first samples are always smoothed."""
    return float(max(seen[:SAMPLES_TO_START, 0].max(), seen[0, 0] + 1.0))


def _block_ends_s(record: Record) -> Iterator[float]:
    time_s = record.accel[:, TIME]
    busiest = max(1, sum(map(len, record.aids.values())) // len(time_s))
    size = max(BLOCK_SAMPLES // busiest, 2)
    yield from time_s[size:-1:size].tolist()
    yield float(time_s[-1])
