"""Samples of one channel that run along the lines, and only look like several columns."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.errors import InputError
from shm_fusion.io.recording import Channel, Clock, split_number
from shm_fusion.io.request import Request
from shm_fusion.io.table.header import Header
from shm_fusion.io.table.rows import RowSplitter

Reading = Literal["columns", "wrapped", "either"]

_ROWS_JUDGED = 5000
_FEWEST_ROWS = 8
_WIDEST = 512
# Steps that are alike differ by this factor, and by chance; steps that differ, by more than that.
_ALIKE, _CHANCE, _DIFFERENT = 1.15, 3.0, 1.5
_LEAST_CORRELATION = 0.3


def reading_of(table: Floats) -> Reading:
    """Whether the columns continue one another.

    In one signal, the step from a line's end to the next line is like any step within a line.
    Independent channels, or copies of one, can pass that test too; but they do not move more
    from line to line than from column to column.
    """
    rows, width = table.shape
    flat = table.ravel() - table.mean()
    if rows < _FEWEST_ROWS or not flat.any():
        return "columns"
    flat /= np.abs(flat).max()
    body, lags = flat[:-width], sorted({1, min(2, width - 1), width // 2})

    def steps(lag: int) -> Floats:
        """The mean size of the step from each column to the sample `lag` later."""
        return np.asarray(np.abs(flat[lag:][: len(body)] - body).reshape(-1, width).mean(axis=0))

    by_lag = [steps(lag) for lag in lags]
    if any(step.max() > (_ALIKE + _CHANCE / np.sqrt(rows)) * step.min() for step in by_lag):
        return "columns"
    correlation = max(abs(flat[lag:] @ flat[:-lag]) for lag in lags) / (flat @ flat)
    if correlation < _LEAST_CORRELATION + _CHANCE / np.sqrt(flat.size):
        return "columns"
    along, down = by_lag[0].mean(), steps(width).mean()
    if down > _DIFFERENT * along:
        return "wrapped"
    # Alike sensors on one motion take equal steps to every other column, and smaller ones in time.
    by_distance = [step.mean() for step in by_lag]
    exchangeable = max(by_distance) < _ALIKE * min(by_distance)
    return "columns" if exchangeable and (width < 4 or down < along / _ALIKE) else "either"


def unwrap(
    channels: list[Channel], header: Header, splitter: RowSplitter, label: str, request: Request
) -> Channel | None:
    """The one channel, if that is what the table holds."""
    if request.layout == "columns" or not 1 < len(channels) <= _WIDEST:
        return None
    last_line = splitter.short_end
    reading = request.layout or _reading(channels, header, len(last_line))
    if reading == "columns":
        return None
    if reading == "either":
        raise InputError(
            f"{label}: its {len(channels)} columns may be channels, or one channel with "
            f"{len(channels)} samples a line. Add --set {request.key}.layout=columns or "
            f"--set {request.key}.layout=wrapped."
        )
    table = np.column_stack([channel.values for channel in channels])
    clock = _clock(channels)
    if splitter.interrupted or not np.isfinite(table[:-1]).all():
        raise InputError(
            f"{label} has several samples of one channel a line, but text or a short line "
            "interrupts them. Save each record as a file of its own."
        )
    values = np.concatenate([table[np.isfinite(table)], last_line if clock.whole is None else []])
    if clock.whole is not None and clock.fraction is not None:
        clock = replace(
            clock, whole=clock.whole[: len(values)], fraction=clock.fraction[: len(values)]
        )
    units = {channel.unit for channel in channels}
    note = f"{label} has {len(channels)} samples a line, which are read as one channel."
    unit, warnings = units.pop() if len(units) == 1 else "", () if request.layout else (note,)
    return Channel("samples", unit, values, clock, channels[0].column, warnings=warnings)


def _reading(channels: list[Channel], header: Header, left_over: int) -> Reading:
    named = [header.names[c.column - 1] for c in channels if header.names[c.column - 1]]
    clocks = list(dict.fromkeys(channel.clock for channel in channels))
    timed, rows = clocks[0].whole is not None, len(channels[0].values)
    # Beside a time column, names such as x, y, z are believed; s1, s2, s3 may number samples.
    if timed and len({re.sub(r"\d+", "", name) for name in named}) > 1:
        return "columns"
    if len(clocks) > 1 and not _take_turns(clocks, len(channels)):
        return "columns"
    start = _liveliest(channels[0].values)
    table = np.column_stack([c.values[start : start + _ROWS_JUDGED] for c in channels])
    table = table[(np.abs(table) < 1e30).all(axis=1)]
    reading = reading_of(table) if len(table) else "columns"
    samples = sum(int(np.isfinite(c.values).sum()) for c in channels) + left_over
    if not (timed or named) and rows not in header.counts and samples in header.counts:
        return "wrapped"
    if reading == "either" and (timed or named or rows in header.counts):
        return "columns"
    return "either" if reading == "wrapped" and named else reading


def _liveliest(values: Floats) -> int:
    """The first row to judge, so that an event is among them and not only the quiet before it."""
    head = np.nan_to_num(values[: 20 * _ROWS_JUDGED]).clip(-1e30, 1e30)
    peak = int(np.argmax(np.abs(head - head.mean())))
    return max(min(peak - _ROWS_JUDGED // 2, len(head) - _ROWS_JUDGED), 0)


def _take_turns(clocks: Sequence[Clock], width: int) -> bool:
    """Pairs of time and value, whose times rise along each line."""
    times = [c.whole + c.fraction for c in clocks if c.whole is not None and c.fraction is not None]
    if len(times) != width:
        return False
    return bool(np.mean(np.diff(np.column_stack(times)[:_ROWS_JUDGED].ravel()) > 0) > 0.95)


def _clock(channels: Sequence[Channel]) -> Clock:
    """Each sample's own time; or, with one time a line, even steps to the next line's."""
    first = channels[0].clock
    if first.whole is None or first.fraction is None or len(first.whole) < 2:
        return replace(first, whole=None, fraction=None, row_number=None)
    origin = first.whole[0]
    times = np.column_stack(
        [
            c.clock.whole - origin + c.clock.fraction
            for c in channels
            if c.clock.whole is not None and c.clock.fraction is not None
        ]
    )
    if channels[-1].clock is first:
        steps = np.diff(times[:, 0])
        step = np.median(steps[np.isfinite(steps)]) if np.isfinite(steps).any() else np.nan
        times += np.arange(len(channels)) * step / len(channels)
    whole, fraction = split_number(times.ravel())
    return replace(first, whole=whole + origin, fraction=fraction)
