"""The most probable noise levels near a start, by Fisher's method of scoring."""

import math
from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.structured import Structured
from shm_fusion.fusion.point.likelihood import PointLikelihood
from shm_fusion.fusion.point.state import GATE, PointStep

_PER_NEPER = 64  # points of the lattice
_PROBE = 0.005  # nepers, for derivatives
_LONGEST_CHANGE = 2.5  # nepers, in one iteration
_MOST_ITERATIONS = 15
_WORTH = 0.3  # a smaller gain in -2 log likelihood means nothing


class LevelPrior(NamedTuple):
    """A log-normal belief about a level that was not given."""

    centre: float
    width: float = 2.5  # nepers
    lowest: float = 0.0
    highest: float = math.inf


class _NoisePoint(NamedTuple):
    logs: Floats  # of the free levels
    cost: float  # with the priors'
    terms: Floats
    sigmas: Floats


class LevelSearch:
    """Moves the logarithms of the `free` levels."""

    def __init__(
        self,
        likelihood: PointLikelihood,
        steps: list[Structured[PointStep]],
        levels: dict[str, float],
        free: dict[str, LevelPrior],
    ) -> None:
        self._likelihood, self._steps, self._levels, self._keys = (
            likelihood,
            steps,
            levels,
            list(free),
        )
        centre, self._width, lowest, highest = np.array([*free.values()]).reshape(-1, 4).T
        self._centre, self._limits = np.log(centre), np.log([lowest + 1e-30, highest])

    def levels(self, logs: Floats) -> dict[str, float]:
        return self._levels | dict(zip(self._keys, np.exp(logs).tolist(), strict=True))

    def at(self, logs: Floats) -> _NoisePoint:
        """The nearest point of the lattice."""
        return self._evaluated(np.clip(np.rint(logs * _PER_NEPER) / _PER_NEPER, *self._limits))

    def descend(self, point: _NoisePoint) -> _NoisePoint:
        for _ in range(_MOST_ITERATIONS if self._keys and point.cost < math.inf else 0):
            gradient, information = self._derivatives(point)
            before, damping = point, 0.0
            while damping < 1e4 and point is before:
                change = -np.linalg.solve(information + damping * np.eye(len(gradient)), gradient)
                damping = 8 * damping + 0.3
                if -gradient @ change < _WORTH:
                    break
                if np.abs(change).max() < _LONGEST_CHANGE:
                    point = min(point, self.at(point.logs + change), key=lambda each: each.cost)
            if point.cost > before.cost - _WORTH:
                break
        return point

    def _derivatives(self, point: _NoisePoint) -> tuple[Floats, Floats]:
        """The cost's gradient, and its expected second derivatives."""
        probes = [self._evaluated(logs) for logs in point.logs + _PROBE * np.eye(len(point.logs))]
        usable = np.all([np.abs(each.sigmas) < GATE**0.5 for each in (point, *probes)], axis=0)
        d_terms = (np.array([each.terms for each in probes]) - point.terms) / _PROBE
        d_sigmas = (np.array([each.sigmas for each in probes]) - point.sigmas) / _PROBE
        d_log_s = (d_terms - (2 * point.sigmas + _PROBE * d_sigmas) * d_sigmas)[:, usable]
        d_error = d_sigmas[:, usable] + point.sigmas[usable] * d_log_s / 2
        information = np.nan_to_num(d_log_s @ d_log_s.T + 2 * d_error @ d_error.T)
        gradient = np.nan_to_num(d_terms.sum(axis=1)) - _PROBE / 2 * np.diag(information)
        gradient += 2 * (point.logs - self._centre) / self._width**2
        held = np.where(gradient > 0, point.logs <= self._limits[0], point.logs >= self._limits[1])
        return gradient * ~held, information + np.diag(2 / self._width**2 + 1e9 * held)

    def _evaluated(self, logs: Floats) -> _NoisePoint:
        terms, sigmas = self._likelihood.terms(self._steps, self.levels(logs))
        cost = float(terms.sum() + np.sum(((logs - self._centre) / self._width) ** 2))
        return _NoisePoint(logs, cost if math.isfinite(cost) else math.inf, terms, sigmas)
