"""A node's inputs and outputs, which count what passes through them."""

import math
import time
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.errors import InputError
from shm_fusion.io.messages import Converted, header_stamp_ns
from shm_fusion.ros.base.health import ERROR, OK, WARN, Faults, Status
from shm_fusion.ros.base.link import Link
from shm_fusion.ros.base.node import RigNode
from shm_fusion.ros.base.topic_stamps import TopicStamps

Convert = Callable[[Any], Converted]

_SILENCE_S = 1.0  # or five periods of a slower sensor
_START_S = 10.0  # before a sensor that was never heard is an error


class Input:
    """Messages from one topic, with the topic's health on /diagnostics."""

    def __init__(
        self,
        node: RigNode,
        label: str | None,
        topic: str,
        deliver: Callable[[Any], None],
        types: Collection[str] = (),
    ) -> None:
        self.received = 0
        self.error: InputError | None = None  # why the latest message could not be used
        self.counts = {"invalid": 0, "unreadable": 0, "unstamped": 0}
        self.stamps = TopicStamps()  # whoever reads the messages adds their rows
        self._node, self._deliver = node, deliver
        self._reported_samples = 0
        self._heard_s = self._reported_s = time.monotonic()
        self._faults = Faults()
        self.link = Link(node, topic, self._receive, types=types)
        if label is not None:
            node.watch(label, self._status)

    @property
    def silence_s(self) -> float:
        """The time since the last message, or since the start."""
        return time.monotonic() - self._heard_s

    def stamp(self, message: Any) -> int:
        """The message's own stamp. Without one, the time of arrival."""
        stamp_ns = header_stamp_ns(message)
        # A first stamp of 0 may be the start of a clock, but a later one means no stamp.
        if stamp_ns == 0 and (self.received > 1 or not hasattr(message, "header")):
            self.counts["unstamped"] += 1
            return int(self._node.get_clock().now().nanoseconds)
        return stamp_ns

    def _receive(self, message: Any) -> None:
        self.received += 1
        now_s = time.monotonic()
        self.stamps.longest_pause_s = max(self.stamps.longest_pause_s, now_s - self._heard_s)
        self._heard_s = now_s
        try:
            self._deliver(message)
            self.error = None
        except InputError as error:
            self.counts["unreadable"] += 1
            if self.error is None:
                self._node.get_logger().error(str(error), throttle_duration_sec=10)
            self.error = error

    def _status(self) -> Status:
        now_s, samples = time.monotonic(), self.stamps.samples
        rate_hz = (samples - self._reported_samples) / max(now_s - self._reported_s, 1e-3)
        self._reported_samples, self._reported_s = samples, now_s
        counts = {**self.stamps.counts(), **self.counts, "qos_mismatches": self.link.qos_mismatches}
        silence_s = self.silence_s
        values = {"rate_hz": rate_hz, "silence_s": silence_s, "samples": samples, **counts}
        news = self._faults.news(counts)
        if self.error is not None:
            return Status(ERROR, str(self.error), values)
        if not self.received:
            text = self.link.problem or f"waiting for {self.link.topic}"
            return Status(ERROR if silence_s > _START_S else WARN, text, values)
        if silence_s > max(_SILENCE_S, 5 * self.stamps.period_s):
            return Status(ERROR, f"silent for {silence_s:.0f} s, {news}".rstrip(", "), values)
        return Status(WARN if news else OK, news or "receiving", values)


class SampleInput(Input):
    """An input whose messages become rows of SI values."""

    def __init__(
        self,
        node: RigNode,
        label: str,
        topic: str,
        converter_for: Callable[[str], Convert],
        deliver: Callable[[Converted], None],
        types: Collection[str] = (),
    ) -> None:
        self.converter_for, self._deliver_rows = converter_for, deliver
        self.convert: Convert | None = None
        self._names: tuple[str, ...] | None = None
        super().__init__(node, label, topic, self._unpack, types)

    def _unpack(self, message: Any) -> None:
        self.convert = self.convert or self.converter_for(self.link.msgtype)
        try:
            rows = self.convert(message)
        except InputError:
            raise
        except (ValueError, IndexError):
            raise InputError(
                f"A message on {self.link.topic} has arrays that do not fit."
            ) from None
        if not len(rows.stamp_ns):
            return
        self._names = self._names or rows.names
        if rows.names != self._names:
            raise InputError(
                f"The channels of {self.link.topic} changed from {', '.join(self._names)} to "
                f"{', '.join(rows.names)}. Restart the node."
            )
        if not header_stamp_ns(message):
            rows = rows._replace(stamp_ns=rows.stamp_ns + self.stamp(message))
        self.stamps.add(rows.stamp_ns, rows.values)
        if math.isnan(rows.values.sum()):
            rows = self._without_empty(rows)
        if len(rows.stamp_ns):
            self._deliver_rows(rows)

    def _without_empty(self, rows: Converted) -> Converted:
        """A row without any value is a gap, as it is in a file."""
        keep = ~np.isnan(rows.values).all(axis=1)
        self.counts["invalid"] += int((~keep).sum())
        sigma = None if rows.sigma is None else rows.sigma[keep]
        return rows._replace(stamp_ns=rows.stamp_ns[keep], values=rows.values[keep], sigma=sigma)


class EstimateOutput:
    """A publisher of estimates, whose stamps rise between resets."""

    def __init__(self, node: RigNode, message_type: Any, topic: str, frame: str = "") -> None:
        self.sent = 0
        self.reset_count = 0
        self.latest: Any = None  # the message that was last sent
        self._message_type, self._frame = message_type, frame
        self.message = self.new_message()  # filled anew for each estimate: making one is slow
        self.publisher = node.advertise(message_type, topic)
        self._counts_resets = hasattr(self.message, "reset_count")
        self._last_ns: int | None = None
        self._sent_s = math.nan

    @property
    def age_s(self) -> float:
        """The time since `latest` was sent; NaN before the first."""
        return time.monotonic() - self._sent_s

    def new_message(self) -> Any:
        """Replace `message`. A thread must do so, since its last one may still be queued."""
        self.message = self._message_type()
        self.message.header.frame_id = self._frame
        return self.message

    def reset(self) -> None:
        """Raise `reset_count`: the next estimates do not continue the earlier ones."""
        self.reset_count, self._last_ns = self.reset_count + 1, None

    def send(self, stamp_ns: int) -> None:
        """Publish `message` with this stamp."""
        if self._last_ns is not None and stamp_ns <= self._last_ns:
            self.reset()
        self._last_ns = stamp_ns
        stamp = self.message.header.stamp
        stamp.sec, stamp.nanosec = divmod(stamp_ns, NS_PER_S)
        if self._counts_resets:
            self.message.reset_count = self.reset_count
        self.sent, self.latest, self._sent_s = self.sent + 1, self.message, time.monotonic()
        self.publisher.publish(self.message)
