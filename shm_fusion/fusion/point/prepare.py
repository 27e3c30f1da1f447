"""The checks and repairs before a whole recording is filtered. Each repair leaves a warning."""

import contextlib
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from shm_fusion.core import blocks, out_of_core
from shm_fusion.core.arrays import NS_PER_S, Floats
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.core.stamps import in_order
from shm_fusion.fusion.point.estimates import PointSummary
from shm_fusion.fusion.point.frozen import FrozenSamples
from shm_fusion.fusion.point.measurements import compass
from shm_fusion.fusion.point.saturation import without_saturation
from shm_fusion.fusion.point.state import LONGEST_GAP_S, PRESETS
from shm_fusion.fusion.time_offset.clock import given_clocks
from shm_fusion.fusion.time_offset.excerpts import MIN_ROWS, pieces
from shm_fusion.fusion.time_offset.heading import find_heading, rotated
from shm_fusion.fusion.time_offset.jumps import compare_through_jumps
from shm_fusion.fusion.time_offset.long_agreement import compare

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
    if PRESETS[rig.fusion.method].robust:
        aids = _without_dead_samples(rig, accel, aids, summary)
    if (heading_deg := rig.accel.heading_deg) is not None:
        accel = _rotated(accel, heading_deg, mirrored=rig.accel.mirrored)
    ready: dict[str, Series] = {}
    rough, steadied, warnings = set(), set(), summary.diagnostics.warnings
    for key, aid in aids.items():
        if (
            heading_deg is None
            and not ready
            and {*map(compass, aid.names[:2])} == {"east", "north"}
        ):
            accel = _with_heading(rig, accel, key, aid, summary)
        accel, aid, agreement, lags = compare_through_jumps(
            rig, accel, key, aid, summary.diagnostics.counts
        )
        warnings += agreement.warnings
        if lags and lags.wanders and getattr(rig, key).drift is None and not rig.causal:
            aid = lags.steadied(aid)
            steadied.add(key)
            warnings.append(
                f"The clock of {aid.label} drifts by {np.ptp(lags.at(lags.time_s)):.3g} s over the "
                "record. It was followed by the motion, and the lag given is that at the start."
            )
        if agreement.lag_s:
            rough.add(key)
            summary.clocks[key] = summary.clocks[key]._replace(lag_s=agreement.lag_s)
        if agreement.gains and not ready:
            gains = np.array([agreement.gains.get(i, 1.0) for i in range(len(accel.names))])
            accel = replace(accel, values=blocks.times(accel.values, gains))
            summary.contradictions = {
                i: (g, agreement.causes[i]) for i, g in agreement.gains.items()
            }
        elif agreement.gains:
            first = next(iter(ready))
            raise InputError(
                f"{aid.label} shows {min(agreement.gains.values()):.4g} times the motion that "
                f"{ready[first].label}{'' if summary.contradictions else ' and the accelerometer'} "
                f"show. Correct --set {key}.unit or {key}.gain, or those of {first}."
            )
        ready[key] = _without_long_periods(aid, rig.gnss.chebyshev_hz) if key == "gnss" else aid
    return PreparedSensors(accel, ready, summary, frozenset(rough), frozenset(steadied))


def _without_dead_samples(
    rig: Rig, accel: Series, aids: dict[str, Series], summary: PointSummary
) -> dict[str, Series]:
    """Frozen and saturated stretches become outages."""
    kept, diagnostics = {}, summary.diagnostics
    for key, aid in aids.items():
        if key == "velocity":
            aid, warnings, recovers = without_saturation(accel, aid)
            outcome = " Those stretches were left out."
            if rig.causal:
                outcome = " The live filter does not know that, and is wrong from there on."
            elif not recovers:
                outcome = " It is far off for long afterwards, so it was not used at all."
                del summary.clocks[key]
            diagnostics.warnings += [warning + outcome for warning in warnings]
            if key not in summary.clocks:
                continue
        frozen, values = FrozenSamples(len(aid.names)), out_of_core.zeros(aid.values.shape)
        for rows in blocks.slices(len(aid)):
            values[rows], count = frozen.blanked(aid.values[rows])
            diagnostics.counts[f"{key}.frozen"] += count
        for before, after in zip(aid.values.T, values.T, strict=True):
            _blank_end_stops(before, after)
        kept[key] = replace(aid, values=values)
    return kept


def _blank_end_stops(values: Floats, unfrozen: Floats) -> None:
    """Where a sensor sticks at its highest or lowest value, no sample of that value is true."""
    for end in (np.nanmin(values), np.nanmax(values)):
        rows = blocks.rows_where(partial(np.equal, end), values)
        if np.isnan(unfrozen[rows]).sum() > 1:
            unfrozen[rows] = np.nan


def _with_heading(rig: Rig, accel: Series, key: str, aid: Series, summary: PointSummary) -> Series:
    """The accelerometer turned onto the aid's east and north, if it clearly points elsewhere."""
    lag_s = rig.sensor(key).lag
    if lag_s is None and len(aid.names) > 2:  # the vertical tells clocks that are far apart
        with contextlib.suppress(InputError):
            lag_s = compare(rig, accel.channels([2]), key, aid.channels([2]))[0].lag_s
    heading = find_heading(rig, accel, key, aid, lag_s or 0.0)
    if heading is None:
        return accel
    summary.heading = heading.degrees, heading.mirrored
    settings = f"--set accel.heading_deg={heading.degrees:g}"
    settings += " --set accel.mirrored=true" if heading.mirrored else ""
    outcome = f"The live filter is wrong unless it is told: {settings}."
    if not rig.causal:
        outcome = (
            f"That was corrected, so the first two channels are {' and '.join(aid.names[:2])}."
        )
    summary.diagnostics.warnings.append(
        f"The heading of {accel.label} is off: {accel.names[0]} points {heading.degrees:.1f}° ± "
        f"{heading.sigma_deg:.1f}° from {aid.names[0]} toward {aid.names[1]}"
        f"{', with its second axis mirrored' if heading.mirrored else ''}. {outcome}"
    )
    return _rotated(accel, heading.degrees, mirrored=heading.mirrored)


def _rotated(accel: Series, heading_deg: float, *, mirrored: bool) -> Series:
    rotate = partial(rotated, heading_deg=heading_deg, mirrored=mirrored)
    return replace(accel, values=blocks.mapped(rotate, accel.values))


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
