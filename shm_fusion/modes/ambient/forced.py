"""Forced motion: the lines of machines and mains, and walkers, each at a pace of their own."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from shm_fusion.core.arrays import Floats
from shm_fusion.modes.excitation import single_event
from shm_fusion.modes.model import Pole, real_shape

PACE_HZ = (1.4, 2.6)
_HIGHEST_HZ = 8.0  # the third harmonic of a fast walk
_FRAME_S = 8.0  # resolves the paces, and is shorter than a crossing
_LEAST_FRAMES = 20
_CONTRAST = 50.0  # of a walker's line over the quiet spectrum; random motion reaches about 25
_QUIET = 0.15  # the share of the time that must be free of walkers
_LINE_CONTRAST = 15.0  # of a bin over its surroundings' median; noise passes it once in 30,000
_MOST_TRIES = 24
_LEAST_CYCLES = 50
_STEADY = 0.7  # an envelope's 15th over its 85th percentile; random motion has about 0.4


def without_lines(grid: Floats, step_s: float) -> tuple[Floats, list[Pole]]:
    """The record with its lines lowered to the spectrum around them; and those lines.

    A line has a steady amplitude while it is on, or is far sharper than any damping allows.
    """
    rows, duration_s = len(grid), len(grid) * step_s
    taper = (
        np.sin(
            np.pi
            / 2
            * np.minimum(np.minimum(np.arange(rows), np.arange(rows)[::-1]) / (0.04 * rows), 1)
        )
        ** 2
    )
    spectrum = np.fft.rfft(grid * taper[:, None], axis=0)
    power = np.sum(spectrum.real**2 + spectrum.imag**2, axis=1)
    edges = [0]
    while edges[-1] < len(power):
        edges.append(edges[-1] + max(32, edges[-1] // 32))
    pieces = [power[a:b] for a, b in pairwise(edges)]
    middles = [a + len(piece) / 2 for a, piece in zip(edges, pieces, strict=False)]
    logs = np.log([np.sort(piece)[len(piece) // 2] + 1e-300 for piece in pieces])
    floor = np.exp(np.interp(np.arange(len(power)), middles, logs))
    contrast, lines, skirts = power / floor, [], np.zeros_like(spectrum)
    stretches = _unbroken(grid)
    contrast[:_LEAST_CYCLES] = contrast[-8:] = 0.0
    for _ in range(_MOST_TRIES):
        if contrast[at := int(contrast.argmax())] < _LINE_CONTRAST:
            break
        reach = max(6, at // 150)  # a machine's speed may wander by half a percent
        near = np.arange(at - reach, min(at + reach + 1, len(power)))
        shape = real_shape(spectrum[near])
        own = spectrum[near] @ shape
        envelope, share = np.abs(np.fft.ifft(own, 8 * len(own))), np.abs(own) ** 2
        low, high = np.quantile(envelope[envelope > 0.3 * np.quantile(envelope, 0.9)], [0.15, 0.85])
        sharp = at > 1000 and share[reach - 1 : reach + 2].sum() > 0.8 * share.sum()
        if low > _STEADY * high or sharp:
            excess = np.maximum(power[near] - 4 * floor[near], 0.0)
            centre = np.average(near, weights=excess)
            width = np.sqrt(np.average((near - centre) ** 2, weights=excess)) / duration_s
            square = 4 * share.sum() / rows**2
            figures = (centre / duration_s, width, 2 * np.pi * width, 0.0)
            lines.append(Pole(*figures, shape, square, contrast[at], duration_s, forced=True))
            # Its channels need not move in phase, so it spans two real directions.
            axes = np.linalg.eigh((spectrum[near].conj().T @ spectrum[near]).real)[1][:, -2:]
            line = np.zeros((rows, axes.shape[1]))
            for part in stretches:
                line[part] = _line(grid[part] @ axes, centre / rows, reach / rows)
            grid = grid - line @ axes.T
            spectrum -= np.fft.rfft(line * taper[:, None], axis=0) @ axes.T
            power = np.sum(spectrum.real**2 + spectrum.imag**2, axis=1)
            contrast = np.minimum(contrast, power / floor)
            # A machine that starts or stops leaves skirts.
            near = np.arange(max(at - 3 * reach, 0), min(at + 3 * reach + 1, len(power)))
            raised = near[power[near] > np.where(np.abs(near - at) > reach, 12, 4) * floor[near]]
            kept = spectrum[raised] * np.sqrt(1.4 * floor[raised] / power[raised])[:, None]
            skirts[raised] += spectrum[raised] - kept
            spectrum[raised] = kept
        contrast[near] = 0.0
    return (grid - np.fft.irfft(skirts, rows, axis=0) if lines else grid), lines


def _unbroken(grid: Floats) -> list[slice]:
    """The stretches between gaps, which the grid fills with zeros. A line's phase jumps at each."""
    edges = np.flatnonzero(np.diff(grid.any(axis=1), prepend=False, append=False)).reshape(-1, 2)
    breaks = np.flatnonzero(edges[1:, 0] - edges[:-1, 1] > 3)
    starts, stops = edges[np.append(0, breaks + 1), 0], edges[np.append(breaks, -1), 1]
    return [slice(start, stop) for start, stop in zip(starts, stops, strict=True)]


