"""Which columns are the time, and which channels each of them times."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import NS_PER_S, Floats, Ints, usual_step
from shm_fusion.core.units import parse_unit, quantity_of
from shm_fusion.io.channels import names
from shm_fusion.io.recording import Clock
from shm_fusion.io.table.columns import ExactColumn, NumberColumn
from shm_fusion.io.table.dates import DAY_NS, DateColumn, counted_on
from shm_fusion.io.table.header import Header

_CALENDAR = (r"year|yyyy", r"month", r"day", r"hours?|hh", r"min(utes?)?", r"sec(onds?)?|ss")
_UNIT_IN_NAME = (
    (r"\b(nanosec\w*|nsecs?|nanos|ns)\b|^(field )?header stamp$", "ns"),
    (r"\b(microsec\w*|usecs?|micros|us)\b", "us"),
    (r"\b(millisec\w*|msecs?|millis|ms|i tow)\b", "ms"),
    (r"\b(seconds?|secs?|sow)\b", "s"),
)
# Counters of 32 and 16 bits; a day and a GPS week in s and in ms.
_WRAPS = (2**32, 2**16, 86_400, 604_800, 86_400_000, 604_800_000)


def may_be_time(name: str, unit: str, sample: Floats, column: int, timed_by_name: bool) -> bool:
    """Judged on the first rows. `timed_by_name`: another column is plainly the time."""
    sample = sample[np.isfinite(sample)]
    steps = np.diff(sample)
    rising = bool(len(steps) and np.mean(steps >= 0) >= 0.9 and sample.max() > sample.min())
    if quantity_of(unit) == "time":
        return names.is_time_name(name) or (rising and not names.is_auxiliary(name))
    if parse_unit(unit) or not len(sample):
        return False
    if names.names_time_plainly(name):
        return rising or not names.hinted_quantity(name) or "gps" in name.lower()
    if names.is_time_name(name):
        return rising or (column == 0 and not timed_by_name) or bool(unit_in_name(name))
    name = "" if re.fullmatch(r"column\d+", name) else name
    if (
        timed_by_name
        or "freq" in name.lower()
        or names.is_counter(name)
        or names.hinted_quantity(name)
        or len(steps) < 3
    ):
        return False
    # A column of unknown name, or of none, that climbs in even steps.
    median = np.median(steps)
    even = median > 0 and np.mean(np.abs(steps / median - 1) < (0.1 if name else 0.51)) > 0.8
    return bool(rising and even and (column == 0 or not name))


def unit_in_name(name: str) -> str:
    text = names.words(name)
    return next((unit for pattern, unit in _UNIT_IN_NAME if re.search(pattern, text)), "")


def find_clocks(
    columns: Mapping[int, object], header: Header, label: str, warnings: list[str]
) -> tuple[dict[int, Clock], set[int]]:
    """The clocks by column, and every column that is a part of one."""
    used = {i for i, column in columns.items() if isinstance(column, DateColumn | ExactColumn)}
    clocks = _calendar_clock(columns, header, used)
    dates: list[tuple[Ints, Floats]] = []
    for index in sorted(used - set(_calendar_columns(header) if clocks else ())):
        column, name = columns[index], header.names[index] or f"column {index + 1}"
        if isinstance(column, DateColumn):
            stamp_ns, valid = column.finish(label, warnings)
            fraction = blocks.mapped(lambda known: np.where(known, 0.0, np.nan), valid)
            if not column.has_time:
                dates.append((stamp_ns, fraction))
                continue
            if not column.has_date or (valid.any() and stamp_ns.max() < DAY_NS):
                dateless = not any(_is_date(other) for other in columns.values())
                stamp_ns = column.roll_over(stamp_ns, valid) if dateless else stamp_ns
            clocks[index] = Clock(stamp_ns, fraction, "ns", name, index + 1)
        elif isinstance(column, ExactColumn):
            whole, fraction = column.parts()
            stated = header.units[index]
            if quantity_of(stated) != "time" and not re.search(r"\d ?[a-zµ]|tick", stated.lower()):
                stated = ""  # a remark such as [UTC]; but [0.1 ms] is kept, to be asked about
            clock = Clock(whole, fraction, stated or unit_in_name(name), name, index + 1, True)
            clocks[index] = _unwrapped(clock, label, warnings)
    clocks = {index: clock for index, clock in clocks.items() if _has_times(clock)}
    for index, clock in clocks.items():
        column = columns[index]
        if (
            dates
            and isinstance(column, DateColumn)
            and clock.whole is not None
            and clock.whole.max() < 2 * DAY_NS
        ):
            clocks[index] = _plus(clock, *dates[0])
    if dates and not clocks:
        index = min(used)
        clocks[index] = Clock(*dates[0], "ns", header.names[index], index + 1)
    return _with_subseconds(clocks), used


def _has_times(clock: Clock) -> bool:
    """Loggers name columns of time that they never fill."""
    assert clock.fraction is not None
    return any(np.isfinite(clock.fraction[r]).any() for r in blocks.slices(len(clock.fraction)))


def _is_date(column: object) -> bool:
    return isinstance(column, DateColumn) and not column.has_time


def _plus(clock: Clock, whole: Ints, fraction: Floats) -> Clock:
    assert clock.whole is not None and clock.fraction is not None
    whole = blocks.mapped(np.add, clock.whole, whole)
    return replace(clock, whole=whole, fraction=blocks.mapped(np.add, clock.fraction, fraction))


def _calendar_columns(header: Header) -> list[int]:
    """Columns of hour, minute and second, after those of year, month and day if there are any."""
    texts = [names.words(name) for name in header.names]
    found = [next((i for i, x in enumerate(texts) if re.fullmatch(p, x)), -1) for p in _CALENDAR]
    return [] if -1 in found[3:] else found[3:] if -1 in found else found


def _calendar_clock(
    columns: Mapping[int, object], header: Header, used: set[int]
) -> dict[int, Clock]:
    indices = _calendar_columns(header)
    parts = [c.values() for i in indices if isinstance(c := columns.get(i), NumberColumn)]
    if not parts or len(parts) != len(indices):
        return {}
    used.update(indices)
    valid = (np.abs(parts) < 10_000).all(axis=0)
    *date, hour, minute, second = (np.where(valid, part, 1) for part in parts)
    whole = (hour * 3600 + minute * 60 + np.floor(second)).astype(np.int64)
    if date:
        year, month, day = (part.astype(np.int64) for part in date)
        months = (np.where(year < 100, year + 2000, year) - 1970) * 12 + month - 1
        whole += (months.astype("M8[M]").astype("M8[D]").astype(np.int64) + day - 1) * 86_400
    clock = Clock(whole, np.where(valid, second % 1, np.nan), "s", "time", indices[-1] + 1)
    return {indices[-1]: _unwrapped(clock, "", [])}


def _unwrapped(clock: Clock, label: str, warnings: list[str]) -> Clock:
    """Carry a counter past its overflow, and read hhmmss.ss as the time of day that it is."""
    assert clock.whole is not None and clock.fraction is not None
    rows = blocks.mapped(np.isfinite, clock.fraction)
    whole = blocks.taken(clock.whole, rows)
    steps = blocks.diff(whole)
    if not clock.unit and _is_hhmmss(whole, steps):
        seconds = blocks.mapped(
            lambda n: n // 10_000 * 3600 + n // 100 % 100 * 60 + n % 100, clock.whole
        )
        warnings.append(f"{label}: {clock.name} is taken as hhmmss.")
        return _unwrapped(replace(clock, whole=seconds, unit="s"), label, warnings)
    if steps.min(initial=0) >= -60_000:
        return clock
    longest = 20 * max(np.nan_to_num(usual_step(whole)), 1)
    for period in _WRAPS:
        turns = blocks.mapped(partial(_turns, period, min(longest, period / 10)), steps)
        if turns.any():
            warnings.append(f"{label}: {clock.name} starts again after {period}; it is counted on.")
            return replace(clock, whole=counted_on(clock.whole, rows, turns))
    return clock


def _turns(period: int, longest: float, steps: Ints) -> Ints:
    return np.where((steps + period >= 0) & (steps + period <= longest), period, 0)


def _is_hhmmss(whole: Ints, steps: Ints) -> bool:
    if len(whole) < 3 or not 0 <= whole.min() <= whole.max() < 240_000:
        return False
    return bool(
        blocks.total(lambda step: step == 41, steps)
        and not blocks.total(lambda n: (n % 100 >= 60) | (n // 100 % 100 >= 60), whole)
        and blocks.median(steps) <= 1
    )


def _with_subseconds(clocks: dict[int, Clock]) -> dict[int, Clock]:
    """Join whole seconds with the next column's part of a second, as in `sec, nanosec`."""
    for index in sorted(clocks):
        seconds, part = clocks.get(index), clocks.get(index + 1)
        if not (seconds and part and part.plain_numbers and part.unit):
            continue
        assert seconds.whole is not None and seconds.fraction is not None
        assert part.whole is not None and part.fraction is not None
        own, unit = parse_unit(seconds.unit or "s"), parse_unit(part.unit)
        if not (own and unit and unit.scale < 1) or (seconds.plain_numbers and own.scale != 1):
            continue
        per_second = round(1 / own.scale)
        is_whole = not (np.nan_to_num(seconds.fraction).any() or (seconds.whole % per_second).any())
        if is_whole and 0 <= part.whole.min() <= part.whole.max() < 1 / unit.scale:
            fraction = seconds.fraction + (part.whole + part.fraction) * unit.scale
            whole = seconds.whole // per_second
            clocks[index] = Clock(whole, fraction, "s", seconds.name, seconds.column)
            del clocks[index + 1]
    return clocks


