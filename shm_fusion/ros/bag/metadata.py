"""A bag's metadata.yaml, kept true as files are added and deleted."""

import os
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from textwrap import indent
from typing import Any

import yaml

_VERSION = 5  # the newest that Humble writes; later releases read it too
_NAME = "metadata.yaml"

TopicCounts = Counter[tuple[str, str]]  # of messages, by topic and type


@dataclass
class BagPart:
    """One file of a bag."""

    name: str
    start_ns: int
    end_ns: int
    count: int = 0
    # Only the last file changes. Dumping them all would take ever longer as the weeks pass.
    dumped: tuple[str, str] | None = None

    def extent(self) -> dict[str, Any]:
        return {
            "starting_time": {"nanoseconds_since_epoch": self.start_ns},
            "duration": {"nanoseconds": self.end_ns - self.start_ns},
            "message_count": self.count,
        }

    def as_yaml(self) -> tuple[str, str]:
        """Its items in the list of names and in the list of files."""
        entry = {"path": self.name, **self.extent()}
        self.dumped = self.dumped or (_yaml([self.name]), _yaml([entry]))
        return self.dumped


class BagMetadata:
    """The files of a bag, and how many messages each topic has in them."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.parts: list[BagPart] = []
        self.counts: TopicCounts = Counter()

    @classmethod
    def load(cls, folder: Path) -> "BagMetadata":
        """Of a bag that `save` wrote."""
        metadata, loader = cls(folder), getattr(yaml, "CSafeLoader", yaml.SafeLoader)
        (tree,) = yaml.load((folder / _NAME).read_bytes(), loader).values()
        for file in tree["files"]:
            start_ns = file["starting_time"]["nanoseconds_since_epoch"]
            end_ns = start_ns + file["duration"]["nanoseconds"]
            metadata.parts.append(BagPart(file["path"], start_ns, end_ns, file["message_count"]))
        for topic in tree["topics_with_message_count"]:
            details = topic["topic_metadata"]
            metadata.counts[details["name"], details["type"]] = topic["message_count"]
        return metadata

    def add(self, name: str, start_ns: int, end_ns: int, counts: TopicCounts) -> None:
        """Note messages that were appended to the last file, or to a new one."""
        if not self.parts or self.parts[-1].name != name:
            self.parts.append(BagPart(name, start_ns, end_ns))
        part = self.parts[-1]
        part.start_ns, part.end_ns = min(part.start_ns, start_ns), max(part.end_ns, end_ns)
        part.count, part.dumped = part.count + counts.total(), None
        self.counts += counts

    def remove(self, name: str, counts: TopicCounts) -> None:
        """Note that a file with these messages was deleted."""
        self.parts = [part for part in self.parts if part.name != name]
        self.counts -= counts

    def save(self) -> None:
        """Replace the file, whole or not at all. A bag without files has none."""
        if not self.parts:
            (self.folder / _NAME).unlink(missing_ok=True)
            return
        draft = self.folder / f".{_NAME}"
        try:
            with draft.open("w", encoding="utf-8") as file:
                file.write(self._text())
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.folder / _NAME)
        finally:
            draft.unlink(missing_ok=True)

    def _text(self) -> str:
        start_ns, end_ns = min(p.start_ns for p in self.parts), max(p.end_ns for p in self.parts)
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
            for (topic, msgtype), count in self.counts.items()
        ]
        information = {
            "version": _VERSION,
            "storage_identifier": "mcap",
            **BagPart("", start_ns, end_ns, self.counts.total()).extent(),
            "topics_with_message_count": topics,
            "compression_format": "",  # the chunks are compressed within each file
            "compression_mode": "",
        }
        names, entries = (
            "".join(texts) for texts in zip(*(p.as_yaml() for p in self.parts), strict=True)
        )
        return (
            f"rosbag2_bagfile_information:\n{_yaml(information)}"
            f"  relative_file_paths:\n{names}  files:\n{entries}"
        )


def _yaml(value: Any) -> str:
    """As it stands one level down."""
    return indent(yaml.dump(value, None, getattr(yaml, "CSafeDumper", yaml.SafeDumper)), "  ")
