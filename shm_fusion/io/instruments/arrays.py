"""NPY, NPZ and MAT: named arrays of numbers. Nothing in them is ever unpickled."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from shm_fusion.core.errors import InputError
from shm_fusion.io.channels import names
from shm_fusion.io.instruments.common import Vector, as_channels, guarded, library
from shm_fusion.io.recording import Channel, Clock, Recording, listing
from shm_fusion.io.table.layout import MAX_COLUMNS

_RATE = re.compile(r"(f ?s|sr|rate|sampl\w+ ?(rate|freq\w*))( hz)?")
_STEP = re.compile(r"(dt|ts|delta t|time step)( s)?")


def read(path: Path, timed: bool) -> Recording:
    with path.open("rb") as file:
        head = file.read(20)
    kind = "NPY" if head.startswith((b"\x93NUMPY", b"PK")) else "MAT"
    warnings: list[str] = []
    with guarded(path, kind):
        load = _numpy if kind == "NPY" else _hdf5 if head.startswith(b"MATLAB 7.3") else _matlab
        arrays = {n: a for n, a in load(path, warnings) if a.dtype.kind in "iufM" and a.size}
    vectors = [v for name, array in arrays.items() for v in _vectors(name, array, timed, path)]
    if not timed:
        channels = [
            Channel(v.name or f"column{n}", v.unit, v.values.astype(np.float64), Clock(), n)
            for n, v in enumerate(vectors, 1)
        ]
        return Recording(kind, channels, warnings)
    longest = max((len(vector.values) for vector in vectors), default=0)
    if len(arrays) > 1 and longest < 32 and not any(map(names.is_time_name, arrays)):
        sizes = listing([f"{name} {array.shape}" for name, array in arrays.items()])
        raise InputError(
            " ".join([f"{path} holds no time series, only short arrays: {sizes}.", *warnings])
        )
    channels = as_channels(vectors, _rate(arrays))
    for channel in channels:
        # Settings and results that were saved beside the record.
        channel.auxiliary |= channel.clock.whole is None and len(channel.values) < longest / 2
    return Recording(kind, channels, warnings or ["It has no array of numbers."] * (not channels))


def _vectors(name: str, array: Any, timed: bool, path: Path) -> Iterator[Vector]:
    array = np.squeeze(array) if array.ndim > 2 or timed else array
    title, unit = names.split_heading(name)
    if array.ndim == 1:
        yield Vector(title, unit, array)
    elif array.ndim == 2:
        columns = array if timed and array.shape[0] < array.shape[1] else array.T
        if len(columns) > MAX_COLUMNS:
            raise InputError(f"{path} has {len(columns)} channels, and the limit is {MAX_COLUMNS}.")
        for number, values in enumerate(columns, 1):
            # A first column that climbs evenly is the time, whatever the array is called.
            bare = not title or (timed and number == 1 and bool((values[1:] > values[:-1]).all()))
            yield Vector("" if bare else f"{title}{number}", "" if bare else unit, values)


def _rate(arrays: dict[str, Any]) -> float | None:
    for name, array in arrays.items():
        text = names.words(name.rpartition(".")[2])
        if array.size == 1 and array.dtype.kind != "M" and 0 < (value := float(array.item())) < 1e9:
            if _RATE.fullmatch(text):
                return value
            if _STEP.fullmatch(text) and value < 1:
                return 1 / value
    return None


def _numpy(path: Path, warnings: list[str]) -> Iterator[tuple[str, Any]]:
    refusal = "Python objects, which could run code when loaded and are never opened"
    with path.open("rb") as file:
        try:
            content = np.load(file, allow_pickle=False)
        except ValueError as error:
            if "pickle" in str(error):
                raise InputError(f"{path} holds {refusal}. Save an array of numbers.") from None
            raise
        if isinstance(content, np.ndarray):
            yield from _flattened("", content)
            return
        skipped = []
        for name in content.files:
            try:
                yield from _flattened("" if content.files == ["arr_0"] else name, content[name])
            except ValueError:
                skipped.append(name)
    if skipped:
        warnings.append(f"{path}: left out {listing(skipped)}, for being damaged or {refusal}.")


def _matlab(path: Path, _: list[str]) -> Iterator[tuple[str, Any]]:
    from scipy.io import loadmat

    for name, value in loadmat(path, simplify_cells=True).items():
        if not name.startswith("__"):
            yield from _flattened(name, value)


def _hdf5(path: Path, _: list[str]) -> Iterator[tuple[str, Any]]:
    h5py = library("h5py", "h5py", path)
    arrays = []

    def visit(name: str, item: Any) -> None:
        is_text = item.attrs.get("MATLAB_class") == b"char"
        if isinstance(item, h5py.Dataset) and not (
            name.startswith("#") or is_text or item.external
        ):
            arrays.append((name.replace("/", "."), np.asarray(item[()]).T))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    yield from arrays


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The arrays inside structures and cells, by dotted name."""
    prefix = f"{name}." if name else ""
    if isinstance(value, dict):
        children = list(value.items())
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        children = [
            (str(n), item) for n, item in enumerate(value[:MAX_COLUMNS] if len(value) else (), 1)
        ]
    elif isinstance(value, np.ndarray) and value.dtype.names:
        children = [(field, value[field]) for field in value.dtype.names]
    else:
        yield name, np.asarray(value)
        return
    for key, child in children:
        yield from _flattened(prefix + key, child)
