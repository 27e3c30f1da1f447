"""Fit the surface and the rig's errors to the readings of the rest, when the displacement is zero.

The unknowns are fitted under each of the rival priors in state.py, and the fits are averaged by
their probability. A good rig then loses nothing, and what the rest cannot tell stays in sigma.
"""

import math
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import Floats, Ints
from shm_fusion.fusion.laser import state as at
from shm_fusion.fusion.laser.geometry import BEAM, COVARIANCE, POINT, SPEED, mean_beam, spots
from shm_fusion.fusion.laser.state import LaserModel, axes_across, unit
from shm_fusion.fusion.laser.surface import Surface, spot_shifts
from shm_fusion.fusion.platform.state import UNIT_SIGMA

_BIN_S, _MOST_BINS = 0.125, 200  # readings are averaged over less time than any error lasts
_UNCORRELATED = 0.5  # of a bin's variance, so that the fit does not rely on the correlation's form
_LEAST_SPEED = 0.008  # m/s rms; any slower, and the rest does not show a lag
_LEAST_SWEEP = 5  # times the spot's own error, which would otherwise be fitted as a tilt


class RestEquations(NamedTuple):
    """`slopes @ unknowns = target`, for each bin of readings."""

    time_s: Floats
    slopes: Floats
    target: Floats
    covariance: Floats  # of the target, from the platform and the laser
    noise: float  # of one reading
    expected: float  # rms error of one reading
    misfit: float  # observed over expected


def fit_surface(
    model: LaserModel, platform: Floats, readings: Floats, period: Ints, *, still: bool = True
) -> Surface | None:
    """From the readings of the rest periods: the first gives the zero, and each has its own level.

    If the structure is not known to be `still`, only the zero is fitted. None for too few readings.
    """
    found = spots(platform, readings, 0.0, model.mounting)
    usable = np.isfinite(found[:, 0])
    if usable.any():
        usable &= np.abs(readings[:, 1] - np.median(readings[usable, 1])) < 4 * at.MISSED_M
    if usable.sum() < at.FEWEST_READINGS:
        return None
    readings, period, free = readings[usable], period[usable], still and not model.cosine
    surface, shown = _before_fit(model, platform, found[usable], readings, free)
    later = period[:, None] == np.unique(period)[1:]
    long_lags = at.LONG_LAGS if shown[at.LAG] else {0.0: 1.0}
    scales = at.SCALE_LEVELS if 0 < model.scale_sigma < UNIT_SIGMA else {1.0: 1.0}
    choices = at.RIG_LEVELS, at.CURVATURES, long_lags, scales
    rivals = list(product(*(choice.items() for choice in choices)))
    sigmas = np.array([model.prior_sigma(*(size for size, _ in rival)) for rival in rivals])
    sigmas = np.hstack([sigmas, np.ones((len(rivals), later.shape[1]))])
    odds = np.array([math.prod(chance for _, chance in rival) for rival in rivals])

    # Gauss-Newton steps under a prior that covers all rivals, then one step under each of them.
    values: Floats = np.zeros(sigmas.shape[1])
    broad = np.sqrt(odds @ sigmas**2)[None]
    broad[0, [at.LAG, at.SCALE]] = sigmas[:, [at.LAG, at.SCALE]].max(axis=0)
    settled = False
    for _ in range(8):
        rest = _equations(surface, platform, readings, later, shown, values, free)
        if rest is None:
            return None
        if settled:
            break
        before, values = values, _averaged(rest, broad, np.ones(1), slow=False)[0]
        surface = _with_values(surface, values)
        settled = np.abs(rest.slopes @ (values - before)).max() < 3 * rest.expected
    assert rest is not None
    values, covariance, slow_sigma = _averaged(rest, sigmas, odds, slow=free)
    surface = _with_values(surface, values)
    rest = _equations(surface, platform, readings, later, shown, values, free) or rest
    return replace(
        surface,
        covariance=covariance[: at.SIZE, : at.SIZE],
        noise=rest.noise,
        expected=rest.expected,
        scatter=rest.expected * rest.misfit if free or model.cosine else 0.0,
        slow_sigma=slow_sigma,
    )


def _before_fit(
    model: LaserModel, platform: Floats, found: Floats, readings: Floats, free: bool
) -> tuple[Surface, Floats]:
    """The plane through the spots, square to the beam; and 1 for each unknown that they show."""
    beam = found[:, BEAM].mean(axis=0) if free else mean_beam(platform, model.mounting)
    square = -unit(beam)
    if model.normal is not None:
        square = model.normal * math.copysign(1, model.normal @ square)
    # The tangents are the directions in which the spot sweeps least and most.
    across = axes_across(square)
    sweep, directions = np.linalg.eigh(np.cov(found[:, POINT] @ across.T, rowvar=False))
    tangents = directions.T @ across
    blur = tangents @ np.median(found[:, COVARIANCE], axis=0).reshape(3, 3) @ tangents.T
    x, y = sweep > _LEAST_SWEEP**2 * np.diag(blur)
    shown = np.ones(at.SIZE)
    shown[at.TILT], shown[at.CURVATURE] = (x, y), (x, x and y, y)
    shown[at.LAG] = (found[:, SPEED] @ square).std() > _LEAST_SPEED
    shown[: at.ZERO] *= free
    centre = np.median(found[:, POINT], axis=0)
    shifts = np.median(spot_shifts(model, found, readings[:, 1]), axis=0)
    unknown = np.zeros(at.SIZE), np.zeros((at.SIZE, at.SIZE))
    return Surface(model, centre, square, tangents, shifts, *unknown), shown


