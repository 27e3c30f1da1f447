"""What a reader of the result should know, in plain words."""

from collections.abc import Iterator

import numpy as np

from shm_fusion.analysis.quality import clipped_samples
from shm_fusion.analysis.summary import Motion
from shm_fusion.core import blocks
from shm_fusion.core.arrays import NS_PER_S, Floats, before_gaps
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.core.stamps import stamp_warnings
from shm_fusion.fusion.point.estimates import PointSummary
from shm_fusion.fusion.point.initialize import disputed_gain
from shm_fusion.fusion.point.state import (
    AIDS,
    CORNER,
    GAIN,
    GAIN_TOLERANCE,
    LONGEST_GAP_S,
    TILT,
    VAGUE_LAG_S,
    PointTuning,
)
from shm_fusion.fusion.time_offset.agreement import GAIN_LIMIT
from shm_fusion.fusion.time_offset.clock import MAX_LAG_S

_LAG_STEP_S = 0.1
_NOTABLE_SHARE = 0.02  # of an aid's samples


def point_warnings(
    rig: Rig, accel: Series, aids: dict[str, Series], summary: PointSummary, motions: list[Motion]
) -> list[str]:
    """Warnings on the sensors' agreement, their faults, and what the result cannot show."""
    found = [
        *summary.diagnostics.warnings,
        *_clipping(accel),
        *_of_response(rig, accel, aids, summary),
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
        if count := clipped_samples(column):
            yield (
                f"{name} of {accel.label} is clipped in {count} rows: the sensor is over its "
                "range. Peaks may be too small."
            )


def _of_response(
    rig: Rig, accel: Series, aids: dict[str, Series], summary: PointSummary
) -> Iterator[str]:
    """How each channel of the accelerometer differs from an ideal one."""
    for i, (name, tuning) in enumerate(zip(accel.names, summary.tunings, strict=True)):
        own, levels = f"{name} of {accel.label}", tuning.levels
        if (corner_hz := levels.get(CORNER)) and rig.accel.corner_hz is None:
            yield (
                f"{own} is AC-coupled at about {corner_hz:.2g} Hz. That was allowed for, and "
                "slower motion rests on the slow sensor alone."
            )
        if levels.get(TILT) and rig.accel.tilt is None:
            yield (
                f"{own} tilts by about {levels[TILT]:.2g} rad for each metre that it moves, and so "
                "feels gravity. That was allowed for."
            )
        gain = aid_gain(summary, i)[0]
        if i in summary.contradictions and not 1 / GAIN_LIMIT < gain < GAIN_LIMIT:
            yield summary.contradictions[i][1]
        elif abs(gain - 1) > GAIN_TOLERANCE and (
            i in summary.contradictions or disputed_gain(tuning)
        ):
            key, aid = next(iter(aids.items()))
            yield (
                f"The gains differ: {aid.label} shows {gain:.2f} times the motion of {own}. The "
                f"result has the scale of the {key} sensor"
                f"{', and sigma covers the other' if tuning.scale_sigma else ''}. Check both "
                f"calibrations and axes, and correct the wrong one with --set {key}.gain or "
                "accel.gain."
            )
        if levels.get("gnss.wander"):
            yield (
                f"{aids['displacement'].label} and {aids['gnss'].label} disagree: they drift apart "
                "over the record. The result follows the first, and sigma covers both. Check the "
                "sensor's support for creep, and the antenna for multipath."
            )


def aid_gain(summary: PointSummary, channel: int) -> tuple[float, float]:
    """The aids' motion over the accelerometer's, and its sigma, which is 0 for a given one."""
    tuning, coarse = summary.tunings[channel], summary.contradictions.get(channel, (1.0, ""))[0]
    gain, sigma = tuning.aid_gain
    if tuning.levels.get(GAIN, 1.0) != 1.0:
        gain = tuning.levels[GAIN]
    return coarse * gain, abs(coarse) * sigma


def _faults(sensors: dict[str, Series], summary: PointSummary) -> Iterator[str]:
    counts = summary.diagnostics.counts
    yield from stamp_warnings(counts, {key: series.label for key, series in sensors.items()})
    for key, series in sensors.items():
        if (rejected := counts[f"{key}.rejected"]) >= 0.002 * len(series):  # noise gives a few
            yield f"{series.label}: {rejected} samples were set aside as outliers."
        if frozen := counts[f"{key}.frozen"]:
            yield (
                f"{series.label} is frozen or saturated: {frozen} samples only repeat the one "
                "before, and were left out."
            )
        if jumps := counts[f"{key}.jumps"]:
            own = [(t, size) for aid, t, size in summary.faults.aid_jumps if aid == key]
            listed = ", ".join(f"{1e3 * size:+.2g} mm at {t:.1f} s" for t, size in own[:4])
            yield (
                f"{series.label} jumps {jumps} time(s) where the accelerometer shows no such "
                f"motion ({listed}), as after a knock or a wrong fix. The jumps were taken out: "
                "the result keeps the sensor's first zero, and sigma covers their uncertain size."
            )
        if (misfit := counts[f"{key}.misfit"]) > _NOTABLE_SHARE * len(series):
            first_s, last_s = summary.faults.misfit_s[key]
            yield (
                f"{series.label} departs from the filter's predictions in {misfit} samples between "
                f"{first_s:.1f} and {last_s:.1f} s: the errors are too large, or follow a pattern. "
                "The default method widens sigma there. Check any noise or lag that was given, "
                "and that the sensors measure one point in one direction."
            )
    if restarts := counts["accel.restarts"]:
        yield (
            f"{sensors['accel'].label} pauses {restarts} time(s) for over {LONGEST_GAP_S:g} s. "
            "The filter started afresh after each."
        )
    if counts["steps"]:
        yield (
            f"{counts['steps']} time(s), a slow sensor moved to a new level that the accelerometer "
            "could have missed, and the result follows it. Check that the sensor did not slip."
        )


def _of_aid(
    rig: Rig, key: str, aid: Series, summary: PointSummary, motions: list[Motion]
) -> Iterator[str]:
    clock, rate_hz = summary.clocks[key], aid.rate_hz
    if rig.sensor(key).lag is None and abs(clock.lag_s) > MAX_LAG_S:
        yield (
            f"The clock of {aid.label} was aligned by correlation: it is {clock.lag_s:.4f} s ahead."
        )
    if (better_s := summary.tunings[0].better_lag_s.get(key)) is not None:
        yield (
            f"The data contradict {key}.lag={clock.lag_s:g}: they prefer {better_s:+.3f} s. The "
            "given lag was kept, and sigma widened. Leave it out to have it fitted."
        )
    lag_sigma_s = summary.tunings[0].lag_sigma_s.get(key, 0.0)
    if lag_sigma_s > VAGUE_LAG_S and (moved_m := max(map(_lag_error_m, motions))):
        yield (
            f"The motion is too slow to show the lag of {aid.label}, which was taken as "
            f"{clock.lag_s:.3f} ± {lag_sigma_s:.2g} s. Each {_LAG_STEP_S:g} s of error in it moves "
            f"the result by up to {1e3 * moved_m:.2g} mm. If you know it: --set {key}.lag=SECONDS."
        )
    outages_s = max((_outages_s(aid, column) for column in aid.values.T), key=np.sum)
    if len(outages_s):
        yield (
            f"{aid.label} has {len(outages_s)} outage(s), the longest of {outages_s.max():.3g} s. "
            "The accelerometer bridges them, and sigma grows."
        )
    for motion in motions:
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
    """The most that the point moves in `_LAG_STEP_S` at its pace over a second; 0 if slight."""
    each_second_m = blocks.interpolated(1.0, motion.time_s, motion.displacement_m)
    moved_m = _LAG_STEP_S * float(
        blocks.mapped(np.abs, blocks.diff(each_second_m)).max(initial=0.0)
    )
    return moved_m if moved_m > 4 * float(motion.sigma_m.min()) else 0.0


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
