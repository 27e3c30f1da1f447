"""Finds modes in a record by frequency-domain decomposition at several resolutions."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from shm_fusion.core.arrays import Floats
from shm_fusion.modes.model import Mode

FrameSpectra = NDArray[np.complex128]  # frames x bins x components

_SHORTEST, _LONGEST = 32, 16384  # samples a frame
_GUARD, _SIDE = 2, 12  # bins beside a peak: skipped, then taken as its background
_FALSE_ALARM = 1e-3  # chance that noise alone shows a peak anywhere
_LEAST_CONTRAST = 6.0
_ALONE_CONTRAST = 30.0  # over the median of a single spectrum; noise reaches about 10
_RANGE = 1e-9  # of power: weaker peaks are taken for rounding
_SAME_SHAPE = 0.6  # modal assurance criterion


@dataclass(frozen=True, eq=False)
class SpectralPeak:
    """A spectral peak, or several that are one mode."""

    frequency_hz: float
    band_hz: tuple[float, float]
    resolution_hz: float
    shape: Floats  # unit length, over the components
    power: float  # spectral density
    contrast: float  # over its background


def find_peaks(components: Floats, step_s: float) -> list[SpectralPeak]:
    """The modes in evenly sampled, centred, uncorrelated components, by rising frequency."""
    peaks: list[SpectralPeak] = []
    length = min(2 ** int(np.log2(len(components) / 1.5)), _LONGEST)
    while length >= _SHORTEST:
        for peak in _peaks_at(components, step_s, length):
            if not any(_covers(peak, known) for known in peaks):
                peaks.append(peak)
        length //= 2
    strongest = max((peak.power for peak in peaks), default=0.0)
    peaks = [peak for peak in peaks if peak.power > _RANGE * strongest]
    return _merged(sorted(peaks, key=lambda peak: peak.frequency_hz), components, step_s)


def strongest_peak(components: Floats, step_s: float) -> list[SpectralPeak]:
    """The top of the first component's spectrum, however broad; none if it is drift or noise."""
    power = np.abs(np.fft.rfft(components[:, 0], 4 * len(components))) ** 2
    at, bin_hz = int(power.argmax()), 1 / (4 * len(components) * step_s)
    contrast = float(power[at] / (np.median(power) + 1e-300))
    if at < 4 * _SIDE or contrast < _ALONE_CONTRAST:
        return []
    low, high = _extent(power, at, 0.5)
    shape, density = np.eye(components.shape[1])[0], float(power[at]) / len(power)
    return [
        SpectralPeak(
            at * bin_hz, (low * bin_hz, high * bin_hz), 4 * bin_hz, shape, density, contrast
        )
    ]


