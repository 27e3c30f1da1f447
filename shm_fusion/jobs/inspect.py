"""What a file holds, and what is wrong with it."""

import os
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from shm_fusion.analysis import quality
from shm_fusion.core.arrays import NS_PER_S, seconds_since, usual_step
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Rig
from shm_fusion.core.units import quantity_of
from shm_fusion.io import formats
from shm_fusion.io.bag.files import is_bag
from shm_fusion.io.channels.choose import has_values, named
from shm_fusion.io.channels.names import hinted_quantity
from shm_fusion.io.channels.timing import Timing, place
from shm_fusion.io.locator import split_source
from shm_fusion.io.recording import Channel, Clock, Recording, listing
from shm_fusion.io.request import Request
from shm_fusion.io.rig.file import RigSource
from shm_fusion.io.signatures import is_footage
from shm_fusion.io.stretch import Moment, Stretch, TimeWindow
from shm_fusion.jobs.arguments import Settings, resolve_rig
from shm_fusion.jobs.inspect_advice import (
    contradictions,
    key_for,
    measured,
    next_command,
    platform_command,
    sensor_for,
)
from shm_fusion.jobs.result import Folder, Result, check_output, deliver
from shm_fusion.report.inspect import Preview, inspection_report

_MOST_PLOTS = 12
_JITTER_WORTH_A_WARNING = 0.2  # of the usual step
_FEWEST_LEVELS = 12


def inspect(
    file: str | os.PathLike[str],
    *,
    start: Moment = None,
    end: Moment = None,
    rig: RigSource = None,
    settings: Settings = None,
    output: Folder | None = None,
    force: bool = False,
) -> Result:
    """Each channel's unit, rate, gaps, jitter, duplicates, clipping and resolution.

    Values in the summary are in the file's own units. The rig may supply a `rate` or `time_unit`.
    """
    check_output(output, force=force)
    resolved = resolve_rig(rig, settings, {}, start, end)
    path, selector = split_source(file)
    stretch, sensor = Stretch(resolved), sensor_for(resolved, "accel")
    window = TimeWindow(stretch, sensor) if stretch else None
    recording, topics = _read(path, selector, resolved, stretch, window)
    channels = [channel for channel in recording.channels if has_values(channel)]
    if not channels and not topics:
        reasons = [warning for channel in recording.channels for warning in channel.warnings]
        raise InputError(
            " ".join([f"{path} has no numbers: every value is empty or NaN.", *reasons])
        )

    warnings, rows = list(recording.warnings), []
    previews: list[Preview] = []
    shown = []
    for whole in channels:
        timing, channel = _timing(whole, resolved, str(path), warnings), whole
        if window and timing and not is_footage(path):
            if not (part := _within(window, whole, timing)):
                warnings.append(f"{whole.name} has no samples between start and end.")
                continue
            channel, timing = part
        shown.append(whole)
        rows.append(_facts(channel, timing))
        if not channel.auxiliary:
            warnings += [*channel.warnings, *filter(None, [channel.conflict])]
            if len(previews) < _MOST_PLOTS:
                previews.append(_preview(channel, timing))
    if window and channels and not shown:
        raise window.nothing_in(str(path))
    warnings += _findings([row for row, c in zip(rows, shown, strict=True) if not c.auxiliary])
    if empty := [channel.name for channel in recording.channels if channel not in channels]:
        warnings += [f"No values in {listing(empty)}."] * (not topics)
    if not channels:
        warnings.append(f"{path} holds no series: no topic has numbers that can be read.")
    if not (command := platform_command(path, topics)):
        warnings += contradictions(path, measured(channels, topics))
        command = next_command(path, channels, topics, resolved)
    if recording.kind.startswith("footage"):
        rate = [] if rows[0]["rate_hz"] else ["--set", "camera.rate=HZ"]
        command = ["shm-fusion", "track", str(path), *rate]
    for flag, moment in (("--start", resolved.start), ("--end", resolved.end)):
        command += [flag, str(moment)] if command and moment is not None else []
    summary = {
        "file": str(path),
        "format": recording.kind,
        "channels": rows,
        "topics": topics,
        "next_command": shlex.join(command) if command else None,
    }
    report = inspection_report(summary, previews)
    result = Result("inspect", summary, {}, resolved, tuple(dict.fromkeys(warnings)), report)
    return deliver(result, output, force=force)


def _read(
    path: Path, selector: str, rig: Rig, stretch: Stretch, window: TimeWindow | None
) -> tuple[Recording, list[dict[str, Any]]]:
    if not is_bag(path) and is_footage(path):
        return _brightness(path, rig.camera.rate, stretch), []
    if not is_bag(path):
        sensor = sensor_for(rig, "accel")
        recording = formats.read(path, Request(layout=sensor.layout, window=window))
        if sensor.response:
            from shm_fusion.io.seismic.response import calibrate

            calibrate(recording.channels, sensor.response)
        if selector:
            recording.channels = named(recording.channels, selector, None, str(path))
        return recording, []
    from shm_fusion.io.bag import reader, topics

    with reader.open_bag(path) as bag:
        listed = [topic for topic in bag.topics.values() if topic.count]
        if selector or not listed:
            listed = [topics.find_topic(bag, selector, "", None)[0]]
        recording = Recording(bag.kind, topics.read_all(bag, listed, window), bag.warnings)
    return recording, [{"name": t.name, "type": t.msgtype, "messages": t.count} for t in listed]


