"""The rig's limits, checked on a job's result."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import NS_PER_S, Floats, Stamps
from shm_fusion.core.settings import Rig
from shm_fusion.jobs.result import Result


def with_limits(
    result: Result,
    stamp_ns: Stamps,
    names: tuple[str, ...],
    values: Floats,
    sigma: Floats,
    *,
    modes: bool = False,
) -> Result:
    """The result with the limit events in its summary, warnings and report.

    `values` has a column for each name, and NaN in gaps: displacement in m or, for `modes`,
    frequency in Hz.
    """
    limits = result.rig.limits
    if not (limits.frequency_shift if modes else limits.displacement or limits.peak_to_peak):
        return result
    from shm_fusion.analysis.limits import DisplacementLimits, FrequencyLimits
    from shm_fusion.report import limits as shown

    monitor = FrequencyLimits(limits, names) if modes else DisplacementLimits(limits, names)
    events = []
    for stretch in _between_zeros(result.rig, stamp_ns, modes=modes):
        monitor.restart()
        if isinstance(monitor, FrequencyLimits) and stretch.start:
            monitor.zero()
        stamps, own, own_sigma = stamp_ns[stretch], values[stretch], sigma[stretch]
        for rows in blocks.slices(len(stamps)):
            events += monitor.push(np.ascontiguousarray(stamps[rows]), own[rows], own_sigma[rows])
    duration_s = float(stamp_ns[-1] - stamp_ns[0]) / NS_PER_S
    verdicts = shown.verdicts(monitor.alarms, events, duration_s)
    ends = {(e.quantity, e.channel, e.onset_ns): e for e in events if not e.exceeded}
    open_peaks = {
        (alarm.quantity, name): float(peak)
        for alarm in monitor.alarms
        for name, peak in zip(names, alarm.peak, strict=True)
    }
    excesses = [
        shown.Excess(e, end.peak, end.stamp_ns)
        if (end := ends.get((e.quantity, e.channel, e.onset_ns)))
        else shown.Excess(e, open_peaks[e.quantity, e.channel], None)
        for e in events
        if e.exceeded
    ]
    listed = [
        {
            "quantity": e.onset.quantity,
            "channel": e.onset.channel,
            "start_s": e.onset.stamp_ns / NS_PER_S,
            "end_s": None if e.end_ns is None else e.end_ns / NS_PER_S,
            "peak": e.peak,
            "limit": e.onset.limit,
            "unit": e.onset.unit,
        }
        for e in excesses
    ]
    states = [
        {
            "quantity": v.alarm.quantity,
            "channel": v.channel,
            "state": v.state,
            "unknown_s": v.unknown_s,
        }
        for v in verdicts
    ]
    report = result._report
    return replace(
        result,
        summary={**result.summary, "limit_events": listed, "limit_states": states},
        warnings=(*result.warnings, *shown.warnings(verdicts, excesses)),
        _report=replace(
            report,
            headlines=[*report.headlines, shown.headline(verdicts, excesses)],
            chapters=[*report.chapters, shown.chapter(verdicts, excesses, int(stamp_ns[0]))],
        ),
    )


def _between_zeros(rig: Rig, stamp_ns: Stamps, *, modes: bool) -> list[slice]:
    """A new zero is no motion. A displacement's zero leaves the reference frequencies alone."""
    zeros = [z for z in rig.zero.history if not (modes and (z.offset or rig.imu.present))]
    changes_ns = [round((z.start if rig.imu.present else z.end) * NS_PER_S) for z in zeros]
    edges = stamp_ns.searchsorted(changes_ns, "right").tolist()
    return [slice(*pair) for pair in pairwise(sorted({0, *edges, len(stamp_ns)}))]
