"""One reader for tables of text: find the layout, then stream the rows into arrays."""

import copy
import io
import itertools
import re
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl

from shm_fusion.core.errors import InputError
from shm_fusion.core.units import parse_unit
from shm_fusion.io.channels import names
from shm_fusion.io.channels.choose import has_values
from shm_fusion.io.recording import Channel, Clock, Recording
from shm_fusion.io.request import Narrow, Request
from shm_fusion.io.table import conventions, counted, serial_monitor, stacked, wrapped
from shm_fusion.io.table.cells import Kind, kind_of, parse_numbers, spellings
from shm_fusion.io.table.clocks import assign_clocks, find_clocks, may_be_time
from shm_fusion.io.table.columns import ExactColumn, LabelColumn, NumberColumn
from shm_fusion.io.table.dates import DateColumn
from shm_fusion.io.table.decoding import text_blocks
from shm_fusion.io.table.excerpt import copy_excerpt
from shm_fusion.io.table.header import VICON_SECTIONS, Header, read_header, vicon_rate
from shm_fusion.io.table.layout import Layout, find_layout
from shm_fusion.io.table.rows import RowSplitter

_SAMPLE_LINES = 1500
_SAMPLE_BYTES = 150_000

Column = NumberColumn | DateColumn | LabelColumn


def read_table(path: Path, request: Request) -> Recording:
    with path.open("rb") as file:
        if request.window:
            with tempfile.TemporaryFile(prefix="shm_fusion-") as excerpt:
                if copy_excerpt(file, excerpt, str(path), request):
                    return read_stream(excerpt, str(path), request)
            file.seek(0)
        return read_stream(file, str(path), request)


def read_text(text: str, label: str, request: Request) -> Recording:
    return read_stream(io.BytesIO(text.encode("utf-8", "replace")), label, request)


def read_stream(file: IO[bytes], label: str, request: Request) -> Recording:
    timed, narrow = request.timed, request.narrow
    warnings: list[str] = []
    blocks = text_blocks(file, label, warnings)
    first = next(blocks, b"") + next(blocks, b"")
    if not first.strip():
        raise InputError(f"{label} is empty.")
    lines = _first_lines(first)
    if serial_monitor.is_log(lines):
        text = b"".join([first, *blocks]).decode()
        first, blocks = serial_monitor.as_table(text, label, warnings).encode(), iter(())
        lines = _first_lines(first)
    elif _is_quoted_whole(lines):
        first, blocks = _unquoted(first), map(_unquoted, blocks)
        lines = _first_lines(first)
    elif vicon_rate(lines):
        first, blocks = _first_section(b"".join([first, *blocks]), label, warnings), iter(())
        lines = _first_lines(first)

    layout = find_layout(lines, label, warnings)
    if timed and layout.width > max(50, 5 * len(layout.sample)) and len(lines) < 12:
        raise InputError(
            f"{label} has {layout.width} columns and only {len(layout.sample)} rows. "
            "A table needs one row a sample and one column a channel."
        )
    header = read_header(lines[: layout.first_line], layout, label, warnings)
    columns = _columns(layout, header, timed, label)
    splitter = RowSplitter(layout, header, label)
    body = first.split(b"\n", layout.first_line)[-1]
    for number, frame in enumerate(_frames(splitter, itertools.chain([body], blocks))):
        if number == 1 and narrow:
            _drop_unwanted(columns, header, narrow, label)
        for index, column in columns.items():
            column.feed(frame[:, index])
    splitter.check()
    notes: list[str] = []
    channels = _channels(columns, header, timed, label, notes)
    if timed:
        if one := wrapped.unwrap(channels, header, splitter, label, request):
            channels = [one]
        counted.apply(channels, layout, label, notes)
        channels = _interpreted(channels, columns, header, label, notes)
    return Recording("table", channels, warnings + splitter.warnings() + notes)


