"""Parquet, read as the table of text that it would be: names and times mean the same in both."""

import tempfile
from pathlib import Path

import polars as pl

from shm_fusion.core.errors import InputError
from shm_fusion.io.instruments.common import guarded
from shm_fusion.io.recording import Recording
from shm_fusion.io.request import Request
from shm_fusion.io.table.cells import Kind, kind_of
from shm_fusion.io.table.excerpt import probes_around
from shm_fusion.io.table.reader import read_stream

_ROWS_AT_ONCE = 500_000
_HEAD_ROWS, _ROWS_A_STEP = 2000, 50_000  # of the index by which a window is found


def read(path: Path, request: Request) -> Recording:
    with tempfile.TemporaryFile(prefix="shm_fusion-") as text:
        with guarded(path, "Parquet"):
            try:
                table = _plain(pl.scan_parquet(path.absolute(), glob=False), path)
                for number, rows in enumerate(_slices(table, str(path), request)):
                    frame = table.slice(rows.start, len(rows)).collect()
                    text.write(frame.write_csv(include_header=not number).encode())
            except pl.exceptions.PanicException as error:  # which is no Exception
                raise ValueError(error) from None
        text.seek(0)
        recording = read_stream(text, str(path), request)
    recording.kind = "Parquet"
    return recording


def _slices(table: pl.LazyFrame, label: str, request: Request) -> list[range]:
    count = table.select(pl.len()).collect().item()
    head, wanted = [], range(count)
    if request.window and count > 2 * _ROWS_A_STEP:
        marks = [*range(_HEAD_ROWS, count - 1, _ROWS_A_STEP), count - 1]
        probes = [table.slice(row, 1).collect().write_csv(include_header=False) for row in marks]
        text = table.head(_HEAD_ROWS).collect().write_csv().encode()
        if around := probes_around(text, [probe.encode() for probe in probes], label, request):
            first, last = around
            head = [range(_HEAD_ROWS), *(range(row, row + 1) for row in marks[:first])]
            wanted = range(marks[first], marks[last] + 1)
    return head + [wanted[k : k + _ROWS_AT_ONCE] for k in range(0, len(wanted) or 1, _ROWS_AT_ONCE)]


def _plain(table: pl.LazyFrame, path: Path) -> pl.LazyFrame:
    """The columns that text can hold, under names that cannot be taken for numbers."""
    columns = []
    for number, (name, kind) in enumerate(table.collect_schema().items()):
        column = pl.nth(number)
        if name == "__index_level_0__":  # as pandas writes an index without a name
            name = "index" if kind.is_integer() else "time"
        elif kind_of(name) is not Kind.TEXT:
            name = f"column{number + 1}"
        if isinstance(kind, pl.Datetime) and kind.time_zone:
            column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        elif isinstance(kind, pl.Duration):
            column, name = column.dt.total_nanoseconds(), f"{name} [ns]"
        elif kind == pl.Float32:
            column = column.cast(pl.Float64)
        elif kind.is_nested() or kind in (pl.Binary, pl.Object, pl.Null):
            continue
        columns.append(column.alias(name))
    if not columns:
        raise InputError(f"{path} has no column of numbers.")
    return table.select(columns)
