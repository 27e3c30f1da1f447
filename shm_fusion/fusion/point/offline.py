"""A whole recording: aligned, fitted, filtered and smoothed; or fed to the live estimator."""

from dataclasses import replace

import numpy as np

from shm_fusion.core import blocks, out_of_core
from shm_fusion.core.arrays import NS_PER_S, Floats, seconds_since
from shm_fusion.core.errors import InputError
from shm_fusion.core.parallel import on_all_cores
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.core.stream import feed
from shm_fusion.fusion.point import adapt, block_smoother, fir, initialize
from shm_fusion.fusion.point.checks import PointFaults
from shm_fusion.fusion.point.estimates import PointEstimates, PointSummary
from shm_fusion.fusion.point.estimator import PointEstimator
from shm_fusion.fusion.point.likelihood import PointLikelihood
from shm_fusion.fusion.point.measurements import TIME, PointMeasurements, rows_within
from shm_fusion.fusion.point.model import build_model
from shm_fusion.fusion.point.preintegration import SHAKING
from shm_fusion.fusion.point.prepare import prepare
from shm_fusion.fusion.point.saturation import allow_for_clipping
from shm_fusion.fusion.point.state import LONGEST_GAP_S, PRESETS, PointTuning
from shm_fusion.fusion.point.windows import aided_span
from shm_fusion.fusion.time_offset.clock import AidClocks
from shm_fusion.fusion.time_offset.excerpts import MIN_ROWS, pieces

_WINDOWS = 4  # of a long record, to which the noise is fitted
_CHUNK_NS = 5 * NS_PER_S
REACH_S = 10.0  # how far beyond the aids' first and last samples the estimate goes


def solve(rig: Rig, accel: Series, aids: dict[str, Series]) -> tuple[PointEstimates, PointSummary]:
    """The best estimate in hindsight, or a preset's forward filter if it has no smoother."""
    accel, aids, summary, rough, steadied = prepare(rig, accel, aids)
    rig = rig.updated({f"{key}.drift": 0.0 for key in steadied})
    channels = [_channel(accel, aids, i, summary.origin_ns) for i in range(len(accel.names))]
    unbroken = pieces(accel, LONGEST_GAP_S)
    summary.diagnostics.counts["accel.restarts"] += len(unbroken) - 1
    if aids:
        for measured in channels if PRESETS[rig.fusion.method].robust else ():
            allow_for_clipping(measured.accel)
        spans = _aided(channels, unbroken, summary)
        out = _filtered(rig, channels, spans, summary, rough)
    else:
        spans, out = _reconstructed(rig, channels, summary)
    stamp_ns = blocks.joined(accel.stamp_ns[rows] for rows in spans)
    if len(stamp_ns) < len(accel):
        reason = (
            f"lie more than {REACH_S:g} s outside the aid's record"
            if aids
            else "lie between gaps, in stretches too short to filter"
        )
        summary.diagnostics.warnings.append(
            f"{len(accel) - len(stamp_ns)} rows of {accel.label} have no estimate: they {reason}."
        )
    return PointEstimates.of(stamp_ns, out), summary


def solve_causal(
    rig: Rig, accel: Series, aids: dict[str, Series]
) -> tuple[PointEstimates, PointSummary]:
    """What the live node would publish."""
    estimator, sensors = PointEstimator(rig, tuple(aids)), {**aids, "accel": accel}
    estimator.diagnostics.warnings += check_causal(rig, accel, aids)
    lags_ns = {key: round((rig.sensor(key).lag or 0) * NS_PER_S) for key in sensors}
    published = blocks.joined_fields(feed(estimator, sensors, lags_ns, _CHUNK_NS))
    return PointEstimates._make(published), estimator.summary


def check_causal(rig: Rig, accel: Series, aids: dict[str, Series]) -> list[str]:
    """Refuse, or warn of, what hindsight shows that the live filter would get wrong."""
    checked = prepare(rig.updated({"causal": True}), accel, aids)
    for key in checked.rough:
        raise InputError(
            f"The clock of {aids[key].label} is {checked.summary.clocks[key].lag_s:.3f} s ahead "
            f"of that of {accel.label}: too far for the live filter to find. Give it with "
            f"--set {key}.lag=SECONDS; a run without --causal writes it to rig.yaml."
        )
    return checked.summary.diagnostics.warnings + [
        w for _, w in checked.summary.contradictions.values()
    ]


