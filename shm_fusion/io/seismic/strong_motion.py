"""Accelerograms as text, several samples a line: PEER, CSMIP, COSMOS and ESM."""

import datetime
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Floats
from shm_fusion.core.errors import InputError
from shm_fusion.core.units import parse_unit, quantity_of
from shm_fusion.io import signatures
from shm_fusion.io.instruments.common import even_clock
from shm_fusion.io.recording import Channel, Clock, Recording, numbered
from shm_fusion.io.table.decoding import whole_text

_END_OF_NUMBERS = re.compile(r"(?im)^.*?[a-cf-z/&|]")
_FORTRAN_WIDTH = re.compile(r"(?i)\(\d* ?[fei](\d\d?)")
_COSMOS_STEP = 61  # among the reals of the header, in ms
_SHORTEST_STEP_S, _LONGEST_STEP_S = 1e-6, 100.0


class _Trace(NamedTuple):
    name: str
    alias: str
    unit: str
    step_s: float
    start_ns: int | None
    count: int  # type: ignore[assignment]  # as declared
    body: str  # the text from its first sample on
    width: int = 0  # of a number, where they may run together


def read(path: Path) -> Recording:
    warnings: list[str] = []
    text = whole_text(path, warnings)
    kind, event, traces = _traces(text, path)
    clock_of, channels = cache(_clock), []
    for trace in traces:
        if not _SHORTEST_STEP_S <= trace.step_s <= _LONGEST_STEP_S:
            raise InputError(f"{path} gives {trace.name} a time step of {trace.step_s:g} s.")
        if not len(values := _samples(trace, path, warnings)):
            continue
        unit = parse_unit(trace.unit)
        channel = Channel(
            trace.name,
            unit.symbol if unit else trace.unit,
            values,
            clock_of(trace.start_ns, trace.step_s, len(values)),
            alias=trace.alias,
        )
        channel.derived = quantity_of(trace.unit) in ("velocity", "displacement")
        channels.append(channel)
    return Recording(kind, numbered(channels), warnings, event)


def _clock(start_ns: int | None, step_s: float, count: int) -> Clock:
    if start_ns is None:
        return Clock(row_rate_hz=1 / step_s)
    return even_clock(start_ns, step_s, count)


def _traces(text: str, path: Path) -> tuple[str, str, list[_Trace]]:
    """The format, the event if the format has no dates to tell it by, and the traces."""
    if re.search(signatures.COSMOS, text[:200], re.I):
        return "COSMOS", "", list(_cosmos(text, path))
    if re.search(signatures.ESM, text[:8000], re.I | re.M):
        return "ESM", "", [_esm(text, path)]
    if match := re.search(signatures.PEER, text[:1500], re.I):
        titles = text[: match.start()].strip().split("\n")
        return "PEER", "".join(titles[1:2]).rpartition(",")[0].strip(), [_peer(text, match, path)]
    version = "V1" if text.lstrip()[:11].lower() == "uncorrected" else "V2"
    return f"CSMIP {version}", _found(r"(?i)trigger time: *([\d/ -]+\d)", text), list(_csmip(text))


def _found(pattern: str, text: str) -> str:
    match = re.search(pattern, text)
    return match[1].strip() if match else ""


def _split_at_line_end(text: str, position: int) -> tuple[str, str]:
    rest, _, body = text[position:].partition("\n")
    return rest, body


def _peer(text: str, match: re.Match[str], path: Path) -> _Trace:
    """Both headers: `NPTS= 4096, DT= .0100 SEC`, and the older `4096 0.0100 NPTS, DT`."""
    count, step = filter(None, match.groups())
    unit = _found(r"(?i)units +of +([a-z/^*2]+)", text[: match.start()])
    name = path.stem + {"velocity": ".velocity", "displacement": ".displacement"}.get(
        quantity_of(unit) or "", ""
    )
    body = _split_at_line_end(text, match.end())[1]
    return _Trace(name, "", unit, float(step), None, int(count), body)


def _csmip(text: str) -> Iterator[_Trace]:
    """For each channel a header, then acceleration and, in V2, velocity and displacement."""
    matches = list(re.finditer(rf"(?im)^[ \t]*(?:{signatures.CSMIP})", text))
    ends = [match.start() for match in matches[1:]] + [len(text)]
    name, direction, start_ns, previous = "", "", None, 0
    for number, (match, end) in enumerate(zip(matches, ends, strict=False), 1):
        kind = (match[2] or "accel").lower()
        header, previous = text[previous : match.start()][-12_000:], match.end()
        if kind == "accel" or not name:
            own = _found(r"(?i)sta\.? +ch[an]+:? *(\d{1,4})", header)
            name = f"ch{int(own or _found(r'(?i)chan +([0-9]{1,4}):', header) or number)}"
            direction = _found(r"(?i)chan +\d+: *(\d+ +deg|\w+)", header).lower()
            start_ns = _start_ns(header)
        rest, body = _split_at_line_end(text[:end], match.end())
        unit = _found(r"(?i)(?:units:|units +of|, *in) +([a-z/^*0-9]+)", rest)
        step_s = float(match[3]) if match[3] else 1 / (float(match[5]) or np.inf)
        # Without a stated format, there are eight numbers a line.
        width = _found(_FORTRAN_WIDTH.pattern, rest) or len(body.partition("\n")[0].rstrip()) // 8
        suffix = {"veloc": ".velocity", "displ": ".displacement"}.get(kind, "")
        count = int(match[1] or match[4])
        alias = direction + suffix if direction else ""
        yield _Trace(name + suffix, alias, unit, step_s, start_ns, count, body, int(width))


