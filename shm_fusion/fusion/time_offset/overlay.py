"""An estimate laid over a reference: the shift in time, and both on the same rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.fusion.time_offset.correlation import best_matches

_GAP_STEPS = 4
_MOST_FITTED_ROWS = 200_000
_NEAR_S = 0.5


class ChannelTrace(NamedTuple):
    """Finite values of one channel at rising times."""

    time_s: Floats
    values: Floats

    def sampler(self) -> Callable[[Floats], Floats]:
        """A cubic spline through the values, which gives NaN outside them and in their gaps."""
        from scipy.interpolate import CubicSpline

        spline, steps_s = CubicSpline(*self, extrapolate=False), np.diff(self.time_s)
        gaps = np.r_[False, steps_s > _GAP_STEPS * np.median(steps_s), False]
        return lambda at_s: np.where(gaps[np.searchsorted(self.time_s, at_s)], np.nan, spline(at_s))


def best_lag_s(estimate: ChannelTrace, reference: ChannelTrace) -> tuple[float | None, bool]:
    """The reference's lag with the least RMS difference, and whether other lags fit as well.

    Of equal fits, as in steady vibration, the smallest counts. None if the motions never match.
    """
    from scipy.optimize import minimize_scalar

    matches = best_matches(
        estimate.time_s, estimate.values[:, None], reference.time_s, reference.values[:, None]
    )
    if not matches:
        return None, False
    near_s = min((match.lag_s for match in matches), key=abs)
    sample, every = estimate.sampler(), len(reference.time_s) // _MOST_FITTED_ROWS + 1
    time_s, values = reference.time_s[::every] - near_s, reference.values[::every]
    reach_s = 3 * max(
        float(np.median(np.diff(estimate.time_s))), float(np.ptp(estimate.time_s)) / 2**19
    )
    inside = (time_s > estimate.time_s[0] + reach_s) & (time_s < estimate.time_s[-1] - reach_s)
    if inside.sum() < 3:
        return near_s, len(matches) > 1
    found = minimize_scalar(
        lambda by_s: np.nanvar(sample(time_s[inside] - by_s) - values[inside]),
        bounds=(-reach_s, reach_s),
        method="bounded",
        options={"xatol": 1e-7},
    )
    return near_s + float(found.x), len(matches) > 1 and abs(near_s) > _NEAR_S


def on_shared_rows(
    estimate: ChannelTrace, reference: ChannelTrace
) -> tuple[Floats, Floats, Floats]:
    """Times, estimate and reference, at the samples of the slower one."""
    if np.median(np.diff(estimate.time_s)) < 0.99 * np.median(np.diff(reference.time_s)):
        rows = reference.time_s, estimate.sampler()(reference.time_s), reference.values
    else:
        rows = estimate.time_s, estimate.values, reference.sampler()(estimate.time_s)
    both = np.isfinite(rows[1] - rows[2])
    return rows[0][both], rows[1][both], rows[2][both]
