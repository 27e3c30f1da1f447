"""A subscription that adapts to whoever publishes: their message type and their QoS."""

from collections.abc import Callable, Collection
from importlib import import_module
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from shm_fusion.ros.base.node import RigNode, depth_for


def message_type(name: str) -> Any:
    """The class of a type such as `sensor_msgs/msg/Imu`."""
    module, _, kind = name.rpartition("/")
    return getattr(import_module(module.replace("/", ".")), kind)


class Link:
    """Subscribes once the topic has a publisher: of one of `types`, or else of any type.

    It asks for reliable delivery only while every publisher offers that, since a reliable
    subscriber gets nothing from a best-effort publisher. With `backlog` it takes serialised
    messages, starting with those that the publisher has kept. A publisher in the same process is
    read without DDS. One that is not `expected` is looked for only once a second.
    """

    def __init__(
        self,
        node: RigNode,
        topic: str,
        callback: Callable[..., None],
        *,
        types: Collection[str] = (),
        backlog: bool = False,
        expected: bool = True,
    ) -> None:
        self.topic = node.full_name(topic)
        self.expected = expected
        self.msgtype = ""  # known once it is connected
        self.problem = ""  # why nothing can arrive
        self.qos_mismatches = 0
        self._node, self._types, self._callback, self._backlog = node, types, callback, backlog
        self._subscription: Any = None
        self._reliable = self._durable = self._local = False
        node.links.append(self)
        if node.intra_process:
            node.intra_process.when_offered(self.topic, self.check)
        self.check()

    def check(self) -> None:
        """Look at the publishers, and subscribe anew if one of them is incompatible."""
        if self._local or self._listen_in_process():
            return
        found = self._node.get_publishers_info_by_topic(self.topic)
        wanted = [self.msgtype] if self.msgtype else self._types
        usable = [info for info in found if not wanted or info.topic_type in wanted]
        if not found:
            self.problem = f"nothing publishes {self.topic}"
        elif not usable:
            self.problem = f"{self.topic} is {found[0].topic_type}, not {' or '.join(wanted)}"
        else:
            self.problem = ""
            try:
                self._match(usable[0].topic_type, [info.qos_profile for info in usable])
            except (ImportError, AttributeError):
                self.problem = f"{self.topic} is {usable[0].topic_type}, which is not installed"

    def _listen_in_process(self) -> bool:
        intra_process = self._node.intra_process
        local = intra_process.publishers.get(self.topic) if intra_process else None
        if not local or self._subscription or (self._types and local.msgtype not in self._types):
            return False
        if self._backlog and not local.gives_raw:
            return False
        self.msgtype, self.problem, self._local = local.msgtype, "", True
        (local.raw_listeners if self._backlog else local.listeners).append(self._callback)
        return True

    def _match(self, msgtype: str, offers: list[Any]) -> None:
        kind = message_type(msgtype)
        reliable = all(qos.reliability == ReliabilityPolicy.RELIABLE for qos in offers)
        durable = all(qos.durability == DurabilityPolicy.TRANSIENT_LOCAL for qos in offers)
        if self._subscription is None:
            self.msgtype, self._reliable, self._durable = msgtype, reliable, durable & self._backlog
        elif (self._reliable and not reliable) or (self._durable and not durable):
            self.qos_mismatches += 1
            self._reliable, self._durable = self._reliable and reliable, False
        else:
            return
        qos = QoSProfile(depth=depth_for(kind))
        if not self._reliable:
            qos.reliability = ReliabilityPolicy.BEST_EFFORT
        if self._durable:
            qos.durability = DurabilityPolicy.TRANSIENT_LOCAL

        def receive(message: Any) -> None:
            # An earlier subscription is muted, not destroyed: the executor may hold its events.
            if self._subscription is subscription:
                with self._node.callback_lock:
                    self._callback(message)

        subscription = self._node.create_subscription(
            kind, self.topic, receive, qos, raw=self._backlog
        )
        self._subscription = subscription