def _channel(
    accel: Series, aids: dict[str, Series], channel: int, origin_ns: int
) -> PointMeasurements:
    measured = PointMeasurements(
        block_smoother.in_hindsight(
            seconds_since(accel.stamp_ns, origin_ns), accel.values[:, channel]
        )
    )
    for key, aid in aids.items():
        parts = (aid.rows(rows) for rows in blocks.slices(len(aid)))
        measured.aids[key] = blocks.joined(_known(part, channel, origin_ns) for part in parts)
    return measured


def _known(aid: Series, channel: int, origin_ns: int) -> Floats:
    sigma = np.full(len(aid), np.nan) if aid.sigma is None else aid.sigma[:, channel]
    values = aid.values[:, channel]
    samples = np.column_stack([seconds_since(aid.stamp_ns, origin_ns), values, sigma])
    return np.asarray(samples[np.isfinite(values) & (sigma != np.inf)])


def _aided(
    channels: list[PointMeasurements], unbroken: list[slice], summary: PointSummary
) -> list[slice]:
    """The rows of each piece that every channel has an aid for."""
    spans, accel = [], channels[0].accel
    for rows in unbroken:
        first_s, last_s = accel[rows.start, TIME] - 1e-6, accel[rows.stop - 1, TIME]
        for measured in channels:
            keys = [key for key in measured.aids if key != "velocity"] or ["velocity"]
            seen_s = _aid_times_s(measured, keys, summary.clocks, first_s, last_s)
            if len(seen_s) < MIN_ROWS:
                break
            first_s, last_s = (
                max(first_s, seen_s.min() - REACH_S),
                min(last_s, seen_s.max() + REACH_S),
            )
        else:
            spans.append(rows_within(accel, first_s, last_s))
    if not spans:
        raise InputError(
            f"The {' and '.join(channels[0].aids)} sensor has fewer than {MIN_ROWS} "
            "samples that overlap the accelerometer's in time. Check the clocks and the time "
            "units."
        )
    return spans


def _aid_times_s(
    measured: PointMeasurements, keys: list[str], clocks: AidClocks, start_s: float, end_s: float
) -> Floats:
    """The true times of these aids' samples, sorted."""
    times_s = blocks.joined(
        blocks.mapped(
            clocks[key].true_s, measured.aid_rows(key, clocks[key], start_s, end_s + 1e-9)[:, TIME]
        )
        for key in keys
    )
    times_s.sort()
    return times_s


