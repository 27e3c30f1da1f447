"""The measurement update for one mode's coordinate (eq. 8 and 10)."""

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.modes.state import LEVEL, NEIGHBOURS, RE, Memories


@kernel
def observed(vector: Floats, count: int) -> float:
    """Eq. 10 after projection on the shapes: the phasors' real parts, plus the level."""
    total = vector[RE] + vector[LEVEL]
    for i in range(NEIGHBOURS, count, 2):
        total += vector[i]
    return float(total)


@kernel
def less_other_modes(
    innovation: float, k: int, coupling: Floats, covs: Floats, memory: Memories
) -> tuple[float, float]:
    """Eq. 10's columns of the other modes, subtracted from mode k's innovation; their variance."""
    m, variance = memory[k], 0.0
    for j in range(len(memory)):
        if j != k and j != m.neighbour1 and j != m.neighbour2:
            of_re, of_im, other = coupling[k, j, 0], coupling[k, j, 1], memory[j]
            innovation -= of_re * other.shared_re + of_im * other.shared_im
            variance += (of_re * of_re + of_im * of_im) * other.shared_weight * covs[j, RE, RE]
    return innovation, variance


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
