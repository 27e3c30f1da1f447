"""A recorded series put in order: late rows, duplicates, gaps and clock jumps."""

from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from shm_fusion.core import blocks, out_of_core
from shm_fusion.core.arrays import NS_PER_S, Bools, Ints, Stamps, before_gaps
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series

MIN_ROWS = 8
_RUN = 5  # rows that must stay behind for a step back to be the clock's
_MOST_DUPLICATES = 0.2


def jumps_back(series: Series) -> list[tuple[int, int]]:
    """The row and size in ns of each step back of the clock. Late or repeated rows are not that."""
    stamp_ns = series.stamp_ns
    rows = blocks.rows_where(np.less, stamp_ns[1:], stamp_ns[:-1])
    if len(rows) > len(stamp_ns) // (2 * _RUN):
        return []  # shuffled or reversed
    jumps, start = [], 0
    for row in (rows + 1).tolist():
        after = stamp_ns[row : row + _RUN]
        if (
            row < _RUN
            or len(after) < _RUN
            or after.max() >= stamp_ns[row - 1]
            or stamp_ns[row - _RUN] <= after[0]
        ):
            continue
        before = stamp_ns[start:row]
        same = start + blocks.rows_where(partial(_between, after[0], after[-1]), before)
        fills_a_gap = not len(same) and after[0] > before[0]
        repeats = len(same) == _RUN and np.array_equal(
            series.values[same], series.values[row : row + _RUN], equal_nan=True
        )
        if not fills_a_gap and not repeats:
            jumps.append((row, int(stamp_ns[row - 1] - after[0]) + _usual_step_ns(stamp_ns)))
            start = row
    return jumps


def _between(first_ns: int, last_ns: int, stamp_ns: Stamps) -> Bools:
    return (stamp_ns >= first_ns) & (stamp_ns <= last_ns)


def moved_on(stamp_ns: Stamps, jumps: list[tuple[int, int]]) -> Stamps:
    """The stamps with each jump's size added from its row on."""
    moved = blocks.mapped(np.copy, stamp_ns) if jumps else stamp_ns
    for row, size_ns in jumps:
        moved[row:] += size_ns
    return moved


def like(jumps: list[tuple[int, int]], others: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """These jumps, at the size of a faster sensor's where both are the same clock's."""

    def shared(size_ns: int) -> int:
        return next((other for _, other in others if abs(other - size_ns) < NS_PER_S), size_ns)

    return [(row, shared(size_ns)) for row, size_ns in jumps]


def in_order(
    series: Series, key: str, jumps: list[tuple[int, int]], counts: Counter[str]
) -> Series:
    """Rows that have a value, sorted, each stamp once, continuing through the jumps."""
    series = replace(series, stamp_ns=moved_on(series.stamp_ns, jumps))
    counts[f"{key}.clock_jumps"] += len(jumps)
    known = blocks.mapped(lambda values: np.isfinite(values).any(axis=1), series.values)
    if not known.all():
        counts[f"{key}.missing"] += len(known) - int(known.sum())
        series = series.rows(known)
    if late := int(blocks.total(np.less, series.stamp_ns[1:], series.stamp_ns[:-1])):
        counts[f"{key}.late"] += late
        series = series.rows(sorting(series.stamp_ns))
    repeats = blocks.rows_where(np.equal, series.stamp_ns[1:], series.stamp_ns[:-1])
    if len(repeats):
        values = series.values
        differing = blocks.total(lambda r: (values[r + 1] != values[r]).any(axis=1), repeats)
        if differing > _MOST_DUPLICATES * len(series):
            raise InputError(
                f"{series.label}: {differing} of {len(series)} rows repeat a time with another "
                f"value, so the time column is too coarse. Give the rate: --set {key}.rate=HZ."
            )
        counts[f"{key}.duplicates"] += len(repeats)
        series = series.rows(_all_but(len(series), blocks.plus(repeats, 1)))
    if len(series) < MIN_ROWS:
        raise InputError(
            f"{series.label} has {len(series)} usable rows; at least {MIN_ROWS} are needed."
        )
    return series


def sorting(stamp_ns: Stamps) -> Ints:
    """A stable `argsort` that holds only the late rows in memory."""
    newest_ns = blocks.accumulated(np.maximum, stamp_ns)
    late = blocks.rows_where(np.less, stamp_ns, newest_ns)
    late = late[np.argsort(stamp_ns[late], kind="stable")]
    timely = blocks.rows_where(np.equal, stamp_ns, newest_ns)
    places = np.searchsorted(blocks.taken(stamp_ns, timely), stamp_ns[late], "right")
    places += np.arange(len(late))
    order = out_of_core.zeros(stamp_ns.shape, np.int64)
    order[places], order[_all_but(len(order), places)] = late, timely
    return order


def _all_but(count: int, rows: Ints) -> Bools:
    mask = out_of_core.full((count,), value=True)
    mask[rows] = False
    return mask


def widest_gap(series: Series) -> tuple[int, int]:
    """The row after the longest step, and by how many ns that step exceeds the usual one."""
    row = int(blocks.diff(series.stamp_ns).argmax()) + 1
    return row, int(series.stamp_ns[row] - series.stamp_ns[row - 1]) - _usual_step_ns(
        series.stamp_ns
    )


def pieces(series: Series, longest_gap_s: float) -> list[slice]:
    """The stretches between gaps longer than this, without those too short to use."""
    edges = [0, *(1 + before_gaps(series.stamp_ns, longest_gap_s * NS_PER_S)).tolist(), len(series)]
    found = [slice(a, b) for a, b in pairwise(edges) if b - a >= MIN_ROWS]
    if not found:
        raise InputError(
            f"{series.label} has a sample every {_usual_step_ns(series.stamp_ns) / NS_PER_S:.3g} "
            "s, which is too slow to fuse. Check the unit of its time column."
        )
    return found


def _usual_step_ns(stamp_ns: Stamps) -> int:
    return int(np.median(np.diff(stamp_ns[:10_000])))
