"""What follows from an inspected file's channels: the next command, and contradictions."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from shm_fusion.core import topics as our_topics
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Rig, Sensor
from shm_fusion.core.settings.rig import SENSORS
from shm_fusion.core.units import Quantity, quantity_of
from shm_fusion.io.channels import roles
from shm_fusion.io.channels.assemble import assemble
from shm_fusion.io.channels.choose import named
from shm_fusion.io.channels.names import hinted_quantity, words
from shm_fusion.io.channels.scaling import scales
from shm_fusion.io.channels.timing import place
from shm_fusion.io.recording import Channel

_QUANTITIES: dict[str, Quantity] = {
    "accel": "acceleration",
    "gnss": "displacement",
    "displacement": "displacement",
    "velocity": "velocity",
}
_FEWEST_FOR_MODES, _FEWEST_TO_FUSE = 100, 32  # samples
_READING_KEYS = {"rate", "time_unit", "layout", "response"}
# The message types of a moving platform, by the option of `uav` that takes them.
_PLATFORM = {"--imu": "Imu", "--poses": "Pose|Odometry", "--video": ".*Image", "--laser": "Range"}


def sensor_for(rig: Rig, key: str) -> Sensor:
    """How to read a file whose sensor is not known: as `key` says, else as any other section."""
    sections = [*(rig.sensor(name) for name in (key, *SENSORS)), rig.modal]
    given = [section.model_dump(include=_READING_KEYS, exclude_none=True) for section in sections]
    return Sensor().updated({k: v for keys in reversed(given) for k, v in keys.items()})


def _is_result(topic: dict[str, Any]) -> bool:
    """Whether our own estimators published it."""
    name, kind = f"/{topic['name']}", topic["type"]
    if kind.startswith("shm_fusion/"):
        return not (kind.endswith("/Samples") or "/sensors/" in name)
    return bool(kind.endswith("/Odometry") and name.endswith(f"/{our_topics.PLATFORM}"))


def measured(channels: Sequence[Channel], topics: Sequence[dict[str, Any]]) -> list[Channel]:
    """Without what was computed from the others: fusing that would count a sensor twice."""
    results = tuple(f"{topic['name']}:" for topic in topics if _is_result(topic))
    return [c for c in channels if not (c.derived or c.name.startswith(results))]


def key_for(channel: Channel) -> str:
    """The sensor that a channel most likely is; `accel` if nothing tells."""
    return _plain_key(channel) or "accel"


def _plain_key(channel: Channel) -> str:
    name = channel.name.rpartition(":")[2]
    quantity = quantity_of(channel.unit) or channel.measures or hinted_quantity(name)
    if quantity == "displacement":
        return "gnss" if re.search(r"\b(gps|gnss|east|north|up)\b", words(name)) else quantity
    return next((key for key, own in _QUANTITIES.items() if own == quantity), "")


def platform_command(path: Path, topics: Sequence[dict[str, Any]]) -> list[str]:
    """`uav`, for a bag with an IMU, a camera and a laser: its range is not a structure's motion."""
    found = {
        option: topic["name"]
        for option, kind in _PLATFORM.items()
        for topic in reversed(topics)
        if re.match(kind, topic["type"].rpartition("/")[2]) and not _is_result(topic)
    }
    if "--poses" in found:
        found.pop("--video", None)
    if len(found) < 3:
        return []
    sources = [word for option, name in found.items() for word in (option, f"{path}:{name}")]
    return ["shm-fusion", "uav", *sources, "--rig", "RIG_FILE"]


