"""The prediction for one mode (eq. 8, 9 and 11 to 13)."""

import math

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.modes import state as at
from shm_fusion.modes.state import DECAY, IM, LEVEL, NEIGHBOURS, OMEGA, RE, SLOPE, SWEEP, ModeMemory


@kernel
def predict(
    x: Floats, cov: Floats, m: ModeMemory, dt: float, coupled: float, row: Floats, jacobian: Floats
) -> None:
    """One step of `dt`. Frequency and decay are corrected by the phasor only over `coupled`."""
    predict_state(x, m.states, dt, coupled, row, jacobian)
    predict_covariance(cov, m.states, jacobian)
    add_process_noise(cov, m, dt, coupled, row)


@kernel
def predict_state(
    x: Floats, count: int, dt: float, coupled: float, row: Floats, jacobian: Floats
) -> None:
    """Eq. 6 and 9: each phasor rotates. `jacobian` gets the entries of eq. 13."""
    omega = x[OMEGA] + 0.5 * coupled * x[SWEEP]
    shrink = math.exp(min(-x[DECAY] * dt, 0.3))  # growth is bounded across a gap
    c, s = shrink * math.cos(omega * dt), shrink * math.sin(omega * dt)
    x[RE], x[IM] = c * x[RE] - s * x[IM], s * x[RE] + c * x[IM]
    x[OMEGA] += coupled * x[SWEEP]
    x[LEVEL] += dt * x[SLOPE]
    jacobian[at.COS], jacobian[at.SIN] = c, s
    jacobian[at.COUPLED_STEP], jacobian[at.STEP] = coupled, dt
    jacobian[at.LEVER_RE], jacobian[at.LEVER_IM] = coupled * x[RE], coupled * x[IM]
    for i in range(NEIGHBOURS, count, 2):
        angle = row[at.NEIGHBOUR_OMEGA + (i - NEIGHBOURS) // 2] * dt
        c, s = math.cos(angle), math.sin(angle)
        x[i], x[i + 1] = c * x[i] - s * x[i + 1], s * x[i] + c * x[i + 1]
        jacobian[at.ROTATIONS + i - NEIGHBOURS], jacobian[at.ROTATIONS + i - NEIGHBOURS + 1] = c, s


@kernel
def predict_covariance(cov: Floats, count: int, jacobian: Floats) -> None:
    """P = F P Fᵀ, with the F of eq. 11 to 13: first on the rows, then on the columns."""
    c, s = jacobian[at.COS], jacobian[at.SIN]
    coupled, dt = jacobian[at.COUPLED_STEP], jacobian[at.STEP]
    gr, gi = jacobian[at.LEVER_RE], jacobian[at.LEVER_IM]
    for j in range(count):
        a, b, d = cov[RE, j], cov[IM, j], cov[DECAY, j]
        w = cov[OMEGA, j] + 0.5 * coupled * cov[SWEEP, j]
        cov[RE, j], cov[IM, j] = c * a - s * b - gi * w - gr * d, s * a + c * b + gr * w - gi * d
        cov[OMEGA, j] += coupled * cov[SWEEP, j]
        cov[LEVEL, j] += dt * cov[SLOPE, j]
    for j in range(count):
        a, b, d = cov[j, RE], cov[j, IM], cov[j, DECAY]
        w = cov[j, OMEGA] + 0.5 * coupled * cov[j, SWEEP]
        cov[j, RE], cov[j, IM] = c * a - s * b - gi * w - gr * d, s * a + c * b + gr * w - gi * d
        cov[j, OMEGA] += coupled * cov[j, SWEEP]
        cov[j, LEVEL] += dt * cov[j, SLOPE]
    for i in range(NEIGHBOURS, count, 2):
        first = at.ROTATIONS + i - NEIGHBOURS
        rotate(cov, count, i, jacobian[first], jacobian[first + 1])


@kernel
def add_process_noise(cov: Floats, m: ModeMemory, dt: float, coupled: float, row: Floats) -> None:
    """P += Q: the covariance of W in eq. 8."""
    cov[RE, RE] += row[at.Q_PHASOR] * dt
    cov[IM, IM] += row[at.Q_PHASOR] * dt
    cov[OMEGA, OMEGA] += m.q_omega * coupled
    if m.states <= SWEEP:
        return
    cov[SWEEP, SWEEP] += row[at.Q_SWEEP] * coupled
    cov[DECAY, DECAY] += row[at.Q_DECAY] * coupled
    density = row[at.NOISE] * m.step
    corner = min(m.held / 3, 0.25 / m.step)  # the level takes up all that is slower
    cov[SLOPE, SLOPE] += corner**4 * density * dt
    for i in range(NEIGHBOURS, m.states, 2):
        omega = row[at.NEIGHBOUR_OMEGA + (i - NEIGHBOURS) // 2]
        bandwidth = min(0.4 * abs(omega - m.held), 0.25 * omega)
        cov[i, i] += 2 * bandwidth**2 * density * dt
        cov[i + 1, i + 1] += 2 * bandwidth**2 * density * dt


@kernel
def rotate(cov: Floats, count: int, first: int, c: float, s: float) -> None:
    """Rotate the pair of states from `first` on, in a covariance of `count` states."""
    for j in range(count):
        a, b = cov[first, j], cov[first + 1, j]
        cov[first, j], cov[first + 1, j] = c * a - s * b, s * a + c * b
    for j in range(count):
        a, b = cov[j, first], cov[j, first + 1]
        cov[j, first], cov[j, first + 1] = c * a - s * b, s * a + c * b
