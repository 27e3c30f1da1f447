"""NPY, NPZ, MAT and HDF5: named arrays of numbers. Nothing in them is ever unpickled."""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from shm_fusion.core.errors import InputError
from shm_fusion.io.channels import names
from shm_fusion.io.instruments import array_files
from shm_fusion.io.instruments.common import Vector, as_channels, guarded
from shm_fusion.io.instruments.isolated import Stored, in_a_process
from shm_fusion.io.recording import Channel, Clock, Recording, listing, rate_among
from shm_fusion.io.request import Request
from shm_fusion.io.table.layout import MAX_COLUMNS

_RATE = r"f ?s|sr|sps|samp\w* ?(?:rate|freq\w*)|samples per second"
_STEP = r"dt|ts|delta t|time step|sampl\w+ (?:interval|period)"


def read(path: Path, request: Request) -> Recording:
    warnings: list[str] = []
    kind, stored = _load(path, warnings)
    arrays = [array for array in stored if not array.facts.get("attribute")]
    scalars = {a.name: float(a.values.item()) for a in stored if _is_scalar(a)}
    clock_of = cache(lambda rate_hz, question, _: Clock(row_rate_hz=rate_hz, question=question))
    vectors = [
        vector._replace(clock=clock_of(*rate, len(vector.values)))
        for array in arrays
        for rate in [_rate(array.name, scalars) if array.values.size > 1 else (None, "")]
        for vector in _vectors(array, request.timed, path)
    ]
    if not request.timed:
        channels = [
            Channel(v.name or f"column{n}", v.unit, v.values.astype(np.float64), Clock(), n)
            for n, v in enumerate(vectors, 1)
        ]
        return Recording(kind, channels, warnings)
    longest = max((len(vector.values) for vector in vectors), default=0)
    if len(arrays) > 1 and longest < 32 and not any(names.is_time_name(a.name) for a in arrays):
        sizes = listing([f"{array.name} {array.values.shape}" for array in arrays])
        raise InputError(
            " ".join([f"{path} holds no time series, only short arrays: {sizes}.", *warnings])
        )
    channels = as_channels(vectors)
    for channel in channels:
        # Settings and results that were saved beside the record.
        channel.auxiliary |= channel.clock.whole is None and len(channel.values) < longest / 2
    return Recording(kind, channels, warnings or ["It has no array of numbers."] * (not channels))


def _load(path: Path, warnings: list[str]) -> tuple[str, list[Stored]]:
    with path.open("rb") as file:
        head = file.read(2060)
    if head.startswith((b"\x93NUMPY", b"PK")):
        with guarded(path, "NPY"):
            return "NPY", list(array_files.numpy(path, warnings))
    is_hdf5 = b"\x89HDF\r\n" in (head[start : start + 6] for start in (0, 512, 1024, 2048))
    kind = "HDF5" if is_hdf5 and not head.startswith(b"MATLAB") else "MAT"
    return kind, in_a_process(array_files.hdf5 if is_hdf5 else array_files.matlab, path, kind)


def _is_scalar(array: Stored) -> bool:
    return bool(array.values.size == 1 and array.values.dtype.kind != "M")


def _vectors(stored: Stored, timed: bool, path: Path) -> Iterator[Vector]:
    array = np.squeeze(stored.values) if stored.values.ndim > 2 or timed else stored.values
    title, unit = names.split_heading(stored.name)
    unit = stored.facts.get("unit") or unit
    if array.ndim == 1:
        yield Vector(title, unit, array)
    elif array.ndim == 2:
        columns = array if timed and array.shape[0] < array.shape[1] else array.T
        if len(columns) > MAX_COLUMNS:
            raise InputError(f"{path} has {len(columns)} channels, and the limit is {MAX_COLUMNS}.")
        headings = stored.facts.get("columns", ())
        for number, values in enumerate(columns, 1):
            if len(headings) == len(columns):
                name, own = names.split_heading(headings[number - 1])
                yield Vector(name, own or ("" if names.is_time_name(name) else unit), values)
                continue
            # A first column that climbs evenly is the time, whatever the array is called.
            bare = not title or (timed and number == 1 and bool((values[1:] > values[:-1]).all()))
            yield Vector("" if bare else f"{title}{number}", "" if bare else unit, values)


def _rate(array: str, scalars: dict[str, float]) -> tuple[float | None, str]:
    """From the scalars nearest the array: its own attributes, then its structure's, and so on."""
    parts = array.split(".")
    for depth in reversed(range(len(parts) + 1)):
        scope = "".join(f"{part}." for part in parts[:depth])
        inside = [(name, value) for name, value in scalars.items() if name.startswith(scope)]
        plain, possible = _rates_in(inside)
        if plain:
            return rate_among(plain | possible)
    return None, ""


def _rates_in(scalars: Sequence[tuple[str, float]]) -> tuple[dict[str, float], dict[str, float]]:
    """In Hz: those named as a rate or a step, and those, such as `fs_gps`, that may be one."""
    plain, possible = {}, {}
    for name, value in scalars:
        text = names.words(name.rpartition(".")[2])
        if not 1e-9 < value < 1e9:
            continue
        if re.fullmatch(rf"({_RATE}|rate)( hz)?", text):
            plain[name] = value
        elif re.fullmatch(rf"({_STEP}|delta)( s)?", text) and value < 1:
            plain[name] = 1 / value
        elif re.search(rf"\b({_RATE})\b", text):
            possible[name] = value
    return plain, possible