def next_command(
    path: Path, channels: Sequence[Channel], topics: Sequence[dict[str, Any]], rig: Rig
) -> list[str]:
    """Words of a command, with capitals for what the user must fill in; none if nothing fits."""
    main = [channel for channel in channels if not channel.auxiliary]
    sensors = measured(main, topics)
    by_key = {key: [c for c in sensors if _plain_key(c) == key] for key in _QUANTITIES}
    cameras = [topic["name"] for topic in topics if topic["type"].endswith("Image")]
    if not by_key["accel"]:
        with suppress(InputError):
            roles.pose_channels(sensors, "", "")
            return ["shm-fusion", "uav", "--imu", "IMU_FILE", "--poses", str(path)]
    many_points = len(by_key["displacement"]) == len(main) > 3 and not topics
    if many_points or not any(by_key.values()):
        if cameras:
            return ["shm-fusion", "track", f"{path}:{cameras[0]}"]
        if _longest(main) < _FEWEST_FOR_MODES:
            return []
        source = _source(path, main[0], channels) if topics or main[0].conflict else str(path)
        return ["shm-fusion", "modal", source, *_settings(main[0], [], "accel", None, rig)]

    if 0 < _longest(by_key["accel"]) < _FEWEST_TO_FUSE:
        return []
    command = ["shm-fusion", "fuse"] + ["--accel", "ACCEL_FILE"] * (not by_key["accel"])
    aid = next((key for key in ("displacement", "gnss", "velocity") if by_key[key]), "")
    settings = []
    for key in [key for key in ("accel", aid) if by_key.get(key)]:
        channel = _liveliest(by_key[key], key)
        alone = len(main) == 1 and not topics
        command += [f"--{key}", str(path) if alone else _source(path, channel, channels)]
        settings += _settings(channel, channels, key, _QUANTITIES[key], rig)
    return command + settings


def _longest(channels: Sequence[Channel]) -> int:
    return max((len(channel.values) for channel in channels), default=0)


def contradictions(path: Path, channels: Sequence[Channel]) -> list[str]:
    """Whether the file's accelerometer and its displacement sensor disagree about the units."""
    pair = []
    for key in ("accel", "displacement"):
        own = [
            c for c in channels if _plain_key(c) == key and quantity_of(c.unit) and not c.auxiliary
        ]
        if not own:
            return []
        chosen, sensor, quantity = [_liveliest(own, key)], Sensor(), _QUANTITIES[key]
        with suppress(InputError):
            factors, _ = scales(chosen, [], sensor, quantity, key=key, label="")
            series = assemble(chosen, factors, sensor, quantity, [], key=key, label=path.name)
            pair += [series] if len(series) > 100 and (np.diff(series.stamp_ns) > 0).all() else []
    if len(pair) < 2:
        return []
    from shm_fusion.fusion.time_offset.agreement import compare_sensors

    accel, aid = pair
    try:
        agreement = compare_sensors(
            Rig().updated({"displacement.lag": 0.0}), accel, "displacement", aid
        )
    except InputError:
        return []
    return [
        f"{aid.names[0]} shows {gain:.4g} times the motion that {accel.names[0]} implies. If they "
        "measure the same point and direction, a unit or a sign is wrong."
        for gain in agreement.gains.values()
    ]


def _liveliest(channels: Sequence[Channel], key: str) -> Channel:
    """The height of GNSS, the vertical of a seismometer, else the axis that moves most."""
    upward = [c for c in channels if key == "gnss" and re.search(r"\b(up|z)$", words(c.name))]
    upward += [c for c in channels if re.fullmatch(r"\w\wZ|UD\d?|up", c.alias)]
    return max(upward or channels, key=lambda c: float(np.nanstd(np.clip(c.values, -1e30, 1e30))))


def _source(path: Path, channel: Channel, channels: Sequence[Channel]) -> str:
    """By its name if that selects it, else by its number."""
    by_name = channel.name.startswith("/")
    with suppress(InputError):
        by_name = by_name or named(channels, channel.name, None, "") == [channel]
    return f"{path}:{channel.name if by_name else channel.column}"


def _settings(
    channel: Channel, others: Sequence[Channel], key: str, quantity: Quantity | None, rig: Rig
) -> list[str]:
    """The `--set` options that the channel cannot be read without."""
    given = sensor_for(rig, key).model_dump(exclude_none=True, include=_READING_KEYS)
    needed = [f"{key}.{name}={value}".removesuffix(".0") for name, value in given.items()]
    try:
        scales([channel], others, Sensor(), quantity, key=key, label="")
    except InputError as error:
        raw = f"{key}.gain=" in str(error)
        needed.append(f"{key}.gain=GAIN" if raw else f"{key}.unit={rig.sensor(key).unit or 'UNIT'}")
    try:
        filled = np.isfinite(channel.values)
        place(channel.clock, filled, sensor_for(rig, key), quantity, key=key, label="")
    except InputError as error:
        if asked := re.search(rf"--set ({key}\.\w+=[\w.]*\w)", str(error)):
            needed.append(re.sub("=s$", "=UNIT", asked[1]))
    return [word for setting in needed for word in ("--set", setting)]
