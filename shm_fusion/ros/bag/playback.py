"""A bag's sensors as one stream of messages, in the order in which they were measured."""

import heapq
import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

from rclpy.serialization import deserialize_message

from shm_fusion.core import topics
from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.series import Series
from shm_fusion.io.bag.reader import Bag
from shm_fusion.msg import Samples
from shm_fusion.ros import graph
from shm_fusion.ros.bag.topic_mapping import SensorTopic, TopicMapping
from shm_fusion.ros.base import encode
from shm_fusion.ros.base.link import message_type
from shm_fusion.ros.base.node import RigNode

_SAMPLES = "shm_fusion/msg/Samples"
_HEADER_END = 12  # of the stamp, in CDR


class ScheduledMessage(NamedTuple):
    """A message, serialised or not, and when it is due."""

    due_ns: int  # on a clock that never jumps back
    topic: str
    message: Any


class Playback:
    """Publishes a bag's sensors through a node, one message at a time."""

    def __init__(self, node: RigNode, bag: Bag, mapping: TopicMapping) -> None:
        self.sent: Counter[str] = Counter()  # by full topic name
        self.total = sum(played.topic.count for played in mapping.sensors.values())
        self.publishers: dict[str, Any] = {}
        self._streams: list[Iterator[ScheduledMessage]] = []
        self._node, self._bag = node, bag
        for key, played in mapping.sensors.items():
            topic = graph.feed(mapping.live, key).topic
            lag_ns = round((mapping.live.sensor(key).lag or 0) * NS_PER_S)
            if played.frames:
                self._add_calibration(played, lag_ns)
            if played.as_recorded:
                messages = self._recorded(played.topic.name, leads=key in ("accel", "imu"))
                self._add(played.topic.msgtype, topic, messages, lag_ns)
            else:
                self._add(_SAMPLES, topic, _as_samples(mapping.series(key)), lag_ns)

    def schedule(self) -> Iterator[ScheduledMessage]:
        """All messages by their stamp less the sensor's lag; each topic's in its own order."""
        return heapq.merge(*self._streams, key=lambda item: item.due_ns)

    def send(self, item: ScheduledMessage) -> None:
        self.publishers[item.topic].publish(item.message)
        self.sent[item.topic] += 1

    def _add(
        self, msgtype: str, topic: str, messages: Iterable[tuple[int, Any]], lag_ns: int
    ) -> None:
        publisher = self._node.advertise(message_type(msgtype), topic)
        self.publishers[publisher.topic_name] = publisher
        self._streams.append(_scheduled(publisher.topic_name, messages, lag_ns))

    def _add_calibration(self, frames: SensorTopic, lag_ns: int) -> None:
        """The first CameraInfo, ahead of all frames."""
        name = topics.camera_info_beside(frames.topic.name)
        if name in self._bag.topics and (info := next(self._recorded(name), None)):
            first_ns, _ = next(self._recorded(frames.topic.name))
            self._add(graph.CAMERA_INFO, topics.CAMERA_INFO, [(first_ns, info[1])], lag_ns)

    def _recorded(self, name: str, *, leads: bool = False) -> Iterator[tuple[int, bytes]]:
        """A batch of the leading sensor is due at its end, so that its aids come before it."""
        stamped = self._is_stamped(name)
        for index, message in enumerate(self._bag.messages([name])):
            data = self._bag.cdr(message)
            if len(data) < _HEADER_END:
                continue  # the reader has warned of it
            layout = "<iI" if data[1] else ">iI"
            seconds, nanoseconds = struct.unpack_from(layout, data, 4)
            stamp_ns = seconds * NS_PER_S + nanoseconds
            if not stamped:  # as offline, the time of recording stands in
                stamp_ns = message.time_ns
                stamp = struct.pack(layout, *divmod(stamp_ns, NS_PER_S))
                data = data[:4] + stamp + data[_HEADER_END:]
            elif index and not stamp_ns:
                continue  # as offline, a sample that lacks its time is left out
            if leads and message.msgtype == _SAMPLES:
                stamp_ns += max(deserialize_message(data, Samples).offset_ns, default=0)
            yield stamp_ns, data

    def _is_stamped(self, name: str) -> bool:
        """A first stamp of 0 may be the start of a clock, so two are looked at."""
        first = islice(self._bag.messages([name]), 2)
        return any(any(self._bag.cdr(message)[4:_HEADER_END]) for message in first)


def _as_samples(series: Series) -> Iterator[tuple[int, Any]]:
    for row, stamp_ns in enumerate(series.stamp_ns.tolist()):
        one = series.rows(slice(row, row + 1))
        message = encode.samples(one.stamp_ns, one.values, one.names, one.units)
        if one.sigma is not None:
            message.sigma = encode.doubles(one.sigma)
        yield stamp_ns, message


def _scheduled(
    topic: str, messages: Iterable[tuple[int, Any]], lag_ns: int
) -> Iterator[ScheduledMessage]:
    shift_ns, last_ns = -lag_ns, None
    for stamp_ns, message in messages:
        if last_ns is not None and stamp_ns < last_ns - NS_PER_S:
            shift_ns += last_ns - stamp_ns
        last_ns = stamp_ns
        yield ScheduledMessage(stamp_ns + shift_ns, topic, message)
