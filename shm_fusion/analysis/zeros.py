"""Displacement from zeros that were set on station: the same live and offline."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import NS_PER_S, Floats, Stamps
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings.zero import Zero

_PARTS = 5  # of a period; the scatter of their means shows how still the structure was
_ROUNDING_S = 1e-6  # a stamp in s since 1970 is only this exact


class ZeroedRows(NamedTuple):
    """Consecutive rows that share a zero."""

    rows: slice
    displacement: Floats
    sigma: Floats
    new_zero: Zero | None  # if these are its first rows


class Zeros:
    """Subtracts each zero from the end of its period on. Its offset is the period's mean."""

    def __init__(self, history: Sequence[Zero] = ()) -> None:
        self.applied: list[Zero] = []
        self._due = deque(history)
        self._asked: tuple[float, float] | None = None  # s after the next row
        self._live = False  # whether the period in hand was asked for
        self._period: list[tuple[Floats, Floats, Floats]] = []

    @property
    def resting(self) -> bool:
        """Whether a zero that was asked for is still being measured."""
        return self._live or self._asked is not None

    def ask(self, start_s: float, end_s: float) -> None:
        """Measure a new zero over this period, which counts from the next row."""
        self._asked = start_s, end_s

    def push(self, stamp_ns: Stamps, displacement: Floats, sigma: Floats) -> Iterator[ZeroedRows]:
        """Take rows with a column for each channel, and NaN in gaps."""
        row, new = 0, None
        while row < len(stamp_ns):
            end = len(stamp_ns)
            if self._asked is not None:
                self._begin(stamp_ns[row] / NS_PER_S - _ROUNDING_S, *self._asked)
            if self._due:
                zero, time_s = self._due[0], stamp_ns[row:] / NS_PER_S
                past = (time_s > zero.end) | (zero.end <= zero.start)
                if past[0]:
                    new = self._finish(displacement.shape[1]) or new
                    continue
                end = row + int(past.argmax()) if past.any() else end
                inside = row + np.flatnonzero(time_s[: end - row] >= zero.start)
                if len(inside):
                    self._period.append((time_s[inside - row], displacement[inside], sigma[inside]))
            rows = slice(row, end)
            yield ZeroedRows(rows, *self._from_zero(displacement[rows], sigma[rows]), new)
            row, new = end, None

    def _begin(self, now_s: float, start_s: float, end_s: float) -> None:
        self._due = deque([Zero(start=now_s + start_s, end=now_s + end_s)])
        self._asked, self._live, self._period = None, True, []

    def _finish(self, channels: int) -> Zero | None:
        zero, period, live = self._due.popleft(), self._period, self._live
        self._period, self._live = [], False
        if period and period[-1][0][-1] - period[0][0][0] >= (zero.end - zero.start) / 2:
            _, values, sigma = map(np.concatenate, zip(*period, strict=True))
            zero = zero.model_copy(update=self._level(values, sigma))
        elif live:  # a gap took most of the period
            self._asked = 0.0, zero.end - zero.start
        if not zero.offset:
            return None
        if not len(zero.offset) == len(zero.sigma or zero.offset) == channels:
            raise InputError(
                f"The zero was set for {len(zero.offset)} channel(s), but there are {channels}. "
                "Set it again, or remove zero.history and the folder in zero.keep."
            )
        self.applied.append(zero)
        return zero

    def _level(self, values: Floats, sigma: Floats) -> dict[str, tuple[float, ...]]:
        """The errors within a period may be one and the same, so their sigma does not shrink."""
        last = self.applied[-1] if self.applied else None
        levels = []
        for c, (column, column_sigma) in enumerate(zip(values.T, sigma.T, strict=True)):
            known = np.isfinite(column)
            if known.sum() < _PARTS:  # a lost target keeps its zero
                levels.append(
                    (last.offset[c], last.sigma[c]) if last and last.sigma else (0.0, 0.0)
                )
                continue
            means = [part.mean() for part in np.array_split(column[known], _PARTS)]
            variance = column_sigma[known].mean() ** 2 + np.var(means, ddof=1) / _PARTS
            levels.append((float(column[known].mean()), float(np.sqrt(variance))))
        return dict(zip(("offset", "sigma"), zip(*levels, strict=True), strict=True))

    def _from_zero(self, displacement: Floats, sigma: Floats) -> tuple[Floats, Floats]:
        if not self.applied:
            return displacement, sigma
        zero = self.applied[-1]
        return displacement - zero.offset, np.hypot(sigma, zero.sigma or 0.0)


def zeroed(
    history: Sequence[Zero], stamp_ns: Stamps, displacement: Floats, sigma: Floats
) -> tuple[Floats, Floats]:
    """A whole record's displacement and sigma, from these zeros."""
    if not history:
        return displacement, sigma
    zeros = Zeros(history)
    moved, moved_sigma = blocks.joined_fields(
        (part.displacement, part.sigma)
        for rows in blocks.slices(len(stamp_ns))
        for part in zeros.push(stamp_ns[rows], displacement[rows], sigma[rows])
    )
    return moved, moved_sigma
