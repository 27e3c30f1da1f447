"""The graph that a rig calls for, as data. `live`, `replay` and the launch files all start it."""

import os
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from shm_fusion.core import topics
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Rig
from shm_fusion.core.settings.rig import SENSORS
from shm_fusion.devices.plan import drivers

AIDS = ("displacement", "gnss", "velocity")
CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
_TOPIC_SOURCE = re.compile(r"(?:^|:)(/[\w/]+)(?::([^:/]*))?$")


@dataclass(frozen=True)
class NodeSpec:
    """One node to start. Each also gets the rig."""

    name: str
    executable: str
    parameters: dict[str, Any] = field(default_factory=dict)

    def given(self, **parameters: Any) -> "NodeSpec":
        """The same node with these further parameters."""
        return NodeSpec(self.name, self.executable, self.parameters | parameters)


class Feed(NamedTuple):
    """A topic, and which of its channels are meant; empty for the usual ones."""

    topic: str
    columns: str = ""


def graph(rig: Rig, *, record: str = "", simulate: str = "") -> list[NodeSpec]:
    """All nodes of a live run, each after those that it listens to."""
    stages = estimators(rig)
    if simulate:
        sources = [NodeSpec("simulator", "simulator", {"scenario": simulate})]
    else:
        sources = [NodeSpec(p.name, p.executable, {"sensor": p.sensors[0]}) for p in drivers(rig)]
    recorder = [NodeSpec("recorder", "recorder", {"record": record})] if record else []
    return [*sources, *(NodeSpec(name, name) for name in stages), *recorder]


def estimators(rig: Rig) -> list[str]:
    """The nodes between the sensors and the results."""
    have = sensors(rig)
    if "imu" in have or "laser" in have:
        _check_platform(have)
        names = ["vision"] * has_vision(rig) + ["platform"] + ["laser"] * ("laser" in have)
    else:
        if "camera" in have and "displacement" in have:
            raise InputError(
                "The rig has both camera and displacement, but a fixed camera is the displacement "
                "sensor. Remove one of them."
            )
        names = ["vision"] * ("camera" in have) + ["fusion"] * has_fusion(rig)
    names += ["modal"] * has_modal(rig)
    if not names:
        raise InputError(
            f"The rig has {' and '.join(have) or 'no sensor'}, which gives nothing to estimate. "
            "Give accel, camera, or imu and camera a `device` or a `topic`, or set "
            "modal.frequencies. `shm-fusion examples` writes example rigs."
        )
    return names + ["limits"] * rig.limits.present


def zero_node(rig: Rig) -> str:
    """The node that offers the service `zero`: the one with the displacement, if any has it."""
    if rig.imu.present:
        return "laser" if rig.laser.present else "platform"
    if has_fusion(rig):
        return "fusion"
    return "vision" if rig.camera.present and rig.camera.has_scale else "modal"


def sensors(rig: Rig) -> list[str]:
    """The keys of the sensors that the rig has."""
    return [key for key in SENSORS if rig.sensor(key).present]


def aids(rig: Rig) -> tuple[str, ...]:
    """The slow sensors of the point estimator. A fixed camera counts as `displacement`."""
    have = ["displacement" if key == "camera" else key for key in sensors(rig)]
    return tuple(key for key in AIDS if key in have)


def has_vision(rig: Rig) -> bool:
    """Whether the camera gives frames. On a platform without a reference, it gives poses."""
    camera = rig.camera
    poses = (camera.topic or "").partition(":")[0] == topics.CAMERA_POSE  # as in a replay
    needed = camera.has_reference and not poses
    return camera.present and bool(camera.device or needed or not rig.imu.present)


def has_fusion(rig: Rig) -> bool:
    """Whether an accelerometer is turned into displacement; alone, it may give modes instead."""
    return rig.accel.present and (bool(aids(rig)) or not has_modal(rig))


def has_modal(rig: Rig) -> bool:
    """Whether the rig sets a key under `modal`, or can give nothing else."""
    return "modal" in rig.model_fields_set or sensors(rig) in (["displacement"], ["velocity"])


def feed(rig: Rig, key: str) -> Feed:
    """Where a sensor's messages arrive: the topic that the rig names, or else our own."""
    sensor = rig.sensor(key)
    if sensor.topic is not None:
        return Feed(*sensor.topic.split(":", 1))
    if sensor.device is None and (named := topic_of_source(sensor.source)):
        return named
    poses = key == "camera" and rig.imu.present and not has_vision(rig)
    return Feed(topics.CAMERA_POSE if poses else topics.SENSORS[key])


def topic_of_source(source: str | None) -> Feed | None:
    """The topic in `BAG:/topic`, `BAG:/topic:COLUMNS` or a bare `/topic`."""
    found = _TOPIC_SOURCE.search(source or "")
    if found is None or (found.start() == 0 and os.path.exists(found[1])):
        return None
    return Feed(found[1], found[2] or "")


def pose_feed(rig: Rig) -> Feed:
    """Where the platform filter finds the camera's poses."""
    own = has_vision(rig) or not rig.camera.present
    return Feed(topics.CAMERA_POSE) if own else feed(rig, "camera")


def targets_topic(rig: Rig) -> str:
    """Where a fixed camera's measurements go: into the fusion node, or out as the result."""
    if not rig.camera.has_scale:
        return topics.TRACKS
    return topics.SENSORS["displacement"] if has_fusion(rig) else topics.DISPLACEMENT


def modal_input(rig: Rig) -> tuple[str | None, Feed]:
    """What the mode tracker reads: one sensor, by its key, or else another node's result."""
    have = sensors(rig)
    if not have:
        return None, topic_of_source(rig.modal.source) or Feed(topics.DISPLACEMENT)
    if "imu" in have or ("accel" in have and aids(rig)):
        return None, Feed(topics.DISPLACEMENT)
    if "camera" in have:
        return None, Feed(targets_topic(rig))
    if len(have) > 1:
        raise InputError(f"Modes are tracked in one sensor, but the rig has {' and '.join(have)}.")
    return have[0], feed(rig, have[0])


def simulated(rig: Rig) -> Rig:
    """The rig for simulated sensors, which use our own topics and bring their calibration."""
    changes: dict[str, Any] = {"camera.calibration": None} if rig.camera.present else {}
    if rig.zero.keep:  # a simulation must neither read nor replace a station's zero
        changes["zero.keep"] = os.devnull
    for key in sensors(rig):
        if rig.sensor(key).device is None:
            own = feed(rig.updated({f"{key}.topic": None, f"{key}.source": "."}), key)
            changes[f"{key}.topic"] = own.topic
    return rig.updated(changes)


def camera_as_displacement(rig: Rig, source: str) -> Rig:
    """The rig in which what a fixed camera has measured stands in for the camera."""
    known = rig.camera.model_dump(include={"lag", "noise"}, exclude_none=True)
    return rig.updated({"camera": {}, "displacement": {**known, "source": source}})


def _check_platform(have: list[str]) -> None:
    if missing := [key for key in ("imu", "camera") if key not in have]:
        raise InputError(
            f"A moving platform needs imu and camera, but the rig has no {' or '.join(missing)}. "
            "Give each a `device` or a `topic`."
        )
    if extra := [key for key in have if key not in ("imu", "camera", "laser")]:
        raise InputError(
            f"The rig has a moving platform and also {' and '.join(extra)}. Both would publish "
            "displacement: put them in two rigs, and run each in its own namespace."
        )
