"""The checks and repairs before a whole recording is filtered. Each repair leaves a warning."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.core.stamps import in_order
from shm_fusion.fusion.point.estimates import PointSummary
from shm_fusion.fusion.point.state import LONGEST_GAP_S
from shm_fusion.fusion.time_offset.clock import given_clocks
from shm_fusion.fusion.time_offset.excerpts import MIN_ROWS, pieces
from shm_fusion.fusion.time_offset.jumps import compare_through_jumps

_CHEBYSHEV_ORDER = 3
_CHEBYSHEV_RIPPLE_DB = 0.1


class PreparedSensors(NamedTuple):
    """Series in order and at one scale, with first clocks for the aids."""

    accel: Series
    aids: dict[str, Series]
    summary: PointSummary
    rough: frozenset[str]  # the aids whose clocks come from the correlation alone
    steadied: frozenset[str]  # those whose drifting clocks were followed, and restamped


def prepare(rig: Rig, accel: Series, aids: dict[str, Series]) -> PreparedSensors:
    """Each aid has the accelerometer's number of channels."""
    summary = PointSummary(clocks=given_clocks(rig, tuple(aids)))
    if rig.accel.lag:
        lag_ns = round(rig.accel.lag * NS_PER_S)
        accel = replace(accel, stamp_ns=blocks.plus(accel.stamp_ns, -lag_ns))
    aids = in_order({"accel": accel, **aids}, summary.diagnostics.counts)
    _refuse_short(aids)
    accel = aids.pop("accel")
    summary.origin_ns = int(accel.stamp_ns[pieces(accel, LONGEST_GAP_S)[0].start])
    ready: dict[str, Series] = {}
    rough, steadied, rescaled = set(), set(), False
    for key, aid in aids.items():
        accel, aid, agreement, lags = compare_through_jumps(
            rig, accel, key, aid, summary.diagnostics.counts
        )
        summary.diagnostics.warnings += agreement.warnings
        if lags and lags.wanders and getattr(rig, key).drift is None and not rig.causal:
            aid = lags.steadied(aid)
            steadied.add(key)
            summary.diagnostics.warnings.append(
                f"The clock of {aid.label} drifts by {np.ptp(lags.at(lags.time_s)):.3g} s over the "
                "record. It was followed by the motion, and the lag given is that at the start."
            )
        if agreement.lag_s:
            rough.add(key)
            summary.clocks[key] = summary.clocks[key]._replace(lag_s=agreement.lag_s)
        gains = np.array([agreement.gains.get(i, 1.0) for i in range(len(accel.names))])
        if agreement.gains and not ready:
            accel, rescaled = replace(accel, values=blocks.times(accel.values, gains)), True
        elif agreement.gains:
            first = next(iter(ready))
            raise InputError(
                f"{aid.label} shows {min(agreement.gains.values()):.4g} times the motion that "
                f"{ready[first].label}{'' if rescaled else ' and the accelerometer'} show. "
                f"Correct --set {key}.unit or {key}.gain, or those of {first}."
            )
        ready[key] = _without_long_periods(aid, rig.gnss.chebyshev_hz) if key == "gnss" else aid
    return PreparedSensors(accel, ready, summary, frozenset(rough), frozenset(steadied))


def _refuse_short(sensors: dict[str, Series]) -> None:
    for key, series in sensors.items():
        if len(series) < MIN_ROWS:
            raise InputError(
                f"{series.label} has {len(series)} usable rows; at least {MIN_ROWS} are needed."
            )
        for name, count in zip(series.names, blocks.total(np.isfinite, series.values), strict=True):
            if count < MIN_ROWS and key != "accel":
                raise InputError(
                    f"{name} of {series.label} has {count} values; at least {MIN_ROWS} are "
                    "needed. Choose the other channels with FILE:COLUMN,COLUMN."
                )


def _without_long_periods(gnss: Series, cut_hz: float | None) -> Series:
    """Meng et al.'s multipath filter: the long-period part is extracted and taken away."""
    if cut_hz is None:
        return gnss
    from scipy import signal

    if cut_hz >= gnss.rate_hz / 2:
        raise InputError(
            f"gnss.chebyshev_hz is {cut_hz:g}, but must be under half of {gnss.label}'s "
            f"{gnss.rate_hz:.3g} Hz."
        )
    sections = signal.cheby1(
        _CHEBYSHEV_ORDER, _CHEBYSHEV_RIPPLE_DB, cut_hz, fs=gnss.rate_hz, output="sos"
    )
    time_s, values = gnss.elapsed_s, gnss.values.copy()
    grid_s = np.arange(0, time_s[-1] + 0.5 / gnss.rate_hz, 1 / gnss.rate_hz)
    for column in values.T:
        even = np.interp(grid_s, time_s[np.isfinite(column)], column[np.isfinite(column)])
        slow = signal.sosfiltfilt(sections, even, padtype="even", padlen=len(even) - 1)
        column -= np.interp(time_s, grid_s, slow)
    return replace(gnss, values=values)
