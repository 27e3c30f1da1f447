"""The shape of a table, from its first lines: the separator, and where the data begin."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from shm_fusion.core.errors import InputError
from shm_fusion.io.channels.names import names_time_plainly, split_heading
from shm_fusion.io.table.cells import VALUES, Kind, kind_of, tidy
from shm_fusion.io.table.metadata import count_and_step

MAX_COLUMNS = 4096
SPACES = " "

_SEPARATORS = ("\t", ";", ",", "|", SPACES)
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A|NV\b)|%|//|```|!|\*\*)")
_SPACE_IN_STAMP = re.compile(r"(?<=\d[-/.]\d)(\d{0,3}) +(?=\d\d?:\d\d)")
_SPACE_BEFORE_HALF = re.compile(r"(?i)(?<=\d) (?=[ap]m\b)")
_MOST_STRAY_ROWS = 30  # of numbers above the header, such as a list of events


@dataclass(frozen=True)
class Layout:
    separator: str
    first_line: int  # of the data, from 0
    kinds: tuple[Kind, ...]  # of each column
    least_cells: int  # a shorter row is damaged
    sample: list[list[str]]  # the first rows
    count_and_step: tuple[int, float] | None = None  # from a line above them

    @property
    def width(self) -> int:
        return len(self.kinds)


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def join_stamps(text: str) -> str:
    """Keep a date and its time in one cell, where spaces separate the cells."""
    return _SPACE_BEFORE_HALF.sub("", _SPACE_IN_STAMP.sub(r"\1T", text)) if ":" in text else text


def split_line(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        line = join_stamps(line).replace("\t", " ").strip(" ")
    if '"' not in line or len(line) > 100_000:
        cells = line.split(separator)
        return [tidy(cell) for cell in cells if cell or separator != SPACES]
    return [tidy(c) for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return next((index + 1 for index in reversed(range(len(cells))) if cells[index]), 0)


def count_values(cells: Sequence[str]) -> int:
    return sum(kind_of(cell) in VALUES for cell in cells)


def find_separator(lines: Sequence[str]) -> str:
    """The separator that leaves the least of the last lines unreadable."""
    if hint := re.fullmatch(r'(?i)"?sep=([\t;,|])"?\s*', lines[0]):
        return hint[1]
    content = [line[:2000] for line in lines if line.strip(" \t,;") and not is_comment(line)]
    tail = content[len(content) // 2 :]
    tail = tail[:: len(tail) // 40 + 1]
    costs = {}
    for separator in _SEPARATORS:
        rows = [split_line(line, separator) for line in tail]
        if sum(len(row) > 1 for row in rows) > 0.3 * len(rows):
            costs[separator] = _unreadable(rows)
    alone = _unreadable([[tidy(line).strip('"')] for line in tail])
    if not costs or alone < min(costs.values()) or _one_column_of_commas(content, tail, alone):
        return "\t"
    # Spaces also cut remarks into words and numbers, which makes them look a little better.
    slack = {SPACES: 0.3 * sum(map(len, tail)) if costs.get(SPACES) else 0}
    return min(costs, key=lambda separator: costs[separator] + slack.get(separator, 0))


def _unreadable(rows: list[list[str]]) -> int:
    return sum(len(c.replace(" ", "")) for row in rows for c in row if kind_of(c) is Kind.TEXT)


def _one_column_of_commas(content: Sequence[str], tail: Sequence[str], unreadable: int) -> bool:
    """Whether lines such as `0,914` hold one number each, and not two."""
    if unreadable or not tail:
        return False
    if any(" " in line.strip() for line in tail):
        return all(split_line(line, SPACES)[1:2] != [] for line in tail) and "," not in tail[0]
    headings = [line for line in content[:50] if kind_of(tidy(line)) is Kind.TEXT]
    if headings:
        return "," not in headings[-1]
    if any(re.search(r"^-0,|,0\d", line) for line in tail):
        return True
    return all(line.startswith("0,") for line in tail)


def find_layout(lines: Sequence[str], label: str, warnings: list[str]) -> Layout:
    separator = find_separator(lines)
    rows = [[] if is_comment(line) else split_line(line, separator) for line in lines]
    if (widest := max(map(len, rows))) > MAX_COLUMNS:
        raise InputError(
            f"{label} has {widest} columns, and the limit is {MAX_COLUMNS}. "
            "A table needs one row a sample and one column a channel."
        )
    weights: Counter[int] = Counter()
    for row in rows:
        weights[len(row)] += count_values(row)
    usual, weight = weights.most_common(1)[0]
    if not weight:
        raise InputError(f"{label} has no rows of numbers. It begins: {_start(lines)}")
    typical = [row for row in rows if len(row) == usual and count_values(row)]
    kinds = _column_kinds(typical[len(typical) // 3 :], usual)
    widths = Counter(len(row) for row in rows if count_values(row) and _fits(row, kinds))
    common = [w for w, n in widths.items() if n >= max(5, 0.02 * widths.total())] + [usual]
    data = [len(row) >= min(common) and _is_data(row, kinds) for row in rows]
    if not any(data):
        raise InputError(f"{label} is not a table of numbers. It begins: {_start(lines)}")
    first = _first_data_line(rows, data)
    counted, first = _without_count_line(rows, data, first)
    if (
        above := sum(d and _fits(row, kinds) for row, d in zip(rows[:first], data, strict=False))
    ) > 2:
        warnings.append(
            f"{label}: left out {above} rows of numbers above the header in line {first}."
        )
    sample = [row for row, is_data in zip(rows[first:], data[first:], strict=True) if is_data]
    named = [filled_width(row) for row in rows[:first][-3:] if not count_values(row)]
    # A slow sensor's cells may be left off most rows; the header shows that they belong.
    width = max([*common, *(w for w in named if w in widths)])
    least = min([*common, *(filled_width(row) for row in sample[:1] if len(sample) < 3)])
    if all(len(row) > filled_width(row) for row in sample[:50] if len(row) == least):
        least -= not any(row[least - 1 :][:1] != [""] for row in sample if len(row) >= least)
    sample = [row for row in sample if filled_width(row) <= width] or sample
    return Layout(separator, first, _column_kinds(sample, width), least, sample, counted)


def _without_count_line(
    rows: Sequence[Sequence[str]], data: Sequence[bool], first: int
) -> tuple[tuple[int, float] | None, int]:
    """A line such as `1200  0.01` just above the samples, and the line of the first sample."""
    later = [index for index in range(first + 1, len(rows)) if data[index]][:200]
    if (stated := count_and_step(rows[first])) and len(later) > 3:
        column = rows[first].index(str(stated[0]))
        below = numbers_in([rows[index] for index in later], column)
        narrower = filled_width(rows[later[0]]) != filled_width(rows[first])
        # Whole numbers, or a time that goes on from there, may well begin so.
        apart = not all(x.is_integer() for x in below) and stated[0] > 2 * max(map(abs, below[:20]))
        if narrower or apart:
            return stated, later[0]
    above = next((row for row in reversed(rows[:first]) if any(row)), [])
    return count_and_step(
        re.split("[ ;,]+" if "." in above[0] else "[ ;]+", above[0]) if len(above) == 1 else above
    ), first


def numbers_in(rows: Sequence[Sequence[str]], column: int) -> list[float]:
    """Those of a column's cells that are plain numbers."""
    numbers = []
    for row in rows:
        with suppress(ValueError, IndexError):
            numbers.append(float(row[column].replace(",", ".")))
    return numbers


