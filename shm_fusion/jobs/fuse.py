"""`fuse`: the displacement of a point, from an accelerometer and slower sensors."""

import os
from dataclasses import replace

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.core.settings.rig import QUANTITIES
from shm_fusion.core.units import STANDARD_GRAVITY
from shm_fusion.fusion.point import offline
from shm_fusion.fusion.point.measurements import named_columns, paired_columns
from shm_fusion.fusion.point.state import AIDS
from shm_fusion.io.bag.zeros import with_recorded_zeros
from shm_fusion.io.locator import split_source
from shm_fusion.io.rig.file import RigSource
from shm_fusion.io.seismic.response import with_corner
from shm_fusion.io.sources import Source, load_series
from shm_fusion.io.stretch import Moment, Stretch
from shm_fusion.jobs.arguments import Settings, resolve_rig
from shm_fusion.jobs.fuse_result import PointInputs, present
from shm_fusion.jobs.result import Folder, Result, check_output, deliver


def fuse(
    accel: Source | None = None,
    *,
    displacement: Source | None = None,
    gnss: Source | None = None,
    velocity: Source | None = None,
    video: str | os.PathLike[str] | None = None,
    method: str | None = None,
    causal: bool | None = None,
    start: Moment = None,
    end: Moment = None,
    rig: RigSource = None,
    settings: Settings = None,
    output: Folder | None = None,
    force: bool = False,
) -> Result:
    """Displacement and its sigma at each accelerometer sample, in `tables["displacement"]`.

    A source is a path, `FILE:COLUMN`, `BAG:/topic`, a `Series`, or a pair of times in s and SI
    values. Without an aid, the result is band-limited. `settings` are rig keys, as for `--set`.
    """
    given = {"accel": accel, "displacement": displacement, "gnss": gnss, "velocity": velocity}
    flags = {f"{key}.source": source for key, source in given.items()}
    flags |= {"camera.source": video, "fusion.method": method}
    resolved = resolve_rig(rig, settings, {**flags, "causal": causal}, start, end)
    if (video is None) != (displacement is None):  # either flag stands in for the rig's other
        resolved = resolved.updated(
            {"camera.source" if video is None else "displacement.source": None}
        )
    check_output(output, force=force)
    resolved = with_recorded_zeros(resolved)
    resolved, inputs = read(resolved, {k: s for k, s in given.items() if s is not None})
    solve = offline.solve_causal if resolved.causal else offline.solve
    estimates, summary = solve(_camera_as_aid(resolved), inputs.accel, inputs.aids)
    return deliver(present(resolved, inputs, estimates, summary), output, force=force)


def read(rig: Rig, given: dict[str, Source] | None = None) -> tuple[Rig, PointInputs]:
    """The rig's sensors, or those `given`, with their channels paired."""
    named = {key: rig.sensor(key).source for key in ("accel", *AIDS)}
    sources: dict[str, Source] = {key: text for key, text in named.items() if text is not None}
    sources |= given or {}
    if "accel" not in sources:
        raise InputError(
            "There is no accelerometer. Give --accel FILE, or accel.source in the rig."
        )
    if rig.camera.source is not None and "displacement" in sources:
        raise InputError(
            "A video is the displacement sensor, so give --video or --displacement, not both."
        )
    notes = []
    if rig.fusion.method == "fir" and (len(sources) > 1 or rig.camera.source):
        notes.append(
            "The method fir uses the accelerometer alone; the other sensors were not read."
        )
        sources, rig = {"accel": sources["accel"]}, rig.updated({"camera.source": None})
    stretch = Stretch(rig)
    accel, chapters = _load(rig, "accel", sources.pop("accel"), stretch), []
    series = {key: _load(rig, key, source, stretch) for key, source in sources.items()}
    if rig.camera.source is not None:
        from shm_fusion.jobs.track import follow
        from shm_fusion.report.vision import targets_chapter
        from shm_fusion.vision.scale import NO_SCALE

        if not rig.camera.has_scale:
            raise InputError(NO_SCALE)
        followed = follow(rig, stretch)
        if followed.motion.natural.any() and not rig.camera.targets:
            raise InputError(
                f"No printed target was found in {rig.camera.source}. Run `shm-fusion track` on "
                "it, draw the accelerometer's place in the report, and give that as camera.targets."
            )
        rig, chapters = followed.rig, [targets_chapter(followed.tracker)]
        series["displacement"] = followed.displacement()
    if "velocity" in series:
        rig = with_corner(rig, series["velocity"])
    aids = {key: paired(accel, key, series[key]) for key in AIDS if key in series}
    return rig, PointInputs(accel, aids, tuple(notes), tuple(chapters))


def _load(rig: Rig, key: str, source: Source, stretch: Stretch) -> Series:
    sensor = rig.sensor(key)
    try:
        return load_series(source, sensor, key=key, quantity=QUANTITIES[key], stretch=stretch)
    except InputError:
        files = {split_source(text)[0] for text in (sensor.source, rig.accel.source) if text}
        if (
            sensor.rate
            or not (rig.accel.rate and sensor.source and rig.accel.source)
            or len(files) > 1
        ):
            raise
    # In the accelerometer's own table, the rows have the rate that was given for it.
    sensor = sensor.updated({"rate": rig.accel.rate})
    return load_series(source, sensor, key=key, quantity=QUANTITIES[key], stretch=stretch)


def _about_axes(accel: Series, key: str, aid: Series) -> list[str]:
    if key != "gnss" or len(aid.names) != 3:
        return []
    pairs = ", ".join(f"{a} with {b}" for a, b in zip(accel.names, aid.names, strict=True))
    means = np.abs([blocks.finite_mean(column) for column in accel.values.T])
    tilted = means[:2].max() > STANDARD_GRAVITY / 2
    gravity = f" But gravity is along {accel.names[means.argmax()]}." if tilted else ""
    return [
        f"The axes pair in order, {pairs}, which holds only if the third points up."
        f"{gravity} Choose others with FILE:COLUMN,COLUMN."
    ]


def _camera_as_aid(rig: Rig) -> Rig:
    """A video's lag and noise are the displacement sensor's."""
    stated = {"displacement.lag": rig.camera.lag, "displacement.noise": rig.camera.noise}
    return (
        rig.updated({k: v for k, v in stated.items() if v is not None})
        if rig.camera.source
        else rig
    )


def paired(accel: Series, key: str, aid: Series) -> Series:
    """The aid's channels that go with the accelerometer's: by name, or else in order."""
    if (named := named_columns(accel.names, aid.names)) is not None:
        return aid.channels(named)
    try:
        columns = range(len(aid.names))[paired_columns(key, len(aid.names), len(accel.names))]
    except InputError as error:
        raise InputError(
            f"{error} {accel.label} has {', '.join(accel.names[:8])}; {aid.label} has "
            f"{', '.join(aid.names[:8])}. A video's targets are chosen by camera.targets."
        ) from None
    if len(columns) == len(aid.names):
        return replace(aid, warnings=(*aid.warnings, *_about_axes(accel, key, aid)))
    note = f"{aid.label}: took {aid.names[columns[0]]} to go with the one accelerometer channel."
    return replace(aid.channels(columns), warnings=(*aid.warnings, note))
