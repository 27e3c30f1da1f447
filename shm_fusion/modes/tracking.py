"""Whether a mode is tracked, and what keeps an extended Kalman filter from losing it."""

import math

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.modes import state as at
from shm_fusion.modes.predict import predict
from shm_fusion.modes.state import DECAY, IM, LEVEL, NEIGHBOURS, OMEGA, RE, SLOPE, SWEEP, ModeMemory


@kernel
def above_noise(x: Floats, cov: Floats, ratio: float) -> bool:
    """Whether the squared amplitude exceeds this many times its variance."""
    return bool(x[RE] ** 2 + x[IM] ** 2 > ratio * 0.5 * (cov[RE, RE] + cov[IM, IM]))


@kernel
def frequency_observable(x: Floats, cov: Floats, m: ModeMemory) -> bool:
    """Whether the phasor can correct the frequency. The filter's own lag is not noise here."""
    return above_noise(x, cov, at.LOST_VAR * m.noise_share) and bool(
        m.since_impact * m.last_omega > 2
    )


@kernel
def predict_within_bounds(
    x: Floats, cov: Floats, m: ModeMemory, dt: float, row: Floats, jacobian: Floats
) -> None:
    """`predict`, with the frequency and the decay rate kept to what the mode can have."""
    coupled_dt = dt if frequency_observable(x, cov, m) else 0.0
    omega = min(max(x[OMEGA] + coupled_dt * x[SWEEP], m.lowest), m.highest)
    x[DECAY] = min(max(x[DECAY], -0.02 * omega if coupled_dt else 0.0), 0.3 * omega)
    if not coupled_dt:  # a decay rate estimated from noise would drive the gain to zero
        x[DECAY] *= max(1 - dt * m.max_bandwidth / 10, 0.0)
    predict(x, cov, m, dt, coupled_dt, row, jacobian)
    if not m.lowest <= x[OMEGA] <= m.highest:
        x[OMEGA], x[SWEEP] = omega, 0.0


@kernel
def retune(x: Floats, cov: Floats, row: Floats, omega: float, variance: float) -> None:
    """Move to this frequency, with at least this variance."""
    x[OMEGA], x[SWEEP] = omega, 0.0
    cov[OMEGA, OMEGA] = max(cov[OMEGA, OMEGA], variance)
    cov[SWEEP, SWEEP] = max(cov[SWEEP, SWEEP], (variance * row[at.BANDWIDTH_SCALE]) ** 2 / 2)


@kernel
def reopen(x: Floats, cov: Floats, m: ModeMemory, row: Floats, impact: float) -> None:
    """Widen the covariance after an impact or a gap."""
    omega = m.last_omega
    retune(x, cov, row, omega, (m.spread * row[at.BANDWIDTH_SCALE]) ** 2)
    x[DECAY] = 0.0
    cov[DECAY, DECAY] = max(cov[DECAY, DECAY], min(0.03 * omega, m.spread) ** 2)
    cov[LEVEL, LEVEL] += 4 * impact**2
    cov[SLOPE, SLOPE] += (0.3 * omega * impact) ** 2
    for i in (RE, IM):
        cov[i, i] += 4 * impact**2 + (m.share * m.peak) ** 2
    for i in range(NEIGHBOURS, m.states):
        cov[i, i] += 4 * impact**2 + (m.share * m.peak) ** 2


@kernel
def possible(x: Floats, m: ModeMemory) -> bool:
    """Whether the phasor is finite, and within ten times the coordinate's peak."""
    return bool(x[RE] ** 2 + x[IM] ** 2 < 100 * m.peak**2)


@kernel
def recover(x: Floats, cov: Floats, m: ModeMemory, row: Floats) -> bool:
    """Start afresh if the filter has diverged, as an extended one can. True if it had."""
    valid = possible(x, m) and abs(x[LEVEL]) < 100 * m.peak
    for i in range(m.states):
        valid = valid and cov[i, i] > 0
    if valid:
        return False
    for i in range(m.states):
        x[i] = 0.0
        for j in range(m.states):
            cov[i, j] = 0.0
    reopen(x, cov, m, row, m.peak)
    m.since_impact = m.visible = m.band_re = m.band_im = 0.0
    return True


