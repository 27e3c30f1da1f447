"""Stretches of a record: between its gaps, around a time, and where it moves most."""

from itertools import pairwise

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Floats, Stamps, before_gaps
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series

MIN_ROWS = 8  # in a stretch that can be filtered
LEAST_ROWS = 32  # that an excerpt needs to show a match
_LOUD = 10.0  # times the usual power
_QUIET_S = 12  # kept on either side of an event, since the band's filters spoil the ends
_CELL_NS = 30 * NS_PER_S


def around(series: Series, middle_ns: int, length_s: float) -> Series:
    """The rows within half that length of a stamp."""
    half_ns = round(length_s * NS_PER_S / 2)
    ends = np.searchsorted(series.stamp_ns, [middle_ns - half_ns, middle_ns + half_ns])
    return series.rows(slice(*ends))


def liveliest(series: Series, section_s: float) -> tuple[Stamps, Floats]:
    """In each section that has rows: the stamp around which it moves most, and by how much."""
    stamp_ns, section_ns = series.stamp_ns, round(section_s * NS_PER_S)
    best: dict[int, tuple[float, int]] = {}
    start = 0
    while start < len(series):
        stop = int(np.searchsorted(stamp_ns, stamp_ns[start] + _CELL_NS))
        cell = series.values[start:stop]
        # From the median and unsquared, so that a wild sample does not pass for motion.
        middle = np.sort(cell[:: len(cell) // 100 + 1], axis=0)
        size = float(np.nansum(np.abs(cell - middle[len(middle) // 2])))
        section = int(stamp_ns[start] - stamp_ns[0]) // section_ns
        best[section] = max(
            best.get(section, (-1.0, 0)), (size, int(stamp_ns[(start + stop) // 2]))
        )
        start = stop
    sizes, middles_ns = zip(*best.values(), strict=True)
    return np.array(middles_ns, np.int64), np.array(sizes)


def loud_stretch(accel: Series) -> Series | None:
    """The loudest event with some quiet around it; None unless most of the record is quiet."""
    second = ((accel.stamp_ns - accel.stamp_ns[0]) // NS_PER_S).astype(np.int64)
    if second[-1] > 10 * len(accel):
        return None
    squared = np.nansum((accel.values - np.nanmedian(accel.values, axis=0)) ** 2, axis=1)
    power = np.bincount(second, squared) / np.maximum(np.bincount(second), 1)
    loud = np.flatnonzero(power > max(_LOUD * np.median(power), 0.01 * power.max()))
    events = np.split(loud, 1 + np.flatnonzero(np.diff(loud) > _QUIET_S))
    event = max(events, key=lambda seconds: power[seconds].sum())
    if not len(event) or np.ptp(event) + 2 * _QUIET_S > len(power) / 3:
        return None
    return accel.rows(slice(*np.searchsorted(second, [event[0] - _QUIET_S, event[-1] + _QUIET_S])))


def pieces(series: Series, longest_gap_s: float) -> list[slice]:
    """The stretches between gaps longer than this, without those too short to use."""
    edges = [0, *(1 + before_gaps(series.stamp_ns, longest_gap_s * NS_PER_S)).tolist(), len(series)]
    found = [slice(a, b) for a, b in pairwise(edges) if b - a >= MIN_ROWS]
    if not found:
        raise InputError(
            f"{series.label} has a sample every {1 / series.rate_hz:.3g} "
            "s, which is too slow to fuse. Check the unit of its time column."
        )
    return found
