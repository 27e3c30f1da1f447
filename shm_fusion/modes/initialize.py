"""Each mode's first state, covariance and memory, from the model."""

from typing import cast

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.structured import structured
from shm_fusion.modes import state as at
from shm_fusion.modes.model import ModalModel, Mode
from shm_fusion.modes.search import slots_for
from shm_fusion.modes.state import NEIGHBOURS, OMEGA, Memories, ModeMemory

_TAU = 2 * np.pi
_FAINT = 0.03  # of a mode's size: a neighbour below this does not limit its bandwidth
_CLOSE = 1.7  # a neighbour within this ratio of frequencies gets states in a mode's own filter


def initialize(
    model: ModalModel, coupling: Floats, preset: at.ModalPreset
) -> tuple[Floats, Floats, Memories]:
    """States, covariances and memories. `coupling[i, j]` is mode j's share in coordinate i."""
    count = len(model.modes)
    states = np.zeros((count, at.MOST_STATES))
    covs = np.zeros((count, at.MOST_STATES, at.MOST_STATES))
    memory = structured(ModeMemory, count)
    records = np.asarray(memory).view(
        np.recarray
    )  # whose rows have attributes outside a kernel too
    for i, mode in enumerate(model.modes):
        m, size = cast(ModeMemory, records[i]), model.size[i]
        omega, spread = _TAU * mode.frequency_hz, _TAU * mode.spread_hz
        leak = coupling[i] * model.size / size
        room = _bound_by_neighbours(model, i, coupling, leak, m)
        m.step, m.max_bandwidth = model.step_s, min(omega / 4, room / 3)
        m.spread = max(spread, min(0.05 * omega, room / 4))
        m.slot, m.slots = slots_for(omega, room, model.step_s)
        m.peak, m.share, m.impact_size = size * leak.sum(), 1 / leak.sum(), 0.01 * size
        m.last_omega, m.settled, m.amplitude_rises, m.nis = omega, omega, mode.amplitude_rises, 1.0
        m.least_noise, m.noise_floor = 1e-12 * size**2, np.inf
        m.bandwidth = m.max_bandwidth * np.array(at.START_BANDS)
        m.adaptive, m.noise = preset.adaptive, 1 / np.sum((mode.shape / model.noise) ** 2)
        m.q_phasor = (preset.amplitude_walk * size) ** 2 * mode.frequency_hz
        m.q_omega = (preset.frequency_walk * omega) ** 2 * mode.frequency_hz
        sigmas = [size, size, spread]
        if preset.adaptive:
            m.noise += mode.opening**2 / 5  # the other modes are not yet subtracted
            m.recent_noise = m.broadband = m.recent_broadband = m.noise
            sweep = 0.7 * spread**2 / max(mode.amplitude_rises - 2, 1)
            sigmas += [sweep, min(0.03 * omega, m.spread), m.peak, 0.1 * omega * size]
            sigmas += [size * (leak[j] + 1) for j in np.repeat([m.neighbour1, m.neighbour2], 2)]
        else:
            m.states, m.neighbour1, m.neighbour2 = len(sigmas), i, i
        states[i, OMEGA] = omega
        covs[i, : len(sigmas), : len(sigmas)] = np.diag(np.square(sigmas))
    return states, covs, memory


def _bound_by_neighbours(
    model: ModalModel, i: int, coupling: Floats, leak: Floats, m: ModeMemory
) -> float:
    """Keep a mode off those that the shapes do not tell from it. Returns its room in rad/s."""
    modes, nyquist_hz = model.modes, 0.5 / model.step_s
    mutual = coupling[i] * coupling[:, i]
    alike = [j for j in range(len(modes)) if j != i and (mutual[j] > 0.1 or leak[j] > 0.5)]
    bounds_hz = frequency_bounds(modes[i], [modes[j] for j in alike], nyquist_hz)
    m.lowest, m.highest, _ = _TAU * bounds_hz
    strong = [j for j in alike if leak[j] > _FAINT]
    apart = sorted((abs(np.log(modes[j].frequency_hz / modes[i].frequency_hz)), j) for j in strong)
    close = [j for distance, j in apart[:2] if distance < np.log(_CLOSE)]
    m.neighbour1, m.neighbour2 = [*close, i, i][:2]
    m.states = NEIGHBOURS + 2 * len(close)
    return float(_TAU * frequency_bounds(modes[i], [modes[j] for j in strong], nyquist_hz)[2])


def frequency_bounds(mode: Mode, others: list[Mode], nyquist_hz: float) -> Floats:
    """In Hz: a mode's lowest and highest frequency, and its distance to a neighbour or alias."""
    low, high = mode.band_hz
    lowest, highest = low / 2, min(2 * high, nyquist_hz)
    room = max(2 * (nyquist_hz - high), 0.02 * high)  # its own alias
    for other in others:
        if other.frequency_hz > mode.frequency_hz:
            gap = max(other.band_hz[0] - high, (other.frequency_hz - mode.frequency_hz) / 4)
            highest = min(highest, high + 0.42 * gap)
        else:
            gap = max(low - other.band_hz[1], (mode.frequency_hz - other.frequency_hz) / 4)
            lowest = max(lowest, low - 0.42 * gap)
        room = min(room, max(gap, 1e-3 * high))
    return np.array([lowest, highest, room])
