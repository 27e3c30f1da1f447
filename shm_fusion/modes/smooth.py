"""The backward pass in the modified Bryson-Frazier form, which inverts nothing. The paper has none.

`adjoint` and `info` are the gradient and the information of the later samples' log-likelihood.
"""

import math

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.modes import state as at
from shm_fusion.modes.predict import rotate
from shm_fusion.modes.state import DECAY, IM, LEVEL, NEIGHBOURS, OMEGA, RE, SLOPE, SWEEP

SMOOTHED = OMEGA + 1  # only the phasor and the frequency are reported


@kernel
def smoothed_state(
    x: Floats, rows: Floats, adjoint: Floats, info: Floats, work: Floats, cov: Floats
) -> None:
    """x += P λ, and `cov` = P - P Λ P. `rows` are the rows of the filter's P for `x`."""
    count = len(adjoint)
    for i in range(SMOOTHED):
        for j in range(count):
            x[i] += rows[i, j] * adjoint[j]
            total = 0.0
            for n in range(count):
                total += rows[i, n] * info[j, n]
            work[j] = total
        for j in range(i + 1):
            left = rows[i, j]
            for n in range(count):
                left -= work[n] * rows[j, n]
            cov[i, j] = left if left > 0 or i != j else rows[i, j]  # in case rounding took it all
            cov[j, i] = cov[i, j]


@kernel
def update_adjoint(adjoint: Floats, info: Floats, taken: Floats, work: Floats) -> None:
    """λ = Cᵀλ + Hᵀv/S and Λ = CᵀΛC + HᵀH/S, with C = I - KH. `taken` holds K, v and S."""
    count = len(adjoint)
    residual, weight = taken[count] / taken[count + 1], 1 / taken[count + 1]
    for i in range(count):
        total = 0.0
        for j in range(i + 1, count):
            info[j, i] = info[i, j]  # rounding's asymmetry would grow without bound
        for j in range(count):
            total += info[i, j] * taken[j]
        work[i] = total
        residual -= taken[i] * adjoint[i]
        weight += taken[i] * total
    for i in range(count):
        work[i] -= weight / 2 if _observed_state(i) else 0.0
    for i in range(count):
        if _observed_state(i):
            adjoint[i] += residual
            for j in range(count):
                info[i, j] -= work[j]
                info[j, i] -= work[j]


@kernel
def _observed_state(state: int) -> bool:
    return state in (RE, LEVEL, NEIGHBOURS, NEIGHBOURS + 2)


@kernel
def predict_adjoint(adjoint: Floats, info: Floats, jacobian: Floats) -> None:
    """λ = Fᵀλ and Λ = FᵀΛF, with the F of eq. 13."""
    count = len(adjoint)
    c, s = jacobian[at.COS], jacobian[at.SIN]
    coupled, dt = jacobian[at.COUPLED_STEP], jacobian[at.STEP]
    gr, gi = jacobian[at.LEVER_RE], jacobian[at.LEVER_IM]
    for j in range(count):
        a, b = info[RE, j], info[IM, j]
        info[RE, j], info[IM, j] = c * a + s * b, c * b - s * a
        info[SWEEP, j] += coupled * (info[OMEGA, j] + 0.5 * (gr * b - gi * a))
        info[OMEGA, j] += gr * b - gi * a
        info[DECAY, j] -= gr * a + gi * b
        info[SLOPE, j] += dt * info[LEVEL, j]
    for j in range(count):
        a, b = info[j, RE], info[j, IM]
        info[j, RE], info[j, IM] = c * a + s * b, c * b - s * a
        info[j, SWEEP] += coupled * (info[j, OMEGA] + 0.5 * (gr * b - gi * a))
        info[j, OMEGA] += gr * b - gi * a
        info[j, DECAY] -= gr * a + gi * b
        info[j, SLOPE] += dt * info[j, LEVEL]
    a, b = adjoint[RE], adjoint[IM]
    adjoint[RE], adjoint[IM] = c * a + s * b, c * b - s * a
    adjoint[SWEEP] += coupled * (adjoint[OMEGA] + 0.5 * (gr * b - gi * a))
    adjoint[OMEGA] += gr * b - gi * a
    adjoint[DECAY] -= gr * a + gi * b
    adjoint[SLOPE] += dt * adjoint[LEVEL]
    for i in range(NEIGHBOURS, count, 2):
        c, s = jacobian[at.ROTATIONS + i - NEIGHBOURS], jacobian[at.ROTATIONS + i - NEIGHBOURS + 1]
        a, b = adjoint[i], adjoint[i + 1]
        adjoint[i], adjoint[i + 1] = c * a + s * b, c * b - s * a
        rotate(info, count, i, c, -s)


@kernel
def disturbances(
    x: Floats, adjoint: Floats, info: Floats, row: Floats, jacobian: Floats, evidence: Floats
) -> None:
    """Each process noise's smoothed square, and its expectation. The phasor's is radial only."""
    norm = math.sqrt(x[RE] ** 2 + x[IM] ** 2) + 1e-300
    a, b = x[RE] / norm, x[IM] / norm
    along = a * a * info[RE, RE] + 2 * a * b * info[RE, IM] + b * b * info[IM, IM]
    q = row[at.Q_PHASOR] * jacobian[at.STEP]
    evidence[2], evidence[3] = q * (a * adjoint[RE] + b * adjoint[IM]) ** 2, q * max(along, 0.0)
    for i, state in enumerate((SWEEP, DECAY)):
        q = row[at.Q_SWEEP + i] * jacobian[at.COUPLED_STEP]
        evidence[4 + 2 * i] = q * adjoint[state] ** 2
        evidence[5 + 2 * i] = q * max(info[state, state], 0.0)
