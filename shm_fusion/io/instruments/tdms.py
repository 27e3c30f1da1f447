"""NI's TDMS."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from shm_fusion.core.units import parse_unit
from shm_fusion.io.channels.names import split_heading
from shm_fusion.io.instruments.common import (
    Vector,
    as_channels,
    even_clock,
    guarded,
    library,
    mended_unit,
)
from shm_fusion.io.recording import Clock, Recording

_Burst = tuple[int, int, float]  # first sample, its stamp, and the step in s

_TIMING = ("wf_start_time", "wf_start_offset", "wf_increment")
_STAMP_JITTER_S = 0.05  # of the start that a program gives each block of a steady acquisition


def read(path: Path) -> Recording:
    nptdms = library("nptdms", "npTDMS", path)
    clock = cache(_clock)  # channels on one clock share it
    vectors, warnings = [], []
    with guarded(path, "TDMS"), _log_of(nptdms) as logged, path.open("rb") as file:
        # From an open file, so that a stale index beside it is not used.
        channels = [c for group in nptdms.TdmsFile.read(file).groups() for c in group.channels()]
        channels = [c for c in channels if len(c) and c.dtype.kind in "iufM"]
        several = len({channel.group_name for channel in channels}) > 1
        timings = _timings(nptdms, file)
        for channel in channels:
            properties = {key.lower(): value for key, value in channel.properties.items()}
            name, unit = split_heading(channel.name)
            unit = str(
                properties.get("unit_string") or properties.get("ni_unitdescription") or unit
            )
            axis = parse_unit(str(properties.get("wf_xunit_string") or "s"))
            if not axis or axis.quantity != "time":
                warnings.append(f"{path}: {name} is left out; it does not run over time.")
                continue
            bursts = _bursts(timings.get(channel.path, {}), axis.scale, len(channel))
            name = f"{channel.group_name}.{name}" if several else name
            own = clock(bursts, len(channel)) if bursts else None
            vectors.append(Vector(name, mended_unit(unit), channel[:], own))
    if damage := [line for line in logged if "decoding string" not in line]:
        warnings.append(f"{path} is cut short or damaged: {damage[0][:120]}.")
    return Recording("TDMS", as_channels(vectors), warnings)


def _timings(nptdms: Any, file: IO[bytes]) -> dict[str, dict[int, dict[str, Any]]]:
    """Each channel's timing, by the sample from which it holds. The library keeps only the last."""
    timings: dict[str, dict[int, dict[str, Any]]] = {}
    file.seek(0)
    reader = nptdms.reader.TdmsReader(file)
    read_segment = reader._read_segment_metadata  # there is no public way to a segment

    def noting(*arguments: Any, **options: Any) -> Any:
        segment, properties = read_segment(*arguments, **options)
        for path, pairs in (properties or {}).items():
            if stated := {key: value for key, value in pairs if key in _TIMING}:
                before, own = reader.object_metadata.get(path), timings.setdefault(path, {})
                own[before.num_values if before else 0] = next(reversed(own.values()), {}) | stated
        return segment, properties

    reader._read_segment_metadata = noting
    reader.read_metadata()
    return timings


def _bursts(timings: dict[int, dict[str, Any]], scale: float, count: int) -> tuple[_Burst, ...]:
    """The runs of evenly spaced samples; none for a plain array."""
    bursts: list[_Burst] = []
    previous = (0, 0, 0.0)
    for first, properties in timings.items():
        start_ns, step_s = _start_ns(properties), float(properties.get("wf_increment", 0)) * scale
        # LabVIEW writes a step of 1 for a plain array, which has no timing.
        if not step_s > 0 or (step_s == 1 and start_ns <= 0) or (start_ns, step_s) == previous[1:]:
            continue
        if not bursts:
            first = 0
        elif first >= count:
            break
        lasted_s = (first - previous[0]) * previous[2]
        if start_ns == previous[1]:  # only the step is new
            start_ns += round(lasted_s * 1e9)
        late_s = (start_ns - previous[1]) / 1e9 - lasted_s
        steady = abs(late_s) <= max(step_s / 2, min(_STAMP_JITTER_S, lasted_s / 2))
        if not (steady and step_s == previous[2]):
            bursts.append((first, start_ns, step_s))
        previous = (first, start_ns, step_s)
    return tuple(bursts)


def _clock(bursts: tuple[_Burst, ...], count: int) -> Clock:
    ends = [first for first, _, _ in bursts[1:]] + [count]
    parts = [
        even_clock(start_ns, step_s, end - first).whole
        for (first, start_ns, step_s), end in zip(bursts, ends, strict=True)
    ]
    return Clock.of_stamps(np.concatenate([part for part in parts if part is not None]))


@contextmanager
def _log_of(nptdms: Any) -> Iterator[list[str]]:
    """The library's warnings, kept from the terminal."""
    lines: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        lines.append(record.getMessage())
        return False

    handler = nptdms.log.log_manager.console_handler
    handler.addFilter(keep)
    try:
        yield lines
    finally:
        handler.removeFilter(keep)


def _start_ns(properties: dict[str, Any]) -> int:
    start = properties.get("wf_start_time")
    start = (
        start.as_datetime64() if start is not None and hasattr(start, "as_datetime64") else start
    )
    dated = isinstance(start, np.datetime64) and start > np.datetime64("1971")
    start_ns = int(np.asarray(start).astype("M8[ns]").astype(np.int64)) if dated else 0
    return start_ns + round(float(properties.get("wf_start_offset", 0)) * 1e9)
