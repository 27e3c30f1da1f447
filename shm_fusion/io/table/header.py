"""Names, units and a sampling rate, from the lines above the data."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from shm_fusion.core.errors import InputError
from shm_fusion.core.units import parse_unit
from shm_fusion.io.channels.names import (
    is_auxiliary,
    is_time_name,
    names_time_plainly,
    split_heading,
)
from shm_fusion.io.recording import listing, rate_among
from shm_fusion.io.table import metadata
from shm_fusion.io.table.cells import VALUES, Kind, kind_of, tidy
from shm_fusion.io.table.layout import (
    SPACES,
    Layout,
    count_values,
    filled_width,
    numbers_in,
    split_line,
)

VICON_SECTIONS = ("Objects", "Trajectories", "Devices", "Segments", "Joints", "Model Outputs")

_MOST_HEADER_LINES = 40
_PROSE = frozenset(
    {"the", "of", "at", "from", "and", "by", "for", "with", "on", "is", "are", "was"}
)
_UNIT_LABEL = re.compile(r"(?i)\W*(y[ _]?)?(units?|einheit)( ?label)?\W*")
_NAME_LABEL = re.compile(r"(?i)\W*((channel|column|signal)s?[ _]?)?(names?|columns|title)\W*")


class Header(NamedTuple):
    names: list[str]  # '' where the file gives none
    units: list[str]
    rate_hz: float | None
    rows: list[list[str]]  # as written, to know them when they are repeated
    vicon: bool
    question: str  # why there is no rate, if several are stated
    counts: frozenset[int]  # the whole numbers above the data


def vicon_rate(lines: Sequence[str]) -> float | None:
    """The rate of a Vicon export, which stands alone below the section's name."""
    cells = [line.strip(' \t,;"') for line in lines[:6] if line.strip(' \t,;"')]
    for title, rate in itertools.pairwise(cells):
        if title in VICON_SECTIONS and re.fullmatch(r"[1-9][0-9]{0,6}(\.[0-9]+)?", rate):
            return float(rate)
    return None


def read_header(lines: Sequence[str], layout: Layout, label: str, warnings: list[str]) -> Header:
    """`lines` are those above the data."""
    lines = [line for line in lines if line.strip(" \t,;")]
    near = [re.sub(r"^\s*(?:#+|%+|//)\s*(?![,;\t])", "", x) for x in lines[-_MOST_HEADER_LINES:]]
    rows = [split_line(line, layout.separator) for line in near]
    if layout.separator == SPACES or not any(_fits(row, layout) for row in rows):
        rows = [_resplit(line, row, layout) for line, row in zip(near, rows, strict=True)]
    remarks = [row for x, row in zip(near, rows, strict=True) if _is_remark(x, row, layout)]
    fitting = [row for row in rows if _fits(row, layout) and row not in remarks]
    labelled = [row for row in rows if len(row) > layout.width and filled_width(row) > 1]
    headings = _names_row(fitting, layout)
    if headings is None:
        headings = next((r[1:] for r in labelled if _NAME_LABEL.fullmatch(r[0])), [])
        headings = headings or metadata.stated_names(lines, layout.width)
        if not headings and rows and rows[-1] not in remarks:
            _explain_no_header(rows[-1], near[-1], layout, label, warnings)
    if layout.width == 1 and headings:
        _refuse_times_alone(headings[0], layout, label)
    padding = [""] * layout.width
    pairs = [split_heading(cell) for cell in [*headings, *padding][: layout.width]]
    names, units = [name for name, _ in pairs], [unit for _, unit in pairs]

    position = next((index for index, row in enumerate(rows) if row is headings), 0)
    below = [row for row in rows[position + 1 :] if row in fitting and any(map(parse_unit, row))]
    unit_rows = [row for row in fitting if row is not headings and _is_units(row)] + below
    unit_rows += [row[1:] for row in labelled if _UNIT_LABEL.fullmatch(row[0])]
    if listed := metadata.listed_units(rows, names):
        units = [own or listed.get(name, "") for name, own in pairs]
    elif unit_rows:
        units = [
            _unit_text(x) or own for x, own in zip(unit_rows[0] + padding, units, strict=False)
        ]
    else:
        units = _with_stated_units(names, units, lines, layout)
    if position and len(set(filter(None, names))) < sum(map(bool, names)):
        names = _with_groups(names, rows[position - 1])
    for row in labelled:
        if metadata.stated_rates([" ".join(row[:2])]) and len(
            set(filter(None, row[1:]))
        ) > 1 < count_values(row):
            raise InputError(f"{label} gives its columns different rates. Export each on its own.")
    vicon_hz = vicon_rate(lines)
    rate_hz, question = (vicon_hz, "") if vicon_hz else _rate(lines, label, warnings)
    counts = metadata.stated_counts(lines)
    return Header(names, units, rate_hz, fitting, vicon_hz is not None, question, counts)


