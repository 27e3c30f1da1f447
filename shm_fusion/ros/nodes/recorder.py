"""Records the graph's topics, from their first message, with the rig beside them."""

import os
import queue
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from shm_fusion.core import topics
from shm_fusion.core.errors import InputError
from shm_fusion.io.rig.file import dump_rig, map_paths, paths_in
from shm_fusion.ros import graph
from shm_fusion.ros.bag.recording import BagWriter, SerializedMessage
from shm_fusion.ros.base.health import ERROR, OK, WARN, Faults, Status
from shm_fusion.ros.base.link import Link
from shm_fusion.ros.base.node import RigNode

_WRITE_PERIOD_S = 0.4
_MOST_WAITING_BYTES = 128_000_000  # while the disk stalls
_RESULTS = (topics.PLATFORM, topics.DISPLACEMENT, topics.MODES, topics.EVENTS, topics.DIAGNOSTICS)


class RecorderNode(RigNode):
    """A thread does the writing, so that a slow or full disk never holds up the measuring."""

    def __init__(self, name: str = "recorder", **options: Any) -> None:
        super().__init__(name, **options)
        self.folder = new_folder(str(self.parameter("record", "", "The bag to create.")))
        self.failure = ""
        self._own_files = [self.folder / "rig.yaml"]
        self._recording = BagWriter(self.folder, round(self.rig.recording.split_mb * 1e6))
        self._waiting: queue.SimpleQueue[SerializedMessage] = queue.SimpleQueue()
        self._queued_bytes = self._written_bytes = self._dropped = 0
        self._faults = Faults()
        self.cleanup.callback(self._remove_if_unused)
        self._save_rig()
        inputs = self._inputs()
        for topic in inputs | set(map(self.full_name, _RESULTS)):
            self._record(topic, expected=topic in inputs)
        self.watch("recording", self._status)
        self.in_thread(self._write)

    def _remove_if_unused(self) -> None:
        """A start that failed must not block the next one."""
        if not any(self.folder.glob("*.mcap")):
            for path in self._own_files:
                path.unlink(missing_ok=True)
            with suppress(OSError):
                self.folder.rmdir()

    def _inputs(self) -> set[str]:
        rig = self.rig
        names = [graph.feed(rig, key).topic for key in graph.sensors(rig)]
        if graph.has_vision(rig):
            frames = graph.feed(rig, "camera").topic
            if not rig.recording.images:
                names.remove(frames)
            names += filter(None, [topics.camera_info_beside(frames), self._camera_result()])
        return set(map(self.full_name, names))

    def _camera_result(self) -> str:
        return topics.CAMERA_POSE if self.rig.camera.board else graph.targets_topic(self.rig)

    def _record(self, topic: str, *, expected: bool) -> None:
        def keep(data: bytes) -> None:
            if self.failure:
                return
            if self._queued_bytes - self._written_bytes > _MOST_WAITING_BYTES:
                self._dropped += 1
                return
            time_ns = self.get_clock().now().nanoseconds
            self._queued_bytes += len(data)
            self._waiting.put(SerializedMessage(time_ns, topic, link.msgtype, data))

        link = Link(self, topic, keep, backlog=True, expected=expected)

    def _write(self) -> None:
        try:
            try:
                ending = False
                while not ending:
                    ending = self.ending.wait(_WRITE_PERIOD_S)
                    batch = [self._waiting.get() for _ in range(self._waiting.qsize())]
                    self._recording.write(batch)
                    self._written_bytes += sum(len(message.data) for message in batch)
            finally:
                self._recording.close()
        except Exception as error:  # any failure must reach the log and the diagnostics
            cause = getattr(error, "strerror", None) or error
            self.failure = (
                f"Recording to {self.folder} has stopped: {cause}. "
                f"The bag keeps its first {self._recording.messages} messages."
            )
            self.get_logger().error(self.failure)

    def _status(self) -> Status:
        losses = {"dropped": self._dropped}
        values = {"messages": self._recording.messages, "bytes": self._written_bytes, **losses}
        if self.failure:
            return Status(ERROR, self.failure, values)
        if news := self._faults.news(losses):
            return Status(WARN, f"the disk is too slow: {news}", values)
        return Status(OK, f"writing {self.folder}", values)

    def _save_rig(self) -> None:
        """The rig with each source in this bag, and copies of the files that it needs."""
        rig = map_paths(self.rig, os.path.abspath)
        for key, path in paths_in(rig).items():
            if not key.endswith((".source", ".file")) and os.path.isfile(path):
                name = key + Path(path).suffix
                self._own_files.append(self.folder / name)
                shutil.copyfile(path, self.folder / name)
                rig = rig.updated({key: name})
        for key in graph.sensors(rig):
            rig = rig.updated({f"{key}.source": self._source(graph.feed(self.rig, key))})
        if graph.has_vision(rig) and not rig.recording.images:
            measured = self._source(graph.Feed(self._camera_result()))
            if rig.camera.board:
                rig = rig.updated({"camera.source": measured})
            else:
                rig = graph.camera_as_displacement(rig, measured)
        (self.folder / "rig.yaml").write_text(dump_rig(rig), "utf-8")

    def _source(self, feed: graph.Feed) -> str:
        return f".:{self.full_name(feed.topic)}:{feed.columns}".removesuffix(":")


def new_folder(path: str) -> Path:
    """Create the bag's folder. A recording is never overwritten."""
    if not path:
        raise InputError("Set the parameter `record` to the bag to create.")
    folder = Path(path).expanduser()
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise InputError(f"{folder} exists already, and a recording is never overwritten.")
    folder.mkdir(parents=True, exist_ok=True)
    return folder
