"""A whole recording: put in order, aligned, fitted, filtered and smoothed."""

from dataclasses import replace

import numpy as np

from shm_fusion.core import blocks, out_of_core
from shm_fusion.core.arrays import NS_PER_S, Floats, before_gaps, seconds_since
from shm_fusion.core.errors import InputError
from shm_fusion.core.parallel import on_all_cores
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.fusion.point import datum, fir, inertial, passes, timeline
from shm_fusion.fusion.point.fit import fit
from shm_fusion.fusion.point.kalman import GATE
from shm_fusion.fusion.point.model import PRESETS, build_model
from shm_fusion.fusion.point.outcome import Estimates, Findings, innovations_of
from shm_fusion.fusion.point.prepare import prepare
from shm_fusion.fusion.point.record import TIME, Record, rows_within
from shm_fusion.fusion.point.stream import LONGEST_GAP_S

_REACH_S = 10.0  # how far beyond the aids' first and last samples the estimate goes


def solve(rig: Rig, accel: Series, aids: dict[str, Series]) -> tuple[Estimates, Findings]:
    """The best estimate in hindsight, or a preset's forward filter if it has no smoother."""
    accel, aids, findings, rough, steadied = prepare(rig, accel, aids)
    rig = rig.updated({f"{key}.drift": 0.0 for key in steadied})
    records = [_record(accel, aids, i, findings.origin_ns) for i in range(len(accel.names))]
    findings.counts["accel.gaps"] += len(
        before_gaps(accel.stamp_ns, inertial.GAP_STEPS * NS_PER_S / accel.rate_hz)
    )
    if aids:
        spans = _aided(records, timeline.pieces(accel, LONGEST_GAP_S), findings)
        out = _filtered(rig, records, spans, findings, rough)
    else:
        spans, out = _reconstructed(rig, records, findings)
    stamp_ns = blocks.joined(accel.stamp_ns[rows] for rows in spans)
    if len(stamp_ns) < len(accel):
        reason = (
            f"lie more than {_REACH_S:g} s outside the aid's record"
            if aids
            else "lie between gaps, in stretches too short to filter"
        )
        findings.warnings.append(
            f"{len(accel) - len(stamp_ns)} rows of {accel.label} have no estimate: they {reason}."
        )
    return Estimates.of(stamp_ns, out), findings


def _record(accel: Series, aids: dict[str, Series], channel: int, origin_ns: int) -> Record:
    record = Record(
        inertial.in_hindsight(seconds_since(accel.stamp_ns, origin_ns), accel.values[:, channel])
    )
    for key, aid in aids.items():
        parts = (aid.rows(rows) for rows in blocks.slices(len(aid)))
        record.aids[key] = blocks.joined(_known(part, channel, origin_ns) for part in parts)
    return record


def _known(aid: Series, channel: int, origin_ns: int) -> Floats:
    sigma = np.full(len(aid), np.nan) if aid.sigma is None else aid.sigma[:, channel]
    values = aid.values[:, channel]
    samples = np.column_stack([seconds_since(aid.stamp_ns, origin_ns), values, sigma])
    return np.asarray(samples[np.isfinite(values) & (sigma != np.inf)])


def _aided(records: list[Record], pieces: list[slice], findings: Findings) -> list[slice]:
    """The rows of each piece that every channel has an aid for."""
    spans, accel = [], records[0].accel
    for rows in pieces:
        first_s, last_s = accel[rows.start, TIME] - 1e-6, accel[rows.stop - 1, TIME]
        for record in records:
            keys = [key for key in record.aids if key != "velocity"] or ["velocity"]
            seen_s = blocks.joined(
                record.aid_within(k, findings.clocks[k], first_s, last_s)[:, TIME] for k in keys
            )
            if len(seen_s) < timeline.MIN_ROWS:
                break
            first_s, last_s = (
                max(first_s, seen_s.min() - _REACH_S),
                min(last_s, seen_s.max() + _REACH_S),
            )
        else:
            spans.append(rows_within(accel, first_s, last_s))
    if not spans:
        raise InputError(
            f"The {' and '.join(records[0].aids)} sensor has fewer than {timeline.MIN_ROWS} "
            "samples that overlap the accelerometer's in time. Check the clocks and the time "
            "units."
        )
    return spans


def _filtered(
    rig: Rig, records: list[Record], spans: list[slice], findings: Findings, rough: frozenset[str]
) -> Floats:
    longest = max(spans, key=lambda rows: rows.stop - rows.start)
    fitted = [replace(record, accel=record.accel[longest]) for record in records]
    findings.tunings, findings.clocks = fit(rig, fitted, findings.clocks, rough=rough)
    lengths = np.cumsum([0, *(rows.stop - rows.start for rows in spans)])
    out = out_of_core.zeros((len(records), int(lengths[-1]), 4))

    def channel(i: int) -> tuple[Floats, int]:
        record, clocks = records[i], findings.clocks
        if record.anchored:
            tuning = datum.with_zero(rig, record, clocks, findings.tunings[i])
        else:
            tuning = datum.with_stillness_or_band(rig, record, findings.tunings[i], i)
        findings.tunings[i] = tuning
        model, smoothed = (
            build_model(rig, tuple(record.aids), tuning),
            PRESETS[rig.fusion.method].smooths,
        )
        runs = [
            passes.run(
                model,
                replace(record, accel=record.accel[rows]),
                clocks,
                tuning,
                out[i, start:stop],
                smoothed=smoothed,
            )
            for rows, start, stop in zip(spans, lengths, lengths[1:], strict=False)
        ]
        return blocks.joined(seen for seen, _ in runs), sum(len(steps_s) for _, steps_s in runs)

    for seen, steps in on_all_cores(channel, range(len(records))):
        findings.innovations.append(seen)
        findings.counts["steps"] += steps
        for key in findings.clocks if PRESETS[rig.fusion.method].robust else ():
            own = innovations_of(seen, key)[:, 2]
            findings.counts[f"{key}.rejected"] += int(blocks.total(lambda x: x**2 > GATE, own))
    return out


def _reconstructed(
    rig: Rig, records: list[Record], findings: Findings
) -> tuple[list[slice], Floats]:
    findings.tunings = [fir.tune(rig, record.accel, i) for i, record in enumerate(records)]
    accel = records[0].accel
    spans_s = fir.unbroken(accel[:, TIME], findings.tunings)
    if not spans_s:
        low_hz = min(tuning.low_hz for tuning in findings.tunings)
        raise InputError(
            f"A band from {low_hz:g} Hz needs {fir.PERIODS / low_hz / 2:.3g} s of acceleration "
            "without a gap, and the record has no such stretch. Raise it with --set "
            "fusion.low_hz=HZ."
        )
    spans = [rows_within(accel, first_s - 1 / NS_PER_S / 2, last_s) for first_s, last_s in spans_s]
    out = out_of_core.zeros((len(records), sum(rows.stop - rows.start for rows in spans), 4))
    done = 0
    for rows, span_s in zip(spans, spans_s, strict=True):
        pieces = (rows.stop - rows.start) // passes.BLOCK_SAMPLES + 1
        for at_s in np.array_split(accel[rows, TIME], pieces):
            for i, (record, tuning) in enumerate(zip(records, findings.tunings, strict=True)):
                out[i, done : done + len(at_s)] = fir.reconstruct(
                    record.accel, tuning, span_s, at_s
                )
            done += len(at_s)
    return spans, out
