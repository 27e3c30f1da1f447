"""The modes and the forced motion of a record under random forces, with nothing given."""

from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import Floats, Ints
from shm_fusion.modes.ambient import subspace
from shm_fusion.modes.ambient.forced import PACE_HZ, Footfall, find_footfall, without_lines
from shm_fusion.modes.ambient.resonance import fit_resonance, prominence
from shm_fusion.modes.ambient.subspace import Band, OrderPoles
from shm_fusion.modes.excitation import single_event
from shm_fusion.modes.model import SAME_SHAPE, Pole, mac, real_shape, spatial_filter

_TAU = 2 * np.pi
_CODA = 1e-3  # of the peak power: fainter rows of an earthquake count for less
_LEAST_PROMINENCE, _LOOSE_PROMINENCE = 2.5, 10.0  # a barely stable pole needs a plain peak
# Log-likelihood ratios. Noise reaches about 10 at the best of a record's poles.
_SIGNIFICANT, _SIGNIFICANT_IF_EXPECTED = 15.0, 7.0
_LEAST_DAMPING, _MOST_DAMPING = 5e-4, 0.1  # below the least, a pole is a line


class Identification(NamedTuple):
    """Shapes are in units of the channels' noise."""

    poles: list[Pole]  # by rising frequency
    diagram: Floats  # a row for each pole of each model order: Hz, the order, whether it is stable
    excitation: str  # "ambient", "footfall" or "event"
    paces: list[Pole]  # of walkers


class _Weighted(NamedTuple):
    """A band's rows, weighted so that the forces are about stationary."""

    signals: Floats
    covariance: Floats
    duty: float  # the share of the rows that count


def identify_poles(grid: Floats, step_s: float, named_hz: tuple[float, ...] = ()) -> Identification:
    """From evenly sampled, centred channels in units of their noise."""
    event = single_event(grid)
    grid, forced = (grid, []) if event else without_lines(grid, step_s)
    footfall = find_footfall(grid, step_s)
    excitation = "event" if event else "footfall" if footfall else "ambient"
    candidates: list[tuple[float, Pole]] = []
    points = [np.empty((0, 3))]
    for band in subspace.bands(grid, step_s):
        # Below their pace, walkers do no harm, and the pauses between them hold too few cycles.
        walkers = footfall if band.limits_hz[1] > PACE_HZ[0] else None
        weighted = _weighted(band, step_s, walkers, event=event)
        rows = weighted.duty * len(band.components)
        if (poles := subspace.poles_by_order(band, weighted.covariance, rows)) is None:
            continue
        firm, loose = subspace.stable_clusters(poles, rows * band.step_s)
        stable = np.isin(np.arange(len(poles.order)), np.concatenate([[], *firm, *loose]))
        clusters = [(c, _LEAST_PROMINENCE) for c in firm] + [(c, _LOOSE_PROMINENCE) for c in loose]
        points.append(np.column_stack([poles.pole.imag / _TAU, poles.order, stable]))
        found = _resonances(
            band, weighted, poles, clusters, excitation if event or walkers else "ambient", named_hz
        )
        candidates += [(abs(np.log(6 * pole.frequency_hz * band.step_s)), pole) for pole in found]
    modes: list[Pole] = []
    for _, pole in sorted(candidates, key=lambda each: each[0]):  # best at six rows a cycle
        known = any(_seen_twice(pole, mode) for mode in modes)
        if not known and not any(_remnant(pole, line) for line in forced):
            modes.append(pole)
    every = sorted([*modes, *forced], key=lambda pole: pole.frequency_hz)
    return Identification(every, np.vstack(points), excitation, [footfall.pace] if footfall else [])