def _line(signals: Floats, cycles: float, reach: float) -> Floats:
    """What stands above the surroundings within `reach` of a line; both in cycles a row.

    The envelope is a cosine series, which needs no taper, and so leaves nothing at the ends.
    """
    from scipy.fft import dct, idct

    carrier = np.exp(2j * np.pi * cycles * np.arange(len(signals)))[:, None]
    terms = dct(signals / carrier, axis=0)
    count = int(2 * reach * len(signals)) + 2
    power = np.sum(np.abs(terms[: 3 * count]) ** 2, axis=1) + 1e-300
    floor = np.median(power[min(count, len(power) - 1) :])
    own = power[:count]
    terms[:count] *= np.where(own > 4 * floor, 1 - np.sqrt(floor / own), 0.0)[:, None]
    terms[count:] = 0.0
    return np.asarray(2 * (idct(terms, axis=0) * carrier).real)


class Footfall(NamedTuple):
    """The walkers of a record."""

    pace: Pole  # the median, with the walkers' scatter as its sigma
    free: Floats  # for each row: 1 where nobody walks, falling to 0 with the force


def find_footfall(grid: Floats, step_s: float) -> Footfall | None:
    """None unless sharp lines come and go at various walking paces."""
    from scipy.ndimage import maximum_filter1d, uniform_filter1d

    length = round(_FRAME_S / step_s)
    if (
        0.5 / step_s < 2 * PACE_HZ[1]
        or len(grid) < _LEAST_FRAMES * length // 2
        or single_event(grid)
    ):
        return None
    changes = np.diff(grid, axis=0)
    axes = np.linalg.eigh(changes.T @ changes)[1][:, -4:]
    signals = grid @ axes
    frames = sliding_window_view(signals, length, axis=0)[:: length // 4]
    bins_hz = np.fft.rfftfreq(2 * length, step_s)
    bins_hz = bins_hz[bins_hz < 1.25 * _HIGHEST_HZ]
    centred = frames - frames.mean(axis=2, keepdims=True)
    spectra = np.fft.rfft(centred * np.hanning(length), 2 * length)[:, :, : len(bins_hz)]
    power = np.sum(np.abs(spectra) ** 2, axis=1) + 1e-300
    quiet = np.quantile(power, _QUIET, axis=0)
    paced = np.flatnonzero((bins_hz > PACE_HZ[0]) & (bins_hz < PACE_HZ[1]))
    # A gust or a vehicle raises the whole spectrum; a walker raises lines.
    excess = power / quiet
    excess /= np.maximum(np.quantile(excess, 0.25, axis=1, keepdims=True), 1.0)
    top = paced[power[:, paced].argmax(axis=1)]
    inner = (top > paced[0]) & (top < paced[-1])
    walked = np.flatnonzero(inner & (excess[np.arange(len(top)), top] > _CONTRAST))
    paces_hz = bins_hz[top[walked]]
    if len(paces_hz) < 0.15 * len(top) or np.subtract(*np.quantile(paces_hz, [0.85, 0.15])) < 0.1:
        return None

    # The force shows away from the resonances, which go on ringing after it.
    resonant = maximum_filter1d(quiet > 8 * np.median(quiet), 5)
    passed = ~resonant & (bins_hz > PACE_HZ[0]) & (bins_hz < _HIGHEST_HZ)
    gain = uniform_filter1d(passed.astype(np.float64), 3) ** 2 / np.sqrt(quiet)
    gain = np.interp(np.fft.rfftfreq(len(signals), step_s), bins_hz, gain, right=0.0)
    whitened = np.fft.irfft(np.fft.rfft(signals, axis=0) * gain[:, None], len(signals), axis=0)
    force = uniform_filter1d(np.sum(whitened**2, axis=1), round(1.5 / step_s))
    free = np.clip(2 - force / (1.5 * np.quantile(force, _QUIET) + 1e-300), 0.0, 1.0)
    lines = spectra[walked, :, top[walked]]
    square = float(np.mean(np.abs(lines) ** 2) * lines.shape[1] * (4 / length) ** 2)
    figures = (float(np.median(paces_hz)), float(paces_hz.std()), 0.0, 0.0)
    pace = Pole(*figures, axes @ real_shape(lines), square, 0.0, len(grid) * step_s, forced=True)
    return Footfall(pace, free)
