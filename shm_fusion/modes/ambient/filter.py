"""Follows modes whose phase wanders under random forces.

Each phasor rotates as in eq. 9 and is observed as in eq. 10, at a constant gain. The mean rate at
which the corrections turn it, over a block, is one noisy measurement of the frequency.
"""

import math

import numpy as np

from shm_fusion.core.arrays import Floats, Ints, Stamps
from shm_fusion.core.jit import kernel
from shm_fusion.core.structured import Structured
from shm_fusion.modes.ambient import state as at
from shm_fusion.modes.ambient.averaging import (
    centre_and_variance,
    expect_jump,
    predict_grid,
    update_grid,
)
from shm_fusion.modes.ambient.initialize import initialize_ambient
from shm_fusion.modes.ambient.state import NARROW, WIDE, AmbientMemory, ChannelMemory
from shm_fusion.modes.model import ModalModel, ModeEstimates

_TAU = 2 * np.pi
_GAP_RAD = 6 * math.pi
_LINES, _MODES = range(2)
_SAME_JUMP_S = 120.0  # a mode that jumped this recently is not expected to jump again
_SPIKE = 10.0  # times a channel's recent RMS: a sample counts for no more


@kernel
def follow_modes(
    steps: Floats,
    values: Floats,
    shapes: Floats,
    weights: Floats,
    corner: float,
    step: float,
    channels: Structured[ChannelMemory],
    memory: Structured[AmbientMemory],
    grids: Floats,
    posteriors: Floats,
    residual: Floats,
    rows: Floats,
) -> None:
    """Advance through rows in units of the noise, and fill `rows` (modes x samples x fields)."""
    count, width = shapes.shape
    sample, innovation = np.empty(width), np.empty((2, 2, width))
    for t in range(len(steps)):
        for c in range(width):
            sample[c] = _high_passed(channels[c], values[t, c], corner * step)
        for k in range(count):
            _predict(memory[k], steps[t])
        _innovations(sample, shapes, memory, innovation)
        free = _free_of_footfall(innovation, residual, step)
        for k in range(count):
            m, wide, narrow, seen = memory[k], 0.0, 0.0, 0.0
            stage = _MODES if m.decay else _LINES
            for c in range(width):
                if not math.isnan(sample[c]):
                    wide += weights[k, c] * innovation[stage, WIDE, c]
                    narrow += weights[k, c] * innovation[stage, NARROW, c]
                    seen += weights[k, c] * shapes[k, c]
            if seen > 0.1:
                _update(m, wide, narrow, seen, step, free if m.age >= m.first_s else 0.0)
            rows[k, t, at.INFORMATION] = -1.0
            if m.elapsed_s >= m.block_s:
                _end_block(m, grids[k], posteriors[k], rows[k, t])
                _share_jump(k, memory, grids, posteriors)
            _report(m, rows[k, t])


@kernel
def _high_passed(channel: ChannelMemory, value: float, rate: float) -> float:
    if not math.isfinite(value):
        return math.nan
    most = _SPIKE * math.sqrt(channel.mean_square + 1)
    value = min(max(value - channel.level[0], -most), most)
    channel.mean_square += rate * (value**2 - channel.mean_square)
    channel.level[0] += rate * value
    value -= channel.level[1]
    channel.level[1] += rate * value
    return float(value)


@kernel
def _predict(m: AmbientMemory, dt: float) -> None:
    """Eq. 9, with the decay."""
    shrink = math.exp(-m.decay * dt)
    c, s = shrink * math.cos(m.omega * dt), shrink * math.sin(m.omega * dt)
    for i in range(2):
        m.re[i], m.im[i] = c * m.re[i] - s * m.im[i], s * m.re[i] + c * m.im[i]
    m.error_power += min(2 * m.width * dt, 1.0) * (m.recent_power - m.error_power)
    m.elapsed_s += dt
    m.since_sample += dt
    m.age += dt


@kernel
def _innovations(
    sample: Floats, shapes: Floats, memory: Structured[AmbientMemory], innovation: Floats
) -> None:
    """Eq. 10: the sample less the lines, and less the modes too, for both bands.

    A line does not see the modes' predictions, or the wide band of a mode beside it would take it.
    """
    for i in range(2):
        for c in range(len(sample)):
            lines = modes = 0.0
            for k in range(len(memory)):
                if memory[k].decay:
                    modes += shapes[k, c] * memory[k].re[i]
                else:
                    lines += shapes[k, c] * memory[k].re[i]
            innovation[_LINES, i, c] = sample[c] - lines
            innovation[_MODES, i, c] = sample[c] - lines - modes