@kernel
def describe(x: Floats, cov: Floats, m: ModeMemory, row: Floats) -> None:
    """Write the estimate into the row, and judge whether the mode is above the noise."""
    squared = x[RE] ** 2 + x[IM] ** 2
    strong = above_noise(x, cov, at.LOST_VAR if m.visible else at.FOUND_VAR)
    margin = 0.2 * m.max_bandwidth
    inside = m.lowest + margin < x[OMEGA] < m.highest - margin
    sure = cov[OMEGA, OMEGA] < (0.7 * m.spread) ** 2
    row[at.TRACKED] = m.visible = 1.0 if strong and inside and sure else 0.0
    row[at.SIGNAL], row[at.QUADRATURE], row[at.AMPLITUDE] = x[RE], x[IM], math.sqrt(squared)
    # Random excitation moves the phase more than a filter of bounded bandwidth allows for.
    row[at.FREQUENCY_VAR] = abs(cov[OMEGA, OMEGA]) * (4 - 3 * row[at.BANDWIDTH_SCALE])
    row[at.FREQUENCY] = x[OMEGA]
    along = x[RE] ** 2 * cov[RE, RE] + 2 * x[RE] * x[IM] * cov[RE, IM] + x[IM] ** 2 * cov[IM, IM]
    row[at.AMPLITUDE_VAR] = abs(along / squared if squared > 0 else cov[RE, RE])


@kernel
def report(x: Floats, cov: Floats, m: ModeMemory, dt: float, row: Floats) -> None:
    """Fill the row. A mode that is not tracked holds its last frequency."""
    describe(x, cov, m, row)
    if m.since_sample * m.last_omega > at.GAP_RAD or m.recent_nis > at.MISFIT_NIS:
        m.visible = 0.0
    m.visible_s = min(m.visible_s + dt, m.since_impact) if m.visible else 0.0
    m.lost_s = 0.0 if m.visible else m.lost_s + dt
    tracked = m.visible_s * m.last_omega > at.CONFIRM_RAD
    if tracked:
        m.last_omega = x[OMEGA]
        if m.visible_s * m.max_bandwidth > at.SETTLING:
            m.settled += min(dt * m.max_bandwidth / at.SETTLING, 1.0) * (x[OMEGA] - m.settled)
    elif not m.visible:
        m.last_omega = m.settled
        if m.adaptive and not m.lowest < x[OMEGA] < m.highest:  # it ran toward a neighbour
            reopen(x, cov, m, row, 0.0)
    row[at.TRACKED], row[at.FREQUENCY] = 1.0 if tracked else 0.0, m.last_omega
    # A ring-down only shrinks. A mode that keeps swelling is driven at random.
    amplitude, margin = row[at.AMPLITUDE], 2 * math.sqrt(row[at.AMPLITUDE_VAR])
    m.amplitude_rises *= 1 - m.last_omega * m.step / 2e4
    if m.since_impact * m.max_bandwidth < 12 or m.trough == 0:
        m.trough = amplitude
    elif tracked and amplitude > 1.7 * m.trough + margin:
        m.amplitude_rises, m.trough = m.amplitude_rises + 1, amplitude
    m.trough = min(m.trough, amplitude)


@kernel
def share_phasor(x: Floats, m: ModeMemory, jacobian: Floats) -> None:
    """Set the phasor that the other modes subtract.

    An untracked mode's errors would spread to the others, and a sudden change would pass for an
    impact. So while the mode is untracked, its last tracked phasor rotates on and fades.
    """
    most = min(1.4, 3 * m.share) * m.peak
    pace = min(m.last_omega * m.step / 6, 0.2)
    if m.visible and x[RE] ** 2 + x[IM] ** 2 < most**2:
        m.shared_weight = min(m.shared_weight + 0.5 * pace, 1.0)
    else:
        m.shared_weight = 0.0
    if m.shared_weight < 1:
        fade, angle = 1 - 0.1 * pace, m.last_omega * jacobian[at.STEP]
        c, s, a, b = fade * math.cos(angle), fade * math.sin(angle), m.shared_re, m.shared_im
        m.shared_re, m.shared_im = c * a - s * b, s * a + c * b
    share = m.shared_weight
    weight = 1.0 if share == 1 else min(4 * pace * share / (1.01 - share), 1.0)
    m.shared_re += weight * (x[RE] - m.shared_re)
    m.shared_im += weight * (x[IM] - m.shared_im)
