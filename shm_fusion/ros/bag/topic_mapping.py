"""Which of a bag's topics plays which sensor of a rig."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from shm_fusion.core import topics
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.core.settings.rig import QUANTITIES
from shm_fusion.io.bag.reader import Bag, Topic
from shm_fusion.io.bag.topics import candidates, find_topic
from shm_fusion.io.bag.zeros import with_recorded_zeros
from shm_fusion.io.messages import KNOWN_TYPES
from shm_fusion.io.rig.file import RigSource, load_rig
from shm_fusion.io.sources import load_imu, load_poses, load_series
from shm_fusion.jobs.arguments import Settings
from shm_fusion.ros import graph

_PLATFORM = ("imu", "camera", "laser")
_POINT = ("accel", *graph.AIDS)
_STAMPED_TYPES = {*KNOWN_TYPES, *topics.IMAGE_TYPES} - {"geometry_msgs/msg/Pose"}


class SensorTopic(NamedTuple):
    """A topic of the bag as one sensor."""

    topic: Topic
    columns: str
    as_recorded: bool  # else a node could not read it, and its numbers go out as Samples

    @property
    def frames(self) -> bool:
        return self.topic.msgtype in topics.IMAGE_TYPES


class TopicMapping(NamedTuple):
    """The topic of each sensor, and the rigs that read them."""

    sensors: dict[str, SensorTopic]  # by sensor key
    offline: Rig  # with each source in the bag: it repeats the run as an offline command
    live: Rig  # for the nodes, with each sensor on the topic that the player gives it

    def series(self, key: str) -> Series:
        """A sensor's samples, as the offline commands read them."""
        sensor = self.offline.sensor(key)
        assert sensor.source is not None
        if key in ("imu", "camera"):
            return (load_imu if key == "imu" else load_poses)(sensor.source, sensor)
        alone = graph.has_modal(self.offline) and len(self.sensors) == 1
        quantity = None if alone else QUANTITIES[key]
        return load_series(sensor.source, sensor, key=key, quantity=quantity)


def rig_for(bag: Path, rig: RigSource, settings: Settings) -> Rig:
    """The rig that was given, or else the one that was stored with the bag."""
    stored = bag / "rig.yaml"
    return load_rig(rig or (stored if stored.is_file() else None), settings)


def map_topics(bag: Bag, rig: Rig) -> TopicMapping:
    """Each sensor plays the topic that the rig names, else our own, else the one of its type."""
    rig = _with_sensors(bag, rig)
    found = {key: _sensor_topic(bag, rig, key) for key in graph.sensors(rig)}
    offline: dict[str, Any] = {"causal": True}
    live: dict[str, Any] = {}
    for key, played in found.items():
        columns = f":{played.columns}" if played.columns else ""
        offline[f"{key}.source"] = f"{os.fspath(bag.path)}:{played.topic.name}{columns}"
        poses = key == "camera" and not played.frames
        topic = topics.CAMERA_POSE if poses else topics.SENSORS[key]
        if played.frames and topics.is_rectified(played.topic.name):
            topic = topics.RECTIFIED
        live[f"{key}.topic"] = topic + columns if played.as_recorded else topic
        if rig.sensor(key).device or not played.as_recorded:  # those values are converted already
            live |= {f"{key}.device": None, f"{key}.unit": None}
            if played.topic.msgtype != "sensor_msgs/msg/NavSatFix" or not played.as_recorded:
                live[f"{key}.gain"] = 1.0
    rig = with_recorded_zeros(rig.updated(offline))
    return TopicMapping(found, rig, rig.updated(live))


