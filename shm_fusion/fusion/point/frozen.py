"""Samples that only repeat the last one: a frozen frame, a held fix, a sensor at its end stop."""

import math
from typing import Annotated

import numpy as np

from shm_fusion.core.arrays import Bools, Floats
from shm_fusion.core.jit import kernel
from shm_fusion.core.structured import Structured, structured

# The chance of a run of repeats below which they are left out, which costs little, and reported.
_DROPPED, _COUNTED = 0.03, 1e-6
_CHANGES = 4


class RepeatMonitor:
    """One channel's recent changes of value."""

    last: float
    changes: Annotated[Floats, (_CHANGES,)]  # their sizes, the latest last
    seen: int
    resolution: float  # the smallest change so far
    repeats: int


class FrozenSamples:
    """Finds them in a stream, in the same way however it is cut."""

    def __init__(self, channels: int) -> None:
        self._monitors = structured(RepeatMonitor, channels)

    def blanked(self, values: Floats) -> tuple[Floats, int]:
        """The values with NaN for those that are frozen, and the number that surely are."""
        frozen = np.zeros(values.shape, np.bool_)
        count = _mark(self._monitors, np.array(values, np.float64, order="C"), frozen)
        return np.where(frozen, np.nan, values), count


@kernel
def _mark(monitors: Structured[RepeatMonitor], values: Floats, frozen: Bools) -> int:
    count = 0
    for channel in range(values.shape[1]):
        m = monitors[channel]
        for row in range(len(values)):
            change = abs(values[row, channel] - m.last)
            if change == 0 and m.seen:
                m.repeats += 1
                chance = _chance(m) ** m.repeats if m.seen > _CHANGES else 1.0
                frozen[row, channel] = chance < _DROPPED
                count += chance < _COUNTED and m.repeats > 1
            elif math.isfinite(change):
                for i in range(_CHANGES - 1):
                    m.changes[i] = m.changes[i + 1]
                m.changes[_CHANGES - 1], m.last = change, values[row, channel]
                m.resolution = min(m.resolution, change) if m.seen > 1 else change
                m.seen, m.repeats = m.seen + 1, 0
    return count


@kernel
def _chance(m: RepeatMonitor) -> float:
    """That a live sensor repeats a value, given its last changes. A coarse one at rest does."""
    a, b, c, d = m.changes[0], m.changes[1], m.changes[2], m.changes[3]
    if a > b > c > 2 * d and a > 20 * d:  # it has come smoothly to rest
        return 1.0
    usual = (a + b + c + d - max(a, b, c, d)) / 3
    return float(min(1.5 * m.resolution / usual, 1.0))
