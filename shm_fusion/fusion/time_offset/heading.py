"""Where a level accelerometer's first two axes point, from an aid that gives east and north."""

import math
from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Floats
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.fusion.time_offset import in_band
from shm_fusion.fusion.time_offset.clock import MAX_LAG_S
from shm_fusion.fusion.time_offset.excerpts import LEAST_ROWS, around, liveliest

_BANDS_HZ = ((0.3, math.inf), (0.1, math.inf))
_EXCERPT_S = 600.0
_SIGNIFICANT = 4.5  # sigmas
_LEAST_DEG, _VAGUEST_DEG = 2.0, 8.0  # an angle worth correcting, and a sigma that allows it
_CLEARLY_BETTER = 25.0  # in -2 log likelihood


class Heading(NamedTuple):
    """The angle from the aid's first axis to the accelerometer's, toward the aid's second."""

    degrees: float
    mirrored: bool  # the second axis lies on the other side of the first
    sigma_deg: float
    cost: float


def rotated(values: Floats, heading_deg: float, *, mirrored: bool) -> Floats:
    """The accelerometer's channels, with the first two along the aid's axes."""
    if values.shape[1] < 2:
        raise InputError("accel.heading_deg needs two horizontal channels, but there is only one.")
    level = values[:, 0] + (-1j if mirrored else 1j) * values[:, 1]
    level = level * np.exp(1j * math.radians(heading_deg))
    return np.column_stack([level.real, level.imag, values[:, 2:]])


def find_heading(rig: Rig, accel: Series, key: str, aid: Series, lag_s: float) -> Heading | None:
    """Where the motion is strongest, near this lag. None unless it is clearly not zero."""
    at_ns, sizes = liveliest(accel, _EXCERPT_S)
    if accel.span_s > _EXCERPT_S:
        middle_ns = int(at_ns[sizes.argmax()])
        accel = around(accel, middle_ns, _EXCERPT_S)
        aid = around(aid, middle_ns + round(lag_s * NS_PER_S), _EXCERPT_S)
    if min(len(accel), *np.isfinite(aid.values).sum(axis=0)) < LEAST_ROWS:
        return None
    origin_ns, found = int(accel.stamp_ns[0]), []
    reach_s = MAX_LAG_S if rig.sensor(key).lag is None else 0.0
    for band_hz in (b for b in _BANDS_HZ if 1 / accel.span_s < b[0] < aid.rate_hz / 3):
        x_s, x = in_band.predicted(rig, accel, key, origin_ns, band_hz)
        y_s, y = in_band.measured(aid, origin_ns, band_hz)
        inside = (y_s - lag_s > x_s[0] + reach_s) & (y_s - lag_s < x_s[-1] - reach_s)
        if inside.sum() < LEAST_ROWS:
            continue
        fits = []
        for shift_s in np.unique(np.linspace(-reach_s, reach_s, 101)).tolist():
            at_s = y_s[inside] - lag_s - shift_s
            felt = np.column_stack([np.interp(at_s, x_s, column) for column in x.T])
            for mirrored in (False, True):
                fit = _fit(felt, y[inside], mirrored=mirrored)
                # Of equal fits the plainest counts: the usual axes, and stamps that are right.
                handicap = _CLEARLY_BETTER * (mirrored + (abs(shift_s) > 0.05))
                fits.append(fit._replace(cost=fit.cost + handicap))
        found.append(min(fits, key=lambda fit: fit.cost))
    best = min(found, key=lambda fit: fit.sigma_deg, default=None)
    if best is None or best.sigma_deg > _VAGUEST_DEG:
        return None
    clear = abs(best.degrees) > max(_LEAST_DEG, _SIGNIFICANT * best.sigma_deg)
    return best if clear or best.mirrored else None


def _fit(felt: Floats, seen: Floats, *, mirrored: bool) -> Heading:
    """As complex numbers the two level motions differ by one factor, whose angle is the heading."""
    x, y = felt[:, 0] + (-1j if mirrored else 1j) * felt[:, 1], seen[:, 0] + 1j * seen[:, 1]
    # Wild fixes, and the filter's ringing around a jump, are drawn in toward a first fit.
    fitted = x * np.vdot(x, y) / (np.vdot(x, x).real + 1e-30)
    distance = np.abs(y - fitted) + 1e-30
    y = fitted + (y - fitted) * np.minimum(2.5 * np.median(distance) / distance, 1.0)
    power = np.vdot(x, x).real + 1e-30
    factor = np.vdot(x, y) / power
    left = y - factor * x
    variance = np.vdot(left, left).real / (2 * len(y)) + 1e-30
    # Errors that follow one another are fewer than they seem.
    related = min(abs(np.vdot(left[1:], left[:-1])) / (2 * len(y) * variance), 0.95)
    count = len(y) * (1 - related) / (1 + related)
    sigma = math.sqrt(variance * len(y) / count / power) / max(abs(factor), 1e-30)
    cost = 2 * len(y) * math.log(variance)
    for up, aid_up in zip(felt.T[2:], seen.T[2:], strict=True):  # it tells the lag, too
        gain = max(up @ aid_up, 0.0) / (up @ up + 1e-30)
        cost += len(y) * math.log(np.mean(np.abs(aid_up - gain * up)) ** 2 + 1e-30)
    return Heading(round(math.degrees(np.angle(factor)), 2), mirrored, math.degrees(sigma), cost)
