"""`demo`: simulate a recording, process it, and hold the result against the truth."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import shm_fusion
from shm_fusion.analysis.metrics import coverage, errors
from shm_fusion.core.series import Series
from shm_fusion.io.rig.file import RigSource
from shm_fusion.jobs.arguments import Settings
from shm_fusion.jobs.result import Folder, Result, check_output, deliver
from shm_fusion.jobs.simulate import VIDEO, simulate
from shm_fusion.report.page import Headline, mm, number
from shm_fusion.report.simulation import error_chapter


def demo(
    name: str = "uav",
    *,
    rig: RigSource = None,
    settings: Settings = None,
    output: Folder = "demo",
    force: bool = False,
) -> Result:
    """The scenario's main job, written to `output`, on a recording made in `output`/recording."""
    check_output(output, force=force)
    folder = Path(output, "recording")
    from_video = name in ("uav", "beam")
    made = simulate(name, video=from_video, rig=rig, settings=settings, output=folder, force=force)
    recorded = folder / "rig.yaml"
    if name == "uav":
        result = shm_fusion.uav(video=folder / VIDEO, rig=recorded)
    elif name == "beam":
        footage = {"displacement.source": None, "camera.source": str(folder / VIDEO)}
        result = shm_fusion.modal(rig=recorded, settings=footage)
    else:
        result = (shm_fusion.modal if name == "three-dof" else shm_fusion.fuse)(rig=recorded)
    title = f"Simulated: {made.summary['title']}"
    result = replace(result, _report=replace(result._report, title=title))
    return deliver(_with_truth(result, made.tables["truth"]), output, force=force)


def _with_truth(result: Result, truth: Series) -> Result:
    table = result.tables.get("displacement") if "displacement" in truth.names else None
    if table is not None:
        true_m = _at(truth, "displacement", table)
        error = errors(table["displacement"], true_m)
        within = coverage(table["displacement"] - true_m, table["sigma"])
        scores: dict[str, Any] = {
            "rmse_m": error.rmse,
            "peak_error_m": error.peak,
            "within_2_sigma": within,
        }
        headlines = [
            Headline("Error against the truth, RMS", mm(error.rmse, 2)),
            Headline("Largest error", mm(error.peak, 2)),
            Headline("Errors within 2σ", f"{100 * within:.0f} %"),
        ]
        text = "The estimate less the simulation's truth, with no shift in time."
        error_mm = (table["displacement"] - true_m) * 1e3
        chapters = [
            error_chapter("Error", text, table.elapsed_s, error_mm, table["sigma"] * 1e3, "mm")
        ]
    else:
        table, scores, headlines, chapters = result.tables["modes"], {}, [], []
        for name in (n for n in truth.names if n.endswith(".frequency") and n in table.names):
            relative = errors(table[name] / _at(truth, name, table), np.ones(len(table))).rmse
            scores[f"{name}_rms_error"] = relative
            headlines.append(Headline(f"Error of {name}, RMS", f"{number(100 * relative, 2)} %"))
    report = result._report
    report = replace(
        report,
        headlines=[*report.headlines, *headlines],
        chapters=[*report.chapters[:1], *chapters, *report.chapters[1:]],
    )
    return replace(result, summary=result.summary | {"truth": scores}, _report=report)


def _at(truth: Series, name: str, table: Series) -> Any:
    return np.interp(table.time_s, truth.time_s, truth[name], left=np.nan, right=np.nan)