def _with_sensors(bag: Bag, rig: Rig) -> Rig:
    """The rig with exactly those sensors present that the bag is to play."""
    have, described = graph.sensors(rig), rig.model_fields_set
    if "camera" in have and not _is_platform(bag, rig):
        if "displacement" in have:
            rig = rig.updated({"camera": {}})
        elif not _frame_topics(bag):
            measured = graph.targets_topic(rig)
            rig = graph.camera_as_displacement(rig, f":{_recorded_name(bag, measured) or ''}")
    if not have and "modal" in rig.model_fields_set and not _frame_topics(bag):
        own = rig.modal.model_dump(include={"unit", "rate"}, exclude_none=True)
        named = graph.topic_of_source(rig.modal.source)
        if named or not candidates(bag, "accel", "acceleration") or len(bag.topics) == 1:
            source = rig.modal.source if named else "."
            return rig.updated({"displacement": {**own, "source": source}, "modal.source": None})
    taken = {_sensor_topic(bag, rig, key).topic for key in graph.sensors(rig)}
    for key in _PLATFORM if _is_platform(bag, rig) else _POINT:
        needed = key in ("imu", "camera")
        if not rig.sensor(key).present and (needed or not have or key in rig.model_fields_set):
            found = set(candidates(bag, key, QUANTITIES.get(key)))
            if needed or found - taken:
                rig = rig.updated({f"{key}.source": "."})
                taken |= found
    _refuse_guesses(
        bag, [key for key in graph.AIDS if rig.sensor(key).present and key not in described]
    )
    if not set(graph.sensors(rig)) - {"accel"} and "camera" in rig.model_fields_set:
        rig = rig.updated({"camera.source": "."}) if _frame_topics(bag) else rig
    if not graph.sensors(rig):
        bag.pick_topic(None, ["none"])  # raises, with the list of topics
    return rig


def _refuse_guesses(bag: Bag, aids: list[str]) -> None:
    """A type alone does not say which of several topics measures the structure."""
    guessed = [key for key in aids if not _recorded_name(bag, topics.SENSORS[key])]
    if len(guessed) > 1:
        found = ((key, t.name) for key in guessed for t in candidates(bag, key, QUANTITIES[key]))
        raise InputError(
            f"{bag.path} has several topics that could aid the accelerometer. Name the sensors, "
            "with --set accel.source=BAG:/topic and whichever of these measure the same point: "
            f"{', '.join(f'--set {key}.source=BAG:{name}' for key, name in found)}."
        )


def _is_platform(bag: Bag, rig: Rig) -> bool:
    described = rig.model_fields_set
    if rig.imu.present or described & {"imu", "laser", "platform"}:
        return True
    if rig.camera.model_fields_set & {"position", "rpy_deg", "board"}:
        return True
    if described & {*_POINT, "fusion", "modal", "camera"}:
        return False
    return all(candidates(bag, key, None) for key in _PLATFORM) or bool(
        _recorded_name(bag, topics.SENSORS["imu"])
    )


def _sensor_topic(bag: Bag, rig: Rig, key: str) -> SensorTopic:
    sensor = rig.sensor(key)
    named = graph.topic_of_source(sensor.source)
    name, columns = named or (graph.feed(rig, key) if sensor.topic else ("", ""))
    if key == "camera":
        poses = rig.imu.present and candidates(bag, key, None)
        if not name and not poses:
            return SensorTopic(bag.pick_topic(_own_frames(bag), topics.IMAGE_TYPES), "", True)
        if not named and poses and not _recorded_name(bag, name):
            name = ""  # the frames were not recorded, but their poses were
    name = _recorded_name(bag, name) or name
    selector = f"{name}:{columns}" if columns else name
    alone = graph.has_modal(rig) and graph.sensors(rig) == [key] and key == "displacement"
    topic, columns = find_topic(bag, selector, key, None if alone else QUANTITIES.get(key))
    return SensorTopic(topic, columns, topic.msgtype in _STAMPED_TYPES)


def _recorded_name(bag: Bag, name: str) -> str | None:
    """The bag's topic of this name, in whatever namespace it was recorded."""
    filled = [topic.name for topic in bag.topics.values() if topic.count]
    found = [t for t in filled if t.strip("/") == name.strip("/")]
    found = found or [t for t in filled if name and t.endswith(f"/{name}")]
    return found[0] if len(found) == 1 else None


def _frame_topics(bag: Bag) -> list[Topic]:
    return [t for t in bag.topics.values() if t.count and t.msgtype in topics.IMAGE_TYPES]


def _own_frames(bag: Bag) -> str | None:
    if not _frame_topics(bag):
        raise InputError(
            f"{bag.path} has neither poses nor frames for the camera. Its topics are "
            f"{', '.join(bag.topics) or 'none'}."
        )
    return _recorded_name(bag, topics.SENSORS["camera"])
