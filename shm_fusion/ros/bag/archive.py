"""A recording that goes on for months: across restarts, within a budget, and past a full disk."""

import errno
import shutil
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from shm_fusion.core import topics
from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.settings.recording import RecordingSettings
from shm_fusion.ros.bag.recording import BagWriter, SerializedMessage
from shm_fusion.ros.bag.retention import OwnBag, Worth, earlier_bags, next_folder

DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
LIMIT_EVENT = "shm_fusion/msg/LimitEvent"
_FILES_IN_BUDGET = 50  # at least, so that an event keeps only a small share of it
_BEFORE_EVENT_NS = 60 * NS_PER_S  # kept with the event


class Archive:
    """Writes a new bag under a name. `settings_files` go beside its data, by name.

    With `keep_start`, the bag's first file outlasts the others, whose zero lies in it.
    """

    def __init__(
        self,
        name: Path,
        settings: RecordingSettings,
        settings_files: Mapping[str, bytes],
        *,
        keep_start: bool,
    ) -> None:
        self.folder = next_folder(name)
        self.deleted = 0  # files
        self._budget = round(settings.budget_mb * 1e6) if settings.budget_mb else None
        split_bytes = round(settings.split_mb * 1e6)
        self._split_bytes = (
            min(split_bytes, self._budget // _FILES_IN_BUDGET) if self._budget else split_bytes
        )
        self._writer = BagWriter(self.folder, self._split_bytes)
        self._bag = OwnBag(self._writer.metadata)
        earlier = map(OwnBag.load, earlier_bags(name) if self._budget else ())
        self._bags = [*filter(None, earlier), self._bag]
        self._unwritten, self._keep_start = dict(settings_files), keep_start
        self._zero: list[SerializedMessage] = []  # the one in force, which each file repeats
        self._closed_bytes = sum(bag.size() for bag in self._bags)

    @property
    def messages(self) -> int:
        """How many the new bag holds."""
        return self._writer.metadata.counts.total()

    @property
    def used_bytes(self) -> int:
        """Of the new bag and, with a budget, of the earlier ones."""
        return self._closed_bytes + self._writer.open_bytes

    @property
    def written_bytes(self) -> int:
        """Since the start, whatever was deleted."""
        return self._writer.written_bytes

    def free_bytes(self) -> int:
        """On the bag's disk."""
        return shutil.disk_usage(
            next(p for p in (self.folder, *self.folder.parents) if p.exists())
        ).free

    def will_fill_disk(self) -> bool:
        """Whether the disk, not the budget, sets the end."""
        return self._budget is None or self._budget - self.used_bytes > self.free_bytes()

    def open(self) -> None:
        """Create the folder and the settings' files, as far as that is still to do."""
        if self._unwritten:
            self._or_free_space(self._write_settings)

    def write(self, batch: list[SerializedMessage], *, during_event: bool = False) -> None:
        """Put messages on disk. After an OSError the bag is whole, and a later write may work."""
        repeated = [] if self._writer.open_bytes or not batch else self._zero
        self._zero = [m for m in batch if m.topic.endswith(f"/{topics.ZEROS}")][-1:] or self._zero
        self.open()
        if batch:
            batch = [m._replace(time_ns=batch[0].time_ns) for m in repeated] + batch
            self._or_free_space(lambda: self._append(batch, during_event))

    def close(self) -> None:
        """Index the last file. A start that failed leaves no folder."""
        try:
            self._writer.close()
        finally:
            self._bag.remove_if_empty()

    def _write_settings(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        for name in list(self._unwritten):
            self._bag.mark(name, Worth.SETTINGS)
            (self.folder / name).write_bytes(self._unwritten[name])
            self._bag.closed(name)
            del self._unwritten[name]

    def _append(self, batch: list[SerializedMessage], during_event: bool) -> None:
        name, parts = self._writer.file_name, self._writer.metadata.parts
        worth = Worth.DURING_EVENT if during_event else Worth.PLAIN
        if any(message.msgtype == LIMIT_EVENT for message in batch):
            worth = Worth.EVENT
            for part in parts:
                if part.end_ns > batch[0].time_ns - _BEFORE_EVENT_NS:
                    self._bag.mark(part.name, worth)
        self._bag.mark(name, Worth.START if self._keep_start and not parts else worth)
        # The index that closes a file may be as large as its compressed data.
        needed = 2 * self._split_bytes + sum(len(message.data) + 32 for message in batch)
        while self._budget and self._closed_bytes + needed > self._budget:
            if not self._delete_one(up_to=Worth.START):
                break
        try:
            self._writer.write(batch)
        finally:
            if not self._writer.open_bytes:
                self._bag.closed(name)
                self._closed_bytes = sum(bag.size() for bag in self._bags)

    def _or_free_space(self, write: Callable[[], None]) -> None:
        """On a full disk, a budget allows deleting a file without events, for the next try."""
        try:
            write()
        except OSError as error:
            if self._budget and error.errno in DISK_FULL:
                with suppress(OSError):
                    self._delete_one(up_to=Worth.PLAIN)
            raise

    def _delete_one(self, up_to: Worth) -> bool:
        ranked = [(found, bag) for bag in self._bags if (found := bag.least_valued())]
        ranked = [each for each in ranked if each[0][0] <= up_to]
        if not ranked:
            return False
        # A first file that is left alone in its bag is the zero of nothing, but may hold an event.
        (_, name), bag = min(ranked, key=lambda each: min(each[0][0], Worth.EVENT))
        bag.delete(name)
        self.deleted += 1
        if bag is not self._bag and bag.remove_if_empty():
            self._bags.remove(bag)
        self._closed_bytes = sum(bag.size() for bag in self._bags)
        return True
