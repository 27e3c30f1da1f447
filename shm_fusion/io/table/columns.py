"""Columns of cells, gathered block by block into arrays."""

from decimal import Decimal

import numpy as np
import polars as pl

from shm_fusion.core import blocks
from shm_fusion.core.arrays import Floats, Ints
from shm_fusion.core.out_of_core import DiskBuffer
from shm_fusion.io.recording import split_number
from shm_fusion.io.table.cells import Parsed, Spelling, parse_numbers

_EXACT_BELOW = 1e6  # a float64 below this holds nine decimals


class NumberColumn:
    def __init__(self, spelling: Spelling) -> None:
        self._spelling = spelling
        self._values = DiskBuffer()
        self._unreadable, self._example = 0, ""

    def feed(self, cells: pl.Series) -> None:
        parsed = parse_numbers(cells, self._spelling)
        if len(parsed.unreadable):
            self._unreadable += len(parsed.unreadable)
            self._example = self._example or parsed.unreadable[0][:40]
        self._keep(parsed)

    def _keep(self, parsed: Parsed) -> None:
        numbers = parsed.numbers.to_numpy()
        self._values.extend(np.where(np.isfinite(numbers), numbers, np.nan))

    def values(self) -> Floats:
        return self._values.array()

    def warnings(self, name: str, label: str) -> tuple[str, ...]:
        text = f"{label}: {self._unreadable} cell(s) of {name} are not numbers, such as"
        return (f"{text} {self._example!r}; they are left out.",) if self._unreadable else ()


class ExactColumn(NumberColumn):
    """Keeps whole part and fraction apart, so that an epoch time keeps every digit."""

    def __init__(self, spelling: Spelling) -> None:
        super().__init__(spelling)
        self._whole = DiskBuffer()

    def _keep(self, parsed: Parsed) -> None:
        numbers = parsed.numbers.to_numpy()
        whole, fraction = split_number(numbers)
        large = (np.abs(numbers) >= _EXACT_BELOW) & np.isfinite(fraction)
        if large.any():
            whole[large], fraction[large] = _split_text(parsed.text.filter(large))
        self._whole.extend(whole)
        self._values.extend(fraction)

    def parts(self) -> tuple[Ints, Floats]:
        return self._whole.array(), self._values.array()

    def values(self) -> Floats:
        return blocks.mapped(np.add, *self.parts())


def _split_text(text: pl.Series) -> tuple[Ints, Floats]:
    if not text.str.contains(r"^[0-9]+(?:\.[0-9]*)?$").all():
        pairs = [divmod(Decimal(cell), 1) for cell in text]
        return np.array([int(w) for w, _ in pairs]), np.array([float(f) for _, f in pairs])
    parts = text.str.split_exact(".", 1).struct.unnest()
    fraction = ("0." + parts[:, 1].fill_null("") + "0").cast(pl.Float64)
    return parts[:, 0].cast(pl.Int64).to_numpy(), fraction.to_numpy()


class LabelColumn:
    """Text that says which sensor a row is from, or in which unit it is."""

    MOST_LABELS = 64

    def __init__(self) -> None:
        self.labels: dict[str, int] = {}
        self._codes = DiskBuffer()

    def feed(self, cells: pl.Series) -> None:
        text = cells.fill_null("").str.strip_chars()
        for label in text.unique(maintain_order=True).head(self.MOST_LABELS + 1):
            if len(self.labels) <= self.MOST_LABELS:
                self.labels.setdefault(label, len(self.labels))
        codes = text.replace_strict(self.labels, default=-1, return_dtype=pl.Int8)
        self._codes.extend(codes.to_numpy())

    def codes(self) -> Ints:
        return self._codes.array().astype(np.int64)
