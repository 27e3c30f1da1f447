"""Peak-to-peak displacement per load cycle, after Sanei et al., section 6.1."""

from typing import NamedTuple

import numpy as np

from shm_fusion.core import blocks, out_of_core
from shm_fusion.core.arrays import Floats, Ints
from shm_fusion.core.jit import kernel

_SHARE_OF_RANGE = 0.25  # smaller swings are vibration within a cycle
_NOISE_SWING = 8.0  # in sigmas: noise alone rarely swings further


class Cycles(NamedTuple):
    """Row indices of each cycle's three extremes, and its range."""

    before: Ints
    peak: Ints
    after: Ints
    peak_to_peak: Floats


def load_cycles(values: Floats, sigma: float = 0.0) -> Cycles:
    """Cycles of maximum, minimum, maximum; the range is the larger maximum less the minimum.

    Deflections that go up from the starting level are mirrored first. NaN is passed over.
    """
    rows = blocks.rows_where(np.isfinite, values)
    turns = np.empty(0, np.int64)
    if len(rows) >= 3:
        known = blocks.taken(values, rows)
        low, high = known.min(), known.max()
        if high - known[0] > 2 * (known[0] - low):
            known *= -1
        swing = max(_SHARE_OF_RANGE * (high - low), _NOISE_SWING * sigma)
        turns = rows[_turning_points(known, swing, out_of_core.zeros(rows.shape, np.int64))]
    before, peak, after = turns[0:-2:2], turns[1:-1:2], turns[2::2]
    sides = np.abs(values[np.stack([before, after])] - values[peak])
    return Cycles(before, peak, after, sides.max(axis=0))


def ranges_over(cycles: Cycles, values: Floats) -> Floats:
    """Another series' peak-to-peak in each of these cycles, on the same rows."""
    spans = zip(cycles.before, cycles.after, strict=True)
    return np.array([np.nanmax(values[a : b + 1]) - np.nanmin(values[a : b + 1]) for a, b in spans])


@kernel
def _turning_points(values: Floats, swing: float, turns: Ints) -> Ints:
    """Alternating maxima and minima, a maximum first, each more than `swing` from the next."""
    count, best, direction = 0, 0, 1.0
    for i in range(len(values)):
        change = direction * (values[i] - values[best])
        if change > 0:
            best = i
        elif -change > swing:
            turns[count] = best
            count, best, direction = count + 1, i, -direction
    turns[count] = best
    return turns[: count + 1]
