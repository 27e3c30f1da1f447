"""Blocks of lines as columns of text cells. No line is left out without being counted."""

import re

import numpy as np
import polars as pl

from shm_fusion.core.errors import InputError
from shm_fusion.io.table.cells import VALUES, Kind, kind_of
from shm_fusion.io.table.header import Header
from shm_fusion.io.table.layout import (
    SPACES,
    Layout,
    count_values,
    filled_width,
    is_comment,
    is_heading,
    join_stamps,
    numbers_in,
    split_line,
)

_SUMMARY = re.compile(r"(?i)(total|sum|summe|mean|average|avg|min(imum)?|max(imum)?|std|rms)\W*")
_DAMAGED, _CUT = "had too few or too many cells", "was cut short at the end of the file"
_MOST_DAMAGE = 0.2
# Every byte of a block of plain numbers, dates and separators.
_PLAIN = b'0123456789+-.,;:/|eETZ \t\n"'


class RowSplitter:
    """Splits with the compiled reader where a block is regular, else line by line."""

    def __init__(self, layout: Layout, header: Header, label: str) -> None:
        self._layout, self._header, self._label = layout, header, label
        self._schema = {str(column): pl.String for column in range(layout.width)}
        self._left_out: dict[str, list[str]] = {}
        self._recent: list[bytes] = []
        self._rows = self._short_rows = 0
        self.short_end: list[float] = []  # the numbers of a last line that is not full
        self._short_end_reason = ""
        self.interrupted = False  # rows came after a line that was left out
        self.ended = False  # at the start of another table

    def split(self, block: bytes) -> pl.DataFrame:
        block, cut = self._without_cut_line(block)
        self._recent = block.rsplit(b"\n", 60)[1:-1] or self._recent
        if block.strip():
            self.short_end = []
        frame = self._split_regular(block)
        if frame is None:
            rows = self._split_lines(block.decode().split("\n"))
            frame = pl.DataFrame(rows, schema=self._schema, orient="row")
        self._rows += len(frame)
        if cut:
            self._note_short_end(cut, _CUT)
        return frame

    def _split_regular(self, block: bytes) -> pl.DataFrame | None:
        separator = self._layout.separator
        if separator == SPACES:
            block = _single_spaces(join_stamps(block.decode()).encode() if b":" in block else block)
        data = np.frombuffer(block, np.uint8)
        ends = data == ord("\n")
        if ends[:1].any() or (ends[1:] & ends[:-1]).any():
            return self._split_regular(re.sub(rb"\n\n+", b"\n", block).lstrip(b"\n"))
        lines = np.count_nonzero(ends)
        if not lines or np.count_nonzero(data == ord(separator)) != lines * (
            self._layout.width - 1
        ):
            return None
        if b'"' in block and b' "' in block:
            return None
        try:
            frame = pl.read_csv(block, has_header=False, separator=separator, schema=self._schema)
        except pl.exceptions.PolarsError:
            return None
        if len(frame) != lines:
            return None
        if block.translate(None, _PLAIN):  # comments, repeated headers and totals begin with text
            kinds = self._layout.kinds
            first = next((index for index, kind in enumerate(kinds) if kind in VALUES), 0)
            if frame[:, 0].str.contains(r"^\s*[#%/`!*]").any():
                return None
            if frame[:, first].str.contains(r"^\s*[^-+\d\s.]").any():
                return None
        return frame

    def _split_lines(self, lines: list[str]) -> list[list[str | None]]:
        layout, rows = self._layout, []
        empty: list[str | None] = [None] * layout.width
        for line in lines:
            if not line.strip() or is_comment(line):
                continue
            cells = split_line(line, layout.separator)
            starts_well = cells[0][-1:].isdigit() and not cells[0][0].isalpha()
            if not starts_well and self._is_remark(cells, line):
                if self.ended:
                    break
            elif len(cells) < layout.least_cells or count_values(cells[layout.width :]):
                self._leave_out(_DAMAGED, line)
                self._note_short_end(cells, _DAMAGED)
                rows.append(empty)  # it still stands for one sample
            else:
                self._short_rows += len(cells) < layout.width
                self.short_end, self.interrupted = [], bool(self._left_out.keys() - {_CUT})
                rows.append([*(cell or None for cell in cells), *empty][: layout.width])
        return rows

    def _is_remark(self, cells: list[str], line: str) -> bool:
        if not filled_width(cells):
            return len(cells) < self._layout.least_cells
        if cells in self._header.rows:
            self._leave_out("repeated the header, as where a logger restarts", line)
        elif _SUMMARY.fullmatch(cells[0]) and self._layout.kinds[0] is not Kind.TEXT:
            self._leave_out("held a summary", line)
        elif count_values(cells) or Kind.TEXT not in map(kind_of, cells):
            return False
        elif (
            is_heading(cells)
            and len(cells) >= self._layout.width
            and self._layout.separator != SPACES
        ):
            self._leave_out("began another table, which was not read", line)
            self.ended = True
        elif self._layout.width > 1:
            self._leave_out("held only text", line)
        else:
            return False
        return True

    def _note_short_end(self, cells: list[str], reason: str) -> None:
        numbers = [x for column in range(len(cells)) for x in numbers_in([cells], column)]
        whole = len(numbers) == filled_width(cells) < self._layout.width
        self.short_end, self._short_end_reason = numbers if whole else [], reason

    def take_short_end(self) -> list[float]:
        """It is read after all, as the end of wrapped samples."""
        if self.short_end:
            self._left_out[self._short_end_reason].pop()
        return self.short_end

    def _without_cut_line(self, block: bytes) -> tuple[bytes, list[str]]:
        """A last line without its line end is kept unless its last number has lost digits."""
        if block.endswith(b"\n") or not block:
            return block, []
        *before, last = block.rsplit(b"\n", 60)
        line, before = last.decode(), before[1:] or self._recent
        cells = split_line(line, self._layout.separator)
        if count_values(cells) and not is_comment(line):
            rows = [split_line(text.decode(), self._layout.separator) for text in before]
            ends = [
                row[-1] for row in rows if len(row) == len(cells) and kind_of(row[-1]) in VALUES
            ]
            if len(cells) < self._layout.least_cells or is_cut(cells[-1], ends):
                self._leave_out(_CUT, line)
                others = [row[-1] for row in rows if row and kind_of(row[-1]) in VALUES]
                return block[: -len(last)], cells[: -1 if is_cut(cells[-1], others) else None]
        return block + b"\n", []

    def _leave_out(self, reason: str, line: str) -> None:
        examples = self._left_out.setdefault(reason, [])
        examples.append("" if examples else line.strip()[:60])

    def check(self) -> None:
        """Raises if too much was left out for the rest to be trusted."""
        damaged = self._left_out.get(_DAMAGED, [])
        if len(damaged) > max(_MOST_DAMAGE * self._rows, 2):
            raise InputError(
                f"{self._label} is not a regular table: {len(damaged)} of its {self._rows} rows do "
                f"not have {self._layout.width} cells, such as {damaged[0]!r}."
            )
        if len(self._left_out.get("held only text", ())) > max(2 * self._rows, 3):
            raise InputError(f"{self._label} is mostly text, not a table of numbers.")

    def warnings(self) -> list[str]:
        """What was left out."""
        notes = [
            f"{self._label}: left out {len(lines)} line(s) that {reason}: {lines[0]!r}."
            for reason, lines in self._left_out.items()
            if lines
        ]
        if self._short_rows and self._layout.separator == SPACES:
            notes.append(
                f"{self._label}: {self._short_rows} rows have fewer cells than the rest. Spaces "
                "cannot show which are missing, so the last columns are taken as empty."
            )
        return notes


def is_cut(cell: str, others: list[str]) -> bool:
    """Whether a number is shorter than those above it ever are."""
    if len(others) < 3 or not cell or kind_of(cell) is Kind.EMPTY:
        return False
    if all(re.search(r"\d[eE]", other) for other in others):
        exponents = [len(re.split("[eE][-+]?", text + "e")[1]) for text in (cell, *others)]
        return exponents[0] < min(exponents[1:])
    decimals = any(re.search("[.,]", other) for other in others)
    own, *usual = (
        len(re.split("[.,]", text + ".")[1] if decimals else text.lstrip("+-"))
        for text in (cell, *others)
    )
    return own < min(usual) - (len(set(usual)) > 1)


def _single_spaces(block: bytes) -> bytes:
    data = np.frombuffer(b"\n" + block.replace(b"\t", b" "), np.uint8)
    repeated = (data[1:] == ord(" ")) & ((data[:-1] == ord(" ")) | (data[:-1] == ord("\n")))
    return bytes(data[1:][~repeated].tobytes()).replace(b" \n", b"\n")
