"""The point estimator's output as a result: the same for `fuse`, `replay` and `live`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from shm_fusion.analysis.summary import motions
from shm_fusion.analysis.zeros import zeroed
from shm_fusion.core import blocks
from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.fusion.point.estimates import PointEstimates, PointSummary
from shm_fusion.fusion.point.interpolate import COLUMNS
from shm_fusion.fusion.point.offline import REACH_S
from shm_fusion.fusion.point.state import PRESETS
from shm_fusion.fusion.point.warnings import aid_gain, point_warnings
from shm_fusion.jobs.limits import with_limits
from shm_fusion.jobs.result import Result
from shm_fusion.report.fuse import fuse_report
from shm_fusion.report.page import Chapter

_VAGUEST_GAIN = 0.25  # as a share: a gain with a larger sigma is not reported
_UNITS = ("m", "m", "m/s", "m/s")


@dataclass(frozen=True)
class PointInputs:
    """What `fuse` read."""

    accel: Series
    aids: dict[str, Series]  # by rig key, each with the accelerometer's number of channels
    warnings: tuple[str, ...] = ()
    chapters: tuple[Chapter, ...] = ()  # about the inputs, such as a video's targets


def present(
    rig: Rig, inputs: PointInputs, estimates: PointEstimates, summary: PointSummary
) -> Result:
    """The table, summary, report and resolved rig."""
    aids = {key: aid for key, aid in inputs.aids.items() if key in summary.clocks}
    estimates, unaided = _while_aided(rig, aids, estimates, summary)
    if not len(estimates.stamp_ns):
        raise InputError(
            f"{inputs.accel.label} gave no estimate: the filter needs a few seconds of it, and 8 "
            "samples of an aid that overlap them in time."
        )
    if not blocks.total(np.isfinite, estimates.displacement).all():
        raise InputError(
            f"The filter found no finite estimate from {inputs.accel.label}: the sensors' noise "
            "lies too far apart. Check their units, and any noise that was given."
        )
    names = inputs.accel.names
    moved, sigma = zeroed(
        rig.zero.history, estimates.stamp_ns, estimates.displacement, estimates.sigma
    )
    estimates = estimates._replace(displacement=moved, sigma=sigma)
    table = _table(names, estimates)
    described = motions(table, inputs.accel, [tuning.low_hz for tuning in summary.tunings])
    warnings = [
        *inputs.warnings,
        *unaided,
        *(w for s in (inputs.accel, *inputs.aids.values()) for w in s.warnings),
    ]
    warnings += point_warnings(rig, inputs.accel, aids, summary, described)
    method = rig.fusion.method if aids else "fir"
    channels = {
        name: motion.summary() | {"estimated": tuning.levels, "band_low_hz": tuning.low_hz or None}
        for name, motion, tuning in zip(names, described, summary.tunings, strict=True)
    }
    for entry in (entry for entry in channels.values() if entry["band_low_hz"]):
        entry["residual_m"] = entry["residual_sigma_m"] = None
    for i, entry in enumerate(channels.values()):
        gain, gain_sigma = aid_gain(summary, i)
        shown = gain_sigma < _VAGUEST_GAIN * abs(gain)
        entry |= {"gain": gain if shown else None, "gain_sigma": gain_sigma if shown else None}
    figures = {
        "method": method,
        "smoothed": not rig.causal and method != "fir" and PRESETS[method].smooths,
        "rows": len(table),
        "lag_s": {key: clock.lag_s for key, clock in summary.clocks.items()},
        "heading_deg": summary.heading[0] if summary.heading else rig.accel.heading_deg,
        "channels": channels,
        "counts": dict(sorted((+summary.diagnostics.counts).items())),
    }
    report = fuse_report(figures, int(table.stamp_ns[0]), described, aids, summary, inputs.chapters)
    result = Result(
        "fuse",
        figures,
        {"displacement": table},
        _resolved(rig, summary),
        tuple(dict.fromkeys(warnings)),
        report,
    )
    limited = names if len(names) > 1 else ("displacement",)
    return with_limits(result, estimates.stamp_ns, limited, estimates.displacement, estimates.sigma)


def _while_aided(
    rig: Rig, aids: dict[str, Series], estimates: PointEstimates, summary: PointSummary
) -> tuple[PointEstimates, list[str]]:
    """A live filter cannot know that its aids have ended, and drifts on: leave those rows out."""
    if not rig.causal or not aids or not len(estimates.stamp_ns):
        return estimates, []
    last_ns = max(
        int(aid.stamp_ns.max()) - round(summary.clocks[key].lag_s * NS_PER_S)
        for key, aid in aids.items()
    )
    count = int(estimates.stamp_ns.searchsorted(last_ns + round(REACH_S * NS_PER_S), "right"))
    jumped = any(summary.diagnostics.counts[f"{key}.clock_jumps"] for key in aids)
    if jumped or not (left := len(estimates.stamp_ns) - count):
        return estimates, []
    warning = (
        f"{left} rows have no estimate: they lie more than {REACH_S:g} s past the aid's record."
    )
    return PointEstimates._make(column[:count] for column in estimates), [warning]


def _table(names: tuple[str, ...], estimates: PointEstimates) -> Series:
    prefixes = [f"{name}." for name in names] if len(names) > 1 else [""]
    values = blocks.mapped(lambda *parts: np.stack(parts, axis=2), *estimates[2:])
    values = values.reshape(len(values), -1)
    columns = tuple(prefix + column for prefix in prefixes for column in COLUMNS)
    return Series(estimates.stamp_ns, values, columns, _UNITS * len(prefixes))


def _resolved(rig: Rig, summary: PointSummary) -> Rig:
    """The rig with each estimated value. Live values change as they go, so they are left free."""
    if rig.causal:
        return rig
    each = [t.levels | ({"fusion.low_hz": t.low_hz} if t.low_hz else {}) for t in summary.tunings]
    shared = [key for key in each[0] if all(key in levels for levels in each)]
    values: dict[str, Any] = {
        k: [levels[k] for levels in each] if len(each) > 1 else each[0][k] for k in shared
    }
    for key, clock in summary.clocks.items():
        values |= {f"{key}.lag": clock.lag_s} | (
            {f"{key}.drift": clock.drift} if clock.drift else {}
        )
    if summary.heading:
        values |= {"accel.heading_deg": summary.heading[0], "accel.mirrored": summary.heading[1]}
    return rig.updated(values)
