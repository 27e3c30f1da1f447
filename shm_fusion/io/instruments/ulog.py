"""PX4 flight logs: the IMU, range finders and GNSS, in microseconds since boot."""

from pathlib import Path
from typing import Any

import numpy as np

from shm_fusion.core.arrays import Floats, Stamps
from shm_fusion.io.instruments.common import guarded, library
from shm_fusion.io.instruments.flight import gnss_channels, imu_channels
from shm_fusion.io.recording import Channel, Clock, Recording, numbered

_GNSS = ("vehicle_gps_position", "sensor_gps")
_TOPICS = ["sensor_combined", "distance_sensor", "vehicle_local_position", *_GNSS]


def read(path: Path) -> Recording:
    pyulog = library("pyulog", "pyulog", path)
    with guarded(path, "ULog"):
        log = pyulog.ULog(str(path), _TOPICS)
        topics = {(topic.name, topic.multi_id): topic.data for topic in log.data_list}
        channels = (
            _imu(topics["sensor_combined", 0], path) if ("sensor_combined", 0) in topics else []
        )
        if fields := topics.get(("distance_sensor", 0)):
            channels.append(_range(fields))
        if fields := topics.get((_GNSS[0], 0)) or topics.get((_GNSS[1], 0)):
            channels += _gnss(fields)
        if fields := topics.get(("vehicle_local_position", 0)):
            clock = Clock.of_stamps(_stamps(fields))
            channels += [
                Channel(f"local_position.{a}", "m", _floats(fields, a), clock, auxiliary=True)
                for a in "xyz"
            ]
    warnings = [f"{path} is damaged in places; what could be read is used."] * log.file_corruption
    if lost_ms := sum(dropout.duration for dropout in log.dropouts):
        warnings.append(f"{path}: the logger dropped {lost_ms} ms of data.")
    if not channels:
        warnings.append(f"It has none of the topics {', '.join(_TOPICS)}.")
    return Recording("PX4 ULog", numbered(channels), warnings)


def _stamps(fields: dict[str, Any]) -> Stamps:
    return np.asarray(fields["timestamp"], np.int64) * 1000


def _floats(fields: dict[str, Any], name: str) -> Floats:
    return np.asarray(fields[name], np.float64)


def _imu(fields: dict[str, Any], path: Path) -> list[Channel]:
    names = [f"{field}[{axis}]" for field in ("accelerometer_m_s2", "gyro_rad") for axis in "012"]
    return imu_channels(_stamps(fields), {n: _floats(fields, n) for n in names}, path, "PX4")


def _range(fields: dict[str, Any]) -> Channel:
    """A sensor that sees nothing reports zero, or a distance beyond its limits."""
    distance = _floats(fields, "current_distance")
    least, most = (fields.get(name, 0) for name in ("min_distance", "max_distance"))
    within = (distance >= least) & ((distance <= most) | (most <= least))
    good = within & (distance > 0) & (fields.get("signal_quality", 1) != 0)
    return Channel("range", "m", np.where(good, distance, np.nan), Clock.of_stamps(_stamps(fields)))


def _gnss(fields: dict[str, Any]) -> list[Channel]:
    if "lat" in fields:  # whole numbers, until PX4 1.14
        parts = [fields["lat"] * 1e-7, fields["lon"] * 1e-7, fields["alt"] * 1e-3]
    else:
        parts = [fields["latitude_deg"], fields["longitude_deg"], fields["altitude_msl_m"]]
    sigmas = [_floats(fields, "eph"), _floats(fields, "epv")]
    geodetic = np.column_stack(parts).astype(np.float64)
    return gnss_channels(_stamps(fields), geodetic, fields["fix_type"], sigmas)
