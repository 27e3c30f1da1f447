"""A rosbag2 MCAP folder that is a complete, readable bag after every write."""

import os
import struct
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from textwrap import indent
from typing import IO, Any, NamedTuple, cast

import yaml
from mcap.writer import CompressionType, Writer

from shm_fusion import __version__
from shm_fusion.ros.bag.definitions import definition

# DataEnd, a Footer that points to no summary, and the magic: the shortest valid end of a file.
_PLAIN_END = struct.pack("<BQIBQQQI", 0x0F, 4, 0, 0x02, 20, 0, 0, 0) + b"\x89MCAP0\r\n"
_METADATA_VERSION = 5  # the newest that Humble writes; later releases read it too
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
        self._folder, self._split_bytes = folder, split_bytes
        self._parts: list[_Part] = []
        self._counts: Counter[tuple[str, str]] = Counter()
        self._file: _File | None = None

    @property
    def messages(self) -> int:
        """How many are on disk."""
        return self._counts.total()

    def write(self, messages: Iterable[SerializedMessage]) -> None:
        """Put these on disk, so that they outlast a kill or a power cut."""
        batch = sorted(messages, key=lambda message: message.time_ns)
        if not batch:
            return
        if self._file is None:
            name = f"{self._folder.resolve().name}_{len(self._parts)}.mcap"
            self._file = _File(self._folder / name)
            self._parts.append(_Part(name, batch[0].time_ns, batch[0].time_ns))
        self._file.append(batch)
        part = self._parts[-1]
        part.start_ns = min(part.start_ns, batch[0].time_ns)
        part.end_ns = max(part.end_ns, batch[-1].time_ns)
        part.count += len(batch)
        self._counts.update((message.topic, message.msgtype) for message in batch)
        self._write_metadata()
        if self._file.size >= self._split_bytes or self._file.writes >= _MAX_WRITES:
            self.close()

    def close(self) -> None:
        """Add the index to the file in hand."""
        file, self._file = self._file, None
        if file is not None:
            file.close()

    def _write_metadata(self) -> None:
        start_ns, end_ns = min(p.start_ns for p in self._parts), max(p.end_ns for p in self._parts)
        topics = [
            {
                "topic_metadata": {
                    "name": topic,
                    "type": msgtype,
                    "serialization_format": "cdr",
                    "offered_qos_profiles": "",
                },
                "message_count": count,
            }
            for (topic, msgtype), count in self._counts.items()
        ]
        information = {
            "version": _METADATA_VERSION,
            "storage_identifier": "mcap",
            **_Part("", start_ns, end_ns, self.messages).extent(),
            "topics_with_message_count": topics,
            "compression_format": "",
            "compression_mode": "",
        }
        # Only the last file changes. Dumping them all would take ever longer as the weeks pass.
        last = self._parts[-1]
        last.name_yaml = _yaml([last.name])
        last.entry_yaml = _yaml([{"path": last.name, **last.extent()}])
        text = "".join(
            [
                f"rosbag2_bagfile_information:\n{_yaml(information)}  relative_file_paths:\n",
                *(part.name_yaml for part in self._parts),
                "  files:\n",
                *(part.entry_yaml for part in self._parts),
            ]
        )
        draft = self._folder / ".metadata.yaml"
        try:
            with draft.open("w", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._folder / "metadata.yaml")
        finally:
            draft.unlink(missing_ok=True)


def _yaml(value: Any) -> str:
    """As it stands one level down."""
    return indent(yaml.dump(value, None, getattr(yaml, "CSafeDumper", yaml.SafeDumper)), "  ")


@dataclass
class _Part:
    name: str
    start_ns: int
    end_ns: int
    count: int = 0
    name_yaml: str = ""
    entry_yaml: str = ""

    def extent(self) -> dict[str, Any]:
        return {
            "starting_time": {"nanoseconds_since_epoch": self.start_ns},
            "duration": {"nanoseconds": self.end_ns - self.start_ns},
            "message_count": self.count,
        }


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
        self._writer = Writer(cast(IO[bytes], self), compression=CompressionType.NONE)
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
