"""The forward filter of all modes.

Each mode has its own covariance, and sees its coordinate less the other modes' predictions.
"""

import math

import numpy as np

from shm_fusion.core.arrays import Floats, Stamps
from shm_fusion.core.jit import kernel
from shm_fusion.modes import search
from shm_fusion.modes import state as at
from shm_fusion.modes.adapt import set_noise
from shm_fusion.modes.impacts import robust_update
from shm_fusion.modes.initialize import initialize
from shm_fusion.modes.model import ModalModel, ModeEstimates
from shm_fusion.modes.predict import predict
from shm_fusion.modes.projection import ModalCoordinates, ModalProjection
from shm_fusion.modes.state import IM, RE, Memories, ModeMemory
from shm_fusion.modes.tracking import predict_within_bounds, recover, report, share_phasor
from shm_fusion.modes.update import observed, predicted_variance, update

_TAU = 2 * np.pi


@kernel
def filter_modes(
    steps: Floats,
    seen: ModalCoordinates,
    states: Floats,
    covs: Floats,
    memory: Memories,
    rows: Floats,
) -> None:
    """Advance every mode through the samples, and fill `rows` (modes x samples x fields)."""
    coordinates, pattern, coupling, inflation = seen
    count = len(states)
    gain, jacobians = np.zeros(at.MOST_STATES), np.empty((count, at.JACOBIAN_SIZE))
    for t in range(len(steps)):
        dt, p = steps[t], pattern[t]
        for k in range(count):
            m, row = memory[k], rows[k, t]
            for i in range(2):
                row[at.NEIGHBOUR_OMEGA + i] = memory[m.neighbours[i]].held
            _predict_mode(states[k], covs[k], m, dt, row, jacobians[k])
        for k in range(count):
            x, cov, m, row = states[k], covs[k], memory[k], rows[k, t]
            own = 0.0
            if not math.isnan(coordinates[t, k]):
                innovation, others_var = coordinates[t, k] - observed(x, m.states), 0.0
                for j in range(count):  # the other modes' columns of H (eq. 10)
                    if j != k and j != m.neighbours[0] and j != m.neighbours[1]:
                        a, b, other = coupling[p, k, j, 0], coupling[p, k, j, 1], memory[j]
                        innovation -= a * other.shared_re + b * other.shared_im
                        others_var += (a * a + b * b) * other.shared_weight * covs[j, RE, RE]
                own, factor = innovation + x[RE], inflation[p, k]
                if m.adaptive:
                    robust_update(
                        x, cov, m, gain, jacobians[k], innovation, others_var, factor, row
                    )
                else:
                    _plain_update(x, cov, m, gain, innovation, m.noise * factor + others_var)
                m.peak = max(m.peak, 0.0 if row[at.OUTLIER] else abs(coordinates[t, k]))
            report(x, cov, m, dt, row)
            own = 0.0 if row[at.OUTLIER] else own
            if m.adaptive and search.remember(m, dt, own) and search.due(m):
                search.reacquire(x, cov, m, row)


@kernel
def _predict_mode(
    x: Floats, cov: Floats, m: ModeMemory, dt: float, row: Floats, jacobian: Floats
) -> None:
    row[at.COHERENCE] = max(1 / max(m.swells - 2, 1.0), 0.04)
    row[at.IMPACT] = row[at.OUTLIER] = 0.0
    recover(x, cov, m, row)
    m.since_impact += dt
    m.since_sample += dt
    if m.adaptive:
        set_noise(x, cov, m, dt, row)
        predict_within_bounds(x, cov, m, dt, row, jacobian)
        share_phasor(x, m, jacobian)
    else:
        row[at.Q_PHASOR] = m.q_phasor
        predict(x, cov, m, dt, dt, row, jacobian)
        m.shared_re, m.shared_im, m.shared_weight = x[RE], x[IM], 1.0


@kernel
def _plain_update(
    x: Floats, cov: Floats, m: ModeMemory, gain: Floats, innovation: float, noise: float
) -> None:
    """The paper's update, which takes every sample."""
    variance = predicted_variance(cov, m.states, gain) + noise
    update(x, cov, m.states, gain, innovation, variance)
    m.nis += 0.001 * (innovation**2 / variance - m.nis)
    m.recent_nis += m.held * m.step / _TAU * (innovation**2 / variance - m.recent_nis)
    m.since_sample = 0.0


class ModeFilter:
    """Follows a model's modes through rows of all channels."""

    def __init__(self, model: ModalModel, preset: at.ModalPreset = at.PRESETS["auto"]) -> None:
        self.model, self.project = model, ModalProjection(model)
        self.coupling = np.linalg.norm(self.project.coupling, axis=2)
        self.states, self.covs, self.memory = initialize(model, self.coupling, preset)
        # Nothing is known after a gap this long, and a longer one risks overflow.
        self.longest_s = 20 / min(mode.band_hz[0] for mode in model.modes)
        self._scale_sigma = np.array([model.modes[i].scale_sigma for i in model.reported])

    def advance(self, steps_s: Floats, values: Floats) -> Floats:
        """Filter these rows. The result is modes x rows x `state.FIELDS`."""
        return self.filter(np.minimum(steps_s, self.longest_s), self.project(values))

    def filter(self, steps_s: Floats, seen: ModalCoordinates) -> Floats:
        """As `advance`, for rows that are already projected."""
        rows = np.empty((len(self.states), len(steps_s), at.FIELDS))
        filter_modes(steps_s, seen, self.states, self.covs, self.memory, rows)
        return rows

    def estimates(self, stamp_ns: Stamps, rows: Floats) -> ModeEstimates:
        """The reported modes' part of `rows`."""
        reported = self.model.reported
        fields = rows[reported, :, : at.TRACKED + 1].T
        tracked = fields[at.TRACKED] > 0
        sigma = np.sqrt(fields[at.FREQUENCY_VAR])
        sigma = np.where(tracked, sigma, np.maximum(sigma, self.memory["spread"][reported]))
        result = ModeEstimates(
            stamp_ns,
            fields[at.FREQUENCY] / _TAU,
            sigma / _TAU,
            fields[at.AMPLITUDE].copy(),
            np.sqrt(fields[at.AMPLITUDE_VAR] + (self._scale_sigma * fields[at.AMPLITUDE]) ** 2),
            tracked,
        )
        for column in np.flatnonzero(reported < 0):
            for field in result[1:]:
                field[:, column] = 0
        return result
