"""The stretches of a record that its noise and lag are fitted to."""

import numpy as np

from shm_fusion.fusion.point import initialize
from shm_fusion.fusion.point.lag import REACH_S
from shm_fusion.fusion.point.measurements import TIME, PointMeasurements, rows_within
from shm_fusion.fusion.time_offset.clock import MAX_LAG_S, AidClocks

MIN_LAG_WINDOW_S = 4 * MAX_LAG_S
_WINDOW_EPOCHS = 1200  # enough to fit a level to a few per cent
_WINDOW_MIN_S = 4.0


def aided_span(measured: PointMeasurements, clocks: AidClocks) -> tuple[float, float, float] | None:
    """The first and last time worth fitting to, and a window's length; None without aid samples."""
    start_s, end_s = measured.span_s
    aided = {
        aid: measured.aid_rows(aid, clocks[aid], start_s - 1, end_s + 1e-9) for aid in measured.aids
    }
    if sum(map(len, aided.values())) < 2:
        return None
    ends_s = [clocks[a].true_s(rows[[0, -1], TIME]) for a, rows in aided.items() if len(rows)]
    rate_hz = sum(1 / initialize.usual_step_s(rows) for rows in aided.values())
    return (
        max(start_s, float(np.min(ends_s)) - MAX_LAG_S),
        min(end_s, float(np.max(ends_s)) + MAX_LAG_S),
        max(_WINDOW_EPOCHS / max(rate_hz, 4.0), _WINDOW_MIN_S),
    )


def latest_window(measured: PointMeasurements, clocks: AidClocks) -> PointMeasurements:
    """What a live fit uses."""
    if (span := aided_span(measured, clocks)) is None:
        return measured
    start_s, end_s, length_s = span
    return measured.window(max(start_s - 1, end_s - length_s), end_s)


def trimmed(window: PointMeasurements, clocks: AidClocks, free: list[str]) -> PointMeasurements:
    """Aid samples that stay in the window at every lag tried, so that costs compare."""
    start_s, end_s = window.span_s
    aids = {}
    for aid, samples in window.aids.items():
        margin_s = REACH_S if aid in free and end_s - start_s >= MIN_LAG_WINDOW_S else 0.0
        limits_s = clocks[aid].stamp_s(start_s) + margin_s, clocks[aid].stamp_s(end_s) - margin_s
        aids[aid] = samples[rows_within(samples, *limits_s)]
    return PointMeasurements(window.accel, aids)