def as_mode(peak: SpectralPeak, components: Floats, step_s: float, shape: Floats) -> Mode:
    """The peak's start values: a moving mode starts where it first appears."""
    low, high = peak.band_hz
    spread_hz = max((high - low) / 2, peak.resolution_hz / 2)
    start_hz = peak.frequency_hz
    if high - low > 0.04 * start_hz:
        length = min(int(8 / (start_hz * step_s)), len(components))
        signal = components @ peak.shape
        frames = _frames(signal[:, None], length, max(length // 2, 1))[:, 0] * np.hanning(length)
        candidates = np.linspace(low, high, 33)
        power = np.abs(frames @ _waves(candidates, length, step_s)) ** 2
        first = int(np.argmax(power.max(axis=1) > 0.05 * power.max()))
        start_hz = float(candidates[power[min(first + 1, len(power) - 1)].argmax()])
    return Mode(start_hz, min(spread_hz, 0.1 * start_hz), peak.band_hz, shape)


def _frames(components: Floats, length: int, hop: int) -> Floats:
    """Frames x components x samples. The first is centred on the start, where impacts often are."""
    padded = np.vstack([np.zeros((length // 2, components.shape[1])), components])
    return sliding_window_view(padded, length, axis=0)[::hop]


def _waves(frequencies_hz: Floats, length: int, step_s: float) -> FrameSpectra:
    return np.exp(-2j * np.pi * step_s * np.outer(np.arange(length), frequencies_hz))


def _peaks_at(components: Floats, step_s: float, length: int) -> list[SpectralPeak]:
    last = len(components) - length
    starts = np.linspace(0, last, int(np.ceil(2 * last / length)) + 1).astype(np.int64)
    frames = _frames(components, length, 1)[np.append(0, starts + length // 2)]
    spectra = np.fft.rfft(frames * np.hanning(length))
    power = spectra.real**2 + spectra.imag**2
    # The frame on the start shows short-lived modes, but its edge can bury faint ones.
    return [
        peak
        for first in (1, 0)
        for peak in _peaks_in(spectra[first:], power[first:], 1 / (length * step_s))
    ]


def _peaks_in(spectra: FrameSpectra, power: Floats, bin_hz: float) -> list[SpectralPeak]:
    mean = power.mean(axis=0) + 1e-300
    # Bursts of noise leave fewer frames that count. Most bins hold no mode, so their median tells.
    some = slice(None, None, mean.shape[1] // 64 + 1)
    level = np.median(power[:, :, some] / mean[:, some], axis=2)
    averages = level.sum(axis=0) ** 2 / ((level**2).sum(axis=0) + 1e-300) / 1.1
    peaks = []
    for curve, count in zip(mean, np.maximum(averages, 1.0), strict=True):
        for at, contrast in _standing_out(curve, count, mean.size):
            around = spectra[:, :, at - 1 : at + 2].transpose(1, 0, 2).reshape(len(mean), -1)
            shape = np.linalg.eigh((around @ around.conj().T).real)[1][:, -1]
            low, high = _extent(curve, at, max(0.03, 3 / contrast))
            left, top, right = np.log(curve[at - 1 : at + 2])
            centre = at + float(0.5 * (left - right) / (left - 2 * top + right - 1e-12))
            band_hz = (min(low + 1, centre) * bin_hz, max(high - 1, centre) * bin_hz)
            density = float(mean[:, at].sum()) / mean.shape[1]
            peaks.append(SpectralPeak(centre * bin_hz, band_hz, bin_hz, shape, density, contrast))
    return sorted(peaks, key=lambda peak: -peak.contrast)


def _standing_out(curve: Floats, averages: float, tries: int) -> list[tuple[int, float]]:
    """Bins that noise would not raise so far above the higher of their two sides."""
    from scipy.special import fdtri

    tops = 1 + np.flatnonzero((curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:]))
    tops = tops[(tops >= _GUARD + 3) & (tops < len(curve) - 3)]
    tops = tops[curve[tops] >= curve[tops[:, None] + np.array([-3, -2, 2, 3])].max(axis=1)]
    if not len(tops):
        return []
    beyond = np.full(_GUARD + _SIDE + 1, np.inf)
    padded = np.concatenate([beyond, curve[1:], beyond])
    background = np.zeros(len(tops))
    for first in (tops, tops + _SIDE + 2 * _GUARD + 1):
        side = np.sort(padded[first[:, None] + np.arange(_SIDE)])
        middle = side[np.arange(len(tops)), np.isfinite(side).sum(axis=1) // 2]
        background = np.maximum(background, middle)
    contrast = curve[tops] / background
    found = []
    for i in np.flatnonzero(contrast > _LEAST_CONTRAST):
        count = max(averages, _smoothness(curve, int(tops[i])))
        if contrast[i] > fdtri(2 * count, 12 * count, 1 - _FALSE_ALARM / (8 * tries)):
            found.append((int(tops[i]), float(contrast[i])))
    return found


def _smoothness(curve: Floats, at: int) -> float:
    """A cautious count of the averages that would make noise as smooth as the curve is here.

    A ring-down's skirts are smooth even in a single frame.
    """
    logs = np.log(curve[max(at - 24, 1) : at + 25])
    bends = np.sort(np.abs(logs[4:] - 2 * logs[2:-2] + logs[:-4]))
    return float(0.5 / (bends[len(bends) // 2] ** 2 + 1e-3))


def _extent(curve: Floats, at: int, share: float) -> tuple[int, int]:
    """The bins around a peak that stay above this share of it, short of any other peak."""
    ends = []
    for direction in (-1, 1):
        end, valley = at, at
        while 0.7 * at < end + direction < min(1.4 * at, len(curve)):
            level = curve[end + direction]
            if level > 4 * curve[valley]:
                end = valley
                break
            if level < share * curve[at]:
                break
            end += direction
            valley = end if level < curve[valley] else valley
        ends.append(end)
    return ends[0], ends[1]


def _alike(a: SpectralPeak, b: SpectralPeak) -> bool:
    return bool((a.shape @ b.shape) ** 2 > _SAME_SHAPE)


def _covers(peak: SpectralPeak, known: SpectralPeak) -> bool:
    """Whether a peak is only a coarser view of one that is known."""
    low, high = known.band_hz
    reach = (2.5 if _alike(peak, known) else 0.6) * peak.resolution_hz
    return low - reach < peak.frequency_hz < high + reach


def _merged(peaks: list[SpectralPeak], components: Floats, step_s: float) -> list[SpectralPeak]:
    """Neighbours of one shape that alternate in time are one mode whose frequency moved."""
    groups: list[list[SpectralPeak]] = []
    for peak in peaks:
        near = [g for g in groups if _alike(g[-1], peak)][-1:]
        if near and _alternate(near[0][-1], peak, components, step_s):
            near[0].append(peak)
        else:
            groups.append([peak])
    return [
        replace(
            max(group, key=lambda peak: peak.power),
            band_hz=(group[0].band_hz[0], group[-1].band_hz[1]),
            contrast=max(peak.contrast for peak in group),
        )
        for group in groups
    ]


def _alternate(a: SpectralPeak, b: SpectralPeak, components: Floats, step_s: float) -> bool:
    apart_hz = b.frequency_hz - a.frequency_hz
    if b.frequency_hz > 1.6 * a.frequency_hz:
        return False
    if apart_hz < 1.5 * min(a.resolution_hz, b.resolution_hz):
        return True
    length = min(int(2 / (apart_hz * step_s)), len(components))  # each on the other's first null
    signal = components @ a.shape
    frames = _frames(signal[:, None], length, max(length // 4, 1))[:, 0]
    waves = _waves(np.array([a.frequency_hz, b.frequency_hz]), length, step_s)
    power = np.abs(frames @ (waves * np.hanning(length)[:, None])) ** 2
    together = (power[:, 0] * power[:, 1]).sum()
    # Each one's power while the other is present, over its power while it is itself.
    presence = together / power.sum(axis=0)[::-1] / ((power**2).sum(axis=0) / power.sum(axis=0))
    return bool(presence.max() < 0.3)
