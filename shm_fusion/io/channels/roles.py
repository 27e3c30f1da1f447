"""The channels of an IMU and of a pose, under the many names that they go by."""

import re
from collections.abc import Sequence

from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Sensor
from shm_fusion.core.units import Quantity, quantity_of
from shm_fusion.io.channels.choose import describe, has_values, measuring, named
from shm_fusion.io.channels.names import axis_of, hinted_quantity, words
from shm_fusion.io.channels.scaling import UnitScale, scales
from shm_fusion.io.recording import Channel, listing

IMU = ("ax", "ay", "az", "gx", "gy", "gz")
IMU_UNITS = ("m/s^2",) * 3 + ("rad/s",) * 3
COVARIANCE = tuple(f"cov_{row}{column}" for row in range(6) for column in range(row, 6))
POSE = ("x", "y", "z", "qx", "qy", "qz", "qw", *COVARIANCE)
POSE_UNITS = ("m",) * 3 + ("",) * 25

_QUATERNION = re.compile(r"\b(q|q[xyzw]|quat\w*|orientation|rotation|rot)\b")


def imu_channels(
    channels: Sequence[Channel], columns: str, label: str
) -> tuple[list[Channel], list[str]]:
    """The accelerometer's three axes, then the gyro's; and warnings."""
    pool = named(channels, columns, None, label) if columns else _main(channels)
    accel, gyro = _triad(pool, "acceleration"), _triad(pool, "angular rate")
    if accel and gyro:
        return accel + gyro, []
    return _in_order(pool, IMU, bool(columns), label, "an IMU")


def pose_channels(
    channels: Sequence[Channel], columns: str, label: str
) -> tuple[list[Channel], list[str]]:
    """Position, quaternion with w last, and the covariance if it is there; and warnings."""
    pool = named(channels, columns, None, label) if columns else _main(channels)
    turning = [c for c in pool if _QUATERNION.search(words(c.name)) and not quantity_of(c.unit)]
    rest = [c for c in pool if c not in turning]
    position = _by_axis([c for c in rest if c.name in POSE[:3]], "xyz") or _by_axis(
        [c for c in measuring(rest, "displacement") if axis_of(c.name)], "xyz"
    )
    quaternion = _by_axis(turning, "xyzw")
    if not (position and quaternion):
        return _in_order(pool, POSE[:7], bool(columns), label, "a pose")
    by_name = {c.name: c for c in channels if has_values(c)}
    complete = all(name in by_name for name in COVARIANCE)
    return position + quaternion + [by_name[name] for name in COVARIANCE if complete], []


def imu_scales(
    channels: Sequence[Channel], sensor: Sensor, label: str
) -> tuple[list[UnitScale], list[str]]:
    accel, warnings = scales(channels[:3], [], sensor, "acceleration", key="imu", label=label)
    gyro, more = scales(channels[3:], [], sensor, "angular rate", key="imu", label=label)
    return accel + gyro, warnings + more


def pose_scales(
    channels: Sequence[Channel], sensor: Sensor, label: str
) -> tuple[list[UnitScale], list[str]]:
    if getattr(sensor, "reference", None) == "scene" and not (sensor.unit or channels[0].unit):
        sensor = sensor.updated({"unit": "m"})  # a map has its own unit, whose size is estimated
    position, warnings = scales(channels[:3], [], sensor, "displacement", key="camera", label=label)
    return position + [UnitScale(1.0, "")] * (len(channels) - 3), warnings


def _main(channels: Sequence[Channel]) -> list[Channel]:
    return [c for c in channels if not c.auxiliary and has_values(c)]


def _triad(pool: Sequence[Channel], quantity: Quantity) -> list[Channel]:
    found = [c for c in pool if (quantity_of(c.unit) or hinted_quantity(c.name)) == quantity]
    if len(found) == 3 and not any(axis_of(c.name) for c in found):
        return sorted(found, key=lambda c: c.name) if _numbered(found) else found
    # Phones also log the acceleration without gravity, and gravity alone.
    total = [
        c for c in found if not re.search(r"\b(linear|lin|user|gravity|grav)\b", words(c.name))
    ]
    return _by_axis(found, "xyz") or _by_axis(total, "xyz")


def _numbered(channels: Sequence[Channel]) -> bool:
    return len({re.sub(r"\d", "", c.name) for c in channels}) == 1


def _by_axis(channels: Sequence[Channel], axes: str) -> list[Channel]:
    found = [[c for c in channels if axis_of(c.name) == axis] for axis in axes]
    return [matches[0] for matches in found] if all(len(m) == 1 for m in found) else []


def _in_order(
    pool: list[Channel], order: Sequence[str], was_named: bool, label: str, what: str
) -> tuple[list[Channel], list[str]]:
    if len(pool) == len(order) and was_named:
        return pool, []
    if len(pool) == len(order) and all(c.name == f"column{c.column}" for c in pool):
        return pool, [f"{label} has no header: its columns are taken as {listing(order)}."]
    raise InputError(
        f"{label} does not plainly hold {what}. It has {describe(pool)}. Name {len(order)} "
        f"columns in the order FILE:{','.join(order)}."
    )
