"""The health of a rig's nodes, as read from /diagnostics."""

import time
from contextlib import suppress
from typing import Any, NamedTuple

from diagnostic_msgs.msg import DiagnosticArray

from shm_fusion.core import topics
from shm_fusion.ros import graph
from shm_fusion.ros.base.health import ERROR, WARN, Status
from shm_fusion.ros.base.node import DIAGNOSTICS_PERIOD_S, RigNode

LIMITS, RECORDING = "limits: filter", "recorder: recording"
_SILENCE_S = 5 * DIAGNOSTICS_PERIOD_S
_START_S = 30.0  # for a node's process to load


class _Report(NamedTuple):
    statuses: dict[str, Status]  # by `NODE: PART`
    heard_s: float
    patience_s: float = _SILENCE_S


class HealthMonitor:
    """The latest statuses of the nodes in this node's namespace. Any thread may read them."""

    def __init__(self, node: RigNode) -> None:
        self._prefix = f"{node.get_namespace()}/".lstrip("/")
        expected = [f"{name}: filter" for name in graph.estimators(node.rig)]
        if node.parameter("recorded", False, "Whether a recorder must be running."):
            expected.append(RECORDING)
        starting, now_s = Status(WARN, "starting"), time.monotonic()
        self._reports = {
            part.partition(":")[0]: _Report({part: starting}, now_s, _START_S) for part in expected
        }
        node.create_subscription(DiagnosticArray, topics.DIAGNOSTICS, self._receive, 100)

    def statuses(self) -> dict[str, Status]:
        """By `NODE: PART`. What a silent node last said no longer holds, and is an error."""
        now_s, found = time.monotonic(), dict[str, Status]()
        for statuses, heard_s, patience_s in list(self._reports.values()):
            if now_s - heard_s > patience_s:
                silent = Status(ERROR, f"no report from its node for {now_s - heard_s:.0f} s")
                statuses = dict.fromkeys(statuses, silent)
            found |= statuses
        return found

    def _receive(self, message: Any) -> None:
        statuses = {}
        for status in message.status:
            name = status.name.removeprefix(self._prefix)
            node, _, label = name.partition(": ")
            # All namespaces and other programs share the topic.
            if (
                self._prefix + name == status.name
                and "/" not in node
                and label == status.hardware_id
            ):
                statuses[name] = Status(
                    min(status.level[0], ERROR), status.message, _values(status)
                )
        if statuses:
            self._reports[next(iter(statuses)).partition(":")[0]] = _Report(
                statuses, time.monotonic()
            )


def _values(status: Any) -> dict[str, float]:
    values = {}
    for pair in status.values:
        with suppress(ValueError):
            values[pair.key] = float(pair.value)
    return values
