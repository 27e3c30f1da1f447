"""The graph's results and health in, the station's page and /status.json out."""

import asyncio
import json
import shutil
import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from rcl_interfaces.srv import SetParametersAtomically
from rclpy.parameter import Parameter
from rclpy.serialization import deserialize_message
from std_srvs.srv import Trigger

from shm_fusion.core import topics
from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.errors import InputError
from shm_fusion.io.messages import header_stamp_ns
from shm_fusion.msg import LimitEvent
from shm_fusion.ros import graph
from shm_fusion.ros.alarms.wording import event_text
from shm_fusion.ros.base.health import OK, Status
from shm_fusion.ros.base.health_monitor import LIMITS, RECORDING, HealthMonitor
from shm_fusion.ros.base.link import Link
from shm_fusion.ros.base.node import RigNode
from shm_fusion.ros.station import station_name
from shm_fusion.ros.web.access import Access
from shm_fusion.ros.web.readings import Readings, RecentDisplacements
from shm_fusion.ros.web.regions import keep_picked, with_regions

_LEVELS = ("ok", "warning", "error")
_MOST_EVENTS = 30
_PICTURE_PERIOD_S = 0.45  # however many browsers ask
_ANSWER_S, _POLL_S = 15.0, 0.02
_MODE_FIELDS = {
    "frequency": "frequency_hz",
    "frequency_sigma": "frequency_sigma_hz",
    "amplitude": "amplitude",
    "amplitude_sigma": "amplitude_sigma",
}


