"""Types for the structured arrays that kernels read, whose rows have named fields."""

from functools import cache
from typing import Any, Protocol, TypeVar, cast, get_args, get_type_hints, overload

import numpy as np
from numpy.typing import NDArray

_Row = TypeVar("_Row")
_Row_co = TypeVar("_Row_co", covariant=True)
_SCALARS = {float: "f8", int: "i8", bool: "?"}


class Structured(Protocol[_Row_co]):
    """A structured array. Inside a kernel, and only there, a row's fields are its attributes."""

    def __len__(self) -> int: ...
    @overload
    def __getitem__(self, index: int, /) -> _Row_co: ...
    @overload
    def __getitem__(self, rows: slice, /) -> "Structured[_Row_co]": ...
    @overload
    def __getitem__(self, field: str, /) -> NDArray[Any]: ...
    def __setitem__(self, row_or_field: int | str, value: object, /) -> None: ...
    def copy(self) -> "Structured[_Row_co]": ...


@cache
def dtype_of(row: type) -> np.dtype[np.void]:
    """From a class's annotations: float, int, bool, or `Annotated[Floats, shape]`."""
    fields = get_type_hints(row, include_extras=True).items()
    return np.dtype(
        [(n, _SCALARS[t]) if t in _SCALARS else (n, "f8", get_args(t)[1]) for n, t in fields]
    )


def structured(row: type[_Row], count: int = 1) -> Structured[_Row]:
    """Rows of zeros."""
    return cast("Structured[_Row]", np.zeros(count, dtype_of(cast(type, row))))
