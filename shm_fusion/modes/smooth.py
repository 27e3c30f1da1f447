"""The backward pass in the modified Bryson-Frazier form, which inverts nothing. The paper has none.

`adjoint` (λ) and `info` (Λ) are the gradient and the information of later samples' log-likelihood.
"""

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
    """S1: x += P λ, and `cov` = P - P Λ P. `rows` are the rows of the filter's P for `x`."""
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
def update_adjoint(
    adjoint: Floats, info: Floats, gain: Floats, innovation: float, variance: float, work: Floats
) -> None:
    """S2: λ = Cᵀλ + Hᵀv/S and Λ = CᵀΛC + HᵀH/S, with C = I - KH."""
    count = len(adjoint)
    residual, weight = innovation / variance, 1 / variance
    for i in range(count):
        total = 0.0
        for j in range(i + 1, count):
            info[j, i] = info[i, j]  # rounding's asymmetry would grow without bound
        for j in range(count):
            total += info[i, j] * gain[j]
        work[i] = total
        residual -= gain[i] * adjoint[i]
        weight += gain[i] * total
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
    """S3: λ = Fᵀλ and Λ = FᵀΛF, with the F of eq. 13."""
    count = len(adjoint)
    c, s = jacobian[at.COS], jacobian[at.SIN]
    coupled_dt, dt = jacobian[at.COUPLED_DT], jacobian[at.STEP]
    p_re_dt, p_im_dt = jacobian[at.P_RE_DT], jacobian[at.P_IM_DT]
    for j in range(count):
        a, b = info[RE, j], info[IM, j]
        info[RE, j], info[IM, j] = c * a + s * b, c * b - s * a
        info[SWEEP, j] += coupled_dt * (info[OMEGA, j] + 0.5 * (p_re_dt * b - p_im_dt * a))
        info[OMEGA, j] += p_re_dt * b - p_im_dt * a
        info[DECAY, j] -= p_re_dt * a + p_im_dt * b
        info[SLOPE, j] += dt * info[LEVEL, j]
    for j in range(count):
        a, b = info[j, RE], info[j, IM]
        info[j, RE], info[j, IM] = c * a + s * b, c * b - s * a
        info[j, SWEEP] += coupled_dt * (info[j, OMEGA] + 0.5 * (p_re_dt * b - p_im_dt * a))
        info[j, OMEGA] += p_re_dt * b - p_im_dt * a
        info[j, DECAY] -= p_re_dt * a + p_im_dt * b
        info[j, SLOPE] += dt * info[j, LEVEL]
    a, b = adjoint[RE], adjoint[IM]
    adjoint[RE], adjoint[IM] = c * a + s * b, c * b - s * a
    adjoint[SWEEP] += coupled_dt * (adjoint[OMEGA] + 0.5 * (p_re_dt * b - p_im_dt * a))
    adjoint[OMEGA] += p_re_dt * b - p_im_dt * a
    adjoint[DECAY] -= p_re_dt * a + p_im_dt * b
    adjoint[SLOPE] += dt * adjoint[LEVEL]
    for i in range(NEIGHBOURS, count, 2):
        c, s = jacobian[at.ROTATIONS + i - NEIGHBOURS], jacobian[at.ROTATIONS + i - NEIGHBOURS + 1]
        a, b = adjoint[i], adjoint[i + 1]
        adjoint[i], adjoint[i + 1] = c * a + s * b, c * b - s * a
        rotate(info, count, i, c, -s)
