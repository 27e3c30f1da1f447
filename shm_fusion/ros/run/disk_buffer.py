"""What a node takes in or gives out during a run, kept on disk so that memory stays bounded."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from shm_fusion.core.out_of_core import DiskBuffer


class FieldBuffers:
    """A `DiskBuffer` for each array in a stream of tuples. Other fields keep their last value.

    A field may be None in some tuples, as sigma is; those rows then read as NaN.
    """

    def __init__(self) -> None:
        self._rows = 0
        self._last: Sequence[Any] = ()
        self._buffers: dict[int, tuple[DiskBuffer, tuple[int, ...]]] = {}  # with a row's shape

    def append(self, fields: Sequence[Any]) -> None:
        """Add rows. The first field is an array."""
        for index, field in enumerate(fields):
            if isinstance(field, np.ndarray):
                if index not in self._buffers:
                    self._buffers[index] = DiskBuffer(), field.shape[1:]
                self._padded(index).extend(field)
        self._last, self._rows = fields, self._rows + len(fields[0])

    def take(self) -> list[Any]:
        """All rows, field by field. None can be added afterwards."""
        return [
            self._padded(index).array() if index in self._buffers else field
            for index, field in enumerate(self._last)
        ]

    def _padded(self, index: int) -> DiskBuffer:
        buffer, row_shape = self._buffers[index]
        if missing := self._rows - len(buffer):
            buffer.extend(np.broadcast_to(np.nan, (missing, *row_shape)))
        return buffer
