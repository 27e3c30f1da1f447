"""What a reader of the result should know, in plain words."""

from collections.abc import Iterator

import numpy as np

from shm_fusion.analysis.summary import Motion
from shm_fusion.core import blocks
from shm_fusion.core.arrays import NS_PER_S, Floats, before_gaps
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.core.stamps import stamp_warnings
from shm_fusion.fusion.point.estimates import PointSummary
from shm_fusion.fusion.point.lag import VAGUE_S
from shm_fusion.fusion.point.state import AIDS, GATE, LONGEST_GAP_S, PointTuning
from shm_fusion.fusion.time_offset.clock import MAX_LAG_S

_OVERCONFIDENT = 2.0  # mean squared innovation, which should be 1
_CLIPPED_ROWS = 5


def point_warnings(
    rig: Rig, accel: Series, aids: dict[str, Series], summary: PointSummary, motions: list[Motion]
) -> list[str]:
    """Warnings on the sensors' agreement, their faults, and what the result cannot show."""
    found = [
        *summary.diagnostics.warnings,
        *_clipping(accel),
        *_faults({"accel": accel, **aids}, summary),
    ]
    for key, aid in aids.items():
        found += _of_aid(rig, key, aid, summary, motions)
    for tuning in summary.tunings:
        found += _of_datum(rig, set(aids), tuning)
    return found


def innovations_of(innovations: Floats, aid: str) -> Floats:
    """One aid's rows of a channel's innovations."""
    return blocks.kept(lambda rows: rows[:, 1] == AIDS.index(aid), innovations)


def _clipping(accel: Series) -> Iterator[str]:
    for name, column in zip(accel.names, accel.values.T, strict=True):
        for limit in (np.nanmin(column), np.nanmax(column)):
            if count := _stuck_rows(column, limit):
                yield (
                    f"{name} of {accel.label} sticks at {limit:.4g} m/s² in {count} rows, as if "
                    "the sensor were over its range. Peaks may be too small."
                )


def _stuck_rows(column: Floats, limit: float) -> int:
    at_limit = blocks.mapped(lambda x: x == limit, column)
    flat = blocks.total(lambda a, b, c: a & b & c, at_limit[2:], at_limit[1:-1], at_limit[:-2])
    if flat < _CLIPPED_ROWS:
        return 0
    # A range's end is hit more often than the values just inside it, unlike a peak.
    near = 0.05 * abs(limit - blocks.finite_mean(column))
    inside, count = blocks.total(lambda x: np.abs(x - limit) < near, column), int(at_limit.sum())
    return count if 0.6 * inside < count < 0.5 * len(column) else 0


def _faults(sensors: dict[str, Series], summary: PointSummary) -> Iterator[str]:
    counts = summary.diagnostics.counts
    yield from stamp_warnings(counts, {key: series.label for key, series in sensors.items()})
    for key, series in sensors.items():
        if (rejected := counts[f"{key}.rejected"]) >= 0.002 * len(series):  # noise gives a few
            yield f"{series.label}: {rejected} samples were set aside as outliers."
    if restarts := counts["accel.restarts"]:
        yield (
            f"{sensors['accel'].label} pauses {restarts} time(s) for over {LONGEST_GAP_S:g} s. "
            "The filter started afresh after each."
        )
    if counts["steps"]:
        yield (
            f"{counts['steps']} time(s), a slow sensor moved to a new level that the accelerometer "
            "did not show, and the result follows it. Check that the sensor itself did not slip."
        )


