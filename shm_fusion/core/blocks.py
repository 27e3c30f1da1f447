"""NumPy's whole-array operations with the same results, a block of rows at a time.

Use these on anything as long as a record: NumPy itself would hold each intermediate in memory.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shm_fusion.core import out_of_core

Array = NDArray[Any]

ROWS = 2**16
_BLOCKS_HELD = 8


def slices(count: int) -> Iterator[slice]:
    """The blocks of this many rows; one even if there are none."""
    for number, start in enumerate(range(0, count or 1, ROWS), 1):
        yield slice(start, min(start + ROWS, count))
        if number % _BLOCKS_HELD == 0:
            out_of_core.release()


def built(count: int, block: Callable[[slice], Array]) -> Array:
    """The array whose rows `block` gives."""
    if count <= ROWS:
        return block(slice(0, count))
    sample = block(slice(0, 1))
    whole = out_of_core.zeros((count, *sample.shape[1:]), sample.dtype)
    for rows in slices(count):
        whole[rows] = block(rows)
    return whole


def mapped(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function(*arrays)`, for one that treats each row on its own."""
    if len(arrays[0]) <= ROWS:
        return function(*arrays)
    return built(len(arrays[0]), lambda rows: function(*(array[rows] for array in arrays)))


def total(function: Callable[..., Array], *arrays: Array) -> Any:
    """`function(*arrays).sum(axis=0)`: of a test, how many rows pass."""
    parts = (function(*(array[rows] for array in arrays)) for rows in slices(len(arrays[0])))
    return sum(part.sum(axis=0) for part in parts)


def rows_where(test: Callable[..., Array], *arrays: Array) -> NDArray[np.int64]:
    """`numpy.flatnonzero(test(*arrays))`."""
    return joined(
        rows.start + np.flatnonzero(test(*(array[rows] for array in arrays)))
        for rows in slices(len(arrays[0]))
    )


def taken(array: Array, index: Array) -> Array:
    """`array[index]`, by row numbers or by a mask. Where the mask keeps all, `array` itself."""
    if index.dtype != np.bool_:
        return mapped(array.__getitem__, index)
    return array if index.all() else joined(array[r][index[r]] for r in slices(len(array)))


def kept(test: Callable[[Array], Array], array: Array) -> Array:
    """`array[test(array)]`; `array` itself if all pass."""
    return taken(array, mapped(test, array))


def blanked(array: Array, keep: Array) -> Array:
    """`numpy.where(keep, array, numpy.nan)`."""
    return mapped(lambda part, kept_part: np.where(kept_part, part, np.nan), array, keep)


def plus(array: Array, term: float) -> Array:
    """`array + term`."""
    return mapped(lambda part: part + term, array)


def times(array: Array, factor: float | Array) -> Array:
    """`array * factor`, with one factor or one for each column."""
    return mapped(lambda part: part * factor, array)


def diff(array: Array) -> Array:
    """`numpy.diff(array)`."""
    return mapped(np.subtract, array[1:], array[:-1])


def accumulated(operation: np.ufunc, array: Array) -> Array:
    """`operation.accumulate(array)`, such as a running sum."""
    whole = out_of_core.zeros(array.shape, array.dtype)
    for rows in slices(len(array)):
        before = whole[max(rows.start - 1, 0) : rows.start]
        whole[rows] = operation.accumulate(np.concatenate([before, array[rows]]))[len(before) :]
    return whole


def median(array: Array) -> float:
    """`numpy.median(array)`."""
    return float(np.median(mapped(np.copy, array), overwrite_input=True))


def largest_at(array: Array) -> int:
    """`numpy.nanargmax(array)`."""
    largest = np.fmax.reduce(array)
    first = next(rows for rows in slices(len(array)) if (array[rows] == largest).any())
    return int(first.start + np.argmax(array[first] == largest))


def finite_mean(array: Array) -> float:
    """`numpy.nanmean(array)`."""
    count = total(np.isfinite, array)
    return float(total(np.nan_to_num, array) / count) if count else math.nan


def interpolated(step: float, x: Array, y: Array) -> Array:
    """`numpy.interp(numpy.arange(0, x[-1], step), x, y)`."""

    def block(rows: slice) -> Array:
        at = np.arange(rows.start, rows.stop) * step
        first, last = np.searchsorted(x, [rows.start * step, rows.stop * step])
        near = slice(max(first - 1, 0), last + 1)
        return np.asarray(np.interp(at, x[near], y[near]))

    return built(math.ceil(x[-1] / step), block)


def thinned(array: Array, stride: int) -> Array:
    """`array[::stride]`, as a copy."""
    return joined(array[rows][-rows.start % stride :: stride] for rows in slices(len(array)))


def joined(parts: Iterable[Array]) -> Array:
    """`numpy.concatenate(parts)`, of at least one."""
    return joined_fields([part] for part in parts)[0]


def joined_fields(parts: Iterable[Sequence[Array]]) -> list[Array]:
    """Each field of the parts, joined. Parts without rows need not have the others' columns."""
    buffers: list[out_of_core.DiskBuffer] = []
    for part in parts:
        buffers = buffers or [out_of_core.DiskBuffer() for _ in part]
        for buffer, field in zip(buffers, part, strict=True):
            for rows in slices(len(field)):
                buffer.extend(field[rows])
    return [buffer.array() for buffer in buffers]
