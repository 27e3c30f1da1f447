"""The arrays of numbers in NumPy, MATLAB and HDF5 files, by dotted name."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from shm_fusion.core.errors import InputError
from shm_fusion.io.instruments.common import library
from shm_fusion.io.instruments.isolated import Stored
from shm_fusion.io.recording import listing

MAX_ARRAY_BYTES = 2_000_000_000
_MOST_CELLS = 4096
_UNIT_KEYS = ("unit", "units", "unit_string", "eu")
_COLUMN_KEYS = ("columns", "column_names", "channels", "channel_names", "labels", "names")


def numpy(path: Path, warnings: list[str]) -> Iterator[Stored]:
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


def matlab(path: Path) -> Iterator[Stored]:
    from scipy.io import loadmat

    for name, value in loadmat(path, simplify_cells=True, appendmat=False).items():
        if not name.startswith("__"):
            yield from _flattened(name, value)


def hdf5(path: Path) -> Iterator[Stored]:
    """Datasets with their units, and attributes that are numbers. No link leaves the file."""
    h5py = library("h5py", "h5py", path)
    with h5py.File(path, "r") as file:
        items = {"": file}
        file.visititems(lambda name, item: items.update({name: item}))
        for place, item in items.items():
            name, attributes = place.replace("/", "."), _attributes(item)
            if name.startswith("#") or _text(attributes.get("matlab_class")) == "char":
                continue
            for key, value in attributes.items():
                if np.size(value) == 1 and np.asarray(value).dtype.kind in "iuf":
                    yield Stored(f"{name}.{key}".lstrip("."), np.ravel(value), {"attribute": True})
            if isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual):
                if (item.size or 0) * item.dtype.itemsize > MAX_ARRAY_BYTES:
                    raise InputError(
                        f"{path}: {name} is over the limit of {MAX_ARRAY_BYTES} bytes."
                    )
                yield from _dataset(name, item, attributes)


def _attributes(item: Any) -> dict[str, Any]:
    attributes = {}
    for key in item.attrs:
        with suppress(OSError, TypeError):  # a type that NumPy has no match for
            attributes[key.lower()] = item.attrs[key]
    return attributes


def _text(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace").strip()
    return value.strip() if isinstance(value, str) else ""


def _dataset(name: str, item: Any, attributes: dict[str, Any]) -> Iterator[Stored]:
    if not item.size or not (item.dtype.kind in "iuf" or item.dtype.names):
        return
    values = np.asarray(item[()])
    values = values.T if "matlab_class" in attributes else values
    unit = next((_text(attributes[key]) for key in _UNIT_KEYS if key in attributes), "")
    headings = next((attributes[key] for key in _COLUMN_KEYS if key in attributes), ())
    if not values.dtype.names and {"scale_factor", "add_offset", "_fillvalue"} & {*attributes}:
        # NetCDF's packing. Whole numbers without it stay exact: they may be stamps.
        missing = values == attributes.get("_fillvalue", np.nan)
        values = values * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
        values = np.where(missing, np.nan, values) if missing.any() else values
    if "pandas_type" in item.parent.attrs:
        leaf = name.rpartition(".")[2]
        if (kind := _text(attributes.get("kind"))).startswith("datetime64"):
            values = values.astype(kind if "[" in kind else "M8[ns]")
        elif leaf == "axis1":
            name = "time" if values.dtype.kind == "f" else "index"
        elif leaf == "axis0" or leaf.endswith("_items"):
            return
        headings = item.parent.get(leaf.replace("_values", "_items")) if "_val" in leaf else ()
    columns = [_text(cell) for cell in np.ravel(headings)[:_MOST_CELLS]]
    if len(columns) == 1 and values.size == max(values.shape, default=0):
        name = columns[0] or name
    facts = {"unit": unit.partition(" since ")[0], "columns": columns if all(columns) else []}
    for stored in _flattened(name, values):
        yield stored if values.dtype.names else stored._replace(facts=facts)


def _flattened(name: str, value: Any) -> Iterator[Stored]:
    """The arrays inside structures and cells."""
    prefix = f"{name}." if name else ""
    if isinstance(value, dict):
        children = list(value.items())
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        cells = value if isinstance(value, list) else np.atleast_1d(value)
        children = [(str(n), item) for n, item in enumerate(cells[:_MOST_CELLS], 1)]
    elif isinstance(value, np.ndarray) and value.dtype.names:
        children = [(field, value[field]) for field in value.dtype.names]
    else:
        array = np.asarray(value)
        if array.dtype.kind in "iufM" and array.size:
            yield Stored(name, array, {})
        return
    for key, child in children:
        yield from _flattened(prefix + key, child)