def assign_clocks(
    clocks: Mapping[int, Clock], time_columns: set[int], data_columns: Sequence[int]
) -> dict[int, Clock]:
    """Each data column's clock: the best of the nearest group of time columns before it."""
    groups: list[list[int]] = []
    for index in sorted(clocks):
        if not groups or any(groups[-1][-1] < column < index for column in data_columns):
            groups.append([])
        groups[-1].append(index)
    if not data_columns:
        return {}
    time_last = (
        len(groups) > 1 and data_columns[0] < min(time_columns) and data_columns[-1] < groups[-1][0]
    )
    merits = {index: _merit(clock) for index, clock in clocks.items()}
    best = max(clocks, key=lambda index: merits[index])
    result = {}
    for column in data_columns:
        before = [group for group in groups if group[0] < column]
        group = groups[len(before)] if time_last else (before or groups[:1])[-1]
        own = max(group, key=lambda index: merits[index])
        result[column] = clocks[own if merits[own][0] else best]
    return result


def _merit(clock: Clock) -> tuple[bool, bool, bool, bool]:
    """Usable; stamped by the sensor and not on arrival; of a known unit; a date."""
    assert clock.whole is not None and clock.fraction is not None
    rows = np.flatnonzero(np.isfinite(clock.fraction[:50_000]))
    steps = np.diff(clock.whole[rows]) + np.diff(clock.fraction[rows])
    usable = bool(len(steps)) and bool(np.mean(steps > 0) > 0.8)
    arrival = bool(re.search(r"arriv|receiv|logging|host|system|\bpc\b", names.words(clock.name)))
    size = abs(int(clock.whole[rows[0]])) if len(rows) else 0
    known = bool(clock.unit) or size > 1e9 * NS_PER_S
    return usable, not arrival, known, "header" in clock.name
