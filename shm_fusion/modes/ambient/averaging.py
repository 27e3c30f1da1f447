"""A frequency that drifts slowly and may jump, from noisy measurements: a filter on a grid.

While the measurements agree, the average grows long and its sigma small. When they depart
together, probability moves to a jump, and the average starts anew.
"""

import math

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel

POINTS = 241
_JUMP_POINTS = 15.0  # the mean size of a jump: 1.5 % on a mode's grid
_KEEP = math.exp(-1 / _JUMP_POINTS)


@kernel
def predict_grid(p: Floats, drift: float, jump: float) -> None:
    """Move `drift` of each point's probability to each neighbour, and `jump` of it far off."""
    before, share = p.copy(), jump * (1 - _KEEP) / 2
    rising = falling = 0.0
    for i in range(POINTS):
        sides = before[max(i - 1, 0)] + before[min(i + 1, POINTS - 1)]
        p[i] = (1 - jump - 2 * drift) * before[i] + drift * sides + share * rising
        rising = _KEEP * rising + before[i]
    for i in range(POINTS - 1, -1, -1):
        p[i] += share * falling
        falling = _KEEP * falling + before[i]


@kernel
def expect_jump(p: Floats, grid: Floats, start: float, size: float, chance: float) -> None:
    """Give this chance to a jump from `start` of about this size."""
    sigma = max(0.3 * abs(size), grid[1] - grid[0])
    height = chance * (grid[1] - grid[0]) / (sigma * math.sqrt(2 * math.pi))
    for i in range(POINTS):
        p[i] = (1 - chance) * p[i] + height * math.exp(
            -0.5 * ((grid[i] - start - size) / sigma) ** 2
        )


@kernel
def update_grid(p: Floats, grid: Floats, measured: float, information: float) -> None:
    """Bayes' rule for a Gaussian measurement."""
    total = 0.0
    for i in range(POINTS):
        p[i] *= math.exp(-min(0.5 * information * (grid[i] - measured) ** 2, 30.0))
        total += p[i]
    for i in range(POINTS):
        p[i] /= total


@kernel
def centre_and_variance(p: Floats, grid: Floats) -> tuple[float, float]:
    """The median, and the variance that the central 80 % implies. `p` need not add up to 1.

    The moments would be ruled by the small chance of a jump that has not shown yet.
    """
    spread = (_quantile(p, grid, 0.9) - _quantile(p, grid, 0.1)) / 2.563
    return _quantile(p, grid, 0.5), spread**2


@kernel
def _quantile(p: Floats, grid: Floats, share: float) -> float:
    left = 0.0
    for value in p:
        left += share * value
    for i in range(POINTS):
        if p[i] >= left > 0:
            return float(grid[i] + (left / p[i] - 0.5) * (grid[1] - grid[0]))
        left -= p[i]
    return float(grid[-1])


@kernel
def smooth_grid(
    prior: Floats, grid: Floats, measured: Floats, information: Floats, drift: float, jumps: Floats
) -> Floats:
    """Each measurement's median and mean squared error, by a forward and a backward pass."""
    count = len(measured)
    forward, p, result = np.empty((count, POINTS)), prior.copy(), np.empty((count, 2))
    for t in range(count):
        predict_grid(p, drift, jumps[t])
        update_grid(p, grid, measured[t], information[t])
        for i in range(POINTS):
            forward[t, i] = p[i]
    p.fill(1.0)
    for t in range(count - 1, -1, -1):
        for i in range(POINTS):
            forward[t, i] *= p[i]
        centre, total, squares = _quantile(forward[t], grid, 0.5), 0.0, 0.0
        for i in range(POINTS):
            total += forward[t, i]
            squares += forward[t, i] * (grid[i] - centre) ** 2
        result[t, 0], result[t, 1] = centre, squares / total
        update_grid(p, grid, measured[t], information[t])
        predict_grid(p, drift, jumps[t])
    return result
