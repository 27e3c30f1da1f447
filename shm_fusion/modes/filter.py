"""The forward filter of all modes.

Each mode has its own covariance, and sees its coordinate less the other modes' predictions.
"""

import math

import numpy as np

from shm_fusion.core.arrays import Floats, Stamps
from shm_fusion.core.jit import kernel
from shm_fusion.modes import search
from shm_fusion.modes import state as at
from shm_fusion.modes.adapt import bandwidth_scale, set_noise
from shm_fusion.modes.impacts import robust_update
from shm_fusion.modes.initialize import initialize
from shm_fusion.modes.model import ModalModel, ModeEstimates
from shm_fusion.modes.predict import predict
from shm_fusion.modes.projection import ModalCoordinates, ModalProjection
from shm_fusion.modes.state import IM, RE, Memories, ModeMemory
from shm_fusion.modes.tracking import predict_within_bounds, recover, report, share_phasor
from shm_fusion.modes.update import less_other_modes, observed, predicted_variance, update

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
            row[at.NEIGHBOUR_OMEGA] = memory[m.neighbour1].last_omega
            row[at.NEIGHBOUR_OMEGA + 1] = memory[m.neighbour2].last_omega
            _predict_mode(states[k], covs[k], m, dt, row, jacobians[k])
        for k in range(count):
            x, cov, m, row = states[k], covs[k], memory[k], rows[k, t]
            isolated = 0.0  # the coordinate, less all but this mode
            if not math.isnan(coordinates[t, k]):
                innovation = coordinates[t, k] - observed(x, m.states)
                innovation, others_var = less_other_modes(innovation, k, coupling[p], covs, memory)
                isolated, factor = innovation + x[RE], inflation[p, k]
                if m.adaptive:
                    robust_update(
                        x, cov, m, gain, jacobians[k], innovation, others_var, factor, row
                    )
                else:
                    _plain_update(x, cov, m, gain, innovation, m.noise * factor + others_var)
                m.peak = max(m.peak, 0.0 if row[at.OUTLIER] else abs(coordinates[t, k]))
            report(x, cov, m, dt, row)
            isolated = 0.0 if row[at.OUTLIER] else isolated
            if m.adaptive and search.remember(m, dt, isolated) and search.due(m):
                search.reacquire(x, cov, m, row)


@kernel
def _predict_mode(
    x: Floats, cov: Floats, m: ModeMemory, dt: float, row: Floats, jacobian: Floats
) -> None:
    row[at.BANDWIDTH_SCALE] = bandwidth_scale(m)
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
    m.recent_nis += m.last_omega * m.step / _TAU * (innovation**2 / variance - m.recent_nis)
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

    def frequency_hz(self, mode: int) -> float:
        """The latest that was tracked."""
        return float(self.memory["last_omega"][mode] / _TAU)

    def figures(self, mode: int) -> tuple[float, ...]:
        """Whether it is above the noise, its impacts and outliers, and its mean NIS."""
        return tuple(self.memory[name][mode] for name in ("visible", "impacts", "outliers", "nis"))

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