@kernel
def _update(
    m: AmbientMemory, wide: float, narrow: float, seen: float, step: float, free: float
) -> None:
    """Correct both phasors by their innovations. `seen` is the share of the channels present."""
    least = 0.0 if m.decay else 1 / (m.age + 20 / m.omega)  # a line starts as a plain mean
    gain, power = max(m.gain[NARROW], least) * step, m.re[NARROW] ** 2 + m.im[NARROW] ** 2
    m.seen_s += free * step
    m.power += free * step * power
    m.innovation_power += free * step * narrow**2
    m.radial += free * gain * (2 * narrow * m.re[NARROW] + seen * power)
    m.tangential -= free * gain * 2 * narrow * m.im[NARROW]
    m.re[NARROW] += 2 * gain * narrow
    gain = max(m.gain[WIDE], least) * step
    m.re[WIDE] += 2 * gain * wide
    m.error_power += 2 * gain * (2 * gain * wide**2 - seen * m.error_power)
    m.recent_power += min(m.width * step, 1.0) * (
        m.re[WIDE] ** 2 + m.im[WIDE] ** 2 - m.recent_power
    )
    m.since_sample = 0.0


@kernel
def _free_of_footfall(innovation: Floats, residual: Floats, step: float) -> float:
    """0 while a walker leaves more than the least innovations of late. Else, or without any, 1."""
    if not len(residual):
        return 1.0
    power = 0.0
    for value in innovation[_MODES, WIDE]:
        power += 0.0 if math.isnan(value) else value**2
    residual[0] += min(step / 0.4, 1.0) * (power - residual[0])
    residual[1] = min(residual[1] * (1 + step / 30), max(residual[0], 0.3))
    return float(min(max(3 - residual[0] / residual[1], 0.0), 1.0))


@kernel
def _end_block(m: AmbientMemory, grid: Floats, posterior: Floats, row: Floats) -> None:
    """Turn the block's integrals into a measurement of the frequency, and average it."""
    for _ in range(min(int(m.elapsed_s / m.block_s), 1000)):
        predict_grid(posterior, m.drift, m.jump)
    row[at.MEASURED], row[at.INFORMATION] = m.omega, 0.0
    if m.seen_s > 0.2 * m.block_s and m.power > 0:
        power, bandwidth = m.power / m.seen_s, m.gain[NARROW] + m.decay
        m.blocks += 1
        recent, innovation = min(m.blocks, at.MEMORY_BLOCKS), m.innovation_power / m.seen_s
        m.mean_power += (power - m.mean_power) / recent
        m.mean_radial += (m.radial / m.seen_s - m.mean_radial) / recent
        m.mean_innovation += (innovation - m.mean_innovation) / recent
        clarity = power / max(m.mean_innovation, innovation / 2, 1e-300)
        # The mode's share of the phasor's power: noise alone gives 0.
        presence = m.mean_radial / (bandwidth * m.mean_power)
        strong = max(m.recent_power, m.mean_power / 4) > 2 * m.noise_power
        m.tracked = presence > m.least_presence and m.blocks >= at.FIRST_BLOCKS and strong
        if m.tracked:  # against blocks of noise, a mode that wakes late would seem too clear
            m.measurements = min(m.measurements + 1, 16 * at.MEMORY_BLOCKS)
            m.mean_clarity += (clarity - m.mean_clarity) / m.measurements
            _measure(m, min(presence, 1.0), min(clarity / m.mean_clarity, 6.0), row)
            update_grid(posterior, grid, row[at.MEASURED], row[at.INFORMATION])
    m.omega, m.omega_var = centre_and_variance(posterior, grid)
    margin = math.sqrt(min(m.omega_var, (grid[-1] - grid[0]) ** 2 / 100))
    m.tracked = m.tracked and grid[0] + 2 * margin < m.omega < grid[-1] - 2 * margin
    m.elapsed_s = m.seen_s = m.power = m.innovation_power = m.radial = m.tangential = 0.0


