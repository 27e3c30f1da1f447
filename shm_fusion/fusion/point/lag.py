"""An aid's lag and clock drift, by the likelihood of the innovations."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.fusion.point.likelihood import PointLikelihood
from shm_fusion.fusion.point.state import VAGUE_LAG_S
from shm_fusion.fusion.time_offset.clock import MAX_LAG_S, AidClock, AidClocks

REACH_S = 1.1 * MAX_LAG_S
CLEARLY_BETTER = 12.0  # in -2 log likelihood
UNKNOWN_LAG_S = MAX_LAG_S / 2  # the sigma of a lag that the motion has not shown

_LATTICE_S = 2e-5
_STRIDE = 256
_SCAN = np.unique(np.r_[np.arange(-50, 51) * 500, np.arange(-10, 11) * 100])  # in lattice points
_MAX_DRIFT = 2e-3  # twice that of 30 frames a second taken for 29.97
_DRIFT_SCAN = np.outer([50, 200, 800, *np.arange(1, 13) * 2000], [1, -1]).ravel()
_CONTRAST = 8.0  # times the root of the sample count: noise alone stays under this
_WORTH = 0.05  # a smaller gain in -2 log likelihood means nothing

LatticePoint = tuple[int, ...]


class ClockSearch:
    """Moves one aid's clock at fixed noise levels.

    A point is the change of lag in the loudest window and, if it has a second entry, the further
    change at the far end of the record.
    """

    def __init__(self, channels: Sequence[PointLikelihood], clocks: AidClocks, aid: str) -> None:
        self._channels, self._clocks, self._aid = channels, clocks, aid
        windows = channels[0].windows
        self._middle_s = float(np.mean(windows[0].span_s))
        self._all = functools.cache(self._cost)
        self._far_s = max(abs(edge_s - self._middle_s) for w in windows for edge_s in w.span_s)

    def scan(self) -> list[LatticePoint]:
        """The lags worth refining; none if there is too little motion to show a lag."""
        costs = np.array([self._loudest((at,)) for at in _SCAN.tolist()])
        count = sum(len(channel.windows[0].aids[self._aid]) for channel in self._channels)
        if not np.isfinite(costs).all():
            return []
        if not (np.ptp(costs) > _CONTRAST * math.sqrt(count) or _is_bowl(costs)):
            return []
        return [(0,), *((int(_SCAN[i]),) for i in _dips(costs))]

    def refine(self, starts: Sequence[LatticePoint], *, drifting: bool) -> tuple[AidClocks, float]:
        """The best clocks near the starts, and by how much they lower the cost."""
        found = [descend(self._loudest, [start], _STRIDE) for start in starts]
        least = min(value for _, value in found)
        # Of lags that fit equally well, as in steady vibration, the smallest is the likeliest.
        equal = [point for point, value in found if value <= least + CLEARLY_BETTER]
        best = min(equal, key=lambda point: abs(point[0]))
        value = self._all(best)
        slopes = [
            at for at in _DRIFT_SCAN.tolist() if abs(at) * _LATTICE_S < _MAX_DRIFT * self._far_s
        ]
        if drifting and slopes:
            rough, start = min((self._all((*best, at)), (*best, at)) for at in slopes)
            if rough < value - CLEARLY_BETTER:
                sloped, fine = descend(self._all, [start], _STRIDE)
                if fine < value - 3 * CLEARLY_BETTER:
                    best, value = sloped, fine
        return self._moved(best), self._all((0,)) - value

    def rivals(self, starts: Sequence[LatticePoint], chosen: AidClocks) -> list[AidClocks]:
        """Other lags that fit nearly as well, as those a period away do in steady vibration."""
        found = dict(descend(self._loudest, [start], _STRIDE) for start in starts)
        near = [at for at, cost in found.items() if cost < min(found.values()) + 4 * CLEARLY_BETTER]
        others = {round(self._moved(at)[self._aid].lag_s, 2): self._moved(at) for at in near}
        return [
            c for lag_s, c in others.items() if abs(lag_s - chosen[self._aid].lag_s) > VAGUE_LAG_S
        ]

    def sigma_s(self) -> float:
        """Half the least change of the lag, either way, that raises the cost by 2 sigma."""
        limit = self._all((0,)) + 4.0
        for at in (50 * 2 ** np.arange(9)).tolist():
            if min(self._all((at,)), self._all((-at,))) > limit:
                return at * _LATTICE_S / 2
        return UNKNOWN_LAG_S

    def _moved(self, point: LatticePoint) -> AidClocks:
        clock = self._clocks[self._aid]
        drift = point[1] * _LATTICE_S / self._far_s if len(point) > 1 else 0.0
        lag_s = round(clock.lag_s + point[0] * _LATTICE_S - drift * self._middle_s, 9)
        return self._clocks | {self._aid: AidClock(lag_s, clock.drift + drift)}

    def _cost(self, point: LatticePoint, windows: int | None = None) -> float:
        if sum(map(abs, point)) * _LATTICE_S > REACH_S:
            return math.inf
        clocks = self._moved(point)
        return sum(channel.cost(channel.steps(clocks, windows)) for channel in self._channels)

    def _loudest(self, point: LatticePoint) -> float:
        return self._all(point, 1) if len(self._channels[0].windows) > 1 else self._all(point)


def _is_bowl(costs: Floats) -> bool:
    """Whether the costs lie on one deep parabola, as slow motion leaves them. Noise is ragged."""
    bowl = np.polynomial.Polynomial.fit(_SCAN, costs, 2)(_SCAN)
    return bool(np.ptp(bowl) > max(6 * CLEARLY_BETTER, 20 * float(np.std(costs - bowl))))


def _dips(costs: Floats) -> list[int]:
    """Of the local minima near the lowest: the two lowest, and the nearest."""
    padded = np.r_[np.inf, costs, np.inf]
    low = costs < costs.min() + 0.3 * (np.median(costs) - costs.min()) + CLEARLY_BETTER
    dips = np.flatnonzero(low & (costs <= padded[:-2]) & (costs < padded[2:])).tolist()
    nearest = min(dips, key=lambda i: abs(_SCAN[i]))
    return list(dict.fromkeys([*sorted(dips, key=lambda i: costs[i])[:2], nearest]))


def descend(
    cost: Callable[[LatticePoint], float], starts: Sequence[LatticePoint], stride: int
) -> tuple[LatticePoint, float]:
    """Hooke and Jeeves's pattern search from the best start, halving `stride` down to 1."""
    known = functools.cache(cost)
    best = min(starts, key=known)
    while stride:
        moved = _explore(known, best, stride)
        if moved == best:
            stride //= 2
        while known(moved) < known(best) - _WORTH:  # keep going the same way
            further = tuple(2 * new - old for new, old in zip(moved, best, strict=True))
            best, moved = moved, _explore(known, further, stride)
    return best, known(best)


def _explore(
    cost: Callable[[LatticePoint], float], point: LatticePoint, stride: int
) -> LatticePoint:
    for axis in range(len(point)):
        for move in (stride, -stride):
            candidate = (*point[:axis], point[axis] + move, *point[axis + 1 :])
            if cost(candidate) < cost(point) - _WORTH:
                point = candidate
                break
    return point
