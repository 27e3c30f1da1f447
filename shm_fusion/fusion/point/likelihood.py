"""How well noise levels and clocks explain the innovations, and the search for the best.

The search is on a lattice. A live node and a run on files must choose the same levels though their
inputs may differ in the last bit, which a gradient method would carry into the result. The cost
also has small steps, where an outlier comes or goes.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from shm_fusion.core.parallel import on_all_cores
from shm_fusion.core.settings import Rig
from shm_fusion.core.structured import Structured, structured
from shm_fusion.fusion.point import preintegration
from shm_fusion.fusion.point.forward import advance
from shm_fusion.fusion.point.measurements import PointMeasurements
from shm_fusion.fusion.point.model import build_model, initial_state, set_levels
from shm_fusion.fusion.point.state import JUST_BEFORE_S, PointStep, PointTuning
from shm_fusion.fusion.time_offset.clock import AidClocks

LatticePoint = tuple[int, ...]

_WORTH = 0.05  # a smaller gain in -2 log likelihood means nothing
_NO_SAMPLES = structured(PointStep, 0)


@dataclass
class PointLikelihood:
    """The windows that one channel's noise and lag are fitted to."""

    rig: Rig
    windows: list[PointMeasurements]  # the loudest first
    tuning: PointTuning

    def __post_init__(self) -> None:
        # The band and the still periods are assumptions, so they must not count as evidence.
        self._plain = replace(self.tuning, low_hz=0.0, still=())
        self._model = build_model(self.rig, tuple(self.windows[0].aids), self._plain)

    def steps(self, clocks: AidClocks, most: int | None = None) -> list[Structured[PointStep]]:
        """The integrated steps of each window, or of the first few."""
        return [self._steps(window, clocks) for window in self.windows[:most]]

    def cost(
        self, steps: Sequence[Structured[PointStep]], levels: dict[str, float] | None = None
    ) -> float:
        """-2 log likelihood, at these levels or the tuning's."""
        set_levels(self._model, self._plain, levels or self.tuning.levels)
        total = sum(on_all_cores(self._cost, steps))
        return total if math.isfinite(total) else math.inf

    def _cost(self, steps: Structured[PointStep]) -> float:
        state = initial_state(self._model, 0.0, anchored=self.windows[0].anchored)
        return float(advance(self._model, state, steps, hindsight=True).epochs["cost"].sum())

    def _steps(self, window: PointMeasurements, clocks: AidClocks) -> Structured[PointStep]:
        start_s, end_s = window.span_s
        steps = window.steps(clocks, self._plain, start_s - JUST_BEFORE_S, end_s)
        preintegration.integrate(
            window.accel,
            self.tuning.typical["accel"],
            start_s - JUST_BEFORE_S,
            steps,
            0,
            _NO_SAMPLES,
        )
        return steps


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