def _start(lines: Sequence[str]) -> str:
    return repr(next((line.strip() for line in lines if line.strip()), "")[:70])


def _column_kinds(rows: Sequence[Sequence[str]], width: int) -> tuple[Kind, ...]:
    kinds = []
    for column in range(width):
        counts = Counter(kind_of(row[column]) for row in rows if column < len(row))
        del counts[Kind.EMPTY]
        kinds.append(max(counts, key=lambda k: (counts[k], k in VALUES), default=Kind.EMPTY))
    return tuple(kinds)


def _fits(row: Sequence[str], kinds: Sequence[Kind]) -> bool:
    pairs = zip(row, kinds, strict=False)
    return all(kind_of(cell) in (kind, Kind.EMPTY) for cell, kind in pairs if kind in VALUES)


def _is_data(row: Sequence[str], kinds: Sequence[Kind]) -> bool:
    """A row of values. One spoilt cell is allowed, unless it is a label such as `Rate:`."""
    pairs = [(cell, kind) for cell, kind in zip(row, kinds, strict=False) if kind in VALUES]
    good = sum(kind_of(cell) is kind for cell, kind in pairs)
    bad = [cell for cell, kind in pairs if kind_of(cell) not in (kind, Kind.EMPTY)]
    if not good or len(bad) > good:
        return False
    spoilt_first = bool(bad) and bad[0] is pairs[0][0]
    return not spoilt_first or (
        len(bad) == 1 and bool(re.fullmatch(r"[a-z~<>]* ?-?[\d.]+", bad[0])) and "." in bad[0]
    )


def is_heading(row: Sequence[str]) -> bool:
    """Whether a row is plainly a header: all text, with a time column or units."""
    cells = [cell for cell in row if cell]
    headings = [split_heading(cell) for cell in cells[:20]]
    plain = any(names_time_plainly(name) or unit for name, unit in headings)
    return len(cells) > 1 and plain and not count_values(cells)


def _first_data_line(rows: Sequence[Sequence[str]], data: Sequence[bool]) -> int:
    """The first row of numbers, unless it is one of a few that stand above the real header."""
    indices = [index for index, is_data in enumerate(data) if is_data]
    first = indices[0]
    for before, after in itertools.pairwise(indices[:_MOST_STRAY_ROWS]):
        between = [row for row in rows[before + 1 : after] if len(row) >= len(rows[after]) - 1]
        above = rows[:first]
        new = [row for row in between if row not in above and not count_values(row)]
        unnamed = not any(is_heading(row) for row in above) and before - first < 3
        names = [r for r in new if unnamed and filled_width(r) == len(rows[after]) > 1]
        enough = len(indices) > 2 * (indices.index(before) + 1)
        if enough and (names or any(map(is_heading, new))):
            first = after
    return first
