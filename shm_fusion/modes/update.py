"""The measurement update for one mode's coordinate (eq. 8 and 10)."""

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.modes.state import LEVEL, NEIGHBOURS, RE


@kernel
def observed(vector: Floats, count: int) -> float:
    """H times this vector (eq. 10): the real parts of the phasors, plus the level."""
    total = vector[RE] + vector[LEVEL]
    for i in range(NEIGHBOURS, count, 2):
        total += vector[i]
    return float(total)


@kernel
def predicted_variance(cov: Floats, count: int, gain: Floats) -> float:
    """H P Hᵀ. `gain` gets P Hᵀ, for `update`."""
    for j in range(count):
        gain[j] = cov[RE, j] + cov[LEVEL, j]
    for i in range(NEIGHBOURS, count, 2):
        for j in range(count):
            gain[j] += cov[i, j]
    return max(observed(gain, count), 0.0)


@kernel
def update(
    x: Floats, cov: Floats, count: int, gain: Floats, innovation: float, variance: float
) -> None:
    """K = P Hᵀ / S, x += K v and P -= K S Kᵀ, for an innovation v of variance S."""
    for i in range(count):
        gain[i] /= variance
        x[i] += gain[i] * innovation
        for j in range(i + 1):
            cov[i, j] -= gain[i] * gain[j] * variance
            cov[j, i] = cov[i, j]
