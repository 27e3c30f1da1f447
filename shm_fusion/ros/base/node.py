"""What all nodes share: the rig as declared parameters, publishers, and diagnostics."""

import os
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile

from shm_fusion.core import topics
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Rig
from shm_fusion.ros.base.health import ERROR, Status
from shm_fusion.ros.base.intra_process import CallbackLock, IntraProcess
from shm_fusion.ros.base.parameters import rig_from, rig_parameters
from shm_fusion.ros.web.regions import version, with_picked

DIAGNOSTICS_PERIOD_S = 1.0
_SEARCH_PERIOD_S = 0.05
_DEPTH = 2000  # a second of the fastest topic
_IMAGE_DEPTH = 8

_Value = TypeVar("_Value")


def depth_for(message_type: Any) -> int:
    """How many messages of this type a queue holds."""
    return _IMAGE_DEPTH if message_type.__name__.endswith("Image") else _DEPTH


class RigNode(Node):
    """A node set up by a rig: the one given, or else the one that its parameters describe."""

    def __init__(
        self,
        name: str,
        *,
        rig: Rig | None = None,
        intra_process: IntraProcess | None = None,
        **options: Any,
    ) -> None:
        # Undone by destroy_node, which rclpy also calls on a node whose __init__ failed.
        self.cleanup = ExitStack()
        self.ending = threading.Event()  # tells the node's threads to return
        self.intra_process = intra_process
        self.callback_lock = intra_process.callback_lock if intra_process else CallbackLock()
        self.instance = os.urandom(8).hex()  # tells its diagnostics from a namesake's
        self.logs_to_console = False  # set for a node that is a program of its own
        self._thread_failure: Exception | None = None
        self._given: dict[str, Any] = {}  # filled through declare_parameters
        super().__init__(name, automatically_declare_parameters_from_overrides=True, **options)
        self.regions_file = str(
            self.parameter("regions", "", "The regions picked on the page. New ones end the node.")
        )
        self._regions_version = version(self.regions_file)
        self.rig = with_picked(rig_from(self._given), self.regions_file) if rig is None else rig
        self.parameter("rig", "", "The rig file. Other parameters override its keys.")
        for key, value, description in rig_parameters(self.rig):
            self.parameter(key, value, description)

        self.finished = threading.Event()  # set by a node whose input has an end
        self._steady_clock = Clock(clock_type=ClockType.STEADY_TIME)
        self.links: list[Any] = []  # each Link adds itself
        self.statuses: dict[str, Status] = {}  # as last published
        self._watched: dict[str, Callable[[], Status]] = {}
        self._diagnostics = self.create_publisher(DiagnosticArray, topics.DIAGNOSTICS, 10)
        self.every(DIAGNOSTICS_PERIOD_S, self.publish_diagnostics)
        self._search = self.every(_SEARCH_PERIOD_S, self._search_links)

    def declare_parameters(
        self, namespace: str, parameters: list[Any], ignore_override: bool = False
    ) -> Any:
        """Note the given parameters when rclpy declares them all: it has no call that lists them.

        They stay undeclared until `parameter` adds a description.
        """
        if not ignore_override:
            return super().declare_parameters(namespace, parameters)
        self._given = {name: value for name, value, *_ in parameters}
        return []

    def parameter(self, name: str, default: _Value, description: str) -> _Value:
        """Declare a read-only parameter and return its value."""
        descriptor = ParameterDescriptor(
            description=description, read_only=True, dynamic_typing=True
        )
        value: _Value = self.declare_parameter(name, default, descriptor).value
        return value

    def unknown_parameters(self) -> list[str]:
        """The parameters that were given but mean nothing to this node."""
        undeclared = (name for name in self._given if not self.has_parameter(name))
        return [name for name in undeclared if name.partition(".")[0] not in Rig.model_fields]

    @property
    def has_old_regions(self) -> bool:
        """Whether regions were picked since it started. `live` or launch then starts it again."""
        return version(self.regions_file) != self._regions_version

    def every(self, period_s: float, callback: Callable[[], object]) -> Any:
        """A timer on the steady clock, which also runs while simulated time stands still."""

        def tick() -> None:
            if not self.ending.is_set():  # the executor may still hold a tick from before
                with self.callback_lock:
                    callback()

        return self.create_timer(period_s, tick, clock=self._steady_clock)

    def destroy_node(self) -> None:
        self.ending.set()
        self.cleanup.close()
        super().destroy_node()

    def in_thread(self, work: Callable[[], None], patience_s: float | None = None) -> None:
        """Run `work` beside the executor. It must return once `ending` is set."""

        def run() -> None:
            try:
                work()
            except Exception as error:
                self._thread_failure = error

        thread = threading.Thread(target=run, name=self.get_name(), daemon=True)
        thread.start()
        self.cleanup.callback(thread.join, patience_s)

    def advertise(self, message_type: Any, topic: str) -> Any:
        """A reliable publisher that keeps its last messages for a recorder that starts later."""
        qos = QoSProfile(depth=depth_for(message_type), durability=DurabilityPolicy.TRANSIENT_LOCAL)
        publisher = self.create_publisher(message_type, topic, qos)
        return self.intra_process.offer(publisher) if self.intra_process else publisher

    def full_name(self, topic: str) -> str:
        """The topic's name with the namespace and any remapping."""
        try:
            return str(self.resolve_topic_name(topic))
        except RuntimeError:
            raise InputError(
                f"{topic!r} is not a topic name. Those are words of letters, digits and _, "
                "joined by /."
            ) from None

    def is_heard(self, topic: str) -> bool:
        """Whether a node other than the recorder listens to this topic."""
        topic = self.full_name(topic)
        local = self.intra_process.publishers.get(topic) if self.intra_process else None
        if local and local.listeners:
            return True
        listeners = self.get_subscriptions_info_by_topic(topic)
        return any(listener.node_name != "recorder" for listener in listeners)

    def check_links(self) -> None:
        """Look for new publishers on the topics that this node listens to."""
        for link in self.links:
            link.check()

    def _search_links(self) -> None:
        missing = [link for link in self.links if link.expected and not link.msgtype]
        for link in missing:
            link.check()
        if not missing:
            self._search.cancel()

    def watch(self, label: str, status: Callable[[], Status]) -> None:
        """Put this on /diagnostics once a second, as `NODE: LABEL`."""
        self._watched[label] = status

    def _log_changes(self, before: dict[str, Status]) -> None:
        """Each error as it begins and as it ends."""
        for label, status in self.statuses.items():
            failed = label in before and before[label].level == ERROR
            if status.level == ERROR and not failed:
                self.get_logger().error(f"{label}: {status.text}")
            elif failed and status.level != ERROR:
                self.get_logger().info(f"{label}: {status.text}")

    def publish_diagnostics(self) -> None:
        """Publish the status of each watched part."""
        if self._thread_failure is not None:
            raise self._thread_failure  # from the executor, so that the process ends and says why
        if self.has_old_regions:
            self.finished.set()
        self.check_links()
        before = self.statuses
        self.statuses = {label: status() for label, status in self._watched.items()}
        if self.logs_to_console:
            self._log_changes(before)
        message = DiagnosticArray()
        message.header.stamp = self.get_clock().now().to_msg()
        message.header.frame_id = self.instance
        message.status = [
            DiagnosticStatus(
                level=bytes([status.level]),
                name=f"{self.get_fully_qualified_name()[1:]}: {label}",
                message=status.text,
                hardware_id=label,
                values=[KeyValue(key=k, value=f"{v:.9g}") for k, v in status.known.items()],
            )
            for label, status in self.statuses.items()
        ]
        self._diagnostics.publish(message)