def _first_lines(block: bytes) -> list[str]:
    lines = block.split(b"\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    sizes = itertools.accumulate(map(len, lines))
    count = max(sum(size <= _SAMPLE_BYTES for size in sizes), 30)
    return [line.decode() for line in lines[:count]]


def _is_quoted_whole(lines: list[str]) -> bool:
    """A spreadsheet that opened the table as one column saves each line in quotes."""
    tail = [line for line in lines[len(lines) // 2 :] if line][:20]
    return bool(tail) and all(
        re.fullmatch(r'"[^"]*"[;,]*', x) and kind_of(x.strip('";,')) is Kind.TEXT for x in tail
    )


def _unquoted(block: bytes) -> bytes:
    return re.sub(rb'(?m)^"|"[;,]*$', b"", block).replace(b'""', b'"')


def _first_section(text: bytes, label: str, warnings: list[str]) -> bytes:
    titles = list(re.finditer(rf'(?m)^"?({"|".join(VICON_SECTIONS)})[ \t,;"]*$'.encode(), text))
    if len(titles) < 2:
        return text
    warnings.append(f"{label} has several sections: only {titles[0][1].decode()} is read.")
    return text[: titles[1].start()]


def _frames(splitter: RowSplitter, blocks: Iterator[bytes]) -> Iterator[pl.DataFrame]:
    for block in blocks:
        if len(frame := splitter.split(block)):
            yield frame
        if splitter.ended:
            return


def _columns(layout: Layout, header: Header, timed: bool, label: str) -> dict[int, Column]:
    """A collector for each column that is needed. Units written in the cells join the header."""
    cells = [[row[i] for row in layout.sample if i < len(row)] for i in range(layout.width)]
    timed_by_name = any(
        name != serial_monitor.ARRIVAL and (kind is Kind.CLOCK or names.names_time_plainly(name))
        for name, kind in zip(header.names, layout.kinds, strict=True)
    )
    columns: dict[int, Column] = {}
    for index, spelling in enumerate(spellings(cells, layout.separator, label)):
        name, kind = header.names[index], layout.kinds[index]
        stated, beside = parse_unit(header.units[index]), parse_unit(spelling.unit)
        if stated and beside and stated != beside:
            raise InputError(
                f"{label}: the header gives {name} in {header.units[index]}, but its cells say "
                f"{spelling.unit}. Remove the one that is wrong."
            )
        header.units[index] = unit = header.units[index] or spelling.unit
        if timed and stacked.is_label(name, kind, index):
            columns[index] = LabelColumn()
        elif timed and kind is Kind.CLOCK:
            columns[index] = DateColumn(cells[index])
        elif kind is Kind.NUMBER or (kind is Kind.EMPTY and name):
            sample = parse_numbers(pl.Series(cells[index], dtype=pl.String), spelling).numbers
            numbers = np.clip(sample.to_numpy(), -1e30, 1e30)
            is_time = (
                timed
                and layout.width > 1
                and may_be_time(name, unit, numbers, index, timed_by_name)
            )
            timed_by_name |= is_time
            columns[index] = ExactColumn(spelling) if is_time else NumberColumn(spelling)
    return columns


def _drop_unwanted(columns: dict[int, Column], header: Header, narrow: Narrow, label: str) -> None:
    """In a long table, stop gathering the columns that its first block shows to be of no use."""
    try:
        so_far = copy.deepcopy(columns)
        channels = _interpreted(
            _channels(so_far, header, True, label, []), so_far, header, label, []
        )
        wanted = narrow(channels)
    except InputError:
        return
    as_written = [c.column - 1 for c in channels] == sorted(
        {c.column - 1 for c in channels} & set(columns)
    )
    if as_written and all(channel.unit for channel in wanted):
        for channel in channels:
            is_sigma = names.sigma_subject(channel.name) is not None
            if (
                channel not in wanted
                and has_values(channel)
                and not (is_sigma or names.is_counter(channel.name))
            ):
                del columns[channel.column - 1]


def _channels(
    columns: dict[int, Column], header: Header, timed: bool, label: str, warnings: list[str]
) -> list[Channel]:
    clocks, time_columns = find_clocks(columns, header, label, warnings) if timed else ({}, set())
    unread = [
        n for i, n in enumerate(header.names) if i not in columns and names.names_time_plainly(n)
    ]
    no_clock = Clock(
        name=f"in {unread[0]}" if unread else "",
        row_rate_hz=header.rate_hz,
        question=header.question,
    )
    channels = []
    for index, column in columns.items():
        if isinstance(column, NumberColumn) and index not in time_columns:
            name = header.names[index] or f"column{index + 1}"
            channel = Channel(name, header.units[index], column.values(), no_clock, index + 1)
            channel.auxiliary = names.is_auxiliary(name, channel.unit)
            channel.warnings = column.warnings(name, label)
            channels.append(channel)
    if not channels or not len(channels[0].values):
        raise InputError(f"{label} has no column of numbers{' beside the time' * bool(clocks)}.")
    if not timed:
        filled = np.any([np.isfinite(channel.values) for channel in channels], axis=0)
        return [replace(channel, values=channel.values[filled]) for channel in channels]
    if clocks:
        clocks = {i: replace(clock, row_rate_hz=header.rate_hz) for i, clock in clocks.items()}
        data = [channel.column - 1 for channel in channels if not channel.auxiliary]
        own = assign_clocks(clocks, time_columns, data or [channels[0].column - 1])
        for channel in channels:
            nearest = channel.column - 1 if channel.column - 1 in own else min(own)
            channel.clock = own[nearest]
    return channels


def _interpreted(
    channels: list[Channel],
    columns: dict[int, Column],
    header: Header,
    label: str,
    warnings: list[str],
) -> list[Channel]:
    labels = {header.names[i]: c for i, c in columns.items() if isinstance(c, LabelColumn)}
    channels = stacked.unstack(channels, labels, len(header.names))
    return conventions.apply(channels, header, label, warnings)
