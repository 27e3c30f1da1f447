"""R and Q from the data: from the innovations while filtering, by likelihood when smoothing."""

import math

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.modes import state as at
from shm_fusion.modes.state import DECAY, IM, OMEGA, RE, SWEEP, ModeMemory

_Q_REACH = 16.0  # degrees of freedom behind each local process noise
_CHANCE_RISES = 3  # of the amplitude, that beats or a poor start may cause
_LEAST_SCALE = 0.04  # keeps a mode under random excitation able to follow a slow change


@kernel
def bandwidth_scale(m: ModeMemory) -> float:
    """1 for free or forced motion. Random excitation moves the phase, so the loops narrow."""
    return max(1 / max(m.amplitude_rises - (_CHANCE_RISES - 1), 1.0), _LEAST_SCALE)


@kernel
def set_noise(x: Floats, cov: Floats, m: ModeMemory, dt: float, row: Floats) -> None:
    """Give the row its R, and the Q that yields the present tracking bandwidths."""
    squared = x[RE] ** 2 + x[IM] ** 2
    row[at.AMPLITUDE], row[at.NOISE] = math.sqrt(squared), m.noise
    bound_noise(m, row)
    m.noise = row[at.NOISE]
    # The phase is erratic during a brief fade, so Q falls with the amplitude to hold the frequency.
    m.mean_square += min(dt * m.max_bandwidth / 50, 1.0) * (squared - m.mean_square)
    phase = phase_density(m, row) * squared / max(squared, m.mean_square, 1e-300)
    row[at.Q_PHASOR] = m.bandwidth[0] ** 2 * 2 * m.noise * m.step
    row[at.Q_SWEEP], row[at.Q_DECAY] = m.bandwidth[1] ** 6 * phase, m.bandwidth[2] ** 4 * phase
    bound_process_noise(m, row, 0.0 if m.visible else cov[OMEGA, OMEGA])


@kernel
def phase_density(m: ModeMemory, row: Floats) -> float:
    """Noise density of the measured phase."""
    density = 2 * row[at.NOISE] * m.step
    return float(density / max(row[at.AMPLITUDE] ** 2, 0.1 * density * m.max_bandwidth))


@kernel
def bound_noise(m: ModeMemory, row: Floats) -> None:
    """Keep the row's noise above rounding, and note how far it has risen of late."""
    noise = max(row[at.NOISE], m.least_noise, at.LEAST_RELATIVE_NOISE * row[at.AMPLITUDE] ** 2)
    m.noise_floor = min(m.noise_floor * (1 + m.max_bandwidth * m.step / 10), noise)
    row[at.NOISE], m.noise_share = noise, min(max(2 * m.noise_floor / noise, 0.1), 1.0)


@kernel
def bound_process_noise(m: ModeMemory, row: Floats, lost_var: float) -> None:
    """Keep the row's Q to tracking bandwidths that are stable and that hold lock."""
    density, widest = 2 * row[at.NOISE] * m.step, m.max_bandwidth
    narrowest = at.NARROWEST * widest
    # A lost mode's bandwidth covers the uncertainty of its frequency.
    least = max(narrowest, 0.3 * widest * (1 - row[at.BANDWIDTH_SCALE])) ** 2
    least = min(max(least, 0.25 * lost_var), widest**2)
    row[at.Q_PHASOR] = min(max(row[at.Q_PHASOR], least * density), widest**2 * density)
    phase = phase_density(m, row)
    locked = max(0.02 / (phase * m.noise_share), narrowest)
    low, high = 0.5 * narrowest, min(at.WIDEST_BANDS[1] * widest * row[at.BANDWIDTH_SCALE], locked)
    row[at.Q_SWEEP] = min(max(row[at.Q_SWEEP], low**6 * phase), high**6 * phase)
    high = min(at.WIDEST_BANDS[2] * widest * row[at.BANDWIDTH_SCALE], locked)
    row[at.Q_DECAY] = min(max(row[at.Q_DECAY], low**4 * phase), high**4 * phase)
    density = row[at.NOISE] * m.step
    corner = min(m.last_omega / 3, 0.25 / m.step)  # the level takes up all that is slower
    row[at.Q_SLOPE] = corner**4 * density
    for i in range(2):
        omega = row[at.NEIGHBOUR_OMEGA + i]
        bandwidth = min(0.4 * abs(omega - m.last_omega), 0.25 * omega)
        row[at.Q_NEIGHBOUR + i] = 2 * bandwidth**2 * density


@kernel
def band_power(m: ModeMemory, jacobian: Floats, innovation: float) -> float:
    """Power of the innovations around the mode's frequency; for white ones, their variance."""
    rate = min(0.4 * m.last_omega * m.step, 0.5)
    keep = (1 - rate) / max(math.sqrt(jacobian[at.COS] ** 2 + jacobian[at.SIN] ** 2), 1e-9)
    c, s, a, b = keep * jacobian[at.COS], keep * jacobian[at.SIN], m.band_re, m.band_im
    m.band_re, m.band_im = c * a - s * b + innovation, s * a + c * b
    return float((m.band_re**2 + m.band_im**2) * rate * (2 - rate))


@kernel
def learn_noise(m: ModeMemory, power: float, squared: float) -> None:
    """Long means of the innovations' power, bounded by short ones so that they follow bursts."""
    quick = min(m.last_omega * m.step / 8, 1 / 12)
    m.recent_noise += quick * (power - m.recent_noise)
    m.recent_broadband += quick * (squared - m.recent_broadband)
    noise = m.noise + quick / 8 * (power - m.noise)
    scatter = m.broadband + quick / 8 * (squared - m.broadband)
    m.noise = min(max(noise, m.recent_noise / 2.5), 4 * m.recent_noise)
    m.broadband = min(max(scatter, m.recent_broadband / 2), 4 * m.recent_broadband)


