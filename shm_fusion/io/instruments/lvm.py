"""LabVIEW measurement files."""

import datetime
import re
from pathlib import Path
from typing import Any

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.errors import InputError
from shm_fusion.io.channels.names import split_heading
from shm_fusion.io.instruments.common import guarded, library
from shm_fusion.io.recording import Channel, Clock, Recording, numbered
from shm_fusion.io.table.decoding import text_blocks
from shm_fusion.io.table.rows import is_cut


def read(path: Path) -> Recording:
    lvm_read = library("lvm_read", "lvm-read", path)
    warnings: list[str] = []
    with path.open("rb") as file:
        text = b"".join(text_blocks(file, str(path), warnings)).decode()
    text = re.sub(r"(?<! ) +\n", "\n", text)
    separator = "," if re.search(r"(?m)^Separator,", text[:2000]) else "\t"
    if separator == "\t":  # old files have decimal commas without saying so
        text = re.sub(r"(?m)^Decimal_Separator\t,", "Decimal_Separator\t.", text, count=1)
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    *before, last = (line.split(separator) for line in text.rsplit("\n", 30))
    if last != [""] and is_cut(last[-1], [row[-1] for row in before[1:] if row[-1][-1:].isdigit()]):
        text = text[: text.rfind("\n") + 1]
        warnings.append(f"{path}: left out the last line, which was cut short.")
    with guarded(path, "LVM"):
        # Never `lvm_read.read`: it would unpickle a file that lies beside this one.
        content = lvm_read.read_str(text.rstrip("\n") + "\n", separator)
        segments = [content[number] for number in range(content["Segments"])]
        channels = _channels([s for s in segments if len(s.get("data", ()))], path)
    rate_hz = channels[0].clock.row_rate_hz if channels else None
    if rate_hz and rate_hz > 100 and _is_rounded(1 / rate_hz):
        warnings.append(
            f"{path} rounds its time step to {1 / rate_hz:g} s, so the rate of {rate_hz:.6g} Hz "
            f"may be {5e-5 * rate_hz:.2g} % off. Give the sensor's `rate` if you know it."
        )
    return Recording("LVM", numbered(channels), warnings)


def _is_rounded(step_s: float) -> bool:
    return abs(step_s - round(step_s, 6)) < 1e-12 and abs(1 / step_s - round(1 / step_s)) > 1e-6


def _channels(segments: list[dict[str, Any]], path: Path) -> list[Channel]:
    """Segments that continue a channel are joined."""
    parts: dict[tuple[int, str, str], list[tuple[Floats, Floats]]] = {}
    for segment in segments:
        data, time_s, has_x = segment["data"], None, segment["Channel names"][0] == "X_Value"
        for column, heading in enumerate(segment["Channel names"][: data.shape[1]]):
            if heading == "X_Value":
                time_s = data[:, column]
                continue
            if heading == "Comment" or np.isnan(data[:, column]).all():
                continue
            own = {
                k: v[column - has_x]
                for k, v in segment.items()
                if isinstance(v, list) and len(v) > column - has_x
            }
            if own.get("X_Dimension", "Time") not in ("Time", ""):
                raise InputError(f"{path} holds no time series: it runs over {own['X_Dimension']}.")
            name, unit = split_heading(heading)
            pieces = parts.setdefault((column, name, own.get("Y_Unit_Label") or unit), [])
            times = own["X0"] + own["Delta_X"] * np.arange(len(data)) if time_s is None else time_s
            if pieces and times[0] <= np.nanmax(
                pieces[-1][0]
            ):  # each segment counts from its start
                times = times + (_start(segment) - _start(segments[0])).total_seconds()
            pieces.append((times, data[:, column]))
    channels: list[Channel] = []
    previous, clock = np.empty(0), Clock()
    for (_, name, unit), pieces in parts.items():
        times, values = (np.concatenate(part) for part in zip(*pieces, strict=True))
        if not np.array_equal(times, previous, equal_nan=True):
            previous, clock = times, _clock(times, segments)
        channels.append(Channel(name, unit, values, clock))
    return channels


def _clock(times: Floats, segments: list[dict[str, Any]]) -> Clock:
    """A lone `Delta_X` is often rounded, as 0.000977 for 1024 Hz: the rig's rate may replace it."""
    stated_only = len(segments) == 1 and segments[0]["Channel names"][0] != "X_Value"
    if stated_only and len(times) > 1 and times[0] == 0 < times[1]:
        return Clock(row_rate_hz=1 / times[1])
    return Clock.of_seconds(times)


def _start(segment: dict[str, Any]) -> datetime.datetime:
    hours, minutes, seconds = map(float, segment["Time"][0].split(":"))
    day = datetime.datetime.strptime(segment["Date"][0], "%Y/%m/%d")
    return day + datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
