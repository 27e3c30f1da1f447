"""NI's TDMS."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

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
from shm_fusion.io.recording import Recording


def read(path: Path) -> Recording:
    nptdms = library("nptdms", "npTDMS", path)
    clock = cache(even_clock)  # channels on one clock share it
    vectors, warnings = [], []
    with guarded(path, "TDMS"), _log_of(nptdms) as logged, path.open("rb") as file:
        # From an open file, so that a stale index beside it is not used.
        channels = [c for group in nptdms.TdmsFile.read(file).groups() for c in group.channels()]
        channels = [c for c in channels if len(c) and c.dtype.kind in "iufM"]
        several = len({channel.group_name for channel in channels}) > 1
        for channel in channels:
            properties = channel.properties
            name, unit = split_heading(channel.name)
            unit = str(
                properties.get("unit_string") or properties.get("NI_UnitDescription") or unit
            )
            axis = parse_unit(str(properties.get("wf_xunit_string") or "s"))
            if not axis or axis.quantity != "time":
                warnings.append(f"{path}: {name} is left out; it does not run over time.")
                continue
            step_s = float(properties.get("wf_increment", 0)) * axis.scale
            # LabVIEW writes a step of 1 for a plain array, which has no timing.
            timed = step_s > 0 and (step_s != 1 or _start_ns(properties) > 0)
            own = clock(_start_ns(properties), step_s, len(channel)) if timed else None
            vectors.append(
                Vector(
                    f"{channel.group_name}.{name}" if several else name,
                    mended_unit(unit),
                    channel[:],
                    own,
                )
            )
    if damage := [line for line in logged if "decoding string" not in line]:
        warnings.append(f"{path} is cut short or damaged: {damage[0][:120]}.")
    return Recording("TDMS", as_channels(vectors), warnings)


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
    dated = isinstance(start, np.datetime64) and start > np.datetime64("1971")
    start_ns = int(np.asarray(start).astype("M8[ns]").astype(np.int64)) if dated else 0
    return start_ns + round(float(properties.get("wf_start_offset", 0)) * 1e9)
