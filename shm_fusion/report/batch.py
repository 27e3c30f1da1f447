"""The overview of `batch`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.modes.trend import Trend, usual_hz
from shm_fusion.report import plots
from shm_fusion.report.page import Chapter, Headline, Report, Table

_MOST_COLUMNS = 4


def batch_report(job: str, outcomes: Mapping[str, Mapping[str, Any]]) -> Report:
    """Each recording's headline figures side by side."""
    figures = {name: each["headlines"] for name, each in outcomes.items() if "headlines" in each}
    labels = list(dict.fromkeys(label for own in figures.values() for label in own))
    tables = [
        Table(
            ["Recording", *some],
            [[name, *(own.get(label, "-") for label in some)] for name, own in figures.items()],
        )
        for some in (labels[i : i + _MOST_COLUMNS] for i in range(0, len(labels), _MOST_COLUMNS))
    ]
    text = "Each recording's own report is in the folder of its name."
    chapters = [Chapter("Results", text, tables)] if tables else []
    headline = Headline("Recordings with a result", f"{len(figures)} of {len(outcomes)}")
    return Report(f"Batch of {job}", [headline], chapters)


def trend_chapter(recordings: list[str], modes: Mapping[str, Trend]) -> Chapter:
    """Frequency, its change and damping, by recording."""
    frequencies, changes, dampings = [], [], []
    for i, (name, trend) in enumerate(modes.items()):
        hz, sigma_hz, ratio, sigma = np.array(
            [trend[each][1:5] if each in trend else [np.nan] * 4 for each in recordings]
        ).T
        usual, colour = usual_hz(trend), plots.COLOURS[i % len(plots.COLOURS)]
        style = {
            "name": f"{name}, {usual:.3g} Hz",
            "mode": "lines+markers",
            "line": {"color": colour},
        }
        frequencies.append(_with_bars(hz, sigma_hz) | style)
        if len(trend) > 1 or len(recordings) == 1:
            changes.append(_with_bars(100 * (hz / usual - 1), 100 * sigma_hz / usual) | style)
            dampings.append(_with_bars(100 * ratio, 100 * sigma) | style)
    ticks = list(range(0, len(recordings), len(recordings) // 20 + 1))
    axis = {"tickvals": ticks, "ticktext": [plots.text(recordings[i]) for i in ticks]}
    layout: dict[str, Any] = {
        "legend": {"orientation": "v", "x": 1.01, "y": 1},
        "height": 420,
        "xaxis": axis,
    }
    return Chapter(
        "Trend",
        "Modes are paired across the recordings by frequency and shape, and numbered anew. Bars "
        "are ± σ. A line breaks where a recording lacks its mode. A mode that only one recording "
        "shows is in the first plot alone.",
        [
            plots.plot(frequencies, "Recording", "Frequency [Hz]", log_y=True, **layout),
            plots.plot(changes, "Recording", "Change from the median [%]", **layout),
            plots.plot(dampings, "Recording", "Damping [%]", **layout),
        ],
    )


def _with_bars(values: Floats, sigma: Floats) -> plots.Trace:
    bars = {"array": plots.numbers(sigma), "thickness": 1, "width": 2}
    return {"x": list(range(len(values))), "y": plots.numbers(values), "error_y": bars}
