"""Samples of one channel that run along the lines, and only look like several columns."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import Floats, usual_step
from shm_fusion.core.errors import InputError
from shm_fusion.io.recording import Channel, Clock, split_number
from shm_fusion.io.request import Request
from shm_fusion.io.table.header import Header
from shm_fusion.io.table.rows import RowSplitter

WrappedReading = Literal["columns", "wrapped", "either"]

_ROWS_JUDGED = 5000
_FEWEST_ROWS = 8
_WIDEST = 512
# Steps that are alike differ by this factor, and by chance; steps that differ, by more than that.
_ALIKE, _CHANCE, _DIFFERENT = 1.15, 3.0, 1.5
_LEAST_CORRELATION = 0.1


def reading_of(table: Floats) -> WrappedReading:
    """Whether the columns continue one another.

    In one signal, the step from a line's end to the next line is like any step within a line.
    Independent channels, or copies of one, can pass that test too; but they do not move more
    from line to line than from column to column.
    """
    rows, width = table.shape
    if rows < _FEWEST_ROWS or not np.ptp(table):
        return "columns"
    flat = table.ravel() - table.mean()
    flat /= np.abs(flat).max()
    body, lags = flat[:-width], sorted({1, min(2, width - 1), width // 2})

    def steps(lag: int) -> Floats:
        """The size of the step from each sample to the one `lag` later."""
        return np.asarray(np.abs(flat[lag:][: len(body)] - body)).reshape(-1, width)

    # A short event outweighs the quiet rows around it, so fewer rows count than there are.
    weights = np.square(body).reshape(-1, width).sum(axis=1) + 1e-100
    chance = _CHANCE * np.sqrt(weights @ weights) / weights.sum()
    by_column = [steps(lag).mean(axis=0) for lag in lags]
    if any(step.max() > (_ALIKE + chance) * step.min() for step in by_column):
        return "columns"
    correlation = max(abs(flat[lag:] @ flat[:-lag]) for lag in lags) / (flat @ flat)
    if correlation < _LEAST_CORRELATION + _CHANCE / np.sqrt(flat.size):
        return "columns"
    along, down = by_column[0].max(), steps(width).mean()
    if down > _DIFFERENT * along:
        return "wrapped"
    # Alike sensors on one motion take equal steps to every other column, and smaller ones in time.
    by_distance = [step.mean() for step in by_column]
    exchangeable = max(by_distance) < _ALIKE * min(by_distance)
    smoother_down = down < by_distance[0] / _ALIKE
    return "columns" if exchangeable and (width < 4 or smoother_down) else "either"


def unwrap(
    channels: list[Channel], header: Header, splitter: RowSplitter, label: str, request: Request
) -> Channel | None:
    """The one channel, if that is what the table holds."""
    clock = channels[0].clock
    if request.layout == "columns" or not 1 < len(channels) <= _WIDEST:
        return None
    if any(channel.clock is not clock for channel in channels):
        return None
    times = channels[1::2] if _are_pairs(channels) else []
    samples = channels[::2] if times else channels
    reading = request.layout or _reading(samples, header, len(splitter.short_end))
    if reading == "columns":
        return None
    if reading == "either":
        raise InputError(
            f"{label}: its {len(samples)} columns may be channels, or one channel with "
            f"{len(samples)} samples a line. Add --set {request.key}.layout=columns or "
            f"--set {request.key}.layout=wrapped."
        )
    table = np.column_stack([channel.values for channel in samples])
    if splitter.interrupted or np.isnan(table[:-1, -1]).any():
        raise InputError(
            f"{label} has several samples of one channel a line, but text or a short line "
            "interrupts them. Save each record as a file of its own."
        )
    if clock.whole is None:
        filled = table.size - int(np.argmax(np.isfinite(table.ravel())[::-1]))
        values = np.concatenate([table.ravel()[:filled], splitter.take_short_end()])
        clock = replace(clock, row_number=None)
    else:
        values, clock = table.ravel(), _each_samples_time(clock, times, len(samples))
    units = {channel.unit for channel in samples}
    note = f"{label} has {len(samples)} samples a line, which are read as one channel."
    channel = Channel("samples", units.pop() if len(units) == 1 else "", values, clock)
    return replace(channel, column=samples[0].column, warnings=() if request.layout else (note,))


def _reading(channels: list[Channel], header: Header, left_over: int) -> WrappedReading:
    named = [header.names[c.column - 1] for c in channels if header.names[c.column - 1]]
    timed, rows = channels[0].clock.whole is not None, len(channels[0].values)
    # Beside a time column, names such as x, y, z are believed; s1, s2, s3 may number samples.
    if timed and len({re.sub(r"\d+", "", name) for name in named}) > 1:
        return "columns"
    if not (timed or named or rows in header.counts):
        count = sum(blocks.total(np.isfinite, channel.values) for channel in channels) + left_over
        if count in header.counts:
            return "wrapped"
    start = _liveliest(channels[0].values)
    table = np.column_stack([c.values[start : start + _ROWS_JUDGED] for c in channels])
    reading = reading_of(table[(np.abs(table) < 1e30).all(axis=1)])
    if reading == "either" and (timed or named or rows in header.counts):
        return "columns"
    return "either" if reading == "wrapped" and named else reading


def _liveliest(values: Floats) -> int:
    """The first row to judge, so that an event is among them and not only the quiet before it."""
    head = np.nan_to_num(values[: 20 * _ROWS_JUDGED]).clip(-1e30, 1e30)
    peak = int(np.argmax(np.abs(head - head.mean())))
    return max(min(peak - _ROWS_JUDGED // 2, len(head) - _ROWS_JUDGED), 0)


def _are_pairs(channels: Sequence[Channel]) -> bool:
    """Pairs of time and value, whose times rise along each line and on to the next."""
    clock, head = channels[0].clock, slice(_ROWS_JUDGED)
    if clock.whole is None or clock.fraction is None or len(channels) % 2 == 0:
        return False
    times = [clock.whole[head] + clock.fraction[head], *(c.values[head] for c in channels[1::2])]
    flat = np.column_stack(times).ravel()
    return bool(np.mean(flat[1:] > flat[:-1]) > 0.95)


def _each_samples_time(clock: Clock, times: Sequence[Channel], width: int) -> Clock:
    """As written; or, with one time a line, in even steps to the next line's."""
    assert clock.whole is not None and clock.fraction is not None
    origin = clock.whole[0]
    first = clock.whole - origin + clock.fraction
    if times:
        table = np.column_stack([first, *(channel.values - origin for channel in times)])
    else:
        table = first[:, None] + np.arange(width) * usual_step(first) / width
    whole, fraction = split_number(table.ravel())
    return replace(clock, whole=whole + origin, fraction=fraction)
