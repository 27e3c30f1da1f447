"""How well noise levels and clocks explain the innovations, and the search for the best.

Searches end on a lattice. A live node and a run on files must choose the same values though their
inputs may differ in the last bit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.parallel import on_all_cores
from shm_fusion.core.settings import Rig
from shm_fusion.core.structured import Structured, structured
from shm_fusion.fusion.point import preintegration
from shm_fusion.fusion.point.forward import advance
from shm_fusion.fusion.point.jump_search import candidate_jumps
from shm_fusion.fusion.point.measurements import PointMeasurements
from shm_fusion.fusion.point.model import build_model, initial_state, set_levels
from shm_fusion.fusion.point.state import (
    AIDS,
    DISPLACEMENT,
    JUST_BEFORE_S,
    STILL,
    PointStep,
    PointTrack,
    PointTuning,
)
from shm_fusion.fusion.time_offset.clock import AidClocks

_MOST_JUMPS = 8  # that are tried in one window
_NO_SAMPLES = structured(PointStep, 0)


@dataclass
class PointLikelihood:
    """The windows that one channel's noise and lag are fitted to."""

    rig: Rig
    windows: list[PointMeasurements]  # the loudest first
    tuning: PointTuning
    for_response: bool = False

    def __post_init__(self) -> None:
        # The band and the still periods are assumptions, so they must not count as evidence.
        self._plain = replace(self.tuning, low_hz=0.0, still=(), lag_sigma_s={})
        aids = tuple(self.windows[0].aids)
        self._model = build_model(self.rig, aids, self._plain, coupled=self.for_response)
        if self.for_response:  # the scale state would hide the gain
            self._model["scale_variance"] = 0.0

    def with_levels(self, levels: dict[str, float]) -> "PointLikelihood":
        """The same windows with some levels changed, and the states that those call for."""
        return replace(self, tuning=replace(self.tuning, levels=self.tuning.levels | levels))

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

    def innovations(
        self, steps: Sequence[Structured[PointStep]], levels: dict[str, float]
    ) -> Floats:
        """In sigmas, aid by aid, so that their order does not depend on the lags."""
        set_levels(self._model, self._plain, levels)
        sigmas = np.concatenate([self._track(each).epochs["innovation"][:-1] for each in steps])
        kinds = np.concatenate([each["kind"] for each in steps])
        return np.concatenate([sigmas[kinds == kind] for kind in range(STILL)])

    def terms(
        self, steps: Sequence[Structured[PointStep]], levels: dict[str, float]
    ) -> tuple[Floats, Floats]:
        """Each step's cost, and its innovation in sigmas."""
        set_levels(self._model, self._plain, levels)
        epochs = [track.epochs for track in on_all_cores(self._track, steps)]
        return np.concatenate([e["cost"] for e in epochs]), np.concatenate(
            [e["innovation"] for e in epochs]
        )

    def with_jumps(self, clocks: AidClocks, margin: float) -> "PointLikelihood":
        """With each further jump of an aid that lowers the cost by the margin, at these levels."""
        best, steps = self, self.steps(clocks)
        least = self.cost(steps)
        for each in steps:
            for aid, time_s, size in candidate_jumps(self._model, self._track(each))[:_MOST_JUMPS]:
                jumps = (*best.tuning.aid_jumps, (aid, clocks[aid].stamp_s(time_s), size))
                other = replace(best, tuning=replace(best.tuning, aid_jumps=jumps))
                if (cost := other.cost(other.steps(clocks))) < least - margin:
                    best, least = other, cost
        return best

    def knocks(self, clocks: AidClocks) -> tuple[tuple[str, float, float], ...]:
        """Where the displacement sensor's large jumps began, which a forward filter learns late."""
        found, aid = [], AIDS[DISPLACEMENT]
        set_levels(self._model, self._plain, self.tuning.levels)
        for steps in self.steps(clocks):
            size = self._track(steps).epochs["aid_jump"][:-1]
            new = (size != 0) & (steps["aid_jump"] == 0) & (steps["kind"] == DISPLACEMENT)
            found += [
                (aid, clocks[aid].stamp_s(t), m)
                for t, m in zip(steps["t"][new].tolist(), size[new].tolist(), strict=True)
            ]
        return tuple(found)

    def _cost(self, steps: Structured[PointStep]) -> float:
        return float(self._track(steps).epochs["cost"].sum())

    def _track(self, steps: Structured[PointStep]) -> PointTrack:
        state = initial_state(self._model, 0.0, anchored=self.windows[0].anchored)
        return advance(self._model, state, steps, hindsight=True)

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
