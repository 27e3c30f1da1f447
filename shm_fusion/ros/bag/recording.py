"""A rosbag2 MCAP folder that is a complete, readable bag after every write."""

import os
import struct
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, NamedTuple, cast

from mcap.writer import CompressionType, Writer

from shm_fusion import __version__
from shm_fusion.ros.bag.definitions import definition
from shm_fusion.ros.bag.metadata import BagMetadata

# DataEnd, a Footer that points to no summary, and the magic: the shortest valid end of a file.
_PLAIN_END = struct.pack("<BQIBQQQI", 0x0F, 4, 0, 0x02, 20, 0, 0, 0) + b"\x89MCAP0\r\n"
_MAX_WRITES = 9_000  # an hour's: a file's index grows in memory with each


class SerializedMessage(NamedTuple):
    """One serialised message."""

    time_ns: int
    topic: str
    msgtype: str
    data: bytes


class BagWriter:
    """Writes into an existing folder. After an OSError the bag holds all earlier writes."""

    def __init__(self, folder: Path, split_bytes: int) -> None:
        self.metadata = BagMetadata(folder)
        self.written_bytes = 0
        self._split_bytes, self._files = split_bytes, 0
        self._file: _File | None = None

    @property
    def file_name(self) -> str:
        """Of the file that the next write goes to."""
        return f"{self.metadata.folder.name}_{self._files}.mcap"

    @property
    def open_bytes(self) -> int:
        """The size of the file in hand; 0 between files."""
        file = self._file
        return file.size if file else 0

    def write(self, messages: Iterable[SerializedMessage]) -> None:
        """Put these on disk, so that they outlast a kill or a power cut."""
        batch = sorted(messages, key=lambda message: message.time_ns)
        if not batch:
            return
        self._file = file = self._file or _File(self.metadata.folder / self.file_name)
        before = file.size
        try:
            file.append(batch)
        except OSError:
            self.close()
            raise
        self.written_bytes += file.size - before
        counts = Counter((message.topic, message.msgtype) for message in batch)
        self.metadata.add(self.file_name, batch[0].time_ns, batch[-1].time_ns, counts)
        self.metadata.save()
        if file.size >= self._split_bytes or file.writes >= _MAX_WRITES:
            self.close()

    def close(self) -> None:
        """Add the index to the file in hand."""
        file, self._file = self._file, None
        if file is not None:
            self._files += file.size > 0
            file.close()


class _File:
    """One MCAP file. Each write replaces the file's provisional end and adds a new one."""

    def __init__(self, path: Path) -> None:
        self.size = 0  # on disk, without the provisional end
        self.writes = 0
        self._path, self._broken = path, False
        self._descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        self._pending = bytearray()
        self._schemas: dict[str, int] = {}
        self._channels: dict[str, int] = {}
        self._writer = Writer(cast(IO[bytes], self), compression=CompressionType.ZSTD)
        self._writer.start("ros2", f"shm_fusion {__version__}")

    def append(self, batch: list[SerializedMessage]) -> None:
        for time_ns, topic, msgtype, data in batch:
            if msgtype not in self._schemas:
                text = definition(msgtype).encode()
                self._schemas[msgtype] = self._writer.register_schema(msgtype, "ros2msg", text)
            if topic not in self._channels:
                self._channels[topic] = self._writer.register_channel(
                    topic, "cdr", self._schemas[msgtype], {"offered_qos_profiles": ""}
                )
            self._writer.add_message(self._channels[topic], time_ns, data, time_ns)
        self._writer.flush()  # type: ignore[no-untyped-call]
        self._commit(_PLAIN_END)

    def close(self) -> None:
        try:
            if not self._broken:
                self._writer.finish()  # type: ignore[no-untyped-call]
                self._commit(b"")
        finally:
            os.close(self._descriptor)

    def _commit(self, end: bytes) -> None:
        added = len(self._pending)
        content, self._pending = memoryview(self._pending + end), bytearray()
        try:
            done = 0
            while done < len(content):
                done += os.pwrite(self._descriptor, content[done:], self.size + done)
            os.fsync(self._descriptor)
        except OSError:
            self._broken = True
            with suppress(OSError):
                self._roll_back()
            raise
        self.size += added
        self.writes += 1

    def _roll_back(self) -> None:
        """Back to the last good state, which needs no new space."""
        if self.size:
            os.ftruncate(self._descriptor, self.size + len(_PLAIN_END))
            os.pwrite(self._descriptor, _PLAIN_END, self.size)
        else:
            self._path.unlink()

    # The stream that the MCAP writer sees.

    def write(self, data: bytes) -> None:
        self._pending += data

    def tell(self) -> int:
        return self.size + len(self._pending)

    def flush(self) -> None:
        """The bytes wait for `_commit`."""
