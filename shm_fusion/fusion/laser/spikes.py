"""The laser's displacements, and the one gate that takes spikes out of them, live and offline."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import Floats, Ints, Stamps

_LEAP = 10  # times the usual step plus sigma: beyond what noise or the structure's motion gives
_USUAL_STEPS = 14  # whose median is the usual step
_LONGEST_SPIKE = 2  # readings; a level that lasts longer is taken as the structure's
_FAR_LEAP, _LONGEST_FAR_SPIKE = 50, 10  # the same for a leap that no structure makes in one step


class Displacements(NamedTuple):
    """The structure's motion toward the platform, on the IMU's clock. Gaps have no rows."""

    stamp_ns: Stamps
    displacement: Floats
    sigma: Floats

    def at(self, index: slice | Ints) -> "Displacements":
        """The chosen rows."""
        return Displacements(self.stamp_ns[index], self.displacement[index], self.sigma[index])

    @classmethod
    def joined(cls, parts: list["Displacements"]) -> "Displacements":
        """One after the other."""
        if len(parts) < 2:
            return parts[0] if parts else NO_DISPLACEMENTS
        return cls(*(np.concatenate(field) for field in zip(*parts, strict=True)))


NO_DISPLACEMENTS = Displacements(np.empty(0, np.int64), np.empty(0), np.empty(0))


class SpikeGate:
    """Drops readings that leap away and come back, as when a raindrop crosses the beam.

    Only a reading that leaps is held back, until the next few show what it was.
    """

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        counts.update({"laser.used": 0, "laser.spikes": 0})
        self._held = NO_DISPLACEMENTS
        self._recent: Floats = np.zeros(1)  # the last readings that were judged, led by the zero
        self._level = 0.0  # the last that passed

    def push(self, new: Displacements) -> Displacements:
        """The readings that have passed."""
        waiting = Displacements.joined([self._held, new]) if len(self._held.stamp_ns) else new
        return self._judged(waiting, final=False)

    def flush(self) -> Displacements:
        """Judge what is held. A leap that no reading confirms is dropped."""
        return self._judged(self._held, final=True)

    def _judged(self, rows: Displacements, *, final: bool) -> Displacements:
        first = len(self._recent)
        values = np.concatenate([self._recent, rows.displacement])
        passed = []
        for row, sigma in enumerate(rows.sigma.tolist()):
            spike = self._is_spike(values, first + row, sigma, final)
            if spike is None:
                break
            passed.append(not spike)
            if not spike:
                self._level = float(values[first + row])
        count, keep = len(passed), np.flatnonzero(passed)
        self._recent = values[: first + count][-_USUAL_STEPS - 1 :]
        self._held = rows.at(slice(count, None))
        self._counts["laser.used"] += len(keep)
        self._counts["laser.spikes"] += count - len(keep)
        return rows.at(keep)

    def _is_spike(self, values: Floats, row: int, sigma: float, final: bool) -> bool | None:
        """None to wait for more readings."""
        leap = abs(values[row] - self._level)
        if leap <= _LEAP * sigma:
            return False
        steps = np.abs(np.diff(values[max(row - _USUAL_STEPS - 1, 0) : row]))
        usual = sigma + (float(np.median(steps)) if len(steps) else 0.0)
        if leap <= _LEAP * usual:
            return False
        longest = _LONGEST_FAR_SPIKE if leap > _FAR_LEAP * usual else _LONGEST_SPIKE
        after = values[row + 1 : row + 1 + longest]
        if (np.abs(after - self._level) < leap / 2).any():
            return True
        if len(after) < longest and not final:
            return None
        return not len(after)
