"""Compilation of inner loops."""

import contextlib
import hashlib
import logging
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Only imports at the top level: a kernel sees nothing but its module's globals.
_IMPORT = re.compile(r"^(?:from\s+([\w.]+)\s+)?import\s+(\([^)]*\)|.*)", re.MULTILINE)


class _Announcer(event.Listener):
    """Logs the first compilation of a process. Loading from the cache is none."""

    def on_start(self, started: Any) -> None:
        _announce()

    def on_end(self, ended: Any) -> None:
        """Numba requires it."""


event.register("numba:compile", _Announcer())


@cache
def _announce() -> None:
    logging.getLogger("shm_fusion").info(
        "Compiling the inner loops. This happens once after an install, and may take a minute."
    )


def kernel(function: _Function) -> _Function:
    """Compile on first use and cache on disk."""
    return _compiled(function)


def vector_kernel(function: _Function) -> _Function:
    """A `kernel` that may reorder its sums, so that they use vector instructions."""
    return _compiled(function, fastmath={"reassoc", "contract"})


def _compiled(function: _Function, **options: Any) -> _Function:
    compiled = numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
    # Numba checks only a kernel's own file, though its callees and constants are compiled into it.
    # It has no public hook for this; should the private one move, its own check still holds.
    with contextlib.suppress(AttributeError, OSError):
        source = Path(function.__code__.co_filename)
        depth = function.__module__.count(".") + (source.name == "__init__.py")
        compiled._cache._cache_file._source_stamp = _digest(source, source.parents[depth])
    with contextlib.suppress(AttributeError):  # a full disk must not end a run
        compiled._cache.save_overload = _unless_full(compiled._cache.save_overload)
    return cast(_Function, compiled)


def _unless_full(save: Callable[..., None]) -> Callable[..., None]:
    def try_to_save(*arguments: Any) -> None:
        with contextlib.suppress(OSError):
            save(*arguments)

    return try_to_save


@cache
def _digest(source: Path, root: Path) -> str:
    """Of this source and all below `root` that it imports, directly or not."""
    found, waiting = {source}, [source]
    while waiting:
        new = _read(waiting.pop(), root)[1] - found
        found |= new
        waiting += new
    return hashlib.sha256(b"".join(_read(path, root)[0] for path in sorted(found))).hexdigest()


@cache
def _read(source: Path, root: Path) -> tuple[bytes, set[Path]]:
    """A source's hash, and the sources that it imports."""
    text, imported = source.read_bytes(), set()
    for package, names in _IMPORT.findall(text.decode()):
        dots = len(package) - len(package.lstrip("."))
        base = (source.parents[dots - 1] if dots else root).joinpath(*package.split("."))
        for stem in (base, *(base.joinpath(*n.split(".")) for n in re.findall(r"\w[\w.]*", names))):
            imported |= {p for p in (Path(f"{stem}.py"), stem / "__init__.py") if p.is_file()}
    return hashlib.sha256(text).digest(), imported
