"""The offset between two clocks, from the correlation of one motion that both recorded."""

from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import Floats

_MAX_GRID = 2**20
_MIN_OVERLAP = 0.5  # of the shorter record
_MIN_CORRELATION = 0.5
_BEYOND_CHANCE = 0.9
ALWAYS_UNEXPLAINED = 2e-3  # by sensors' and filters' own errors; no finer difference counts
CLEARLY_WORSE = 1.5  # ratio of the variance left unexplained
_MIN_EVIDENCE = 25.0  # twice the log-likelihood ratio


class Match(NamedTuple):
    """The probe's stamps less `lag_s` fall on the reference's clock."""

    lag_s: float
    correlation: float  # with its sign
    gain: float  # the probe over the reference


def best_matches(
    reference_s: Floats,
    reference: Floats,
    probe_s: Floats,
    probe: Floats,
    *,
    either_sign: bool = False,
) -> list[Match]:
    """The lags that fit about equally well, best first: one if the match is clear, none if poor.

    The reference is interpolated, so it should be the faster series. Both are finite, sorted in
    time, and have a column per channel. Each lag is good to about one step of the reference.
    """
    lags_s, correlation, gain, count = _correlate(reference_s, reference, probe_s, probe)
    score = np.abs(correlation) if either_sign else correlation
    tops = 1 + np.flatnonzero((score[1:-1] >= score[:-2]) & (score[1:-1] > score[2:]))
    if not len(tops):
        return []
    # A parabola through each top, lest the grid favour one of several equal peaks.
    left, top, right = score[tops - 1], score[tops], score[tops + 1]
    between = np.where((left > 0) & (right > 0), 0.5 * (left - right) / (left - 2 * top + right), 0)
    height = np.clip(top - 0.25 * (left - right) * between, 0, 1)
    unexplained = np.maximum(1 - height**2, ALWAYS_UNEXPLAINED)
    evidence = -count[tops] * np.log(unexplained)
    best = int(np.argmax(evidence))
    paired = _paired(reference_s, reference, probe_s - lags_s[tops[best]], probe)
    if height[best] < _MIN_CORRELATION or evidence[best] < 2 * _MIN_EVIDENCE:
        return []
    if height[best] < _BEYOND_CHANCE and evidence[best] < _MIN_EVIDENCE * _redundancy(*paired):
        return []
    ratio = unexplained / unexplained[best]
    close = (ratio < CLEARLY_WORSE) | (count[tops] * np.log(ratio) < _MIN_EVIDENCE)
    close = np.flatnonzero(close & (height >= _MIN_CORRELATION))
    kept: list[int] = []
    for k in close[np.argsort(-evidence[close])]:
        if not any(_same_hill(score, tops[k], tops[other]) for other in kept[:8]):
            kept.append(int(k))
    step_s = lags_s[1] - lags_s[0]
    return [
        Match(float(lags_s[i] + shift * step_s), float(correlation[i]), float(gain[i]))
        for i, shift in zip(tops[kept], between[kept], strict=True)
    ]


def is_beyond_chance(
    match: Match, reference_s: Floats, reference: Floats, probe_s: Floats, probe: Floats
) -> bool:
    """Whether a match, however weak, rests on enough independent samples."""
    paired = _paired(reference_s, reference, probe_s - match.lag_s, probe)
    evidence = -len(paired[0]) * np.log(max(1 - match.correlation**2, ALWAYS_UNEXPLAINED))
    return bool(len(paired[0]) > 2 and evidence >= _MIN_EVIDENCE * max(_redundancy(*paired), 2))


def match_at(
    lag_s: float, reference_s: Floats, reference: Floats, probe_s: Floats, probe: Floats
) -> Match:
    """The correlation and gain at one lag."""
    x, y = _paired(reference_s, reference, probe_s - lag_s, probe)
    cross, x_power, y_power = (x * y).sum(), (x * x).sum(), (y * y).sum()
    if not x_power * y_power > 0:
        return Match(lag_s, 0.0, 0.0)
    return Match(lag_s, float(cross / np.sqrt(x_power * y_power)), float(cross / x_power))


def _paired(
    reference_s: Floats, reference: Floats, probe_s: Floats, probe: Floats
) -> tuple[Floats, Floats]:
    """Both series at the probe's times in their overlap, less their means."""
    inside = (probe_s >= reference_s[0]) & (probe_s <= reference_s[-1])
    x = np.column_stack([np.interp(probe_s[inside], reference_s, each) for each in reference.T])
    y = probe[inside]
    return (x - x.mean(axis=0), y - y.mean(axis=0)) if inside.any() else (x, y)


def _redundancy(x: Floats, y: Floats) -> float:
    """Samples per independent one, by Bartlett's formula: slow wiggles match by chance."""
    misfit = y - x * (x * y).sum() / (x * x).sum()
    a, b = (np.abs(np.fft.rfft(each, axis=0)) ** 2 for each in (x, misfit))
    return max(float((a * b).mean() / (a.mean() * b.mean())), 1.0)


def _same_hill(score: Floats, a: int, b: int) -> bool:
    low, high = sorted((a, b))
    return bool(score[low:high].min() > 0.9 * min(score[a], score[b]))


def _correlate(
    reference_s: Floats, reference: Floats, probe_s: Floats, probe: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Every lag, with the correlation, gain and sample count over the overlap at that lag."""
    spans_s = np.ptp(reference_s), np.ptp(probe_s)
    step_s = max(float(np.median(np.diff(reference_s))), sum(spans_s) / _MAX_GRID)
    step_s /= np.clip(2**16 * step_s // sum(spans_s), 1, 4)  # finer where that is cheap
    grid_s = reference_s[0] + step_s * np.arange(int(spans_s[0] / step_s) + 1)
    cells = np.rint((probe_s - probe_s[0]) / step_s).astype(np.int64)
    length = len(grid_s) + int(cells[-1])
    size = 1 << (length - 1).bit_length()

    def of_reference(values: Floats) -> Floats:
        return np.asarray(np.fft.rfft(values[::-1], size))

    def of_probe(values: Floats) -> Floats:
        return np.asarray(np.fft.rfft(np.bincount(cells, values), size))

    def total(product: Floats) -> Floats:
        return np.asarray(np.fft.irfft(product, size)[:length])

    in_reference, in_probe = of_reference(np.ones(len(grid_s))), of_probe(np.ones(len(cells)))
    count = np.maximum(np.rint(total(in_reference * in_probe)), 1)
    cross, reference_power, probe_power = np.zeros((3, length))
    for x, y in zip(reference.T, probe.T, strict=True):
        x, y = np.interp(grid_s, reference_s, x - x.mean()), y - y.mean()
        x_hat, y_hat = of_reference(x), of_probe(y)
        x_sum, y_sum = total(x_hat * in_probe), total(in_reference * y_hat)
        cross += total(x_hat * y_hat) - x_sum * y_sum / count
        reference_power += total(of_reference(x * x) * in_probe) - x_sum**2 / count
        probe_power += total(in_reference * of_probe(y * y)) - y_sum**2 / count
    usable = count >= _MIN_OVERLAP * count.max()
    for power in (reference_power, probe_power):
        usable &= power > 1e-9 * power.max()  # below that is the FFT's rounding
    correlation, gain = np.zeros((2, length))
    correlation[usable] = cross[usable] / np.sqrt(reference_power[usable] * probe_power[usable])
    gain[usable] = cross[usable] / reference_power[usable]
    lags_s = probe_s[0] - grid_s[-1] + step_s * np.arange(length)
    return lags_s, correlation, gain, count
