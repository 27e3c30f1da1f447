"""One smoothing pass with the identified model drops false modes, and refits shapes and clutter."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from shm_fusion.core.arrays import Floats
from shm_fusion.modes import state as at
from shm_fusion.modes.ambient.offline import calibrated
from shm_fusion.modes.block_smoother import smooth_block
from shm_fusion.modes.filter import ModeFilter
from shm_fusion.modes.model import LEAST_CLUTTER, ModalModel, Mode

_LEAST_CYCLES = 3  # tracked near its peak, for a mode to count
_LEAST_BEATS = 4  # for which two neighbours must be seen together to count as two
_MOST_CLUTTER = 8  # directions


def validate_modes(model: ModalModel, steps_s: Floats, values: Floats) -> ModalModel | None:
    """The model after a pass over these rows; None if no mode could be followed."""
    if model.random:  # poles have passed a test of their own
        return calibrated(model, steps_s, values)
    forward = ModeFilter(model)
    rows = smooth_block(forward, steps_s, values, rounds=1)
    if fewer := _without_doubles(model, forward.coupling, rows):
        model, forward = fewer, ModeFilter(fewer)
        rows = smooth_block(forward, steps_s, values, rounds=1)
    keep = np.array(
        [_proven(mode, track, model.step_s) for mode, track in zip(model.modes, rows, strict=True)]
    )
    if model.named:
        keep[model.reported[model.reported >= 0]] = True
    if not keep.any():
        return None
    amplitude_rises = forward.memory["amplitude_rises"]
    modes = tuple(
        replace(mode, amplitude_rises=float(amplitude_rises[i]))
        for i, mode in enumerate(model.modes)
    )
    model = _refitted(replace(model, modes=modes).only(keep), rows[keep], values)
    # Gaps in some channels distort the spectra's shapes, and so the first pass.
    for _ in range(3 if np.isnan(values).mean() > 0.01 else 0):
        model = _refitted(model, smooth_block(ModeFilter(model), steps_s, values, rounds=1), values)
    return model


def _proven(mode: Mode, track: Floats, step_s: float) -> bool:
    frequency_hz = track[track[:, at.TRACKED] > 0, at.FREQUENCY] / (2 * np.pi)
    low, high = mode.band_hz
    near = (frequency_hz > 0.95 * low) & (frequency_hz < 1.05 * high)
    return bool(frequency_hz[near].sum() * step_s > _LEAST_CYCLES)


def _refitted(model: ModalModel, rows: Floats, values: Floats) -> ModalModel:
    """Shapes by regression of the channels on the modes' phasors."""
    tracked = rows[:, :, at.TRACKED] > 0
    # Rows in which a mode is large but unknown would spoil the others' shapes.
    good = (tracked | (rows[:, :, at.AMPLITUDE] < 0.2 * model.size[:, None])).all(axis=0)
    good |= good.mean() < 0.5
    phasors = np.hstack([r[good][:, [at.SIGNAL, at.QUADRATURE]] for r in rows])
    phasors *= np.repeat(tracked[:, good].T, 2, axis=1)
    values = values[good] - model.offset
    fit, rest = _regress(phasors, values)
    motions = np.where(np.isfinite(model.noise), fit[::2] + 1j * fit[1::2], 0.0)
    power = _power(rest) if rest.shape[1] > 1 else rest
    modes, size = list(model.modes), model.size.copy()
    for i, (mode, motion) in enumerate(zip(modes, motions, strict=True)):
        if len(motion) == 1 or not _agree(motion.real / model.noise, mode.shape / model.noise):
            continue
        modes[i] = replace(mode, motion=motion)
        if not mode.fixed_shape:
            noise = _level_near(power, mode.frequency_hz * model.step_s)
            motion = _significant(motion, noise / np.linalg.norm(phasors[:, 2 * i]))
            peak = np.abs(motion.real).argmax()
            scale = motion[peak].real
            size[i] *= min(2 * abs(scale), 1.0)
            moved = np.linalg.norm(scale * phasors[np.isfinite(values[:, peak]), 2 * i])
            sigma = float(np.hypot(mode.scale_sigma, 2 * noise[peak] / moved))
            motion = motion / scale
            modes[i] = replace(mode, shape=motion.real, motion=motion, scale_sigma=sigma)
    clutter = _clutter(rest / model.noise, modes, model.noise)
    return replace(model, modes=tuple(modes), size=size, clutter=clutter)


def _power(rest: Floats) -> Floats:
    """Bins x channels, scaled so that white noise has its variance in each."""
    window = np.hanning(len(rest) + 2)[1:-1, None]
    spectrum = np.fft.rfft(rest * window, 2 ** int(np.log2(len(rest)) + 1), axis=0)
    return np.asarray((spectrum.real**2 + spectrum.imag**2) / np.sum(window**2))


