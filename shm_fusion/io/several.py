"""Several files as one recording: a pattern's matches, a folder's records, an archive's members."""

import glob
import gzip
import tarfile
import tempfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, cast

import numpy as np

from shm_fusion.core.errors import InputError
from shm_fusion.io import signatures
from shm_fusion.io.recording import Channel, Clock, Recording, listing, numbered

MAX_UNPACKED_BYTES = 2_000_000_000
MAX_FILES = 4096
UNPACKING_ERRORS = (
    EOFError, OSError, RuntimeError, ValueError, zlib.error, zipfile.BadZipFile, tarfile.TarError
)  # fmt: skip

Read = Callable[[Path], Recording]


def read_files(path: Path, read: Read) -> Recording:
    """All that a pattern matches. Of a folder, only seismic records: the rest may be anything."""
    is_folder = path.is_dir()
    found = sorted(path.iterdir() if is_folder else map(Path, glob.glob(str(path))))
    files = [file for file in found if file.is_file() and not file.name.startswith(".")]
    _check_count(len(files), path)
    if is_folder:
        files = [file for file in files if _is_seismic(file)]
    if not files:
        held = f"holds {listing([file.name for file in found], 5)}" if found else "is empty"
        raise InputError(f"{path} is a folder, but not a bag. It {held}. Name a file.")
    return _joined(files, read, path)


def _is_seismic(file: Path) -> bool:
    try:
        return _reader(signatures.head_of(file), file).startswith("seismic")
    except InputError:
        return False


def _reader(head: bytes, path: Path) -> str:
    with suppress(InputError):
        return signatures.reader_of(head, path) or "table"
    return ""


def _check_count(count: int, path: Path) -> None:
    if count > MAX_FILES:
        raise InputError(f"{path} holds more files than the limit of {MAX_FILES}.")


def read_archive(path: Path, read: Read) -> Recording | None:
    """The records in a zip, tar or gzip file; None if it is for the reader of tables."""
    with tempfile.TemporaryDirectory(prefix="shm_fusion-") as scratch:
        try:
            files = _unpacked(path, Path(scratch))
        except UNPACKING_ERRORS as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{path} cannot be unpacked; it may be cut short: {error}.") from None
        if not files:
            return None

        def shown(text: str) -> str:
            return text.replace(scratch, str(path))

        try:
            recording = _joined(files, read, path)
        except InputError as error:
            raise InputError(shown(str(error))) from None
    for channel in recording.channels:
        channel.warnings = tuple(map(shown, channel.warnings))
    return replace(recording, warnings=list(map(shown, recording.warnings)))


def _unpacked(path: Path, folder: Path) -> list[Path]:
    """Seismic records; else, where there is no table, the files of any other format."""
    files, room, has_table = {}, MAX_UNPACKED_BYTES, False
    for count, (name, member) in enumerate(_members(path), 1):
        _check_count(count, path)
        head, target = member.read(signatures.HEAD_BYTES), folder / name
        module = _reader(head, target)
        if module in ("table", "instruments.lvm", ""):  # LVM is a table, too
            has_table |= bool(module) and target.suffix.lower() in (".csv", ".tsv", ".txt")
            continue
        target = target.with_name(f"{count}-{name}") if target in files else target
        with target.open("wb") as file:
            while head:
                room -= file.write(head)
                if room < 0:
                    raise InputError(
                        f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES} bytes."
                    )
                head = member.read(2**22)
        files[target] = module
    seismic = [file for file, module in files.items() if module.startswith("seismic")]
    return sorted(seismic or ([] if has_table else files))


def _members(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    """Each file's bare name, so that none can be unpacked elsewhere."""
    with path.open("rb") as file:
        mark = file.read(2)
    if mark == b"PK" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if any(name.startswith(("xl/", "content.xml")) for name in archive.namelist()):
                return
            if (size := sum(info.file_size for info in archive.infolist())) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{path} unpacks to {size} bytes, and the limit is {MAX_UNPACKED_BYTES}."
                )
            for info in archive.infolist():
                if not info.is_dir() and (name := _visible(info.filename)):
                    with archive.open(info) as member:
                        yield name, member
    elif mark not in (b"PK", b"\xd0\xcf") and tarfile.is_tarfile(path):
        with tarfile.open(path) as tape:
            for entry in tape:
                if entry.isfile() and (name := _visible(entry.name)):
                    yield name, cast(IO[bytes], tape.extractfile(entry))
    elif mark == b"\x1f\x8b":
        with gzip.open(path) as unpacked:
            yield path.stem, cast(IO[bytes], unpacked)


def _visible(member: str) -> str:
    name = PurePosixPath(member.replace("\\", "/")).name
    return "" if name.startswith(".") else name


def _joined(files: Sequence[Path], read: Read, path: Path) -> Recording:
    if len(files) == 1:
        return read(files[0])
    parts, problems = {}, []
    for file in files:
        try:
            parts[file] = read(file)
        except InputError as error:
            problems.append(str(error))
    if not parts:
        raise InputError(problems[0])
    warnings = [f"{path}: left out {len(problems)} file(s). {p}" for p in problems[:1]]
    if {"CSMIP V1", "CSMIP V2"} <= {part.kind for part in parts.values()}:
        parts = {file: part for file, part in parts.items() if part.kind != "CSMIP V1"}
        warnings.append(f"{path}: the corrected records (V2) are read, and not the V1 files.")
    warnings += [warning for part in parts.values() for warning in part.warnings]
    owners = {channel: file for file, part in parts.items() for channel in part.channels}
    channels = _continued(list(owners))
    names = Counter(channel.name for channel in channels)
    apart = len({part.event for part in parts.values()} - {""}) > 1 or not _meet(channels)
    stems = len({file.stem for file in parts}) == len(parts)
    for channel in channels:
        if names[channel.name] > 1:
            file = owners[channel]
            channel.name = f"{file.stem if stems else file.name}.{channel.name}"
        if apart:
            channel.conflict = "the files are records of different events, or different times."
    kind = ", ".join(dict.fromkeys(part.kind for part in parts.values()))
    events = {part.event for part in parts.values()}
    return Recording(kind, numbered(channels), warnings, ", ".join(sorted(events)))


def _stamps(channel: Channel) -> tuple[int, int] | None:
    """The first and the last, where the file's format gives exact stamps."""
    clock = channel.clock
    if clock.whole is None or clock.fraction is not None or not len(clock.whole):
        return None
    return int(clock.whole[0]), int(clock.whole[-1])


def _continued(channels: Sequence[Channel]) -> list[Channel]:
    """A channel that goes on in another file, as in a logger's hourly files, is one channel."""
    by_name: dict[tuple[str, str], list[Channel]] = {}
    for channel in channels:
        by_name.setdefault((channel.name, channel.unit), []).append(channel)
    absorbed = set()
    for pieces in by_name.values():
        spans = {c: span for c in pieces if c.sigma is None and (span := _stamps(c))}
        order = sorted(spans, key=spans.__getitem__)
        ends = np.array([spans[channel] for channel in order]).reshape(-1, 2)
        if 1 < len(order) == len(pieces) and (ends[1:, 0] > ends[:-1, 1]).all():
            stamps = [c.clock.whole for c in order if c.clock.whole is not None]
            order[0].clock = Clock.of_stamps(np.concatenate(stamps))
            order[0].values = np.concatenate([c.values for c in order])
            absorbed.update(order[1:])
    return [channel for channel in channels if channel not in absorbed]


def _meet(channels: Sequence[Channel]) -> bool:
    spans = list(filter(None, map(_stamps, channels)))
    return not spans or max(first for first, _ in spans) <= min(last for _, last in spans)