def _cosmos(text: str, path: Path) -> Iterator[_Trace]:
    parts = re.split(rf"(?im)^(?=.{{0,40}}{signatures.COSMOS})", text)[1:]
    for number, part in enumerate(parts, 1):
        reals = re.search(r"(?i)Real-header values follow(.*)\n", part)
        data = re.search(
            r"(?im)^ *(\d{1,9}) ([a-z. ]{1,40})pts,.{0,60}?units *= *([a-z/^*0-9]+)(.*)\n", part
        )
        if not (reals and data):
            raise InputError(f"{path} is a COSMOS file without a time history.")
        width = int(_found(_FORTRAN_WIDTH.pattern, reals[1]) or 0)
        header = _numbers(part[reals.end() : data.start()].rpartition("Comment line")[0], width)
        if header is None or len(header) <= _COSMOS_STEP:
            raise InputError(f"{path} is a COSMOS file whose header is damaged.")
        name = f"ch{_found(r'(?i)Sta Chan +([0-9]+):', part[:2000]) or number}"
        name += {"vel": ".velocity", "dis": ".displacement"}.get(data[2].strip()[:3].lower(), "")
        step_s, width = (
            header[_COSMOS_STEP] / 1000,
            int(_found(_FORTRAN_WIDTH.pattern, data[4]) or 0),
        )
        start_ns, body = _start_ns(part[:2000]), part[data.end() :]
        yield _Trace(name, "", data[3], step_s, start_ns, int(data[1]), body, width)


def _esm(text: str, path: Path) -> _Trace:
    lines = list(re.finditer(r"(?m)^([A-Za-z][^:\n]{0,80}):(.*)\n?", text[:20_000]))
    fields = {line[1].upper(): line[2].strip() for line in lines}
    if "SPECTR" in fields.get("DATA_TYPE", "").upper():
        raise InputError(f"{path} holds no time series: it is a response spectrum.")
    try:
        step_s, count = float(fields["SAMPLING_INTERVAL_S"]), int(fields["NDATA"])
    except (KeyError, ValueError):
        raise InputError(f"{path} has no numbers in SAMPLING_INTERVAL_S and NDATA.") from None
    unit, stream = fields.get("UNITS", ""), fields.get("STREAM") or "column1"
    stream += {"velocity": ".velocity", "displacement": ".displacement"}.get(
        quantity_of(unit) or "", ""
    )
    place = [fields.get(key, "") for key in ("NETWORK", "STATION_CODE", "LOCATION")]
    first = fields.get("DATE_TIME_FIRST_SAMPLE_YYYYMMDD_HHMMSS", "")
    date = re.fullmatch(r"(\d{4})(\d\d)(\d\d)_(\d\d)(\d\d)(\d\d\.?\d*)", first)
    name = ".".join([*place, stream]) if place[1] else stream
    start_ns = _stamp(*date.groups()) if date else None
    return _Trace(name, stream, unit, step_s, start_ns, count, text[lines[-1].end() :])


def _start_ns(header: str) -> int | None:
    """Only a start in UTC: a trigger time in a local zone is no sample's time."""
    date = r"(\d{1,4})[/-] ?(\d\d?)[/-] ?(\d{1,4}),? +(\d\d?): ?(\d\d?): ?(\d{0,2}\.?\d+)"
    if not (match := re.search(rf"(?i)start time: *{date} +(?:UTC|GMT)", header)):
        return None
    a, b, c, *time = match.groups()
    return _stamp(a, b, c, *time) if len(a) == 4 else _stamp(c, a, b, *time)


def _stamp(*parts: str) -> int | None:
    year, month, day, hour, minute = map(int, parts[:5])
    year += 0 if year > 100 else 2000 if year < 70 else 1900
    with suppress(ValueError):
        moment = datetime.datetime(year, month, day, hour, minute, tzinfo=datetime.timezone.utc)
        if 1900 < year < 2100 and float(parts[5]) < 61:
            return int(moment.timestamp()) * NS_PER_S + round(float(parts[5]) * 1e6) * 1000
    return None


def _numbers(text: str, width: int, count: int | None = None) -> Floats | None:
    """Told apart by spaces and signs; where they fill their fields, by the width of those."""
    if end := _END_OF_NUMBERS.search(text):
        text = text[: end.start()]
    text, loose = text.upper().replace("D", "E"), None
    with suppress(ValueError):
        loose = np.array(re.sub(r"(?<=[\d.])(?=[-+])", " ", text).split(), np.float64)
    if width and (loose is None or len(loose) < (count or 0)):
        lines = [line.rstrip() for line in text.split("\n")]
        if not any(len(line) % width for line in lines[:-1]):
            with suppress(ValueError):
                cells = [line[i : i + width] for line in lines for i in range(0, len(line), width)]
                return np.array(cells, np.float64)
    return loose


def _samples(trace: _Trace, path: Path, warnings: list[str]) -> Floats:
    values = _numbers(trace.body, trace.width, trace.count)
    if values is None:  # the last number may have been cut short
        values = _numbers(trace.body.rpartition("\n")[0], trace.width, trace.count)
    if values is None or not np.isfinite(values).all():
        raise InputError(f"{path}: the samples of {trace.name} hold something other than numbers.")
    declared = f"{path} declares {trace.count} samples of {trace.name}, but holds {len(values)}"
    if len(values) == 2 * trace.count > 4 and (np.diff(values[::2]) > 0).all():
        return values[1::2]  # saved again, with a column of times
    if values[trace.count :].any():  # zeros may fill the last line
        raise InputError(f"{declared}. Mend the header, or fetch the record again.")
    if len(values) < trace.count:
        if not trace.body.endswith("\n"):
            values = values[:-1]
        warnings.append(f"{declared}: it is cut short, or damaged there.")
    return values[: trace.count]
