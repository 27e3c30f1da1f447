"""Tables inside other files: spreadsheets, zip archives and gzip."""

import gzip
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, cast

import polars as pl

from shm_fusion.core.errors import InputError
from shm_fusion.io.recording import Recording, numbered
from shm_fusion.io.request import Request
from shm_fusion.io.several import MAX_UNPACKED_BYTES
from shm_fusion.io.table.reader import read_stream, read_text

Part = tuple[str, Callable[[], Recording]]


def read(path: Path, request: Request) -> Recording:
    request = request._replace(narrow=None)  # names and numbers change when sheets are joined
    try:
        with path.open("rb") as file:
            gzipped = file.read(2) == b"\x1f\x8b"
        if gzipped:
            with gzip.open(path) as unpacked:
                return read_stream(cast(IO[bytes], unpacked), str(path), request)
        if not zipfile.is_zipfile(path):
            return _joined("spreadsheet", _sheets(path, request), path)
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if size > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{path} unpacks to {size} bytes, and the limit is {MAX_UNPACKED_BYTES}."
                )
            if any(name.startswith(("xl/", "content.xml")) for name in archive.namelist()):
                return _joined("spreadsheet", _sheets(path, request), path)
            return _joined("zip archive", _members(archive, path, request), path)
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(f"{path} cannot be unpacked; it may be cut short: {error}.") from None


def _members(archive: zipfile.ZipFile, path: Path, request: Request) -> Iterator[Part]:
    def read_member(name: str) -> Recording:
        with archive.open(name) as file:
            return read_stream(file, f"{path}/{name}", request)

    for name in archive.namelist():
        inner = PurePosixPath(name)
        if inner.suffix.lower() in (".csv", ".tsv", ".txt") and inner.parts[0] not in (
            "meta",
            "__MACOSX",
        ):
            yield inner.stem, partial(read_member, name)


def _sheets(path: Path, request: Request) -> Iterator[Part]:
    import fastexcel

    try:
        book = fastexcel.read_excel(path.read_bytes())
        for name in book.sheet_names:
            sheet = book.load_sheet(name, header_row=None, dtypes="string")
            if sheet.visible != "visible" or not sheet.height or name.startswith("Metadata"):
                continue
            # As text a number keeps only nine decimals, and as a number a date is lost.
            numbers = book.load_sheet(name, header_row=None, dtypes="float").to_polars()
            text = _as_text(sheet.to_polars(), numbers)
            yield name, partial(read_text, text, f"{path} (sheet {name})", request)
    except fastexcel.FastExcelError as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"{path} is not a readable spreadsheet: {reason}") from None


def _as_text(texts: pl.DataFrame, numbers: pl.DataFrame) -> str:
    columns = []
    for text, number in zip(texts, numbers, strict=True):
        is_number = text.cast(pl.Float64, strict=False).is_not_null() & (number.abs() < 1e15)
        exact = number.cast(pl.String).str.strip_suffix(".0")
        cells = exact.zip_with(is_number.fill_null(False), text)
        columns.append(cells.str.replace_all(r'[\t\r\n"]', " ").alias(text.name))
    return pl.DataFrame(columns).write_csv(
        separator="\t", include_header=False, quote_style="never"
    )


def _joined(kind: str, parts: Iterator[Part], path: Path) -> Recording:
    """The sheets or members that hold tables. With several, each name starts with its sheet's."""
    tables, problems = {}, []
    for name, read_part in parts:
        try:
            tables[name] = read_part()
        except InputError as error:
            problems.append(str(error))
    timed = {n: t for n, t in tables.items() if t.channels[0].clock.whole is not None}
    longest = max((len(table.channels[0].values) for table in tables.values()), default=0)
    tables = timed or {n: t for n, t in tables.items() if 2 * len(t.channels[0].values) > longest}
    if not tables:
        raise InputError(problems[0] if problems else f"{path} holds no table.")
    channels = [channel for table in tables.values() for channel in table.channels]
    if len(tables) > 1:
        names = [channel.name for channel in channels]
        for name, table in tables.items():
            for channel in table.channels:
                if (
                    names.count(channel.name) > 1
                    and len({c.unit for c in channels if c.name == channel.name}) == 1
                ):
                    channel.conflict = "several sheets have the same columns."
                channel.alias, channel.name = channel.name, f"{name}.{channel.name}"
        numbered(channels)
    return Recording(kind, channels, [w for table in tables.values() for w in table.warnings])
