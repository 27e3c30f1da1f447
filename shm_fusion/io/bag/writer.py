"""Series written as a ROS 2 bag, with the topics and types that the drivers publish."""

from collections.abc import Iterator, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from shm_fusion.core import topics
from shm_fusion.core.arrays import NS_PER_S, Floats
from shm_fusion.core.series import Series

_SAMPLES = "shm_fusion/msg/Samples"
_TYPES = {
    "imu": "sensor_msgs/msg/Imu",
    "laser": "sensor_msgs/msg/Range",
    "camera": "geometry_msgs/msg/PoseWithCovarianceStamped",
}
_BATCH_S = 0.02


def write_bag(path: Path, sensors: Mapping[str, Series]) -> None:
    """An MCAP bag of the sensors, by rig key. `camera` holds poses."""
    from rosbags.rosbag2 import StoragePlugin, Writer
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS2_JAZZY)
    text = (files("shm_fusion.io") / "msg" / "Samples.msg").read_text("utf-8")
    store.register(get_types_from_msg(text, _SAMPLES))
    with Writer(path, version=8, storage_plugin=StoragePlugin.MCAP) as bag:
        rows = []
        for key, series in sensors.items():
            topic = topics.CAMERA_POSE if key == "camera" else topics.SENSORS[key]
            msgtype = _TYPES.get(key, _SAMPLES)
            connection = bag.add_connection(f"/{topic}", msgtype, typestore=store)
            for sent_ns, message in _messages(store.types, key, series):
                rows.append((sent_ns, connection, store.serialize_cdr(message, msgtype)))
        for sent_ns, connection, data in sorted(rows, key=lambda row: row[0]):
            bag.write(connection, sent_ns, data)


def _messages(types: Mapping[str, Any], key: str, series: Series) -> Iterator[tuple[int, Any]]:
    """Each message, with the stamp of its last sample."""
    size = 1 if key in _TYPES else max(int(_BATCH_S * series.rate_hz), 1)
    for start in range(0, len(series), size):
        stamp_ns, values = (
            series.stamp_ns[start : start + size],
            series.values[start : start + size],
        )
        time = types["builtin_interfaces/msg/Time"](*divmod(int(stamp_ns[0]), NS_PER_S))
        header = types["std_msgs/msg/Header"](time, "board" if key == "camera" else key)
        if key in _TYPES:
            fields = {"imu": _imu, "laser": _range, "camera": _pose}[key](types, values[0])
        else:
            names, units = list(series.names), list(series.units)
            fields = stamp_ns - stamp_ns[0], names, units, values.ravel(), np.empty(0)
        yield int(stamp_ns[-1]), types[_TYPES.get(key, _SAMPLES)](header, *fields)


def _imu(types: Mapping[str, Any], row: Floats) -> tuple[Any, ...]:
    vector, unknown = types["geometry_msgs/msg/Vector3"], np.zeros(9)
    no_orientation = types["geometry_msgs/msg/Quaternion"](0.0, 0.0, 0.0, 1.0), -np.eye(1, 9)[0]
    return *no_orientation, vector(*row[3:]), unknown, vector(*row[:3]), unknown


def _range(types: Mapping[str, Any], row: Floats) -> tuple[Any, ...]:
    infrared, field_of_view, shortest_m, longest_m, variance = 1, 0.0, 0.0, 100.0, 0.0
    return infrared, field_of_view, shortest_m, longest_m, row[0], variance


def _pose(types: Mapping[str, Any], row: Floats) -> tuple[Any, ...]:
    point, turn = types["geometry_msgs/msg/Point"], types["geometry_msgs/msg/Quaternion"]
    covariance, upper = np.zeros((6, 6)), np.triu_indices(6)
    if len(row) > 7:
        covariance[upper] = covariance.T[upper] = row[7:]
    pose = types["geometry_msgs/msg/Pose"](point(*row[:3]), turn(*row[3:7]))
    return (types["geometry_msgs/msg/PoseWithCovariance"](pose, covariance.ravel()),)