def _weighted(band: Band, step_s: float, footfall: Footfall | None, *, event: bool) -> _Weighted:
    from scipy.ndimage import uniform_filter1d

    y = band.components
    if footfall:
        free = footfall.free[:: round(band.step_s / step_s)]
        lags = max(20 // y.shape[1], 8)
        for _ in range(2):  # a harmonic that lies on a resonance shows only against the model
            free = free * subspace.predictable(y, subspace.weighted_covariance(y, free, lags), free)
        covariance = subspace.weighted_covariance(y, free, lags)
        return _Weighted(y * free[:, None], covariance, free.mean())
    power = uniform_filter1d(np.sum(np.gradient(y, axis=0) ** 2, axis=1), 48)
    weight = 1 / (power / power.max() + _CODA) if event else np.ones(len(y))
    duty = float(np.mean(power * weight) ** 2 / np.mean((power * weight) ** 2))
    if event:
        lags = int(np.clip(len(y) * duty / 5 / y.shape[1], 4, max(64 // y.shape[1], 16)))
        covariance = subspace.weighted_covariance(y, weight, lags)
        return _Weighted(y * np.sqrt(weight)[:, None], covariance, duty)
    return _Weighted(y, subspace.covariance(y, duty * len(y)), duty)


def _resonances(
    band: Band,
    weighted: _Weighted,
    poles: OrderPoles,
    clusters: list[tuple[Ints, float]],
    excitation: str,
    named_hz: tuple[float, ...],
) -> list[Pole]:
    """The stable poles that are also significant peaks of the spectrum."""
    rows = len(band.components)
    duration_s = rows * band.step_s
    # Of the differences, since drift would leak into all bins.
    spectrum = np.fft.rfft(np.diff(weighted.signals, axis=0), rows, axis=0)
    spectrum[1:] /= 2 * np.sin(np.pi * np.arange(1, len(spectrum)) / rows)[:, None]
    bin_rad, peaks = _TAU / duration_s, []
    for members, least_prominence in clusters:
        values = poles.pole[members]
        pole = complex(np.median(values.real), np.median(values.imag))
        shape = real_shape(poles.shape[members])
        if prominence(np.abs(spectrum @ shape) ** 2, bin_rad, pole) > least_prominence:
            peaks.append(_Peak(pole, shape, complex(values.real.std(), values.imag.std())))
    peaks, found = _joined(peaks, spectrum, bin_rad), []
    for peak in peaks:
        others = [other for other in peaks if other is not peak]
        weights = spatial_filter(
            peak.shape, peak.pole.imag, [(o.shape, o.pole.imag) for o in others]
        )
        alike = [o.pole for o in others if (weights @ o.shape) ** 2 > 0.02]
        fit = fit_resonance(np.abs(spectrum @ weights) ** 2, bin_rad, peak.pole, alike)
        duty = _duty(spectrum @ weights, bin_rad, peak.pole, weighted.duty)
        named = any(abs(peak.pole.imag / _TAU / hz - 1) < 0.05 for hz in named_hz)
        # One walker in step with a mode leaves a ring-down that dwarfs the other pauses.
        paced = excitation == "footfall" and PACE_HZ[0] < peak.pole.imag / _TAU < PACE_HZ[1]
        least = _SIGNIFICANT_IF_EXPECTED if named or paced else _SIGNIFICANT
        omega, decay = peak.pole.imag, -peak.pole.real
        if excitation == "ambient":  # weights would widen the periodogram's peak
            decay = fit.decay - 1 / duration_s  # which the record's ends do too
            crowded = peak.split or any(abs(p.imag - omega) < 12 * decay for p in alike)
            # A spare pole that is not stable itself may still pull the mode's aside.
            omega = (
                fit.omega if crowded or abs(fit.omega - omega) > 1.5 * fit.omega_sigma else omega
            )
        decay = max(decay, 1 / duration_s)
        if fit.log_likelihood_ratio * duty < least or decay > _MOST_DAMPING * omega:
            continue
        bound = np.sqrt(decay / duration_s)  # Cramér and Rao's, on both rates
        sigmas = (
            np.maximum([fit.omega_sigma, fit.decay_sigma], bound)
            if excitation == "ambient"
            else np.full(2, 1.3 * bound)
        ) / np.sqrt(duty)
        power = np.abs(np.fft.rfft(band.components @ weights)[_near(omega, decay, bin_rad)]) ** 2
        found.append(
            Pole(
                frequency_hz=np.hypot(peak.mean_omega or omega, decay) / _TAU,
                frequency_sigma_hz=np.hypot(sigmas[0], peak.scatter.imag) / _TAU,
                decay=decay,
                decay_sigma=np.hypot(sigmas[1], peak.scatter.real),
                shape=band.axes @ peak.shape,
                mean_square=4 * power.sum() / rows**2,
                contrast=float(np.clip(fit.height / fit.floor, 1.0, 1e4)),
                duration_s=duration_s,
                forced=decay < _LEAST_DAMPING * omega,
                duty=duty,
            )
        )
    return found


class _Peak(NamedTuple):
    pole: complex
    shape: Floats
    scatter: complex  # of the pole over the model orders
    split: bool = False  # into several poles, none of which is the mode's
    mean_omega: float | None = None  # of a mode that moved, and so left several poles


def _near(omega: float, decay: float, bin_rad: float) -> slice:
    reach = min(6 * max(decay, 0.0) + 3 * bin_rad, omega / 2)  # a fitted pole may even grow
    return slice(round((omega - reach) / bin_rad), round((omega + reach) / bin_rad) + 1)


def _duty(spectrum: subspace.Complexes, bin_rad: float, pole: complex, otherwise: float) -> float:
    """The share of the record in which this mode was excited: 1 for Gaussian motion."""
    part = spectrum[_near(pole.imag, -pole.real, bin_rad)]
    power = np.abs(np.fft.ifft(part, 2 * len(part))) ** 2
    return float(np.clip(2.3 * power.mean() ** 2 / np.mean(power**2), min(otherwise, 1.0) / 2, 1))


def _joined(peaks: list[_Peak], spectrum: subspace.Complexes, bin_rad: float) -> list[_Peak]:
    """Poles of one shape are one mode if they overlap, or if one follows the other in time."""
    joined: list[_Peak] = []
    for peak in sorted(peaks, key=lambda peak: peak.pole.imag):
        alike = [i for i, other in enumerate(joined) if mac(other.shape, peak.shape) > SAME_SHAPE]
        if (
            not alike
            or (gap := peak.pole.imag - joined[alike[-1]].pole.imag) > 0.1 * peak.pole.imag
        ):
            joined.append(peak)
            continue
        pair = joined[alike[-1]], peak
        energies, shares = [], []
        for each in pair:
            part = (spectrum @ each.shape)[_near(each.pole.imag, gap / 16, bin_rad)]
            power = np.abs(np.fft.ifft(part, 10 * len(part))) ** 2
            energies.append(power.sum())
            shares.append(power.reshape(10, -1).sum(axis=1) / power.sum())
        together = np.minimum(*shares).sum() > 0.35 and not _handed_over(np.array(shares))
        if together and gap > -1.1 * (pair[0].pole + pair[1].pole).real:
            joined.append(peak)
        else:
            stronger = pair[int(np.argmax(energies))]._replace(split=True)
            if not together:
                omega = float(np.average([each.pole.imag for each in pair], weights=energies))
                stronger = stronger._replace(
                    scatter=stronger.scatter + 0.25j * gap, mean_omega=omega
                )
            joined[alike[-1]] = stronger
    return joined


def _handed_over(shares: Floats) -> bool:
    """Whether one pole's power falls just when the other's rises, ninefold in all."""
    before = np.cumsum(shares, axis=1)[:, 1:-2]
    elapsed = np.arange(2, shares.shape[1] - 1) / shares.shape[1]
    fall = before / elapsed * (1 - elapsed) / (1 - before + 1e-12)
    low, high = fall.min(axis=0), fall.max(axis=0)
    return bool(((high > 2) & (low < 0.5) & (high > 9 * low)).any())  # a gust would raise both


def _remnant(pole: Pole, line: Pole) -> bool:
    """Whether a pole is only what was left of a line when it was taken out."""
    near = (
        abs(pole.frequency_hz - line.frequency_hz)
        < 0.025 * line.frequency_hz + 20 / line.duration_s
    )
    # A gap, a start or a stop gives a line the skirts of a pole that decays over the record.
    return near and pole.mean_square * pole.decay < 2 * line.mean_square / line.duration_s


def _seen_twice(a: Pole, b: Pole) -> bool:
    """Whether two bands, which overlap, found the same mode."""
    apart = _TAU * abs(a.frequency_hz - b.frequency_hz)
    return apart < a.decay + b.decay + 4 / a.duration_s and mac(a.shape, b.shape) > 0.7
