"""`compare`: an estimate against a reference."""

from dataclasses import replace

import numpy as np

from shm_fusion.analysis.comparison import Comparison, compared
from shm_fusion.core.arrays import seconds_since, to_stamps
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig, Sensor
from shm_fusion.fusion.time_offset.overlay import ChannelTrace, best_lag_s, on_shared_rows
from shm_fusion.io.rig.file import RigSource
from shm_fusion.io.sources import Source, load_series
from shm_fusion.io.stretch import Moment, Stretch
from shm_fusion.jobs.arguments import Settings, resolve_rig
from shm_fusion.jobs.result import Folder, Result, check_output, deliver
from shm_fusion.report.compare import compare_report

_MIN_ROWS = 4


def compare(
    estimate: Source | None = None,
    reference: Source | None = None,
    *,
    start: Moment = None,
    end: Moment = None,
    rig: RigSource = None,
    settings: Settings = None,
    output: Folder | None = None,
    force: bool = False,
) -> Result:
    """Align the two in time, then score each channel. The figures are in `summary`.

    `summary["shift_s"]` is taken off the reference's times. Levels are not aligned.
    """
    flags = {"compare.estimate.source": estimate, "compare.reference.source": reference}
    resolved = resolve_rig(rig, settings, flags, start, end)
    check_output(output, force=force)
    stretch = Stretch(resolved)
    ours = _load("estimate", estimate, resolved.compare.estimate, stretch)
    theirs = _paired(ours, _load("reference", reference, resolved.compare.reference, stretch))
    origin_ns = int(ours.stamp_ns.min())
    shift_s, warnings = _shift(resolved, ours, theirs, origin_ns)
    channels = [
        _compared(resolved, ours, theirs, i, origin_ns, shift_s) for i in range(len(ours.names))
    ]
    warnings += [f"{c.name}: {doubt}" for c in channels for doubt in c.doubts()]
    each = {channel.name: channel.summary() for channel in channels}
    summary = {
        "shift_s": shift_s,
        **(each[channels[0].name] if len(each) == 1 else {}),
        "channels": each,
    }
    result = Result(
        "compare",
        summary,
        {},
        resolved.updated(
            {"compare.reference.lag": shift_s + (resolved.compare.estimate.lag or 0.0)}
        ),
        (*ours.warnings, *theirs.warnings, *warnings),
        compare_report(f"{ours.label} against {theirs.label}", shift_s, channels),
    )
    from shm_fusion.jobs.uav_errors import with_platform_errors

    judged = resolved.compare.estimate.source if estimate is None else estimate
    result = with_platform_errors(result, judged, channels[0], origin_ns)
    return deliver(result, output, force=force)


def _load(role: str, source: Source | None, sensor: Sensor, stretch: Stretch) -> Series:
    source = sensor.source if source is None else source
    if source is None:
        raise InputError(f"There is no {role}. Give two sources: compare ESTIMATE REFERENCE.")
    series = load_series(source, sensor, key=f"compare.{role}", quantity=None, stretch=stretch)
    return (
        replace(series, units=tuple(unit or "m" for unit in series.units))
        if isinstance(source, tuple)
        else series
    )


def _paired(ours: Series, theirs: Series) -> Series:
    if set(ours.names) <= set(theirs.names):
        theirs = theirs.channels([theirs.names.index(name) for name in ours.names])
    if ours.units != theirs.units:
        a, b = (
            ", ".join(f"{n} [{u}]" for n, u in zip(s.names[:8], s.units, strict=False))
            for s in (ours, theirs)
        )
        raise InputError(
            f"The channels do not pair: {ours.label} has {a}, and {theirs.label} has {b}. Choose "
            "them with FILE:COLUMN, or give a missing unit with --set compare.reference.unit=UNIT."
        )
    return theirs


def _trace(series: Series, channel: int, origin_ns: int, shift_s: float = 0.0) -> ChannelTrace:
    rows = np.flatnonzero(np.isfinite(series.values[:, channel]))
    stamp_ns, first = np.unique(series.stamp_ns[rows], return_index=True)
    if len(stamp_ns) < _MIN_ROWS or len(stamp_ns) < 0.8 * len(rows):
        raise InputError(
            f"{series.names[channel]} of {series.label} has {len(rows)} values at {len(stamp_ns)} "
            f"different times. At least {_MIN_ROWS} are needed, each at its own time."
        )
    shifted_ns = origin_ns + int(to_stamps(shift_s))
    return ChannelTrace(seconds_since(stamp_ns, shifted_ns), series.values[rows[first], channel])


def _shift(rig: Rig, ours: Series, theirs: Series, origin_ns: int) -> tuple[float, list[str]]:
    if rig.compare.reference.lag is not None:
        return rig.compare.reference.lag - (rig.compare.estimate.lag or 0.0), []
    liveliest = int(np.nan_to_num(np.nanstd(theirs.values, axis=0)).argmax())
    lag_s, ambiguous = best_lag_s(*(_trace(s, liveliest, origin_ns) for s in (ours, theirs)))
    if ambiguous:
        raise InputError(
            f"The shift between {ours.label} and {theirs.label} is ambiguous: {lag_s:.3f} s and "
            "others fit about equally well. Give it with --set compare.reference.lag=SECONDS."
        )
    if lag_s is None:
        return 0.0, [
            "No shift in time makes the two match, so they are compared as stamped. Check the sign."
        ]
    return round(lag_s, 6), []


def _compared(
    rig: Rig, ours: Series, theirs: Series, channel: int, origin_ns: int, shift_s: float
) -> Comparison:
    estimate, reference = (
        _trace(ours, channel, origin_ns),
        _trace(theirs, channel, origin_ns, shift_s),
    )
    rows = np.array(on_shared_rows(estimate, reference))
    if rows.size:
        head_s, tail_s = rig.compare.skip
        rows = rows[:, (rows[0] >= rows[0, 0] + head_s) & (rows[0] <= rows[0, -1] - tail_s)]
    if rows.shape[1] < _MIN_ROWS:
        raise InputError(
            f"{ours.label} ({ours.time_s[0]:.3f} to {ours.time_s[-1]:.3f} s) and {theirs.label} "
            f"({theirs.time_s[0]:.3f} to {theirs.time_s[-1]:.3f} s) do not overlap in time"
            f"{' outside compare.skip' * any(rig.compare.skip)}, at a shift of {shift_s:g} s."
        )
    sigma = None
    if ours.sigma is not None and np.isfinite(ours.sigma[:, channel]).sum() >= _MIN_ROWS:
        sigma = np.interp(rows[0], *_trace(replace(ours, values=ours.sigma), channel, origin_ns))
    return compared(ours.names[channel], ours.units[channel], rows[0], rows[1], rows[2], sigma)
