"""Notices a second rig on this one's topics, as when two run without namespaces."""

import math
import time
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray

from shm_fusion.core import topics
from shm_fusion.ros.base.health import ERROR, OK, Status
from shm_fusion.ros.base.node import RigNode

_GONE_S = 4.0


class OtherRigs:
    """Call `check` once a second. It adds the status `namespace` when it finds one.

    DDS lists a killed node for 20 s more, so a second publisher counts only while it also reports
    on /diagnostics.
    """

    def __init__(self, node: RigNode) -> None:
        self._node = node
        self._subscription: Any = None
        self._suspects: dict[str, str] = {}  # a topic of ours, by the name of a node on it
        self._heard_s, self._text = -math.inf, ""

    def check(self, own_topics: list[str]) -> None:
        """Look for other publishers on these."""
        node = self._node
        self._suspects = {
            f"{info.node_namespace}/{info.node_name}".strip("/"): topic
            for topic in own_topics
            if node.count_publishers(topic) > 1
            for info in node.get_publishers_info_by_topic(topic)
        }
        if self._suspects and self._subscription is None:
            self._subscription = node.create_subscription(
                DiagnosticArray, topics.DIAGNOSTICS, self._receive, 50, raw=True
            )

    def _receive(self, data: bytes) -> None:
        if self._node.instance.encode() in data:
            return
        for name, topic in self._suspects.items():
            if f"\0{name}: ".encode() in data:  # a status's name, after its length
                self._heard_s = time.monotonic()
                self._text = (
                    f"another rig's node {name} also publishes {topic}, so results, events and "
                    "bags mix. Give each rig its own --namespace."
                )
                with self._node.callback_lock:
                    self._node.watch("namespace", self._status)

    def _status(self) -> Status:
        if time.monotonic() - self._heard_s < _GONE_S:
            return Status(ERROR, self._text)
        return Status(OK, "no other rig is on these topics")
