"""`simulate`: sensor files with known truth."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.io.results import as_written
from shm_fusion.io.rig.file import RigSource, load_rig
from shm_fusion.jobs.arguments import Settings, dotted
from shm_fusion.jobs.result import Folder, Result, check_output, deliver
from shm_fusion.report.simulation import simulation_report
from shm_fusion.sim.scenario import NAMES, Footage, Scenario

VIDEO = "video.mp4"


def simulate(
    name: str,
    *,
    seed: int = 0,
    test: str | None = None,
    video: bool = True,
    rig: RigSource = None,
    settings: Settings = None,
    output: Folder | None = None,
    force: bool = False,
) -> Result:
    """A scenario's sensors and truth as tables; written, also a bag and any footage.

    `test` picks a variant: T, TP, TY, TR or hover for `uav`; sway or sag for `geophone`. `rig`
    and `settings` add to the rig that is written, and do not change the simulation.
    """
    check_output(output, force=force)
    scenario = scenario_named(name, seed, test)
    sensors = {key: _as_stored(series) for key, series in scenario.sensors.items()}
    stems = {key: "poses" if key == "camera" else key for key in sensors}
    tables = {stems[key]: series for key, series in sensors.items()}
    tables |= {"truth": scenario.truth, **scenario.tables}
    sources = {f"{key}.source": f"{stem}.csv" for key, stem in stems.items()}
    own = dotted(load_rig(rig, settings).model_dump(exclude_unset=True))
    files: dict[str, bytes | Callable[[Path], None]] = {
        name: text.encode() for name, text in scenario.files.items()
    }
    files["bag"] = lambda path: _write_bag(path, sensors)
    if video and (footage := scenario.footage):
        files[VIDEO] = lambda path: _write_video(path, footage)
        if scenario.rig.get("camera", {}).get("reference") == "scene":
            sources["camera.source"] = VIDEO  # poses.csv assumes the true map
    summary = {"scenario": name, "seed": seed, "title": scenario.title}
    report = simulation_report(scenario.title, tables)
    resolved = load_rig(scenario.rig, sources | own)
    result = Result("simulate", summary, tables, resolved, (), report, files)
    return deliver(result, output, force=force)


def scenario_named(name: str, seed: int, test: str | None = None) -> Scenario:
    """One of `NAMES`."""
    if name not in NAMES:
        raise InputError(f"There is no scenario {name!r}. Choose one of {', '.join(NAMES)}.")
    if seed < 0:
        raise InputError(f"The seed is {seed}, but must be 0 or more.")
    build: Callable[..., Scenario] = import_module(
        f"shm_fusion.sim.{name.replace('-', '_')}"
    ).scenario
    if test is not None and "test" not in inspect.signature(build).parameters:
        raise InputError(f"The scenario {name} has only one test. Leave --test out.")
    return build(seed=seed) if test is None else build(seed=seed, test=test)


def _as_stored(series: Series) -> Series:
    """Rounded once, so that the table and the bag hold the same numbers."""
    values = np.column_stack([as_written(column) for column in series.values.T])
    return replace(series, values=values)


def _write_bag(path: Path, sensors: dict[str, Series]) -> None:
    from shm_fusion.io.bag.writer import write_bag

    write_bag(path, sensors)


def _write_video(path: Path, footage: Footage) -> None:
    from rich.console import Console
    from rich.progress import track

    from shm_fusion.io.video.writer import write_video

    console = Console(stderr=True)
    frames = track(
        footage.frames(),
        "Rendering",
        footage.count,
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )
    write_video(path, frames, footage.rate_hz)
