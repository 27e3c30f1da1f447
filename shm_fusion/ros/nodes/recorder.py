"""Records the graph's topics, from their first message, with the rig beside them."""

import math
import queue
import time
from pathlib import Path
from typing import Any

from rclpy.serialization import deserialize_message

from shm_fusion.core import topics
from shm_fusion.core.errors import InputError
from shm_fusion.io.kept_zero import keeps_zero, position_sensor
from shm_fusion.msg import LimitEvent
from shm_fusion.ros import graph
from shm_fusion.ros.bag.archive import DISK_FULL, LIMIT_EVENT, Archive
from shm_fusion.ros.bag.recording import SerializedMessage
from shm_fusion.ros.bag.stored_rig import input_topics, settings_files
from shm_fusion.ros.base.health import ERROR, OK, WARN, Faults, Status
from shm_fusion.ros.base.link import Link
from shm_fusion.ros.base.node import RigNode

_WRITE_PERIOD_S, _RETRY_S = 0.4, 2.0
_MOST_WAITING_BYTES = 128_000_000  # while the disk stalls, or /clock has not come
_CLOCK_PATIENCE_S = 10.0
_LOW_HOURS, _LOW_BYTES = 48.0, 200_000_000  # left on the disk; a weekend to come and clear it
_RATE_AFTER_S = 10.0  # the first writes hold the publishers' backlog
_RESULTS = {
    "platform": topics.PLATFORM,
    "laser": topics.DISPLACEMENT,
    "fusion": topics.DISPLACEMENT,
    "modal": topics.MODES,
    "limits": topics.EVENTS,
}


class RecorderNode(RigNode):
    """A thread does the writing, so that a slow or full disk never holds up the measuring."""

    def __init__(self, name: str = "recorder", **options: Any) -> None:
        super().__init__(name, **options)
        path, rig = str(self.parameter("record", "", "The bag to create.")), self.rig
        if not path:
            raise InputError("Set the parameter `record` to the bag to create.")
        self.failure = ""  # the latest; it stays when the recording resumes
        self._stopped, self._start_s = False, time.monotonic()
        self._archive = Archive(
            Path(path).expanduser().absolute(),
            rig.recording,
            settings_files(rig, self.full_name),
            keep_start=bool(rig.rest or position_sensor(rig)) and not keeps_zero(rig),
        )
        self.folder = self._archive.folder
        self._waiting: queue.SimpleQueue[SerializedMessage] = queue.SimpleQueue()
        self._queued_bytes = self._taken_bytes = self._dropped = self._lost = 0
        self._open_events: set[tuple[str, str]] = set()
        self._faults = Faults()
        try:
            self._archive.open()
        except OSError as error:
            if error.errno not in DISK_FULL:
                raise
            self._fail(error)
        inputs = set(map(self.full_name, input_topics(rig)))
        for topic in inputs | set(map(self.full_name, self._results())):
            self._record(topic, expected=topic in inputs)
        self.watch("recording", self._status)
        self.in_thread(self._write)

    def _results(self) -> list[str]:
        """Those of this rig's nodes, so that another rig's stay out where they can."""
        try:
            nodes = graph.estimators(self.rig)
        except InputError:  # a recorder alone needs no complete rig
            nodes = list(_RESULTS)
        own = [topic for node, topic in _RESULTS.items() if node in nodes]
        if "modal" in nodes and not graph.sensors(self.rig):
            own.append(graph.modal_input(self.rig)[1].topic)
        return [*own, topics.ZEROS, topics.DIAGNOSTICS]

    def _record(self, topic: str, *, expected: bool) -> None:
        def keep(data: bytes) -> None:
            if self._queued_bytes - self._taken_bytes > _MOST_WAITING_BYTES:
                self._dropped += 1
                return
            time_ns = self.get_clock().now().nanoseconds
            self._queued_bytes += len(data)
            self._waiting.put(SerializedMessage(time_ns, topic, link.msgtype, data))

        link = Link(self, topic, keep, backlog=True, expected=expected)

    def _write(self) -> None:
        ending, retry_s = False, time.monotonic() + _RETRY_S * self._stopped
        while not ending:
            ending = self.ending.wait(_WRITE_PERIOD_S)
            # Simulated time is 0 until the first /clock. What came before gets that first time.
            if not (now_ns := self.get_clock().now().nanoseconds) and not ending:
                continue
            batch = [self._waiting.get() for _ in range(self._waiting.qsize())]
            first_ns = next((m.time_ns for m in batch if m.time_ns), now_ns or time.time_ns())
            batch = [m if m.time_ns else m._replace(time_ns=first_ns) for m in batch]
            during_event = self._follow_events(batch)
            try:
                if ending or time.monotonic() >= retry_s:
                    self._archive.write(batch, during_event=during_event)
                    self._stopped = self._stopped and not batch
                if ending:
                    self._archive.close()
            except Exception as error:  # any failure must reach the log and the diagnostics
                self._fail(error)
                retry_s = time.monotonic() + _RETRY_S
            self._lost += len(batch) * self._stopped
            self._taken_bytes += sum(len(message.data) for message in batch)

    def _follow_events(self, batch: list[SerializedMessage]) -> bool:
        """Whether a limit is exceeded at the end of these messages."""
        for message in batch:
            if message.msgtype == LIMIT_EVENT:
                event = deserialize_message(message.data, LimitEvent)
                change = self._open_events.add if event.exceeded else self._open_events.discard
                change((event.quantity, event.channel))
        return bool(self._open_events)

    def _fail(self, error: Exception) -> None:
        self.failure = (
            f"Recording to {self.folder} has stopped: {getattr(error, 'strerror', None) or error}. "
            f"The bag keeps its {self._archive.messages} messages, and is tried again every "
            f"{_RETRY_S:g} s."
        )
        self._stopped = True

    def _status(self) -> Status:
        archive, running_s = self._archive, time.monotonic() - self._start_s
        free_bytes, hours_left = archive.free_bytes(), math.inf
        fills = archive.will_fill_disk()
        if fills and running_s > _RATE_AFTER_S and archive.written_bytes:
            hours_left = free_bytes / (archive.written_bytes / running_s) / 3600
        values = {
            "messages": archive.messages,
            "bytes": self._taken_bytes,
            "dropped": self._dropped + self._lost,
            "bag_bytes": archive.used_bytes,
            "free_bytes": free_bytes,
            "hours_left": hours_left,
            "deleted_files": archive.deleted,
        }
        news = self._faults.news({"dropped": self._dropped})
        if self._stopped:
            return Status(ERROR, self.failure, values)
        if not self.get_clock().now().nanoseconds:
            text = "use_sim_time is set and no /clock has come, so the messages wait in memory"
            return Status(ERROR if running_s > _CLOCK_PATIENCE_S else WARN, text, values)
        if news:
            return Status(WARN, f"the disk is too slow: {news}", values)
        if fills and (hours_left < _LOW_HOURS or free_bytes < _LOW_BYTES):
            when = f" in about {hours_left:.2g} h" if hours_left < _LOW_HOURS else ""
            text = f"the disk will be full{when}: {free_bytes / 1e6:.0f} MB are free"
            return Status(WARN, f"{text}. Clear it, or set a smaller recording.budget_mb", values)
        return Status(OK, f"writing {self.folder}", values)
