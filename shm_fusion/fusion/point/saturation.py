"""Sensors that reach the end of their range, found in hindsight."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shm_fusion.analysis.quality import rails
from shm_fusion.core import blocks
from shm_fusion.core.arrays import NS_PER_S, Floats, seconds_since
from shm_fusion.core.series import Series
from shm_fusion.fusion.point.preintegration import ACCEL, GAP_NOISE, TIME
from shm_fusion.fusion.time_offset.excerpts import around

_LOST_SHARE = 0.3  # of the range: about what a clipped peak loses
_SETTLING_S = 0.5
_COMPARED_S = 3.0  # on either side of a saturation
_CLEAR_SHARE = 0.1  # of the range: a difference between the sensors that noise does not explain


class Saturation(NamedTuple):
    """A velocity sensor without its saturated stretches."""

    aid: Series
    warnings: list[str]
    recovers: bool  # a broadband seismometer takes minutes to


def allow_for_clipping(samples: Floats) -> None:
    """Give an accelerometer's clipped samples the noise of what they may have lost."""
    low, high = rails(samples[:, ACCEL])
    clipped = blocks.rows_where(lambda a: (a <= low) | (a >= high), samples[:, ACCEL])
    if len(clipped):
        reach = np.abs(samples[clipped, ACCEL] - blocks.finite_mean(samples[:, ACCEL]))
        run = np.cumsum(np.diff(clipped, prepend=-2) > 1) - 1
        step_s = np.median(np.diff(samples[:1000, TIME]))
        samples[clipped, GAP_NOISE] += (_LOST_SHARE * reach) ** 2 * np.bincount(run)[run] * step_s


def without_saturation(accel: Series, aid: Series) -> Saturation:
    """A level that the velocity keeps while the accelerometer shows it change is a rail."""
    warnings, recovers = [], True
    for i, name in enumerate(aid.names):
        low, high = rails(aid.values[:, i])
        rows = blocks.rows_where(lambda v: (v <= low) | (v >= high), aid.values[:, i])  # noqa: B023
        if not len(rows):
            continue
        stamp_ns, rail = aid.stamp_ns[rows], float(np.abs(aid.values[rows, i]).mean())
        ends_ns = int(stamp_ns[0]), int(stamp_ns[-1])
        on_rail, offset = _against_accel(
            accel.channels([i]), aid.channels([i]), ends_ns, (low, high)
        )
        if on_rail < _CLEAR_SHARE * rail / 2:
            continue
        recovers &= offset < _CLEAR_SHARE * rail
        values = blocks.mapped(np.copy, aid.values)
        stops = np.searchsorted(aid.stamp_ns, stamp_ns + round(_SETTLING_S * NS_PER_S))
        for start, stop in zip(rows.tolist(), stops.tolist(), strict=True):
            values[start:stop, i] = np.nan
        aid = replace(aid, values=values)
        warnings.append(
            f"{name} of {aid.label} saturates at {rail:.3g} m/s in {len(rows)} rows, from "
            f"{(ends_ns[0] - int(accel.stamp_ns[0])) / NS_PER_S:.1f} s on."
        )
    return Saturation(aid, warnings, recovers)


def _against_accel(
    accel: Series, aid: Series, ends_ns: tuple[int, int], limits: tuple[float, float]
) -> tuple[float, float]:
    """By the integrated acceleration: the velocity's range on a rail, and its offset afterwards."""
    middle_ns, half_s = sum(ends_ns) // 2, (ends_ns[1] - ends_ns[0]) / NS_PER_S / 2
    accel, aid = (around(s, middle_ns, 2 * (half_s + _COMPARED_S)) for s in (accel, aid))
    if len(accel) < 2:
        return np.inf, 0.0
    accel_s, time_s = (seconds_since(s.stamp_ns, middle_ns) for s in (accel, aid))
    level = np.nan_to_num(accel.values[:, 0] - np.nanmean(accel.values))
    felt = np.interp(time_s, accel_s, np.cumsum(level * np.gradient(accel_s)))
    seen = aid.values[:, 0]
    on_rail = max(
        float(np.ptp(felt[own])) for own in (seen <= limits[0], seen >= limits[1]) if own.any()
    )
    clear = np.isfinite(seen) & ((time_s < -half_s) | (time_s > half_s + _SETTLING_S))
    if half_s > 3 * _COMPARED_S or len(np.unique(time_s[clear] > 0)) < 2:
        return on_rail, 0.0  # the accelerometer cannot bridge it
    terms = np.column_stack([time_s > 0, np.ones(len(time_s)), time_s])[clear]
    return on_rail, abs(float(np.linalg.lstsq(terms, (seen - felt)[clear], rcond=None)[0][0]))
