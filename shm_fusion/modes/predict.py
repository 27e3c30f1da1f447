"""The prediction for one mode (eq. 8, 9 and 11 to 13)."""

import math

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.modes import state as at
from shm_fusion.modes.state import DECAY, IM, LEVEL, NEIGHBOURS, OMEGA, RE, SLOPE, SWEEP, ModeMemory


@kernel
def predict(
    x: Floats,
    cov: Floats,
    m: ModeMemory,
    dt: float,
    coupled_dt: float,
    row: Floats,
    jacobian: Floats,
) -> None:
    """One step of `dt`. `coupled_dt` is `dt`, or 0 while the phasor is below the noise."""
    predict_state(x, m.states, dt, coupled_dt, row, jacobian)
    predict_covariance(cov, m.states, jacobian)
    add_process_noise(cov, m, dt, coupled_dt, row)


@kernel
def predict_state(
    x: Floats, count: int, dt: float, coupled_dt: float, row: Floats, jacobian: Floats
) -> None:
    """Eq. 6 and 9: each phasor rotates. `jacobian` gets the entries of eq. 13."""
    omega = x[OMEGA] + 0.5 * coupled_dt * x[SWEEP]
    shrink = math.exp(min(-x[DECAY] * dt, 0.3))  # growth is bounded across a gap
    c, s = shrink * math.cos(omega * dt), shrink * math.sin(omega * dt)
    x[RE], x[IM] = c * x[RE] - s * x[IM], s * x[RE] + c * x[IM]
    x[OMEGA] += coupled_dt * x[SWEEP]
    x[LEVEL] += dt * x[SLOPE]
    jacobian[at.COS], jacobian[at.SIN] = c, s
    jacobian[at.COUPLED_DT], jacobian[at.STEP] = coupled_dt, dt
    jacobian[at.P_RE_DT], jacobian[at.P_IM_DT] = coupled_dt * x[RE], coupled_dt * x[IM]
    for i in range(NEIGHBOURS, count, 2):
        angle = row[at.NEIGHBOUR_OMEGA + (i - NEIGHBOURS) // 2] * dt
        c, s = math.cos(angle), math.sin(angle)
        x[i], x[i + 1] = c * x[i] - s * x[i + 1], s * x[i] + c * x[i + 1]
        jacobian[at.ROTATIONS + i - NEIGHBOURS], jacobian[at.ROTATIONS + i - NEIGHBOURS + 1] = c, s


@kernel
def predict_covariance(cov: Floats, count: int, jacobian: Floats) -> None:
    """P = F P Fᵀ, with the F of eq. 11 to 13: first on the rows, then on the columns."""
    c, s = jacobian[at.COS], jacobian[at.SIN]
    coupled_dt, dt = jacobian[at.COUPLED_DT], jacobian[at.STEP]
    p_re_dt, p_im_dt = jacobian[at.P_RE_DT], jacobian[at.P_IM_DT]
    for j in range(count):
        a, b, d = cov[RE, j], cov[IM, j], cov[DECAY, j]
        w = cov[OMEGA, j] + 0.5 * coupled_dt * cov[SWEEP, j]
        cov[RE, j], cov[IM, j] = (
            c * a - s * b - p_im_dt * w - p_re_dt * d,
            s * a + c * b + p_re_dt * w - p_im_dt * d,
        )
        cov[OMEGA, j] += coupled_dt * cov[SWEEP, j]
        cov[LEVEL, j] += dt * cov[SLOPE, j]
    for j in range(count):
        a, b, d = cov[j, RE], cov[j, IM], cov[j, DECAY]
        w = cov[j, OMEGA] + 0.5 * coupled_dt * cov[j, SWEEP]
        cov[j, RE], cov[j, IM] = (
            c * a - s * b - p_im_dt * w - p_re_dt * d,
            s * a + c * b + p_re_dt * w - p_im_dt * d,
        )
        cov[j, OMEGA] += coupled_dt * cov[j, SWEEP]
        cov[j, LEVEL] += dt * cov[j, SLOPE]
    for i in range(NEIGHBOURS, count, 2):
        first = at.ROTATIONS + i - NEIGHBOURS
        rotate(cov, count, i, jacobian[first], jacobian[first + 1])


@kernel
def add_process_noise(
    cov: Floats, m: ModeMemory, dt: float, coupled_dt: float, row: Floats
) -> None:
    """P += Q: the covariance of W in eq. 8."""
    cov[RE, RE] += row[at.Q_PHASOR] * dt
    cov[IM, IM] += row[at.Q_PHASOR] * dt
    cov[OMEGA, OMEGA] += m.q_omega * coupled_dt
    if m.states <= SWEEP:
        return
    cov[SWEEP, SWEEP] += row[at.Q_SWEEP] * coupled_dt
    cov[DECAY, DECAY] += row[at.Q_DECAY] * coupled_dt
    cov[SLOPE, SLOPE] += row[at.Q_SLOPE] * dt
    for i in range(NEIGHBOURS, m.states):
        cov[i, i] += row[at.Q_NEIGHBOUR + (i - NEIGHBOURS) // 2] * dt


@kernel
def rotate(cov: Floats, count: int, first: int, c: float, s: float) -> None:
    """Rotate the pair of states from `first` on, in a covariance of `count` states."""
    for j in range(count):
        a, b = cov[first, j], cov[first + 1, j]
        cov[first, j], cov[first + 1, j] = c * a - s * b, s * a + c * b
    for j in range(count):
        a, b = cov[j, first], cov[j, first + 1]
        cov[j, first], cov[j, first + 1] = c * a - s * b, s * a + c * b