class WebNode(RigNode):
    """Its callbacks only store. The server's thread does the rest, when a browser asks."""

    def __init__(self, name: str = "web", **options: Any) -> None:
        super().__init__(name, **options)
        access = Access.parse(str(self.parameter("web", "8080", "[HOST:]PORT of the page.")))
        from shm_fusion.ros.web.server import Server

        self._health = HealthMonitor(self)
        self._displacements, self._modes = RecentDisplacements(), Readings(_MODE_FIELDS)
        self._amplitude_unit = ""
        self._events: deque[dict[str, Any]] = deque(maxlen=_MOST_EVENTS)
        self._shows = self._listen()
        self._zero = self.create_client(Trigger, topics.ZERO)
        self._picture = self.create_client(Trigger, topics.PICTURE)
        self._try_regions = self.create_client(SetParametersAtomically, topics.TRY_REGIONS)
        self._last_picture: asyncio.Future[Any] | None = None
        self._last_picture_s = 0.0
        gets = {
            "/status.json": self._status,
            "/trace.json": self._trace,
            "/camera.json": self._view,
        }
        server = Server(access, gets, {"/zero": self._set_zero, "/regions": self._set_regions})
        self.url = server.url
        self.in_thread(server.run, patience_s=3)
        self.cleanup.callback(server.stop)
        self.get_logger().info(f"The page is at {self.url}")

    def _listen(self) -> list[str]:
        """Subscribe to what this rig gives. Returns the page's parts that it fills."""
        rig, nodes, shows = self.rig, graph.estimators(self.rig), []
        fixed_camera = "vision" in nodes and "platform" not in nodes
        if {"fusion", "laser"} & set(nodes) or (fixed_camera and rig.camera.has_scale):
            types = ["shm_fusion/msg/Displacement"]
            Link(self, topics.DISPLACEMENT, self._displacements.add, types=types)
            shows.append("displacement")
        if "modal" in nodes:
            Link(self, topics.MODES, self._take_modes, types=["shm_fusion/msg/ModalState"])
            shows.append("modes")
        if "limits" in nodes:
            types = ["shm_fusion/msg/LimitEvent"]
            Link(self, topics.EVENTS, self._take_event, types=types, backlog=True)
            shows.append("events")
        shows += ["zero"] * (graph.zero_node(rig) in nodes) + ["camera"] * ("vision" in nodes)
        return shows + ["regions"] * (fixed_camera and bool(self.regions_file))

    def _take_modes(self, message: Any) -> None:
        self._amplitude_unit = message.amplitude_unit
        self._modes.add(message)

    def _take_event(self, data: bytes) -> None:
        event = deserialize_message(data, LimitEvent)
        row = {name: getattr(event, name) for name in ("quantity", "channel", "exceeded")}
        time_s = header_stamp_ns(event) / NS_PER_S
        self._events.appendleft({**row, "time_s": time_s, "text": event_text(event)})

    async def _status(self, query: Mapping[str, Any]) -> dict[str, Any]:
        now_ns, statuses = self.get_clock().now().nanoseconds, self._health.statuses()
        modes = self._modes.status(now_ns)
        return {
            "station": station_name(self),
            "time_s": now_ns / NS_PER_S,
            "health": _LEVELS[max((status.level for status in statuses.values()), default=OK)],
            "limits": _limits(statuses.get(LIMITS)),
            "displacement": self._displacements.status(now_ns),
            "modes": [{**row, "amplitude_unit": self._amplitude_unit} for row in modes],
            "resting": any(status.values.get("resting") for status in statuses.values()),
            "parts": [
                {"name": name, "level": _LEVELS[s.level], "text": s.text, "values": s.known}
                for name, s in statuses.items()
            ],
            "events": list(self._events),
            "disk": _disk(statuses.get(RECORDING)),
            "shows": self._shows,
        }

    async def _trace(self, query: Mapping[str, Any]) -> dict[str, Any]:
        try:
            step = int(query.get("step", 0))
        except ValueError:
            raise InputError("step must be a whole number.") from None
        return self._displacements.trace(query.get("epoch", ""), step)

    async def _view(self, query: Mapping[str, Any]) -> Any:
        last, now_s = self._last_picture, time.monotonic()
        if last is None or (last.done() and now_s - self._last_picture_s > _PICTURE_PERIOD_S):
            last = asyncio.ensure_future(_call(self._picture, Trigger.Request(), "vision"))
            self._last_picture, self._last_picture_s = last, now_s
        return json.loads((await asyncio.shield(last)).message)

    async def _set_zero(self, given: Mapping[str, Any]) -> dict[str, str]:
        answer = await _call(self._zero, Trigger.Request(), graph.zero_node(self.rig))
        if not answer.success:
            raise InputError(answer.message)
        return {"message": answer.message}

    async def _set_regions(self, given: Mapping[str, Any]) -> dict[str, str]:
        if "regions" not in self._shows:
            raise InputError(
                "Regions are picked for a fixed camera, under `live` or `ros2 launch`."
            )
        picked = with_regions(self.rig, given.get("regions"))
        regions = Parameter("regions", value=json.dumps(given["regions"])).to_parameter_msg()
        request = SetParametersAtomically.Request(parameters=[regions])
        result = (await _call(self._try_regions, request, "vision")).result
        if not result.successful:
            raise InputError(result.reason)
        keep_picked(self.regions_file, self.rig, picked)
        camera = picked.camera.model_dump_json(include={"targets", "fixed"})
        lasts = "They are kept across restarts."
        if not self.rig.zero.folder:
            lasts = f"To keep them across restarts, set zero.keep, or give the camera {camera}."
        return {"message": f"Measuring starts anew with these regions. {lasts}"}


async def _call(client: Any, request: Any, node: str) -> Any:
    """A service's response. A request is never left to a node that starts later."""
    if not client.service_is_ready():
        raise TimeoutError(f"The {node} node is not running.")
    future, deadline_s = client.call_async(request), time.monotonic() + _ANSWER_S
    while not future.done():
        if time.monotonic() > deadline_s:
            client.remove_pending_request(future)
            raise TimeoutError(f"The {node} node has not answered within {_ANSWER_S:.0f} s.")
        await asyncio.sleep(_POLL_S)
    return future.result()


def _limits(status: Status | None) -> dict[str, str]:
    """Only a running `limits` node that says so makes it "within"."""
    if status is None:
        return {"state": "none", "text": "the rig sets no limits"}
    if status.values.get("exceeded"):
        return {"state": "exceeded", "text": status.text}
    return {"state": "within" if status.level == OK else "unknown", "text": status.text}


def _disk(recording: Status | None) -> dict[str, Any]:
    """The recorder's disk, or without a recorder that of the working folder."""
    disk: dict[str, Any] = dict.fromkeys(("free_bytes", "bag_bytes", "hours_left"))
    if recording is not None:
        return {key: recording.known.get(key) for key in disk}
    with suppress(OSError):
        disk["free_bytes"] = shutil.disk_usage(".").free
    return disk
