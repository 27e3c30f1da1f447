"""What `batch modal` adds: each mode's figures from one recording to the next."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from shm_fusion.io.results import text_cell
from shm_fusion.jobs.result import Result
from shm_fusion.modes.trend import Trend, trends, usual_hz
from shm_fusion.report.batch import trend_chapter

_COLUMNS = {
    "frequency [Hz]": "frequency_hz",
    "frequency_sigma [Hz]": "frequency_sigma_hz",
    "damping_ratio": "damping_ratio",
    "damping_ratio_sigma": "damping_ratio_sigma",
}


def with_trend(result: Result, recordings: list[str], output: Path) -> Result:
    """The overview with `trend.csv`, and with the trend in its summary and its report."""
    summaries = {
        name: json.loads((output / name / "summary.json").read_text("utf-8"))
        for name in result.summary["done"]
    }
    modes = {f"mode{n}": trend for n, trend in enumerate(trends(summaries), start=1)}
    listed = [
        {
            "name": name,
            "frequency_hz": usual_hz(trend),
            "recordings": {
                recording: {key: getattr(point, key) for key in ("name", *_COLUMNS.values())}
                for recording, point in trend.items()
            },
        }
        for name, trend in modes.items()
    ]
    report = result._report
    if modes:
        report = replace(report, chapters=[trend_chapter(recordings, modes), *report.chapters])
    return replace(
        result,
        summary={**result.summary, "trend": listed},
        _report=report,
        _files={"trend.csv": _csv(recordings, modes)},
    )


def _csv(recordings: list[str], modes: dict[str, Trend]) -> bytes:
    lines = [",".join(["recording", *(f"{name}.{title}" for name in modes for title in _COLUMNS)])]
    for recording in recordings:
        figures = (
            getattr(trend[recording], key) if recording in trend else np.nan
            for trend in modes.values()
            for key in _COLUMNS.values()
        )
        cells = (f"{value:.7g}" if np.isfinite(value) else "" for value in figures)
        lines.append(",".join([text_cell(recording), *cells]))
    return ("\n".join(lines) + "\n").encode("utf-8", "replace")