@kernel
def _share_jump(
    k: int, memory: Structured[AmbientMemory], grids: Floats, posteriors: Floats
) -> None:
    """What changes one mode mostly changes all, and a high mode shows it long before a low one."""
    m = memory[k]
    if not (m.tracked and m.decay and m.omega_var < (0.5 * m.width) ** 2):
        return
    shift = m.omega - m.settled
    if m.settled and shift**2 > max(16 * m.omega_var, (0.008 * m.omega) ** 2):
        for j in range(len(memory)):
            other = memory[j]
            if j != k and other.settled and other.age - other.jumped_at > _SAME_JUMP_S:
                size = shift / m.settled * other.settled
                expect_jump(posteriors[j], grids[j], other.settled, size, at.SHARED_JUMP)
        m.settled, m.jumped_at = m.omega, m.age
    else:
        m.settled += shift / (4 * at.MEMORY_BLOCKS) if m.settled else shift


@kernel
def _measure(m: AmbientMemory, presence: float, clarity: float, row: Floats) -> None:
    """The block's frequency and its information, which is less where the scatter is greater."""
    bandwidth = m.gain[NARROW] + m.decay
    slope = presence * bandwidth / (bandwidth + m.decay)  # of the corrections' rate by the error
    error = m.tangential / (m.power * slope) - m.bias
    variance = m.width / (m.efficiency * m.seen_s * presence * clarity)
    change = (m.omega + error - m.last_measured) ** 2 / (variance + m.last_variance)
    m.nis += (min(change / at.SUCCESSIVE, 9 * m.nis) - m.nis) / (3 * at.MEMORY_BLOCKS)
    m.last_measured, m.last_variance = m.omega + error, variance
    row[at.MEASURED] = m.last_measured
    row[at.INFORMATION] = 1 / max(variance * max(m.nis / 1.6, 1.0), error**2 / 16)


@kernel
def _report(m: AmbientMemory, row: Floats) -> None:
    row[at.FREQUENCY], row[at.FREQUENCY_VAR] = m.omega, m.omega_var
    row[at.AMPLITUDE] = m.scale * math.hypot(m.re[WIDE], m.im[WIDE])
    row[at.AMPLITUDE_VAR] = m.scale**2 * m.error_power / 2
    row[at.TRACKED] = m.tracked and m.since_sample * m.omega < _GAP_RAD


class AmbientFilter:
    """Follows the poles of a model through rows of all channels, as `ModeFilter` does its modes."""

    def __init__(self, model: ModalModel, record_s: float = math.inf) -> None:
        self.model, self.start = model, initialize_ambient(model, record_s)
        self.memory, self._posteriors = self.start.memory, self.start.priors.copy()
        self._residual = np.full(2 if model.excitation == "footfall" else 0, 1e3)

    def advance(self, steps_s: Floats, values: Floats) -> Floats:
        """Filter these rows. The result is modes x rows x `state.FIELDS`."""
        model, start = self.model, self.start
        rows = np.empty((len(model.modes), len(steps_s), at.FIELDS))
        white = np.ascontiguousarray((values - model.offset) / model.noise)
        fixed = (start.shapes, start.weights, start.corner, model.step_s)
        grids = (start.grids, self._posteriors)
        follow_modes(
            steps_s, white, *fixed, start.channels, self.memory, *grids, self._residual, rows
        )
        return rows

    def estimates(self, stamp_ns: Stamps, rows: Floats) -> ModeEstimates:
        """The reported modes' part of `rows`."""
        reported = self.model.reported
        fields = np.where(reported >= 0, rows[reported, :, : at.TRACKED + 1].T, 0.0)
        frequency_hz, sigma_hz = self.in_hz(reported, *fields[: at.FREQUENCY_VAR + 1])
        amplitude, sigma = fields[at.AMPLITUDE], np.sqrt(fields[at.AMPLITUDE_VAR])
        return ModeEstimates(
            stamp_ns, frequency_hz, sigma_hz, amplitude, sigma, fields[at.TRACKED] > 0
        )

    def frequency_hz(self, mode: int) -> float:
        """The latest."""
        return float(self.memory["omega"][mode] / _TAU)

    def figures(self, mode: int) -> tuple[float, ...]:
        """As `ModeFilter.figures`. Under random forces, no sample is an impact or an outlier."""
        return self.memory["tracked"][mode], 0.0, 0.0, self.memory["nis"][mode]

    def in_hz(self, modes: Ints | int, omega: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The undamped frequency and its sigma, which includes the bias."""
        decay = self.memory["decay"][modes] * (omega > 0)
        return np.hypot(omega, decay) / _TAU, np.sqrt(
            variance + (self.memory["bias_sigma"][modes] * (omega > 0)) ** 2
        ) / _TAU
