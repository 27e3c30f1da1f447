"""The same mode from one recording to the next, paired by frequency and shape."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from shm_fusion.modes.identify import assign
from shm_fusion.modes.model import mac

# Temperature, or the amplitude of an earthquake, moves a frequency by several percent.
_MOST_SHIFT, _MOST_SHIFT_WITHOUT_SHAPE = 0.12, 0.05
_LEAST_MAC = 0.6
_RECENT = 5  # recordings that a mode is compared with, so that it may drift


class TrendPoint(NamedTuple):
    """One mode in one recording. NaN stands for a damping that is unknown."""

    name: str  # in that recording's own result
    frequency_hz: float
    frequency_sigma_hz: float
    damping_ratio: float
    damping_ratio_sigma: float
    shape: dict[str, float]  # by channel


Trend = dict[str, TrendPoint]  # one mode, by recording


def trends(summaries: Mapping[str, Mapping[str, Any]]) -> list[Trend]:
    """By rising frequency, from each recording's `summary.json`. Forced motion is left out."""
    found: list[Trend] = []
    for recording, summary in summaries.items():
        points = [
            _point(mode, summary["channels"])
            for mode in summary["modes"]
            if mode["kind"] == "mode" and "shape" in mode
        ]
        scores = np.array([[_likeness(point, trend) for trend in found] for point in points])
        for point, i in zip(points, assign(scores.reshape(len(points), len(found))), strict=True):
            if i < 0:
                found.append({})
            found[i][recording] = point
    return sorted(found, key=usual_hz)


def usual_hz(trend: Trend) -> float:
    """The median frequency."""
    return float(np.median([point.frequency_hz for point in trend.values()]))


def _point(mode: Mapping[str, Any], channels: list[str]) -> TrendPoint:
    figures = (np.nan if mode[key] is None else mode[key] for key in TrendPoint._fields[1:-1])
    return TrendPoint._make(
        [mode["name"], *figures, dict(zip(channels, mode["shape"], strict=True))]
    )


def _likeness(point: TrendPoint, trend: Trend) -> float:
    """Above 0 if the point may continue the trend. Shapes are compared on the shared channels."""
    recent = list(trend.values())[-_RECENT:]
    shift = abs(np.log(point.frequency_hz / np.median([other.frequency_hz for other in recent])))
    macs = [
        mac(*(np.array([each.shape[c] for c in shared]) for each in (point, other)))
        for other in recent
        if len(shared := sorted(point.shape.keys() & other.shape.keys())) > 1
    ]
    if not macs:
        return float(max(1 - shift / _MOST_SHIFT_WITHOUT_SHAPE, 0.0))
    agreement = float(np.median(macs))
    return agreement - 3 * shift if shift < _MOST_SHIFT and agreement > _LEAST_MAC else 0.0
