"""Rows that are kept on disk while a run lasts, so that its memory does not grow."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np


class Spool:
    """Tuples of arrays with a row for each sample. What is no array is kept as last seen.

    A field may be None in some tuples, as sigma is; those rows then read as NaN.
    """

    def __init__(self, folder: Path) -> None:
        self.rows = 0
        self._folder = folder
        self._last: Sequence[Any] = ()
        self._files: dict[int, tuple[IO[bytes], Any]] = {}  # by field, with an empty array like it

    def append(self, fields: Sequence[Any]) -> None:
        """Add rows. The first field is an array."""
        count = len(fields[0])
        for index, field in enumerate(fields):
            if isinstance(field, np.ndarray):
                if index not in self._files:
                    file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
                    self._files[index] = file, field[:0].copy()
                    self._pad(index, self.rows)
                self._files[index][0].write(field.tobytes())
            elif index in self._files:
                self._pad(index, count)
        self._last, self.rows = fields, self.rows + count

    def take(self) -> list[Any]:
        """All rows, field by field. This empties the spool."""
        fields = list(self._last)
        for index, (file, like) in self._files.items():
            with file:
                file.seek(0)
                fields[index] = np.fromfile(file, like.dtype).reshape(self.rows, *like.shape[1:])
        self._files, self.rows = {}, 0
        return fields

    def _pad(self, index: int, count: int) -> None:
        file, like = self._files[index]
        file.write(np.full((count, *like.shape[1:]), np.nan).tobytes())