def _brightness(path: Path, rate_hz: float | None, stretch: Stretch) -> Recording:
    """Footage as one channel, whose stamps show the true frame rate and any dropped frames."""
    from shm_fusion.io.video.footage import Video

    video, stamps, levels, size = Video(path, rate_hz, timed=False, stretch=stretch), [], [], ""
    for stamp_ns, image in video.with_progress("Reading"):
        stamps.append(stamp_ns)
        levels.append(float(image[::4, ::4].mean()))
        size = f"{image.shape[1]} x {image.shape[0]}"
    untimed = path.is_dir() and rate_hz is None and not stamps[0]
    clock = Clock() if untimed else Clock.of_stamps(np.array(stamps, dtype=np.int64))
    channel = Channel("brightness", "counts", np.array(levels), clock, 1, auxiliary=True)
    return Recording(f"footage {size}", [channel], video.warnings)


def _timing(channel: Channel, rig: Rig, label: str, warnings: list[str]) -> Timing | None:
    key = key_for(channel)
    sensor = sensor_for(rig, key)
    quantity = quantity_of(channel.unit) or channel.measures or hinted_quantity(channel.name)
    notes = [] if channel.auxiliary else warnings
    try:
        timing = place(
            channel.clock, np.isfinite(channel.values), sensor, quantity, key=key, label=label
        )
    except InputError as error:
        notes.append(str(error))
        return None
    notes += timing.warnings
    return timing


def _within(window: TimeWindow, channel: Channel, timing: Timing) -> tuple[Channel, Timing] | None:
    inside = window.inside(timing.stamp_ns)
    if not inside.any():
        return None
    rows = timing.rows.copy()
    rows[timing.rows] = inside
    part = slice(int(rows.argmax()), len(rows) - int(rows[::-1].argmax()))
    cut = timing._replace(rows=rows[part], stamp_ns=timing.stamp_ns[inside])
    return replace(channel, values=channel.values[part]), cut


def _facts(channel: Channel, timing: Timing | None) -> dict[str, Any]:
    values = channel.values[timing.rows if timing else np.isfinite(channel.values)]
    bounded = np.clip(values, -1e30, 1e30)
    facts: dict[str, Any] = {
        "name": channel.name,
        "unit": channel.unit,
        "samples": len(values),
        "rate_hz": None,
        "first": float(values[0]),
        "column": channel.column,
        "minimum": float(values.min()),
        "maximum": float(values.max()),
        "empty": len(channel.values) - len(values),
        "clipped": quality.clipped_samples(bounded),
        "resolution": quality.resolution(bounded) or None,
        **dict.fromkeys(("start_s", "duration_s", *quality.Regularity._fields)),
    }
    if timing and (step_s := usual_step(timing.stamp_ns) / NS_PER_S) > 0:
        facts |= quality.regularity(timing.stamp_ns, step_s)._asdict()
        facts["rate_hz"] = float(f"{1 / step_s:.9g}")
        facts["start_s"] = int(timing.stamp_ns[0]) / NS_PER_S
        facts["duration_s"] = (int(timing.stamp_ns.max()) - int(timing.stamp_ns.min())) / NS_PER_S
    return facts


def _findings(rows: list[dict[str, Any]]) -> list[str]:
    """One sentence for each fault, naming the channels that share it."""
    faults: dict[str, list[str]] = {}
    for row in rows:
        for fault in _faults(row):
            faults.setdefault(fault, []).append(row["name"])
    return [f"{_shortened(names)}: {fault}." for fault, names in faults.items()]


def _shortened(names: list[str]) -> str:
    """A topic is named once for its channels."""
    topics = [name.rpartition(":")[0] + ":" for name in names]
    return listing([n.removeprefix(t) for n, t in zip(names, ["", *topics], strict=False)], 8)


def _faults(row: dict[str, Any]) -> list[str]:
    faults = []
    span, step = row["maximum"] - row["minimum"], row["resolution"]
    if not row["unit"] and not row["name"].endswith(("qx", "qy", "qz", "qw")):
        faults.append("no unit is stated")
    if row["gaps"]:
        faults.append(f"{row['gaps']} gap(s) in time, the longest {row['longest_gap_s']:.4g} s")
    if row["duplicates"]:
        faults.append(f"{row['duplicates']} sample(s) repeat the time of the one before")
    if row["steps_back"]:
        faults.append(f"time steps back {row['steps_back']} time(s)")
    if row["rate_hz"] and row["jitter_s"] * row["rate_hz"] > _JITTER_WORTH_A_WARNING:
        faults.append(f"the time steps are uneven, with {row['jitter_s'] * 1e3:.3g} ms of jitter")
    if row["clipped"]:
        faults.append(f"{row['clipped']} samples are clipped: held at the end of the range")
    if not span and row["samples"] > 1:
        faults.append("the value never changes")
    elif step and span < _FEWEST_LEVELS * step and row["samples"] > 5 * _FEWEST_LEVELS:
        faults.append(f"coarsely quantised, in steps of {step:.3g} {row['unit']}".rstrip())
    return faults


def _preview(channel: Channel, timing: Timing | None) -> Preview:
    if timing is None:
        return Preview(
            channel.name, channel.unit, None, channel.values[np.isfinite(channel.values)]
        )
    time_s = seconds_since(timing.stamp_ns, int(timing.stamp_ns[0]))
    return Preview(channel.name, channel.unit, time_s, channel.values[timing.rows])
