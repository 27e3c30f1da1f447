"""What hindsight adds under random forces: each frequency from the blocks on both sides of it."""

from dataclasses import replace

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import Floats, Stamps
from shm_fusion.modes.ambient import state as at
from shm_fusion.modes.ambient.averaging import smooth_grid
from shm_fusion.modes.ambient.filter import AmbientFilter
from shm_fusion.modes.model import ModalModel, ModeEstimates, blank

_AT_ONCE, _OVERLAP = 8192, 512  # measurements; the average spans about 60
_USUAL_JUMP = 0.015  # of the frequency


def smooth_ambient(
    model: ModalModel, stamp_ns: Stamps, steps_s: Floats, values: Floats
) -> ModeEstimates:
    """The forward filter's amplitudes and flags, with smoothed frequencies."""
    forward, result = (
        AmbientFilter(model, len(values) * model.step_s),
        blank(stamp_ns, len(model.reported)),
    )
    parts: list[list[Floats]] = [[] for _ in model.modes]
    for rows in blocks.slices(len(values)):
        fields = forward.advance(steps_s[rows], values[rows])
        for whole, part in zip(
            result[1:], forward.estimates(stamp_ns[rows], fields)[1:], strict=True
        ):
            whole[rows] = part
        for own, track in zip(parts, fields, strict=True):
            ends = np.flatnonzero(track[:, at.INFORMATION] >= 0)
            own.append(np.column_stack([rows.start + ends, track[ends, at.MEASURED :]]))
    measured = [np.vstack(own) for own in parts]
    jumps = _shared_jumps(forward, measured)
    for column, k in enumerate(model.reported):
        if k < 0 or not len(measurements := measured[k]):
            continue
        ends = measurements[:, 0]
        if len(ends) >= at.FIRST_BLOCKS:  # the first verdict holds for the blocks that gave it
            first = int(ends[at.FIRST_BLOCKS - 1])
            result.tracked[:first, column] = result.tracked[first, column]
        frequency_hz, sigma_hz = forward.in_hz(k, *_smoothed(forward, k, measurements, jumps[k]).T)
        if model.excitation == "footfall":  # a shift may as well be a walker's harmonic
            sigma_hz = np.hypot(sigma_hz, (frequency_hz - model.modes[k].frequency_hz) / 3)
        middles = (ends + np.append(0, ends[:-1])) / 2
        for rows in blocks.slices(len(values)):
            index = np.arange(rows.start, rows.stop)
            result.frequency_hz[rows, column] = np.interp(index, middles, frequency_hz)
            result.frequency_sigma_hz[rows, column] = np.interp(index, middles, sigma_hz)
    return result


def calibrated(model: ModalModel, steps_s: Floats, values: Floats) -> ModalModel:
    """The model with each filter's bias: its mean measurement on the rows that gave its pole.

    Both see the same forces, so their noise largely cancels.
    """
    forward, sums = (
        AmbientFilter(model, len(values) * model.step_s),
        np.zeros((4, len(model.modes))),
    )
    for rows in blocks.slices(len(values)):
        fields = forward.advance(steps_s[rows], values[rows])
        information = np.maximum(fields[:, :, at.INFORMATION], 0.0)
        measured = np.where(information > 0, fields[:, :, at.MEASURED], 0.0)
        track = fields[:, :, at.FREQUENCY]
        sums += [np.sum(information * x, axis=1) for x in (1.0, measured, track, track**2)]
    modes = []
    for mode, (information, *totals) in zip(model.modes, sums.T, strict=True):
        if (pole := mode.pole) and not pole.forced:
            measured, mean, square = np.divide(totals, information + 1e-300)
            damped = np.sqrt((2 * np.pi * pole.frequency_hz) ** 2 - pole.decay**2)
            # The two weight the record differently, which matters as far as the frequency moves.
            variance = 0.25 * abs(square - mean**2) + 0.3 / (information + 1e-300)
            prior = (at.USUAL_BIAS * pole.decay) ** 2
            gain = prior / (prior + variance)
            bias, sigma = gain * (measured - damped), np.sqrt((1 - gain) * prior)
            mode = replace(mode, pole=replace(pole, bias=float(bias), bias_sigma=float(sigma)))
        modes.append(mode)
    return replace(model, modes=tuple(modes))


def _shared_jumps(forward: AmbientFilter, measured: list[Floats]) -> list[Floats]:
    """The chance of a jump before each block, which is high where another mode jumped."""
    memory = forward.memory
    alone = [np.full(len(own), jump) for own, jump in zip(measured, memory["jump"], strict=True)]
    shared = [chances.copy() for chances in alone]
    modes = [k for k, own in enumerate(measured) if len(own) and memory["decay"][k]]
    for k in modes if len(modes) > 1 else []:
        omega, grid = _smoothed(forward, k, measured[k], alone[k])[:, 0], forward.start.grids[k]
        steps = np.abs(np.diff(omega, prepend=omega[0]))
        steps[steps < np.sqrt(2 * memory["drift"][k]) * (grid[1] - grid[0])] = 0.0
        jumped = np.cumsum(steps / omega) / _USUAL_JUMP
        for other in set(modes) - {k}:
            chances = np.diff(
                np.interp(measured[other][:, 0], measured[k][:, 0], jumped), prepend=0
            )
            shared[other] = np.maximum(shared[other], np.minimum(chances, 0.4))
    return shared


def _smoothed(forward: AmbientFilter, k: int, measurements: Floats, jumps: Floats) -> Floats:
    prior, grid = forward.start.priors[k], forward.start.grids[k]
    drift, parts = forward.memory["drift"][k], []
    for start in range(0, len(measurements), _AT_ONCE):
        first = max(start - _OVERLAP, 0)
        rows = slice(first, start + _AT_ONCE + _OVERLAP)
        measured, information = measurements[rows, 1:].T.copy()
        smoothed = smooth_grid(prior, grid, measured, information, drift, jumps[rows])
        parts.append(smoothed[start - first :][:_AT_ONCE])
    return np.vstack(parts)