def _with_values(surface: Surface, values: Floats) -> Surface:
    values = values[: at.SIZE].copy()
    values[at.LAG] = np.clip(values[at.LAG], -at.GREATEST_LAG_S, at.GREATEST_LAG_S)
    return replace(surface, values=values)


def _equations(
    surface: Surface,
    platform: Floats,
    readings: Floats,
    later: Floats,
    shown: Floats,
    values: Floats,
    free: bool,
) -> RestEquations | None:
    """Linearised at these values, with outlying readings weighted down."""
    distance, slopes, variance, _ = surface.distances(platform, readings)
    if shown[at.LAG]:
        # The filter's velocity errs together with its position, which would be fitted as a lag.
        # A central difference of the position does not.
        early, late = (
            spots(platform, readings, surface.lag + step_s, surface.model.mounting)[:, POINT]
            for step_s in (_BIN_S / 4, -_BIN_S / 4)
        )
        slope = (early - late) @ surface.normal / (_BIN_S / 2)
        slopes[:, at.LAG] = np.where(np.isfinite(slope), slope, slopes[:, at.LAG])
    rows = np.isfinite(distance)
    if rows.sum() < at.FEWEST_READINGS:
        return None
    error = (distance - later @ values[at.SIZE :])[rows]
    slopes, variance = np.hstack([slopes * shown, -1.0 * later])[rows], variance[rows]
    noise = surface.model.noise or max(_rms(np.diff(error, 2)) / math.sqrt(6), 1e-6)
    relative = error / np.sqrt(variance + noise**2)
    misfit = _rms(relative)
    weights = 1 / (1 + (relative / (4 * max(misfit, 1.0))) ** 4)

    time_s = readings[rows, 0]
    starts = np.unique((time_s - time_s[0]) // _BIN_S, return_index=True)[1]
    columns = np.column_stack(
        [np.ones(len(error)), time_s, variance, slopes @ values - error, slopes]
    )
    sums = np.add.reduceat(columns * weights[:, None], starts)[:: -(-len(starts) // _MOST_BINS)]
    count, means = sums[:, 0], sums[:, 1:] / sums[:, :1]
    # The variance ripples with the motion. Weights that followed it would favour one phase.
    time_s, sigma = means[:, 0], np.sqrt(np.maximum(means[:, 1], np.quantile(means[:, 1], 0.75)))
    expected = math.sqrt(np.median(variance) + noise**2)
    if free:
        covariance = np.outer(sigma, sigma) * _correlation(time_s, at.CORRELATION_S)
    else:  # the errors that the model leaves out are large, and a plain mean suffers least
        covariance = np.diag(sigma**2 * 2 * at.CORRELATION_S / _BIN_S) * max(misfit, 1.0) ** 2
    covariance += np.diag(noise**2 / count + _UNCORRELATED * sigma**2)
    return RestEquations(time_s, means[:, 3:], means[:, 2], covariance, noise, expected, misfit)


def _averaged(
    rest: RestEquations, sigmas: Floats, odds: Floats, *, slow: bool
) -> tuple[Floats, Floats, float]:
    """Mean and covariance of the unknowns over all rival priors and noises, and the slow noise."""
    products, log_odds, slow_variance = _whitened_products(rest, slow=slow)
    # In units of each prior's sigma, which may be 0. Axes: noise, prior, unknown, unknown.
    scales = sigmas[:, :, None] * sigmas[:, None, :]
    information = products[:, None, :-1, :-1] * scales + np.eye(sigmas.shape[1])
    gradient = products[:, None, :-1, -1] * sigmas
    covariances = np.linalg.inv(information)
    means = np.einsum("npij,npj->npi", covariances, gradient)
    misfit = products[:, None, -1, -1] - (means * gradient).sum(axis=2)
    evidence = log_odds[:, None] + np.log(odds) - (misfit + np.linalg.slogdet(information)[1]) / 2
    weights = np.exp(evidence - evidence.max())
    weights /= weights.sum()
    mean = np.einsum("np,npi->i", weights, means * sigmas)
    apart = means * sigmas - mean
    spread = covariances * scales + apart[..., None] * apart[..., None, :]
    slow_sigma = math.sqrt(weights.sum(axis=1) @ slow_variance)
    return mean, np.einsum("np,npij->ij", weights, spread), slow_sigma


def _whitened_products(rest: RestEquations, *, slow: bool) -> tuple[Floats, Floats, Floats]:
    """For each rival noise: [slopes target]ᵀ Σ⁻¹ [slopes target], its log odds, its variance."""
    whiten = np.linalg.inv(np.linalg.cholesky(rest.covariance))
    columns = whiten @ np.column_stack([rest.slopes, rest.target])
    if not slow:
        return (columns.T @ columns)[None], np.zeros(1), np.zeros(1)
    levels, chances = np.array(list(at.SLOW_LEVELS.items())).T
    variances, products, log_odds = (levels * rest.expected) ** 2, [], []
    for correlation_s in at.SLOW_TIMES_S:
        spectrum, modes = np.linalg.eigh(
            whiten @ _correlation(rest.time_s, correlation_s) @ whiten.T
        )
        total, rotated = 1 + np.outer(variances, np.abs(spectrum)), modes.T @ columns
        products.append((rotated.T / total[:, None, :]) @ rotated)
        log_odds.append(np.log(chances) - np.log(total).sum(axis=1) / 2)
    return np.concatenate(products), np.concatenate(log_odds), np.tile(variances, len(products))


def _correlation(time_s: Floats, correlation_s: float) -> Floats:
    return np.asarray(np.exp(-np.abs(time_s[:, None] - time_s) / correlation_s))


def _rms(values: Floats) -> float:
    """An rms that a few wild values do not change."""
    return float(np.quantile(np.abs(values), 0.8)) / 1.2816
