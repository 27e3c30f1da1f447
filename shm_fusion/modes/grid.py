"""A record on an even grid, for its spectra. The filter itself takes the samples as they are."""

import numpy as np

from shm_fusion.core.arrays import Floats

_LONGEST_GAP = 64  # steps; longer gaps are closed up
_CROSS_TALK = 1e-3  # of the largest channel's motion
_BRIDGED = 4.5  # steps; longer gaps are filled with zeros
_COLUMNS = 320  # of a wavelet transform


def usual_step(steps_s: Floats) -> float:
    """The mean step, gaps aside."""
    steps_s = steps_s[1 : 2**18]  # the first row has no step before it
    return float(steps_s[steps_s < 1.75 * np.median(steps_s)].mean())


def without_spikes(values: Floats) -> Floats:
    """The values less a few that dwarf all others, such as a logger's mark for an error."""
    present = np.isfinite(values)
    some = np.sort(np.where(present, values, np.inf)[:: len(values) // 500 + 1], axis=0)
    middle = some[np.isfinite(some).sum(axis=0) // 2, np.arange(values.shape[1])]
    away = np.where(present, np.abs(np.where(present, values, 0.0) - middle), 0.0)
    rank = -min(len(values) // 100 + 3, 40)
    wild = ~present | (away > 8 * np.partition(away, rank, axis=0)[rank])
    return np.where(wild, np.nan, values) if wild.any() else values


def even_grid(steps_s: Floats, values: Floats, step_s: float) -> tuple[Floats, Floats]:
    """The channels less their offsets, at even steps; and those offsets."""
    present = np.isfinite(values)
    offset = np.where(present, values, 0.0).sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    position = np.cumsum(np.minimum(steps_s / step_s, _LONGEST_GAP))
    position -= position[0]
    if present.all() and np.abs(position - np.arange(len(position))).max() < 0.02:
        return values - offset, offset
    ticks = np.arange(int(position[-1]) + 1.0)
    grid = np.zeros((len(ticks), values.shape[1]))
    for c in np.flatnonzero(present.sum(axis=0) > 4):
        grid[:, c] = _interpolated(position[present[:, c]], values[present[:, c], c], ticks)
        grid[:, c] = np.nan_to_num(grid[:, c] - offset[c])
    return grid, offset


def _interpolated(position: Floats, values: Floats, ticks: Floats) -> Floats:
    from scipy.interpolate import CubicSpline

    after = np.clip(np.searchsorted(position, ticks), 1, len(position) - 1)
    bridged = position[after] - position[after - 1] < _BRIDGED
    return np.where(bridged, CubicSpline(position, values, extrapolate=False)(ticks), np.nan)


def resampled(time_s: Floats, signal: Floats, step_s: float, most: int) -> Floats:
    """Up to `most` values at even steps from time 0, zero in gaps."""
    position = time_s / step_s
    ticks = np.arange(min(round(position[-1]) + 1, most), dtype=np.float64)
    if len(ticks) == len(signal) and np.abs(position - ticks).max() < 0.02:
        return signal
    return np.nan_to_num(_interpolated(position, signal, ticks))


def noise_floor(grid: Floats) -> Floats:
    """Each channel's noise, from its spectrum's median. Infinite for a constant channel."""
    length = min(len(grid), 512)
    frames = grid[: len(grid) // length * length].reshape(-1, length, grid.shape[1])
    window = np.blackman(length)[:, None]
    power = np.abs(np.fft.rfft(frames[:: len(frames) // 64 + 1] * window, axis=1)) ** 2
    noise = np.sqrt(np.median(power.mean(axis=0), axis=0) / (window**2).sum())
    spread = grid.std(axis=0)
    # Where the noise is slight, what counts is the error of the shapes, which grows with motion.
    noise = np.maximum(noise, 0.02 * spread)
    alive = spread > 1e-9 * spread.max()
    # What a still channel picks up from the moving ones is cross-talk, not a cleaner view of them.
    return np.where(alive, np.maximum(noise, _CROSS_TALK * spread.max()), np.inf)


def morlet(signal: Floats, step_s: float, frequencies_hz: Floats) -> tuple[Floats, Floats]:
    """A wavelet transform, to check the filter by: times, and amplitude as frequencies x times."""
    size = 2 ** int(np.ceil(np.log2(1.25 * len(signal))))
    spectrum, bins_hz = np.fft.rfft(signal, size), np.fft.rfftfreq(size, step_s)
    # As sharp in frequency as the band asks for, yet short beside the record.
    width_hz = max(np.ptp(frequencies_hz) / 25, 3 / (len(signal) * step_s))
    rows = []
    for frequency_hz in frequencies_hz:
        own_hz = width_hz * frequency_hz / frequencies_hz.mean()
        near = np.abs(bins_hz - frequency_hz) < 4 * own_hz
        band = spectrum[near] * np.exp(-0.5 * ((bins_hz[near] - frequency_hz) / own_hz) ** 2)
        count = max(2 ** int(np.ceil(np.log2(len(band) + 1))), 1024)
        envelope = (
            np.abs(np.fft.ifft(band, count))[: count * len(signal) // size] * 2 * count / size
        )
        starts = np.linspace(0, len(envelope), _COLUMNS, endpoint=False).astype(np.int64)
        rows.append(np.maximum.reduceat(envelope, starts))
    return (np.arange(_COLUMNS) + 0.5) * len(signal) * step_s / _COLUMNS, np.array(rows)
