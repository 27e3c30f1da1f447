"""The accelerometer's gain, AC coupling and tilt against the aids, by Gauss-Newton.

The cost is the sum of the squared innovations in sigmas, without the likelihood's log S. With
noise in both sensors that is the consistent estimator (Pintelon and Schoukens); the likelihood
itself would shrink the gain to be rid of the accelerometer's noise.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.fusion.point.likelihood import PointLikelihood
from shm_fusion.fusion.point.state import CORNER, GAIN, GATE, IDEAL_RESPONSE, TILT
from shm_fusion.fusion.time_offset.clock import AidClocks

# What a parameter may be, as a prior's sigma, and the least change worth making.
_RANGES = {GAIN: (0.5, 0.03), CORNER: (0.5, 0.002), TILT: (0.2, 0.0005)}
_LAG_RANGE_S = 0.2
_SIGNIFICANT = 4.5  # sigmas
_MOST_ITERATIONS = 12


class ResponseFit(NamedTuple):
    """The parameters that the data clearly move, and the gain whether they do or not."""

    levels: dict[str, float]
    clocks: AidClocks
    gain: tuple[float, float]  # on the accelerometer, with its sigma


def fit_response(
    likelihood: PointLikelihood,
    keys: Sequence[str],
    starts: Sequence[AidClocks],
    lags: Sequence[str],
    *,
    refine: bool,
) -> ResponseFit:
    """Free `keys`, and the `lags`, which look like AC coupling at any one frequency.

    `starts` are the present clocks and, if they differ, those to fall back on.
    With `refine`, parameters that are not ideal are fitted anew, however little they move.
    """
    problem = _Problem(replace(likelihood, for_response=True), starts[0], lags)
    names = [*keys, *lags]
    present = problem.values(starts[0])
    solution = problem.solve(present, names)
    if (
        not refine
        and CORNER in keys
        and not present[CORNER]
        and (solution.cost < problem.cost(present) - _SIGNIFICANT**2 or len(starts) > 1)
    ):
        other = problem.solve(problem.values(starts[-1]) | {CORNER: 0.3}, names)
        solution = min(solution, other, key=lambda each: each.cost)
    null = problem.values(starts[-1]) | (
        {key: IDEAL_RESPONSE[key] for key in keys} if refine else {}
    )
    gain = present[GAIN], 0.0
    while set(names) & set(keys):
        if GAIN in names:
            gain = solution.values[GAIN], solution.sigma[GAIN]
        scores = {name: _score(name, solution, null) for name in names}
        if not (weak := [name for name in names if scores[name] < _SIGNIFICANT]):
            break
        # The gain goes last, so that it is measured without the others' noise.
        weakest = min(weak, key=lambda name: (name == GAIN and scores[name] >= 0, scores[name]))
        solution = _without(solution, weakest, null[weakest])
        names.remove(weakest)
        if abs(scores[weakest]) >= 1 and any(scores[n] > 3 for n in names if n in keys):
            solution = problem.solve(solution.values, names)
    levels = {
        key: float(f"{solution.values[key]:.4g}") if key in names else null[key] for key in keys
    }
    return ResponseFit(levels, problem.clocks(solution.values), gain)


class _Solution(NamedTuple):
    values: dict[str, float]
    names: list[str]
    covariance: Floats
    cost: float

    @property
    def sigma(self) -> dict[str, float]:
        return dict(
            zip(self.names, np.sqrt(np.abs(np.diag(self.covariance))).tolist(), strict=True)
        )


def _without(solution: _Solution, name: str, value: float) -> _Solution:
    """The solution given one parameter's value, to first order."""
    i, covariance = solution.names.index(name), solution.covariance
    gain = covariance[i] / covariance[i, i]
    change = dict(zip(solution.names, gain * (value - solution.values[name]), strict=True))
    values = {key: float(old + change.get(key, 0.0)) for key, old in solution.values.items()}
    return solution._replace(
        values=values | {name: value}, covariance=covariance - np.outer(gain, covariance[i])
    )


