"""One resonance fitted to the periodogram by Whittle's likelihood: its damping and significance."""

from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import Floats

_REACH = 12.0  # decay rates to each side of the pole
_LEAST_BINS = 16
_MOST_BINS = 400  # more are averaged
_ITERATIONS = 12
_OMEGA, _DECAY, _HEIGHT, _FLOOR, _SKEW, _OTHERS = range(6)


class Resonance(NamedTuple):
    """Rates in 1/s. The sigmas and the ratio hold for a stationary record."""

    omega: float
    omega_sigma: float
    decay: float
    decay_sigma: float
    height: float  # in the periodogram's unit
    floor: float
    log_likelihood_ratio: float  # against the background and the neighbours alone


def prominence(power: Floats, bin_rad: float, pole: complex) -> float:
    """The periodogram at the pole over the higher of the valleys on its two sides."""
    from scipy.ndimage import uniform_filter1d

    at, half = round(pole.imag / bin_rad), max(round(-pole.real / bin_rad), 1)
    reach = min(12 * half + 10, at // 2)
    smooth = uniform_filter1d(power[at - reach : at + reach + 1], 2 * half + 1)
    return float(smooth[reach] / (max(smooth[: reach + 1].min(), smooth[reach:].min()) + 1e-300))


def fit_resonance(power: Floats, bin_rad: float, pole: complex, others: list[complex]) -> Resonance:
    """A Lorentzian on a sloping floor, beside those of `others`, whose heights alone are fitted."""
    decay = max(-pole.real, 0.3 * bin_rad)
    reach = min(max(_REACH * decay, _LEAST_BINS * bin_rad), 0.4 * pole.imag)
    bins = np.arange(int((pole.imag - reach) / bin_rad), int((pole.imag + reach) / bin_rad) + 2)
    bins = bins[bins < len(power)]
    merged = len(bins) // _MOST_BINS + 1
    grouped = bins[: len(bins) // merged * merged].reshape(-1, merged)
    # In units of the first decay rate, from the first frequency.
    seen, u = power[grouped].mean(axis=1), (grouped.mean(axis=1) * bin_rad - pole.imag) / decay
    near = [(p - 1j * pole.imag) / decay for p in others if abs(p.imag - pole.imag) < 2 * reach]
    fixed = np.array([1 / (1 + ((u - p.imag) / min(p.real, -0.1)) ** 2) for p in near])
    fixed = fixed.reshape(len(near), len(u))
    heights = [np.average(seen, weights=w**2) for w in (1 / (1 + u**2), *fixed)]
    start = np.log([1.0, 1.0, heights[0], np.quantile(seen, 0.3), 1.0, *heights[1:]])
    best, cost, information = _maximised(seen, u, fixed, start, with_mode=True)
    start[_FLOOR] = np.log(seen.mean())
    null_cost = _maximised(seen, u, fixed, start, with_mode=False)[1]
    sigma = np.sqrt(np.diag(np.linalg.inv(information)) / merged)
    fitted = decay * np.exp(best[_DECAY])
    return Resonance(
        pole.imag + decay * best[_OMEGA],
        decay * sigma[_OMEGA],
        fitted,
        fitted * sigma[_DECAY],
        np.exp(best[_HEIGHT]),
        np.exp(best[_FLOOR]),
        merged * (null_cost - cost),
    )


def _maximised(
    seen: Floats, u: Floats, fixed: Floats, start: Floats, *, with_mode: bool
) -> tuple[Floats, float, Floats]:
    """By Fisher scoring: the parameters, minus the log-likelihood, and the information."""
    slopes = np.empty((len(start), len(u)))
    slopes[_SKEW] = u / np.abs(u).max()
    ridge = np.diag(np.r_[0.1, 0.1, np.full(len(start) - 2, 0.02)])  # for what the data leave open
    best, least, information, step = start, np.inf, ridge, np.zeros(len(start))
    for _ in range(_ITERATIONS):
        p = best + step
        width, offset = np.exp(p[_DECAY]), u - p[_OMEGA]
        shape = 1 / (1 + (offset / width) ** 2)
        own = np.exp(p[_HEIGHT]) * shape if with_mode else np.zeros(len(u))
        beside = np.exp(p[_OTHERS:, None]) * fixed
        total = own + np.exp(p[_FLOOR]) + beside.sum(axis=0)
        expected = total * np.exp(p[_SKEW] * slopes[_SKEW])
        cost = float(np.sum(np.log(expected) + seen / expected))
        if not cost < least:
            step /= 3
            continue
        slopes[_HEIGHT], slopes[_FLOOR] = own / total, np.exp(p[_FLOOR]) / total
        slopes[_OMEGA] = slopes[_HEIGHT] * 2 * shape * offset / width**2
        slopes[_DECAY] = slopes[_HEIGHT] * 2 * (1 - shape)
        slopes[_OTHERS:] = beside / total
        gained, best, least, information = least - cost, p, cost, slopes @ slopes.T + ridge
        if gained < 0.02:
            break
        step = np.linalg.solve(information, slopes @ (seen / expected - 1))
        step /= max(np.abs(step[:_FLOOR]).max(), 1.0)
        step = np.clip(step, -1.5, 1.5)
    return best, least, information
