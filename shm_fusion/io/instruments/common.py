"""What the instrument readers share."""

import contextlib
import difflib
import io
import warnings
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from shm_fusion.core.errors import InputError
from shm_fusion.core.units import quantity_of
from shm_fusion.io.channels import names
from shm_fusion.io.recording import Channel, Clock, split_number


def library(module: str, package: str, path: Path) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {path} needs {package}. Install it with: pip install {package} "
            '(or all the formats, with pip install ".[formats]" in the source folder).'
        ) from None


@contextlib.contextmanager
def guarded(path: Path, kind: str) -> Iterator[None]:
    """Any failure of a library becomes one message, and what it prints is dropped."""
    try:
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:  # these libraries fail in many ways on a damaged file
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0][:200].rstrip(".")
        raise InputError(f"{path} is not a readable {kind} file: {reason}.") from None


def mended_unit(text: str) -> str:
    """Libraries decode as UTF-8, so the ² of a Windows code page arrives as U+FFFD."""
    return text.replace("/s\ufffd", "/s²")


class Vector(NamedTuple):
    name: str  # '' if it has none
    unit: str
    values: Any  # numbers or datetime64
    clock: Clock | None = None  # if the file gives it one of its own


def as_channels(vectors: Sequence[Vector]) -> list[Channel]:
    """Numbered as the vectors are. A time vector becomes the clock of those as long as itself."""
    clocks = _clocks(vectors)
    untimed = {len(vector.values): Clock() for vector in vectors}
    channels = []
    for index, (name, unit, values, own) in enumerate(vectors):
        if index not in clocks:
            fitting = {
                vectors[i].name: c
                for i, c in clocks.items()
                if len(vectors[i].values) == len(values)
            }
            nearest = difflib.get_close_matches(name, list(fitting), 1, 0)
            clock = fitting[nearest[0]] if nearest else own or untimed[len(values)]
            channel = Channel(
                name or f"column{index + 1}", unit, values.astype(np.float64), clock, index + 1
            )
            channel.auxiliary = names.is_auxiliary(name, unit)
            channels.append(channel)
    return channels


def _clocks(vectors: Sequence[Vector]) -> dict[int, Clock]:
    from shm_fusion.io.table.clocks import may_be_time, unit_in_name

    by_name = any(names.names_time_plainly(vector.name) for vector in vectors)
    clocks = {}
    for index, (name, unit, values, own) in enumerate(vectors if len(vectors) > 1 else ()):
        leaf = name.rpartition(".")[2]
        hinted = not leaf or names.is_time_name(leaf) or quantity_of(unit) == "time"
        if values.dtype.kind == "M":
            clocks[index] = Clock.of_stamps(values.astype("M8[ns]").astype(np.int64))
        elif hinted and may_be_time(leaf, unit, values[:2000].astype(np.float64), index, by_name):
            whole, fraction = split_number(values.astype(np.float64))
            whole = values.astype(np.int64) if values.dtype.kind in "iu" else whole
            title, unit = name or f"column {index + 1}", unit or unit_in_name(leaf)
            rate_hz = own.row_rate_hz if own else None
            clocks[index] = Clock(whole, fraction, unit, title, index + 1, True, rate_hz)
            by_name = True
    return clocks


def even_clock(start_ns: int, step_s: float, count: int) -> Clock:
    offsets = np.rint(np.arange(count) * (step_s * 1e9)).astype(np.int64)
    return Clock.of_stamps(start_ns + offsets)
