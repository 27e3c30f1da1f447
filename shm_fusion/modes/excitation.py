"""Whether a record's motion is coherent, as a ring-down's is, or driven by random forces."""

import numpy as np
from numpy.typing import NDArray

from shm_fusion.core.arrays import Floats
from shm_fusion.modes.model import Mode

_SCALES = (2, 6, 18, 54)  # cycles between the envelope's samples; longer ones average more noise
# The usual second difference of the envelope's logarithm. A decay has none. Random forces give
# about the root of twice the damping ratio times the cycles times pi, at any scale.
_SMOOTH = 0.03
_MOVING_WEIGHT = 30.0  # no pole describes a mode whose frequency moves far, so such a one decides
_FALLING = 0.8  # of an envelope's steps; under random forces half of them fall


def single_event(grid: Floats) -> bool:
    """Whether most of the energy arrives in a small part of the record, as an earthquake's does."""
    energy = np.cumsum(np.sum(np.diff(grid, axis=0) ** 2, axis=1))
    return bool(np.ptp(energy.searchsorted(energy[-1] * np.array([0.05, 0.9]))) < 0.3 * len(grid))


def randomly_driven(grid: Floats, motions: Floats, modes: list[Mode], step_s: float) -> bool:
    """Whether more energy has a rough envelope than a smooth one, steady lines aside.

    `motions` are the shapes times the modes' sizes; like `grid`, in units of the noise.
    """
    length = 2 ** int(np.ceil(np.log2(1.2 * len(grid))))
    spectrum, bins_hz = np.fft.rfft(grid, length, axis=0), np.fft.rfftfreq(length, step_s)
    energy = {"random": 0.0, "coherent": 0.0, "steady": 0.0}
    for motion, mode in zip(motions.T, modes, strict=True):
        # Cancel what is strong beside its band and of another shape, such as a camera's shake.
        low, high = mode.band_hz
        near = (bins_hz > 0.4 * low) & (bins_hz < 2 * high)
        beside = spectrum[near & ((bins_hz < 0.8 * low) | (bins_hz > 1.25 * high))]
        covariance = 2 * (beside.conj().T @ beside).real / (length * len(grid))
        loaded = covariance + (1 + 1e-4 * motion @ motion) * np.eye(len(motion))
        weights = np.linalg.solve(loaded, motion)
        weights *= np.linalg.norm(motion) / (weights @ motion)
        kind, own = _judged(spectrum @ weights, len(grid) / length, mode, step_s)
        moves = kind == "coherent" and mode.band_hz[1] > 1.1 * mode.band_hz[0]
        energy[kind] += own * (_MOVING_WEIGHT if moves else 1.0)
    return energy["random"] > energy["coherent"]


def _judged(
    spectrum: NDArray[np.complex128], used: float, mode: Mode, step_s: float
) -> tuple[str, float]:
    (low, high), bin_hz = mode.band_hz, 0.5 / step_s / (len(spectrum) - 1)
    energy = float(np.sum(np.abs(spectrum[int(low / bin_hz) : int(high / bin_hz) + 2]) ** 2))
    floor = np.median(np.abs(spectrum[:: len(spectrum) // 2048 + 1]) ** 2) / np.log(2)
    for cycles in _SCALES:
        envelope, noise, step_s = _envelope(spectrum, bin_hz, mode.band_hz, low / (2.5 * cycles))
        envelope, lag = envelope[: int(used * len(envelope))], max(round(cycles / low / step_s), 1)
        if len(envelope) < 5 * lag:
            break
        before, now, after = envelope[: -2 * lag], envelope[lag:-lag], envelope[2 * lag :]
        least = np.minimum(np.minimum(before, after), now)
        bends, falling = np.abs(np.log(before * after / now**2)), _falling(envelope, lag)
        if np.average(bends < _SMOOTH, weights=least**2) > 0.5:
            if np.average(now > 0.75 * now.max(), weights=least**2) > 0.9:
                return "steady" if high - low < 0.03 * low else "coherent", energy
            # One that swells as smoothly as it fades is a passing walker's, unless it is a sweep.
            slowly = _falling(envelope, max(len(envelope) // 16, lag))
            if max(falling, slowly) > 0.65 or high > 1.25 * low:
                return "coherent", energy
        only_noise = np.average(bends < 2 * noise * floor**0.5 / least, weights=least**2) > 0.5
        steep = cycles == _SCALES[0] and now.max() > 10 * np.quantile(now, 0.1)
        if falling > _FALLING and (only_noise or steep):
            return "coherent", energy
    return "random", energy


def _envelope(
    spectrum: NDArray[np.complex128], bin_hz: float, band_hz: tuple[float, float], skirt_hz: float
) -> tuple[Floats, float, float]:
    """Of the band with Gaussian skirts; its RMS for a spectrum of unit noise; and its step in s."""
    low, high = band_hz
    first = int(max(low - 3 * skirt_hz, 0.4 * low) / bin_hz)
    part = spectrum[first : int((high + 3 * skirt_hz) / bin_hz) + 1]
    bins_hz = (first + np.arange(len(part))) * bin_hz
    gain = np.exp(-0.5 * (np.maximum(np.maximum(low - bins_hz, bins_hz - high), 0) / skirt_hz) ** 2)
    size = 2 ** int(np.log2(len(part)) + 3)
    envelope = np.abs(np.fft.ifft(part * gain, size)) + 1e-100
    return envelope, float(np.linalg.norm(gain)) / size, 1 / (bin_hz * size)


def _falling(envelope: Floats, lag: int) -> float:
    """The share of the energy over which it falls."""
    now, after = envelope[:-lag], envelope[lag:]
    return float(np.average(after < now, weights=np.minimum(now, after) ** 2))
