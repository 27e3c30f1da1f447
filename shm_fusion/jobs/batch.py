"""`batch`: one job on several recordings, on all cores."""

import json
import os
import subprocess
import sys
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

from shm_fusion.core.errors import InputError
from shm_fusion.core.notices import notice_channel
from shm_fusion.core.parallel import cores, on_all_cores
from shm_fusion.core.settings import Rig
from shm_fusion.io.bag.files import is_bag
from shm_fusion.io.locator import split_source
from shm_fusion.io.recording import listing
from shm_fusion.io.rig.file import RigSource, load_rig, paths_in
from shm_fusion.io.stretch import Moment
from shm_fusion.jobs.arguments import Settings
from shm_fusion.jobs.result import Folder, Result, check_output, deliver
from shm_fusion.report.batch import batch_report

# Each job, and the source that a lone file is.
_JOBS = {"fuse": "accel", "modal": "modal", "uav": "imu", "track": "camera", "pose": "camera"}


def batch(
    job: str,
    recordings: Sequence[Folder],
    *,
    output: Folder,
    start: Moment = None,
    end: Moment = None,
    rig: RigSource = None,
    settings: Settings = None,
    force: bool = False,
) -> Result:
    """Write each recording's result to a folder of its name in `output`, and an overview.

    A recording is a folder with the files that the rig's sources name, or one file or bag that
    stands in for them all. One that fails stops no other: `summary["failed"]` names it.
    `modal` also writes `trend.csv`, in which each mode keeps its columns through the recordings.
    """
    if job not in _JOBS:
        raise InputError(f"batch runs one of {', '.join(_JOBS)}; {job!r} is not among them.")
    if isinstance(recordings, str | os.PathLike) or not recordings:
        raise InputError("Give the recordings as a list of one or more folders, files or bags.")
    stretch = {k: v for k, v in (("start", start), ("end", end)) if v is not None}
    settings = {**(settings or {}), **stretch}
    shared = load_rig(rig, settings)
    named = _named(recordings)
    for folder in (Path(output), *(Path(output, name) for name in named)):
        check_output(folder, force=force)
    threads = max(cores() // len(named), 1)

    def run(name: str) -> dict[str, Any]:
        path, selector = named[name]
        try:
            has_own = rig is None and (path / "rig.yaml").is_file()
            own = (
                load_rig(path / "rig.yaml", settings)
                if has_own
                else _for(shared, job, path, selector)
            )
        except InputError as error:
            return {"error": str(error)}
        return _in_a_process(job, own, Path(output, name), threads)

    outcomes = dict(zip(named, on_all_cores(run, list(named)), strict=True))
    failed = {name: each["error"] for name, each in outcomes.items() if "error" in each}
    warnings = [f"{name} has no result: {error}" for name, error in failed.items()]
    warned = defaultdict(list)
    for name, outcome in outcomes.items():
        for text in outcome.get("warnings", ()):
            warned[text].append(name)
    warnings += [f"{listing(names)}: {text}" for text, names in warned.items()]
    summary = {
        "runs": job,
        "done": [name for name in named if name not in failed],
        "failed": failed,
    }
    report = batch_report(job, outcomes)
    result = Result("batch", summary, {}, shared, tuple(warnings), report)
    if job == "modal":
        from shm_fusion.jobs.batch_trend import with_trend

        result = with_trend(result, list(named), Path(output))
    return deliver(result, output, force=force)


def _named(recordings: Sequence[Folder]) -> dict[str, tuple[Path, str]]:
    """Each path and selector, by as much of the path as tells it from the others."""
    sources = [split_source(recording) for recording in recordings]
    paths = [Path(os.path.abspath(path)) for path, _ in sources]
    if twice := [str(path) for path, count in Counter(paths).items() if count > 1]:
        raise InputError(f"{twice[0]} is given twice.")
    root = os.path.commonpath([path.parent for path in paths])
    names = [path.relative_to(root) for path in paths]
    stems = [n.with_suffix("") if p.is_file() else n for n, p in zip(names, paths, strict=True)]
    return dict(
        zip(map(str, stems if len(set(stems)) == len(stems) else names), sources, strict=True)
    )


def _for(rig: Rig, job: str, path: Path, selector: str) -> Rig:
    """The rig with its sources in this recording. They keep their columns and topics."""
    sources = {key: text for key, text in paths_in(rig).items() if key.endswith(".source")}
    holds_files = path.is_dir() and not is_bag(path)
    if not sources and holds_files and _JOBS[job] != "camera":  # a folder of images is a video
        raise InputError(
            f"{path} has no rig.yaml. Name its files in a rig, and give that as --rig."
        )
    if not sources:
        return rig.updated({f"{_JOBS[job]}.source": f"{path}:{selector}".removesuffix(":")})
    moved = {}
    for key, text in sources.items():
        colon = text.find(":", 2)  # past a drive's letter
        file, own = (text, selector) if colon < 0 else (text[:colon], text[colon + 1 :])
        place = path / PureWindowsPath(file).name if holds_files else path
        moved[key] = f"{place}:{own}".removesuffix(":")
    return rig.updated(moved)


def _in_a_process(job: str, rig: Rig, output: Path, threads: int) -> dict[str, Any]:
    """Not `multiprocessing`, which would run the caller's script again in each process."""
    order = {
        "job": job,
        "rig": rig.model_dump(mode="json", exclude_unset=True),
        "output": str(output),
    }
    with notice_channel() as channel:
        run = subprocess.run(
            [sys.executable, "-m", "shm_fusion.jobs.batch_worker", *map(str, channel)],
            input=json.dumps(order),
            env=os.environ | dict.fromkeys(("OMP_NUM_THREADS", "POLARS_MAX_THREADS"), str(threads)),
            capture_output=True,
            text=True,
            errors="replace",
            check=False,
            pass_fds=channel,
        )
    if run.returncode:
        last = run.stderr.strip().rpartition("\n")[2]
        return {"error": f"Its process ended with status {run.returncode}. {last}".strip()}
    outcome: dict[str, Any] = json.loads(run.stdout.rstrip().rpartition("\n")[2])
    return outcome
