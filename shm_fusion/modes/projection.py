"""From any number of channels to one coordinate a mode.

Each coordinate is the generalised least-squares estimate under noise plus clutter: motion that is
no mode's but moves many channels together, such as a camera's shake. So that motion is cancelled,
and the filter's cost does not depend on the channel count.
"""

from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import Bools, Floats, Ints
from shm_fusion.core.jit import kernel
from shm_fusion.modes.model import ModalModel

# Offsets follow the channels this many times more slowly than the lowest mode turns.
_OFFSET_SLOWNESS = 200.0
_WILD = 1e3  # times the noise: no sample pulls an offset harder than this
# A mode is unseen when the channels that are left raise its noise variance this many times.
_UNSEEN = 1e3


class ModalCoordinates(NamedTuple):
    """Rows of modal coordinates. Rows with the same channels present share a pattern."""

    values: Floats  # rows x modes; NaN where the mode is unseen
    pattern: Ints
    coupling: Floats  # patterns x modes x modes x 2: each phasor's parts in each coordinate
    inflation: Floats  # patterns x modes: noise variance over that with all channels


class ModalProjection:
    """Projects rows in order. The result does not depend on how they are split."""

    def __init__(self, model: ModalModel) -> None:
        count = len(model.modes)
        self._scale = 1 / model.noise
        self._offset = model.offset.copy()
        lowest_hz = min(mode.band_hz[0] for mode in model.modes)
        self._follow = 2 * np.pi * lowest_hz * model.step_s / _OFFSET_SLOWNESS
        columns = np.column_stack([model.shapes * self._scale[:, None], model.clutter])
        self._columns = np.ascontiguousarray(columns.T)
        motions = np.array(
            [mode.shape if mode.motion is None else mode.motion for mode in model.modes]
        )
        self._motions = (
            np.stack([motions.real, motions.imag], axis=1).reshape(2 * count, -1) * self._scale
        )
        self.coupling = np.empty((count, count, 2))
        self._variance = np.empty(count)  # of each coordinate, with all channels present
        everything = np.ones(len(self._scale), dtype=np.bool_)
        weights = np.empty_like(self._columns)
        _weigh(self._columns, self._motions, everything, weights, self.coupling, self._variance)

    def __call__(self, values: Floats) -> ModalCoordinates:
        rows, count = len(values), len(self._variance)
        out = ModalCoordinates(
            np.empty((rows, count)),
            np.empty(rows, dtype=np.int64),
            np.empty((rows, count, count, 2)),  # pages that stay unused cost nothing
            np.empty((rows, count)),
        )
        _project(
            values,
            self._scale,
            self._offset,
            self._follow,
            self._columns,
            self._motions,
            self._variance,
            *out,
        )
        return out


@kernel
def _dot(rows: Floats, i: int, others: Floats, j: int) -> float:
    total = 0.0
    for c in range(rows.shape[1]):
        total += rows[i, c] * others[j, c]
    return total


@kernel
def _weigh(
    columns: Floats,
    motions: Floats,
    present: Bools,
    weights: Floats,
    coupling: Floats,
    variance: Floats,
) -> None:
    """Inverse covariance times each shape, by one Sherman-Morrison step per clutter direction."""
    count = len(variance)
    for i in range(len(columns)):
        for c in range(len(present)):
            weights[i, c] = columns[i, c] if present[c] else 0.0
    for j in range(len(columns) - 1, count - 1, -1):
        total = 1 + _dot(columns, j, weights, j)
        for i in range(j):
            share = _dot(columns, j, weights, i) / total
            for c in range(len(present)):
                weights[i, c] -= share * weights[j, c]
    for i in range(count):
        information = _dot(weights, i, columns, i)
        variance[i] = 1 / information if information > 0 else np.inf
        for c in range(len(present)):
            weights[i, c] *= variance[i] if information > 0 else 0.0
        for j in range(count):
            for part in range(2):
                coupling[i, j, part] = _dot(weights, i, motions, 2 * j + part)


@kernel
def _project(
    values: Floats,
    scale: Floats,
    offset: Floats,
    follow: float,
    columns: Floats,
    motions: Floats,
    full_variance: Floats,
    coordinates: Floats,
    pattern: Ints,
    coupling: Floats,
    inflation: Floats,
) -> None:
    channels = len(scale)
    present = np.empty(channels, dtype=np.bool_)
    weights = np.empty(columns.shape)
    white = np.empty((1, channels))
    current = -1
    for t in range(len(values)):
        changed = t == 0
        for c in range(channels):
            here = np.isfinite(values[t, c])
            changed = changed or here != present[c]
            present[c] = here
            moved = values[t, c] - offset[c] if here else 0.0
            offset[c] += follow * moved / max(abs(moved) * scale[c] / _WILD, 1.0)
            white[0, c] = moved * scale[c] * (1 - follow / 2)  # so that the gain is 1
        if changed:
            current += 1
            _weigh(columns, motions, present, weights, coupling[current], inflation[current])
            for k in range(len(full_variance)):
                inflation[current, k] /= full_variance[k]
        pattern[t] = current
        for k in range(len(full_variance)):
            seen = inflation[current, k] < _UNSEEN
            coordinates[t, k] = _dot(weights, k, white, 0) if seen else np.nan