def _with_stated_units(
    names: list[str], units: list[str], lines: Sequence[str], layout: Layout
) -> list[str]:
    """Those that the headings lack, from a line such as `Unit: mm`."""
    of_time, of_values = metadata.stated_units(lines)

    def stated(column: int, name: str) -> str:
        unnamed_time = not name and column == 0 < layout.width - 1 and _rises(layout, 0)
        if unnamed_time or is_time_name(name):
            return of_time if layout.kinds[column] is Kind.NUMBER else ""
        return "" if is_auxiliary(name) else of_values

    return [
        unit or stated(k, name) for k, (name, unit) in enumerate(zip(names, units, strict=True))
    ]


def _rises(layout: Layout, column: int) -> bool:
    numbers = numbers_in(layout.sample[:200], column)
    rising = sum(before < after for before, after in itertools.pairwise(numbers))
    return rising > 0.9 * (len(numbers) - 1) > 2


def _is_remark(line: str, row: Sequence[str], layout: Layout) -> bool:
    """A statement or a sentence, which only happens to have as many parts as there are columns."""
    if metadata.is_statement(line, row):
        return not (row and _NAME_LABEL.fullmatch(row[0]) and len(row) > layout.width)
    if layout.separator == SPACES and not _PROSE.isdisjoint(map(str.lower, row)):
        return len(row) <= layout.width
    if len(row) != layout.width or layout.separator != SPACES or not _rises(layout, 0):
        return False
    # The data show the time in the first column, but the line has it over one that swings.
    timed = [k for k, cell in enumerate(row) if names_time_plainly(cell)]
    return (
        bool(timed)
        and not (is_time_name(row[0]) or is_auxiliary(row[0]))
        and all(layout.kinds[k] is Kind.NUMBER and _swings(layout, k) for k in timed)
    )


def _swings(layout: Layout, column: int) -> bool:
    numbers = numbers_in(layout.sample[:200], column)
    return sum(before > after for before, after in itertools.pairwise(numbers)) > len(numbers) / 10


def _refuse_times_alone(heading: str, layout: Layout, label: str) -> None:
    first, *others = [tidy(cell).strip('"') for cell in re.split("[,;]", heading.rstrip(",; "))]
    if others and is_time_name(first) and not parse_unit(others[0]) and not _swings(layout, 0):
        raise InputError(
            f"{label} has only times: every value is empty in {listing(others)}. "
            "Check what the logger recorded."
        )


def _rate(lines: Sequence[str], label: str, warnings: list[str]) -> tuple[float | None, str]:
    stated = metadata.stated_rates(lines)
    if not stated and (stated := metadata.stated_rates(lines, bare_steps=True)):
        warnings.append(f"{label}: {next(iter(stated))!r} is taken to be in seconds.")
    return rate_among(stated)


def _resplit(line: str, cells: list[str], layout: Layout) -> list[str]:
    """Names with spaces in them, or a header whose separator is not that of the data."""
    numbered = [row[0] for row in layout.sample[:3]] == ["1", "2", "3"]
    if numbered and len(cells) == layout.width - 1 and line.startswith('"'):
        return ["row", *cells]  # as R writes
    if layout.separator != SPACES and (len(cells) > 1 or layout.width == 1):
        return cells
    spaced = re.sub(r"(?i)\bdate\s+time\b", "datetime", line.strip())
    ways = [
        re.findall(r"[^\s(\[]*\s*(?:\[[^\]]*\]|\([^)]*\))|\S+", spaced[:20_000]),
        re.split(r"\s{2,}|\t", spaced),
        *(split_line(line, separator) for separator in ",;\t"),
    ]
    ways = [cells, *ways] if '"' in line else ways
    fitting = ([tidy(cell) for cell in way] for way in ways if len(way) == layout.width)
    return next(fitting, cells)