def _level_near(power: Floats, cycles_a_row: float) -> Floats:
    """Each channel's noise near a mode's frequency: slow drift, however large, does not count."""
    middle = min(2 * cycles_a_row, 1.0) * (len(power) - 1)
    return np.asarray(np.sqrt(power[int(0.8 * middle) : int(1.2 * middle) + 2].mean(axis=0)))


def _significant(motion: NDArray[np.complex128], sigma: Floats) -> NDArray[np.complex128]:
    """Zero the entries that are only a noisy channel's noise: they would set the shape's scale."""
    clear = np.abs(motion) > 5 * sigma
    if not clear.any():
        return motion
    return np.where(clear | (sigma < 0.05 * np.abs(motion[clear]).max()), motion, 0.0)


def _without_doubles(model: ModalModel, coupling: Floats, rows: Floats) -> ModalModel | None:
    """The model with neighbours joined that were never told apart; None if there are none."""
    modes, owner = list(model.modes), np.arange(len(model.modes))
    tracked, omega = rows[:, :, at.TRACKED] > 0, rows[:, :, at.FREQUENCY]
    for i, j in combinations(np.argsort(-model.size), 2):
        named = model.named and i in model.reported and j in model.reported
        if named or owner[i] != i or owner[j] != j or coupling[i, j] * coupling[j, i] < 0.6:
            continue
        a, b = modes[i].band_hz, modes[j].band_hz
        beats = np.abs(omega[i] - omega[j]) @ (tracked[i] & tracked[j]) * model.step_s / (2 * np.pi)
        if beats < _LEAST_BEATS and max(a[0], b[0]) < 1.1 * min(a[1], b[1]):
            stays, goes = (j, i) if modes[j].fixed_shape else (i, j)
            band_hz = (min(a[0], b[0]), max(a[1], b[1]))
            spread_hz = max(modes[stays].spread_hz, (band_hz[1] - band_hz[0]) / 2)
            modes[stays] = replace(modes[stays], band_hz=band_hz, spread_hz=spread_hz)
            owner[owner == goes] = stays
    kept = np.unique(owner)
    if len(kept) == len(modes):
        return None
    reported = np.where(model.reported < 0, -1, np.searchsorted(kept, owner[model.reported]))
    return replace(
        model,
        modes=tuple(modes[i] for i in kept),
        reported=reported if model.named else np.unique(reported),
        size=model.size[kept],
    )


def _agree(a: Floats, b: Floats) -> bool:
    return bool((a @ b) ** 2 > 0.7 * (a @ a) * (b @ b))


def _regress(signals: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Each channel's share of each signal, and what is left of it; 0 where it was missing."""
    design = np.column_stack([signals / (signals.std(axis=0) + 1e-300), np.ones(len(signals))])
    present = np.isfinite(values)
    values = np.where(present, values, 0.0)
    moments = design.T @ values
    fit = np.linalg.lstsq(design.T @ design, moments, rcond=1e-10)[0]
    for c in np.flatnonzero(~present.all(axis=0)):
        part = design[present[:, c]]
        fit[:, c] = np.linalg.lstsq(part.T @ part, moments[:, c], rcond=1e-10)[0]
    rest = (values - design @ fit) * present
    return fit[:-1] / (signals.std(axis=0)[:, None] + 1e-300), rest


def _clutter(rest: Floats, modes: list[Mode], noise: Floats) -> Floats:
    """Directions in which more than noise is left: outside the modes' shapes, and along each."""
    white = np.column_stack([mode.shape for mode in modes]) / noise[:, None]
    own = white / np.linalg.norm(white, axis=0)
    covariance = rest.T @ rest / len(rest)
    outside = np.eye(len(own)) - own @ np.linalg.pinv(own)
    powers, axes = np.linalg.eigh(outside @ covariance @ outside)
    strong = np.flatnonzero(powers > 3 * (1 + np.sqrt(len(own) / len(rest))) ** 2)[-_MOST_CLUTTER:]
    others = covariance @ axes[:, strong] / np.sqrt(powers[strong])
    left = np.einsum("ci,cd,di->i", own, covariance - others @ others.T, own)
    others /= np.maximum(np.linalg.norm(others, axis=0) / 1e4, 1.0)  # keeps rounding harmless
    # Cancelling one mode fully is safe only where the shapes are plainly different.
    distinct = own.shape[0] >= own.shape[1] and np.linalg.cond(own) < 10
    return np.column_stack([others, own * np.sqrt(np.clip(left * distinct, LEAST_CLUTTER, 1e4))])