@kernel
def learn_bandwidths(
    x: Floats, cov: Floats, m: ModeMemory, gain: Floats, innovation: float, variance: float
) -> None:
    """Widen a bandwidth while its corrections share one sign; narrow it while they cancel.

    The phasor's uses only the amplitude's corrections, so that it cannot hide a wrong frequency.
    """
    outward = (gain[RE] * x[RE] + gain[IM] * x[IM]) / math.sqrt(x[RE] ** 2 + x[IM] ** 2 + 1e-300)
    learnt = (gain[RE] ** 2 + gain[IM] ** 2) * variance
    phasor_rate = learnt / (learnt + abs(cov[RE, RE] + cov[IM, IM]) + 1e-300)
    for i, (own, order) in enumerate(((outward, 2), (gain[SWEEP], 6), (gain[DECAY], 4))):
        rate = max(0.5 * m.bandwidth[i] * m.step, 0.1 * phasor_rate) if i else 0.5 * phasor_rate
        m.correction[i] = (1 - rate) * m.correction[i] + own * innovation
        m.correction_var[i] = (1 - rate) ** 2 * m.correction_var[i] + own**2 * variance
        if m.correction_var[i] > 0:
            excess = min(m.correction[i] ** 2 / m.correction_var[i] - 1.1, 30.0)
            share = m.bandwidth[i] / m.max_bandwidth * (1 + min(rate * excess, 1.0) / order)
            m.bandwidth[i] = min(max(share, at.NARROWEST), at.WIDEST_BANDS[i]) * m.max_bandwidth


@kernel
def disturbances(
    x: Floats, adjoint: Floats, info: Floats, row: Floats, jacobian: Floats, evidence: Floats
) -> None:
    """Each process noise's smoothed square, and its expectation. The phasor's is radial only."""
    norm = math.sqrt(x[RE] ** 2 + x[IM] ** 2) + 1e-300
    a, b = x[RE] / norm, x[IM] / norm
    along = a * a * info[RE, RE] + 2 * a * b * info[RE, IM] + b * b * info[IM, IM]
    q = row[at.Q_PHASOR] * jacobian[at.STEP]
    evidence[at.FOUND_Q] = q * (a * adjoint[RE] + b * adjoint[IM]) ** 2
    evidence[at.FOUND_Q + 1] = q * max(along, 0.0)
    for i, state in enumerate((SWEEP, DECAY)):
        q = row[at.Q_SWEEP + i] * jacobian[at.COUPLED_DT]
        evidence[at.FOUND_Q + 2 * i + 2] = q * adjoint[state] ** 2
        evidence[at.FOUND_Q + 2 * i + 3] = q * max(info[state, state], 0.0)


def relearn(evidence: Floats, cycle_rows: float, track: Floats) -> None:
    """Move the track's R and Q toward their local maximum-likelihood values."""
    power, weight = evidence[:, at.FOUND_NOISE], evidence[:, at.FOUND_NOISE + 1]
    reach = max(cycle_rows, 12.0)
    # An impact's noise says nothing of the quiet before it.
    joined = (track[:, at.IMPACT] == 0).astype(np.float64)
    recent = _local_mean(power, weight, reach, joined, track[:, at.NOISE]) + 1e-300
    logs = np.log(recent)
    steady = 1.1 * np.exp(_local_mean(logs * weight, weight, 8 * reach, joined, logs))
    track[:, at.NOISE] = np.clip(steady, recent / 2, 2.5 * recent)
    for group in range(3):
        # MacKay's update: scale by the disturbance found over the disturbance expected. Windows
        # count degrees of freedom, so they are short where much happens and long elsewhere.
        found, expected = evidence[:, at.FOUND_Q + 2 * group :][:, :2].T
        logs = np.log(track[:, at.Q_PHASOR + group])
        level = _local_mean(logs * expected, expected, _Q_REACH / 8, joined, logs)
        ratio = _local_mean(found, expected, _Q_REACH, joined, np.ones(len(found)))
        # This update converges slowly downward, so a ratio below 1 is cubed.
        track[:, at.Q_PHASOR + group] = np.exp(level) * np.where(ratio < 1, ratio**3, ratio).clip(
            0.02
        )


@kernel
def _decayed_sums(weighted: Floats, weight: Floats, reach: float, joined: Floats) -> Floats:
    count = len(weight)
    sums = np.empty((2, count))
    value = total = 0.0
    for t in range(count):
        keep = joined[t] / (1 + weight[t] / reach)
        value, total = keep * value + weighted[t], keep * total + weight[t]
        sums[0, t], sums[1, t] = value, total
    value = total = 0.0
    for t in range(count - 1, -1, -1):
        sums[0, t] += value
        sums[1, t] += total
        keep = joined[t] / (1 + weight[t] / reach)
        value, total = keep * (value + weighted[t]), keep * (total + weight[t])
    return sums


def _local_mean(
    weighted: Floats, weight: Floats, reach: float, joined: Floats, otherwise: Floats
) -> Floats:
    """A two-sided mean over about `reach` of weight, cut wherever `joined` is 0."""
    value, total = _decayed_sums(weighted.copy(), weight.copy(), reach, joined)
    prior = 0.02 * reach  # decides where there is next to no evidence
    return np.asarray((value + prior * otherwise) / (total + prior))