def _of_aid(
    rig: Rig, key: str, aid: Series, summary: PointSummary, motions: list[Motion]
) -> Iterator[str]:
    clock, rate_hz = summary.clocks[key], aid.rate_hz
    if rig.sensor(key).lag is None and abs(clock.lag_s) > MAX_LAG_S:
        yield (
            f"The clock of {aid.label} was aligned by correlation: it is {clock.lag_s:.4f} s ahead."
        )
    vague = any(key in tuning.vague_lags for tuning in summary.tunings)
    if vague and (moved_m := max(map(_lag_error_m, motions))):
        yield (
            f"The motion is too slow to show the lag of {aid.label}, which was taken as "
            f"{clock.lag_s:.3f} s. Each {VAGUE_S:g} s of error in it moves the result by up to "
            f"{1e3 * moved_m:.2g} mm, which is not in sigma. If you know it: --set "
            f"{key}.lag=SECONDS."
        )
    outages_s = max((_outages_s(aid, column) for column in aid.values.T), key=np.sum)
    if len(outages_s):
        yield (
            f"{aid.label} has {len(outages_s)} outage(s), the longest of {outages_s.max():.3g} s. "
            "The accelerometer bridges them, and sigma grows."
        )
    for rows, motion in zip(summary.innovations, motions, strict=False):
        squared = blocks.mapped(lambda x: np.minimum(x**2, GATE), innovations_of(rows, key)[:, 2])
        if len(squared) and squared.mean() > _OVERCONFIDENT + 4 / np.sqrt(len(squared)):
            yield (
                f"{aid.label} departs from the filter's predictions by "
                f"{squared.mean() ** 0.5:.1f} times what the noise levels allow, so sigma may be "
                "too small. Check any noise or lag that was given."
            )
        for peak in motion.peaks:
            if abs(peak.frequency_hz - rate_hz) < 0.01 * rate_hz:
                yield (
                    f"The peak at {peak.frequency_hz:.3g} Hz lies at the rate of {aid.label}. It "
                    "may come from the filter's updates, not the structure: look for it in the "
                    "acceleration."
                )
    if key == "gnss" and "displacement" not in summary.clocks:
        yield (
            "GNSS errors that last minutes or more cannot be told from motion, and are not in "
            "sigma."
        )


def _outages_s(aid: Series, column: Floats) -> Floats:
    stamp_ns = blocks.taken(aid.stamp_ns, blocks.mapped(np.isfinite, column))
    rows = before_gaps(stamp_ns, max(1.0, 5 / aid.rate_hz) * NS_PER_S)
    return np.asarray((stamp_ns[rows + 1] - stamp_ns[rows]) / NS_PER_S)


def _lag_error_m(motion: Motion) -> float:
    """The most that the point moves in `VAGUE_S`, at its pace over a second; 0 if within sigma."""
    sure = blocks.mapped(lambda sigma_m: sigma_m < 2 * motion.usual_sigma_m, motion.sigma_m)
    time_s, sure_m = blocks.taken(motion.time_s, sure), blocks.taken(motion.displacement_m, sure)
    each_second_m = blocks.interpolated(1.0, time_s, sure_m)
    moved_m = VAGUE_S * float(blocks.mapped(np.abs, blocks.diff(each_second_m)).max(initial=0.0))
    return moved_m if moved_m > 4 * motion.usual_sigma_m else 0.0


def _of_datum(rig: Rig, aids: set[str], tuning: PointTuning) -> Iterator[str]:
    if tuning.low_hz:
        # The Kalman filter's band has half the amplitude at its edge, and 99.6 % at twice that.
        # Without the smoother the phase is off too, by 4 % at four times the edge.
        whole_hz = (4 if rig.causal else 2) * tuning.low_hz if aids else tuning.low_hz
        why = "Nothing here measures slow motion"
        if aids and rig.velocity.corner_hz is None and rig.fusion.low_hz is None:
            why = (
                "The record does not start still and has no `rest`, so the velocity's bias is "
                "unknown"
            )
        yield (
            f"{why}. The result holds the band above {whole_hz:.2g} Hz, and its sigma is for that "
            "band: slower motion and any permanent displacement are missing."
        )
    elif aids == {"velocity"} and not tuning.still:
        yield "No still period shows the velocity's bias, so the result drifts. Give `rest`."
    elif aids == {"velocity"} and rig.velocity.corner_hz is not None:
        yield (
            f"The method {rig.fusion.method} ignores the geophone's corner, so it is wrong near "
            "and below it."
        )
    elif aids == {"velocity"} and not rig.rest:
        yield (
            f"The structure was taken to be still for the first {tuning.still[0][1]:.3g} s, to "
            "find the velocity's bias. A steady creep then would be missed: give `rest` if you "
            "know better."
        )
    elif aids - {"velocity"} and rig.rest and not tuning.zero_sigma_m:
        yield (
            "The first `rest` period has no sample of the slow sensor, so that sensor's own zero "
            "is kept."
        )