def _fits(row: Sequence[str], layout: Layout) -> bool:
    used = filled_width(["x" if kind in VALUES else "" for kind in layout.kinds])
    if layout.separator == SPACES:
        return len(row) == layout.width
    # Columns at the end may be named yet empty, and left off every row.
    return (
        len(row) >= used
        and not row[0].endswith(":")
        and (
            filled_width(row) <= layout.width
            or any(is_time_name(split_heading(c)[0]) for c in row[:1])
        )
    )


def _unit_text(cell: str) -> str:
    text = cell.strip()
    if text[:1] in "[(" and text[-1:] in "])":
        text = text[1:-1].strip()
    return (
        ""
        if text in ("-", "1") or kind_of(text) is not Kind.TEXT or _UNIT_LABEL.fullmatch(text)
        else text
    )


def _is_units(row: Sequence[str]) -> bool:
    cells = [cell for cell in row if _unit_text(cell)]
    known = sum(
        bool(parse_unit(re.sub(r"(?<=\w) \(.*", "", cell)) or re.fullmatch(r"\[.*\]", cell))
        for cell in cells
    )
    if any(split_heading(cell)[1] and not parse_unit(cell) and cell[0] != "[" for cell in cells):
        return False  # names that carry their own units
    return known > 0 and 2 * known >= len(cells)


def _names_row(fitting: list[list[str]], layout: Layout) -> list[str] | None:
    """The nearest row that names the most columns; a row of units only if there is no other."""
    columns = [index for index, kind in enumerate(layout.kinds) if kind in VALUES]

    def merit(index: int) -> tuple[bool, bool, int, bool, int]:
        cells = [fitting[index][column] for column in columns]
        names = [split_heading(cell)[0] for cell in cells[:50]] if len(cells) > 1 else []
        timed = any(map(is_time_name, names)) + any(map(names_time_plainly, names))
        named = sum(map(bool, cells)) >= max(len(cells) - 1, 1)
        # Channels may be named 1, 2, 3; but `Rate,100` and `Time,10:00` are metadata.
        numbered = bool(timed) and all(c.isdecimal() for c in cells if kind_of(c) in VALUES)
        last = all(map(_is_units, fitting[index + 1 :]))
        usable = named and (not count_values(cells) or (numbered and last))
        return usable, not _is_units(fitting[index]), timed, len(set(cells)) > len(cells) / 2, index

    best = max(range(len(fitting)), key=merit, default=None)
    if best is None or not merit(best)[0] or metadata.stated_rates([" ".join(fitting[best])]):
        return None
    return fitting[best]


def _explain_no_header(
    row: list[str], line: str, layout: Layout, label: str, warnings: list[str]
) -> None:
    if filled_width(row) < 2 or count_values(row) or layout.separator == SPACES:
        return
    whole = all(
        re.fullmatch(r"[-+]?\d*(?:[eE][-+]?\d+)?", c) for r in layout.sample[:50] for c in r[1:]
    )
    problem = (
        f"{label}: the line {line[:60]!r} has {len(row)} cells, but the rows have {layout.width}"
    )
    if layout.separator == "," and whole and len(row) < layout.width:
        raise InputError(
            f"{problem}. If commas stand both inside and between the numbers, save the table "
            "with semicolons between the cells."
        )
    warnings.append(f"{problem}, so it is not used as the header.")


def _with_groups(names: list[str], groups: Sequence[str]) -> list[str]:
    """`Marker1.X` from a row of group names, each written over its first column only."""
    result, group = [], ""
    for name, cell in zip(names, [*groups, *[""] * len(names)], strict=False):
        group = cell.removeprefix("Global Angle ").rpartition(":")[2].strip() or group
        result.append(f"{group}.{name}" if group and name and not is_time_name(name) else name)
    return result