def _windows(measured: PointMeasurements, clocks: AidClocks) -> list[PointMeasurements]:
    """What the noise is fitted to: a short record whole, or the loudest stretch and others."""
    if (span := aided_span(measured, clocks)) is None:
        return [measured]
    start_s, end_s, length_s = span
    if end_s - start_s <= _WINDOWS * length_s:
        return [measured.window(start_s - 1, end_s)]
    times_s = _aid_times_s(measured, list(measured.aids), clocks, start_s - 1, end_s)
    seen_s = blocks.thinned(times_s, len(times_s) // 100_000 + 1)
    loudest_s = seen_s[_shaking_at(measured.accel, seen_s).argmax()]
    spread_s = np.quantile(seen_s, np.linspace(0, 1, _WINDOWS - 1), method="nearest")
    starts_s = np.clip(np.r_[loudest_s, spread_s] - length_s / 2, start_s, end_s - length_s)
    windows = [measured.window(first_s, first_s + length_s) for first_s in starts_s]
    return [window for window in windows if len(window.accel) > 2] or [measured]


def _shaking_at(accel: Floats, at_s: Floats) -> Floats:
    """That of the first sample at or after each time."""
    shaking, done = np.full(len(at_s), accel[-1, SHAKING]), 0
    for part in map(accel.__getitem__, blocks.slices(len(accel))):
        own = slice(done, done := int(np.searchsorted(at_s, part[-1, TIME], "right")))
        shaking[own] = part[np.searchsorted(part[:, TIME], at_s[own]), SHAKING]
    return shaking


def _filtered(
    rig: Rig,
    channels: list[PointMeasurements],
    spans: list[slice],
    summary: PointSummary,
    rough: frozenset[str],
) -> Floats:
    longest = max(spans, key=lambda rows: rows.stop - rows.start)
    windows = [_windows(replace(r, accel=r.accel[longest]), summary.clocks) for r in channels]
    summary.tunings, summary.clocks = adapt.fit(rig, windows, summary.clocks, rough=rough)
    lengths = np.cumsum([0, *(rows.stop - rows.start for rows in spans)])
    out = out_of_core.zeros((len(channels), int(lengths[-1]), 4))

    def channel(i: int) -> tuple[Floats, list[PointFaults]]:
        measured, clocks = channels[i], summary.clocks
        if measured.anchored:
            tuning = initialize.with_zero(rig, measured, clocks, summary.tunings[i])
        else:
            tuning = initialize.with_stillness_or_band(rig, measured, summary.tunings[i], i)
        if PRESETS[rig.fusion.method].robust and measured.anchored:
            tuning = _with_all_jumps(rig, measured, clocks, tuning)
        if i not in summary.contradictions:
            tuning = initialize.with_scale_sigma(measured, tuning)
        summary.tunings[i] = tuning
        model, smoothed = (
            build_model(rig, tuple(measured.aids), tuning),
            PRESETS[rig.fusion.method].smooths,
        )
        runs = [
            block_smoother.run(
                model,
                replace(measured, accel=measured.accel[rows]),
                clocks,
                tuning,
                out[i, start:stop],
                smoothed=smoothed,
            )
            for rows, start, stop in zip(spans, lengths, lengths[1:], strict=False)
        ]
        return blocks.joined(seen for seen, _ in runs), [faults for _, faults in runs]

    for seen, faults in on_all_cores(channel, range(len(channels))):
        summary.innovations.append(seen)
        for each in faults:
            summary.faults.add(each)
    return out


def _with_all_jumps(
    rig: Rig, measured: PointMeasurements, clocks: AidClocks, tuning: PointTuning
) -> PointTuning:
    """The fit has searched its windows for small jumps; this searches a long record whole."""
    span = aided_span(measured, clocks)
    if span is None or span[1] - span[0] <= _WINDOWS * span[2]:
        return tuning
    start_s, end_s, length_s = span
    for first_s in np.arange(start_s, end_s, 20 * length_s).tolist():
        window = measured.window(first_s - length_s / 2, first_s + 20 * length_s)
        if len(window.accel) > MIN_ROWS:
            tuning = PointLikelihood(rig, [window], tuning).with_jumps(clocks, 0.0).tuning
    return tuning


def _reconstructed(
    rig: Rig, channels: list[PointMeasurements], summary: PointSummary
) -> tuple[list[slice], Floats]:
    summary.tunings = [fir.tune(rig, measured.accel, i) for i, measured in enumerate(channels)]
    accel = channels[0].accel
    spans_s = fir.unbroken(accel[:, TIME], summary.tunings)
    if not spans_s:
        low_hz = min(tuning.low_hz for tuning in summary.tunings)
        raise InputError(
            f"A band from {low_hz:g} Hz needs {fir.PERIODS / low_hz / 2:.3g} s of acceleration "
            "without a gap, and the record has no such stretch. Raise it with --set "
            "fusion.low_hz=HZ."
        )
    spans = [rows_within(accel, first_s - 1 / NS_PER_S / 2, last_s) for first_s, last_s in spans_s]
    out = out_of_core.zeros((len(channels), sum(rows.stop - rows.start for rows in spans), 4))
    done = 0
    for rows, span_s in zip(spans, spans_s, strict=True):
        parts = (rows.stop - rows.start) // block_smoother.BLOCK_SAMPLES + 1
        for at_s in np.array_split(accel[rows, TIME], parts):
            for i, (measured, tuning) in enumerate(zip(channels, summary.tunings, strict=True)):
                out[i, done : done + len(at_s)] = fir.reconstruct(
                    measured.accel, tuning, span_s, at_s
                )
            done += len(at_s)
    return spans, out
