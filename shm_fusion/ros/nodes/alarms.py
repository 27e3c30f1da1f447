"""Limit events and lasting faults in, messages to people out."""

import threading
import time
from functools import partial
from queue import SimpleQueue
from typing import Any

from rclpy.serialization import deserialize_message

from shm_fusion.core import topics
from shm_fusion.core.errors import InputError
from shm_fusion.msg import LimitEvent
from shm_fusion.ros.alarms.addresses import Address, addresses
from shm_fusion.ros.alarms.faults import FaultAlarms
from shm_fusion.ros.alarms.outbox import HEARTBEAT, Notice, Outbox
from shm_fusion.ros.alarms.wording import event_text, time_text
from shm_fusion.ros.base.health import ERROR, OK, Status
from shm_fusion.ros.base.health_monitor import LIMITS, HealthMonitor
from shm_fusion.ros.base.link import Link
from shm_fusion.ros.base.node import RigNode
from shm_fusion.ros.station import station_name

_PERIOD_S = 0.5
_FIRST_HEARTBEAT_S = 15.0  # soon, to show that the addresses work
_LAST_TRY_S = 4.0  # `ros2 launch` waits 5 s for a node to end


class AlarmsNode(RigNode):
    """Each address has a thread, so that a dead link delays neither the others nor the graph."""

    def __init__(self, name: str = "alarms", **options: Any) -> None:
        super().__init__(name, **options)
        if self.get_parameter("use_sim_time").value:
            raise InputError("A replay sends no alarms, and use_sim_time is set. Drop one of them.")
        settings = self.rig.alarms
        simulated = self.parameter("simulated", False, "Say in each alarm that it is simulated.")
        self._station = station_name(self) + " (simulated)" * simulated
        self._health, self._faults = HealthMonitor(self), FaultAlarms(settings.delay)
        self._heartbeat_s = time.monotonic() + min(_FIRST_HEARTBEAT_S, settings.heartbeat or 0)
        self._queues: list[SimpleQueue[Notice]] = []
        self._senders: dict[threading.Thread, Outbox] = {}
        self.cleanup.callback(self._wait_for_senders)
        for address in addresses():
            self._start_sender(address)
        if self.rig.limits.present:  # with the backlog, since `limits` may have started first
            Link(
                self, topics.EVENTS, self._event, types=["shm_fusion/msg/LimitEvent"], backlog=True
            )
        self.every(_PERIOD_S, self._check)

    def _event(self, data: bytes) -> None:
        event = deserialize_message(data, LimitEvent)
        level, headline = (ERROR, "limit exceeded") if event.exceeded else (OK, "limit event ended")
        subject = event.quantity, event.channel
        self._raise(Notice(subject, level, headline, event_text(event), abs(event.peak)))

    def _check(self) -> None:
        statuses, now_s, when = self._health.statuses(), time.monotonic(), time_text(time.time_ns())
        for alarm in self._faults.update(statuses, now_s, when):
            self._raise(alarm)
        if self.rig.alarms.heartbeat and now_s >= self._heartbeat_s:
            self._heartbeat_s = now_s + self.rig.alarms.heartbeat
            told = [f"{p}: {s.text}" for p, s in statuses.items() if s.level != OK or p == LIMITS]
            self._raise(
                Notice(HEARTBEAT, OK, "heartbeat", "\n".join([f"Running at {when}.", *told]))
            )

    def _raise(self, alarm: Notice) -> None:
        for queue in self._queues:
            queue.put(alarm)

    def _start_sender(self, address: Address) -> None:
        queue: SimpleQueue[Notice] = SimpleQueue()
        outbox = Outbox(partial(self._send, address), self.rig.alarms.interval)

        def work() -> None:
            ending = False
            while not ending:
                ending = self.ending.wait(_PERIOD_S)
                for _ in range(queue.qsize()):
                    outbox.put(queue.get())
                outbox.deliver(time.monotonic(), last=ending)

        thread = threading.Thread(target=work, name=address.name, daemon=True)
        thread.start()
        self._queues.append(queue)
        self._senders[thread] = outbox
        self.watch(address.name, partial(_status, outbox))

    def _send(self, address: Address, headline: str, body: str, level: int) -> bool:
        try:
            return address.send(f"{self._station}: {headline}", body, level)
        except Exception:  # it must not end the station, and its text may quote the address
            return False

    def _wait_for_senders(self) -> None:
        deadline_s = time.monotonic() + _LAST_TRY_S
        for thread, outbox in self._senders.items():
            thread.join(max(0, deadline_s - time.monotonic()))
            if outbox.waiting:
                self.get_logger().error(f"{outbox.waiting} alarm(s) never reached {thread.name}.")


def _status(outbox: Outbox) -> Status:
    values = {"sent": outbox.sent, "waiting": outbox.waiting, "failed_tries": outbox.failures}
    if outbox.failures:
        return Status(ERROR, "it cannot be reached, or refuses: trying again", values)
    return Status(OK, "delivering" if outbox.sent else "nothing sent yet", values)
