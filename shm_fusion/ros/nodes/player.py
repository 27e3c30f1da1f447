"""Plays a bag's sensors at a steady pace, with /clock, for nodes in other processes."""

import time
from pathlib import Path
from typing import Any

from rosgraph_msgs.msg import Clock

from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.errors import InputError
from shm_fusion.io.bag.reader import open_bag
from shm_fusion.ros.bag.playback import Playback
from shm_fusion.ros.bag.topic_mapping import map_topics
from shm_fusion.ros.base import encode
from shm_fusion.ros.base.health import OK, WARN, Status
from shm_fusion.ros.base.node import RigNode

_CLOCK_STEP_NS = 10_000_000
_WAIT_FOR_NODES_S = 180.0  # they may be compiling
_GRACE_S = 2.0  # for the rest of the graph to connect at the start, and to catch up at the end


class PlayerNode(RigNode):
    def __init__(self, name: str = "player", **options: Any) -> None:
        super().__init__(name, **options)
        path = str(self.parameter("bag", "", "The bag to play."))
        self._speed = self.parameter("speed", 1.0, "Times real time.")
        if not path or not self._speed > 0:
            raise InputError("Set the parameter `bag`, and a `speed` above 0.")
        bag = self.cleanup.enter_context(open_bag(Path(path)))
        self._playback = Playback(self, bag, map_topics(bag, self.rig))
        self._clock_publisher = self.create_publisher(Clock, "/clock", 10)
        self.watch("bag", self._status)
        self.in_thread(self._run)

    def _run(self) -> None:
        self._wait_for_listeners()
        self._play()
        self.ending.wait(_GRACE_S)
        self.finished.set()

    def _wait_for_listeners(self) -> None:
        deadline_s = time.monotonic() + _WAIT_FOR_NODES_S
        while time.monotonic() < deadline_s and not self.ending.wait(0.1):
            if all(self.is_heard(topic) for topic in self._playback.publishers):
                break
        self.ending.wait(_GRACE_S)

    def _play(self) -> None:
        start_s, first_ns, tick_ns = time.monotonic(), None, None
        for item in self._playback.schedule():
            first_ns = item.due_ns if first_ns is None else first_ns
            due_s = start_s + (item.due_ns - first_ns) / NS_PER_S / self._speed
            if self.ending.wait(max(due_s - time.monotonic(), 0)):
                return
            if tick_ns is None or item.due_ns >= tick_ns + _CLOCK_STEP_NS:
                tick_ns = item.due_ns
                self._clock_publisher.publish(Clock(clock=encode.time(max(tick_ns, 0))))
            self._playback.send(item)

    def _status(self) -> Status:
        sent = self._playback.sent.total()
        return Status(OK if sent else WARN, "playing" if sent else "waiting", {"messages": sent})
