"""Arrays that live in a temporary file once they are large, so that no record outgrows memory."""

import math
import mmap
import os
import tempfile
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

IN_MEMORY_BYTES = 2**23  # of one array
_RELEASE_EVERY_S = 0.01
_ON_DISK = "/var/tmp"  # /tmp is often memory itself

_maps: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()
_lock = threading.Lock()
_releasing = threading.Event()


def zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """As `numpy.zeros`."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= IN_MEMORY_BYTES:
        return np.zeros(shape, dtype)
    with _explained(), _scratch_file() as file:
        file.truncate(size)
        if hasattr(os, "posix_fallocate"):  # a full disk is then an error here, not a crash later
            os.posix_fallocate(file.fileno(), 0, size)
        return _mapped(file, dtype).reshape(shape)


def full(shape: tuple[int, ...], value: float) -> NDArray[Any]:
    """As `numpy.full`."""
    array = zeros(shape, np.asarray(value).dtype)
    array[:] = value
    return array


class DiskBuffer:
    """An array that grows at its end. The first part sets its type and the shape of its rows."""

    def __init__(self) -> None:
        self._held = bytearray()
        self._file: IO[bytes] | None = None
        self._dtype, self._row_shape = np.dtype(np.float64), tuple[int, ...]()
        self._rows = 0

    def __len__(self) -> int:
        return self._rows

    def extend(self, rows: ArrayLike) -> None:
        """Add rows."""
        part = np.asarray(rows, self._dtype if self._rows else None)
        if not self._rows:
            self._dtype, self._row_shape = part.dtype, part.shape[1:]
        if len(self._held) > IN_MEMORY_BYTES:
            self._write()
        self._held += part.tobytes()
        self._rows += len(part)

    def array(self) -> NDArray[Any]:
        """All the rows. None can be added afterwards."""
        if self._file is None:
            flat = np.frombuffer(self._held, self._dtype)
        else:
            self._write()
            with _explained():
                flat = _mapped(self._file, self._dtype)
        return flat.reshape(self._rows, *self._row_shape)

    def _write(self) -> None:
        with _explained():
            if self._file is None:
                self._file = _scratch_file()
                weakref.finalize(self, self._file.close)
            self._file.write(self._held)
            self._file.flush()
        self._held = bytearray()


def _folder() -> str:
    usable = not os.environ.get("TMPDIR") and os.access(_ON_DISK, os.W_OK)
    return _ON_DISK if usable else tempfile.gettempdir()


def _scratch_file() -> IO[bytes]:
    """It has no name, so it goes with its last array, however the process ends."""
    return tempfile.TemporaryFile(prefix="shm_fusion-", dir=_folder())


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(
            f"A record this long is kept in temporary files, which failed in {_folder()}: "
            f"{error.strerror}. Set TMPDIR to a folder with room."
        ) from error


def _mapped(file: IO[bytes], dtype: DTypeLike) -> NDArray[Any]:
    pages = mmap.mmap(file.fileno(), 0)
    if not hasattr(mmap, "MADV_DONTNEED"):
        return np.frombuffer(pages, dtype)
    with _lock:
        _maps.add(pages)
        if not _releasing.is_set():
            _releasing.set()
            threading.Thread(target=_keep_releasing, name="out_of_core", daemon=True).start()
    return np.frombuffer(pages, dtype)


def _keep_releasing() -> None:
    """For what runs through a whole array in one call, such as a sort or a kernel."""
    while release():
        time.sleep(_RELEASE_EVERY_S)


def release() -> bool:
    """Hand touched pages back to the file cache. Returns whether any array is still in a file."""
    with _lock:
        for pages in _maps:
            pages.madvise(mmap.MADV_DONTNEED)
        if not _maps:
            _releasing.clear()
        return _releasing.is_set()