def _score(name: str, solution: _Solution, null: dict[str, float]) -> float:
    """A parameter's change in sigmas; negative if it is impossible."""
    value = solution.values[name]
    if name in (GAIN, CORNER) and value < 0:
        return -1.0
    change = abs(value - null[name])
    return change / solution.sigma[name] if change > _RANGES.get(name, (0, 0))[1] else 0.0


class _Problem:
    """Values are by rig key, and by aid for a lag."""

    def __init__(self, likelihood: PointLikelihood, clocks: AidClocks, lags: Sequence[str]) -> None:
        self._likelihood, self._clocks, self._lags = likelihood, clocks, lags
        self._centre = self.values(clocks)
        self._steps = {tuple(clocks.values()): likelihood.steps(clocks)}
        self._count = len(self._innovations(self._centre))

    def values(self, clocks: AidClocks) -> dict[str, float]:
        levels = self._likelihood.tuning.levels
        return {k: levels[k] for k in _RANGES} | {aid: clocks[aid].lag_s for aid in self._lags}

    def clocks(self, values: dict[str, float]) -> AidClocks:
        moved = {a: self._clocks[a]._replace(lag_s=round(values[a], 6)) for a in self._lags}
        return self._clocks | moved

    def cost(self, values: dict[str, float]) -> float:
        return float(np.sum(self._residuals(values) ** 2))

    def solve(self, values: dict[str, float], names: Sequence[str]) -> _Solution:
        ranges = np.array([_RANGES[n][0] if n in _RANGES else _LAG_RANGE_S for n in names])
        residuals = self._residuals(values)
        cost = float(residuals @ residuals)
        covariance: Floats = np.eye(len(names))
        for _ in range(_MOST_ITERATIONS):
            probes = (
                values | {n: values[n] + 2e-4 * r} for n, r in zip(names, ranges, strict=True)
            )
            jacobian = np.column_stack([(self._residuals(v) - residuals) / 2e-4 for v in probes])
            if not np.isfinite(jacobian).all():
                break
            covariance = np.linalg.inv(jacobian.T @ jacobian + 1e-9 * np.eye(len(names)))
            change = -ranges * (covariance @ (jacobian.T @ residuals))
            before = cost
            for share in (1.0, 0.4, 0.1):
                moved = values | {
                    n: values[n] + share * c for n, c in zip(names, change.tolist(), strict=True)
                }
                if (after := self._residuals(moved)) @ after < cost:
                    values, residuals, cost = moved, after, float(after @ after)
                    break
            if cost > before - 4.0:
                break
        return _Solution(
            values,
            list(names),
            covariance * np.outer(ranges, ranges) * max(cost / len(residuals), 1.0),
            cost,
        )

    def _innovations(self, values: dict[str, float]) -> Floats:
        clocks, likelihood = self.clocks(values), self._likelihood
        if (key := tuple(clocks.values())) not in self._steps:
            self._steps = dict([*self._steps.items()][-2:]) | {key: likelihood.steps(clocks)}
        levels = likelihood.tuning.levels | {key: values[key] for key in _RANGES}
        return likelihood.innovations(self._steps[key], levels)

    def _residuals(self, values: dict[str, float]) -> Floats:
        """The innovations, with outliers capped, and then the priors."""
        sigmas = self._innovations(values)
        if len(sigmas) != self._count:  # the lag has left the window
            sigmas = np.full(self._count, GATE**0.5)
        priors = [(values[k] - self._centre[k]) / width for k, (width, _) in _RANGES.items()]
        priors += [
            values[aid] / _LAG_RANGE_S - self._centre[aid] / _LAG_RANGE_S for aid in self._lags
        ]
        return np.append(np.clip(np.nan_to_num(sigmas, nan=GATE), -(GATE**0.5), GATE**0.5), priors)
