"""ROS messages as numbers. Duck-typed, so that a live node and a bag reader convert alike."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import NS_PER_S, Floats, Stamps
from shm_fusion.core.errors import InputError
from shm_fusion.core.geodesy import LocalFrame, check_near
from shm_fusion.core.settings import Sensor
from shm_fusion.core.units import Quantity
from shm_fusion.io.channels import roles
from shm_fusion.io.channels.assemble import series_names
from shm_fusion.io.channels.choose import choose
from shm_fusion.io.channels.names import is_auxiliary, split_heading
from shm_fusion.io.channels.scaling import ANY_SI, scales
from shm_fusion.io.recording import Channel, Clock, numbered

NAN = math.nan
_UPPER_TRIANGLE = [6 * row + column for row in range(6) for column in range(row, 6)]
# Horizontal sigma by NavSatStatus, when no covariance is given. 2 may be RTK float or fixed.
_FIX_SIGMA_M = {0: 3.0, 1: 0.7, 2: 0.03}
_LONGEST_ARRAY = 64  # longer arrays are images or scans, not channels


class Field(NamedTuple):
    name: str
    unit: str = ""
    alias: str = ""
    auxiliary: bool = False


class Reading(NamedTuple):
    """One message's samples. `values` and `sigma` run sample by sample, field by field."""

    fields: tuple[Field, ...]
    values: Sequence[float] | Floats
    sigma: Sequence[float] | Floats | None = None
    offset_ns: Sequence[int] | Stamps = (0,)


def header_stamp_ns(message: Any) -> int:
    """The message's own stamp, or 0 if it has none."""
    stamp: Any = getattr(getattr(message, "header", message), "stamp", None)
    if hasattr(stamp, "nanosec"):
        return int(stamp.sec) * NS_PER_S + int(stamp.nanosec)
    # PX4's messages have a `timestamp` in µs. rosbags names the type, and rclpy its module.
    px4 = getattr(message, "__msgtype__", type(message).__module__).startswith("px4_msgs")
    return int(getattr(message, "timestamp", 0)) * 1000 if px4 else 0


def _vector(prefix: str, unit: str, path: str, axes: str = "xyz") -> tuple[Field, ...]:
    return tuple(Field(prefix + axis, unit, f"{path}.{axis}") for axis in axes)


def _xyz(vector: Any) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z


_IMU = _vector("a", "m/s^2", "linear_acceleration") + _vector("g", "rad/s", "angular_velocity")
_POSE = _vector("", "m", "pose.position") + _vector("q", "", "pose.orientation", "xyzw")
_COVARIANCE = tuple(Field(name, auxiliary=True) for name in roles.COVARIANCE)
_TWIST = _vector("v", "m/s", "twist.linear") + _vector("w", "rad/s", "twist.angular")
_ACCEL = _vector("a", "m/s^2", "accel.linear")
_POINT, _VECTOR = _vector("", "m", "point"), _vector("", ANY_SI, "vector")
_RANGE = (Field("range", "m"),)
_FIX = (
    *(Field(name, "m") for name in ("east", "north", "up")),
    Field("latitude", "deg", auxiliary=True),
    Field("longitude", "deg", auxiliary=True),
    Field("altitude", "m", auxiliary=True),
    Field("status", auxiliary=True),
)


def _imu(message: Any) -> Reading:
    # REP 145: a covariance that starts with -1 says that there is no such measurement.
    no_accel = message.linear_acceleration_covariance[0] == -1
    no_gyro = message.angular_velocity_covariance[0] == -1
    accel = (NAN,) * 3 if no_accel else _xyz(message.linear_acceleration)
    return Reading(_IMU, accel + ((NAN,) * 3 if no_gyro else _xyz(message.angular_velocity)))


def _range(message: Any) -> Reading:
    distance, low, high = message.range, message.min_range, message.max_range
    valid = math.isfinite(distance) and (high <= low or low <= distance <= high)  # REP 117
    variance = getattr(message, "variance", 0.0)  # absent before Iron
    return Reading(_RANGE, (distance if valid else NAN,), (_root(variance),))


def _root(variance: float) -> float:
    return math.sqrt(variance) if 0 < variance < math.inf else NAN


def _pose_values(position: Any, turn: Any) -> tuple[float, ...]:
    return (*_xyz(position), *_xyz(turn), turn.w)


def _pose(pose: Any) -> Reading:
    return Reading(_POSE, _pose_values(pose.position, pose.orientation))


def _pose_with_covariance(message: Any) -> Reading:
    pose, matrix = message.pose.pose, np.asarray(message.pose.covariance).tolist()
    stated = all(matrix[7 * axis] > 0 for axis in range(3))
    covariance = [matrix[index] if stated else NAN for index in _UPPER_TRIANGLE]
    sigma = [_root(matrix[7 * axis]) for axis in range(3)] + [NAN] * 25
    values = (*_pose_values(pose.position, pose.orientation), *covariance)
    return Reading(_POSE + _COVARIANCE, values, sigma)


def _twist(twist: Any) -> Reading:
    return Reading(_TWIST, _xyz(twist.linear) + _xyz(twist.angular))


def _odometry(message: Any) -> Reading:
    pose, twist = _pose_with_covariance(message), _twist(message.twist.twist)
    sigma = [*(pose.sigma if pose.sigma is not None else ()), *[NAN] * 6]
    return Reading(pose.fields + twist.fields, [*pose.values, *twist.values], sigma)


def _samples(message: Any) -> Reading:
    fields = tuple(map(Field, message.name, message.unit))
    values, sigma = np.asarray(message.values), np.asarray(message.sigma)
    if len(sigma) != len(values):
        return Reading(fields, values, None, message.offset_ns)
    return Reading(fields, np.where(np.isinf(sigma), NAN, values), sigma, message.offset_ns)


def _parallel(message: Any, parts: Sequence[tuple[str, str, str]]) -> Reading:
    """Arrays that run beside `name` and `valid`; `parts` are array, its sigma and its unit."""
    fields, values, sigma = [], [], []
    for part, sigma_part, unit in parts:
        numbers, sigmas = getattr(message, part), getattr(message, sigma_part)
        for index, (name, number) in enumerate(zip(message.name, numbers, strict=False)):
            fields.append(Field(part if name in ("", "displacement") else f"{name}.{part}", unit))
            values.append(number if message.valid[index] else NAN)
            sigma.append(sigmas[index] if index < len(sigmas) else NAN)
    return Reading(tuple(fields), values, sigma)


def _displacement(message: Any) -> Reading:
    parts = [("displacement", "sigma", "m"), ("velocity", "velocity_sigma", "m/s")]
    return _parallel(message, parts)


def _modal_state(message: Any) -> Reading:
    amplitude = ("amplitude", "amplitude_sigma", message.amplitude_unit)
    return _parallel(message, [("frequency", "frequency_sigma", "Hz"), amplitude])


def _leaves(value: Any, path: str) -> Iterator[tuple[str, float]]:
    if isinstance(value, int | float | np.number | np.bool_):
        yield path, float(value)
    elif isinstance(value, str | bytes):
        return
    elif hasattr(value, "__len__"):
        for index, item in enumerate(value if len(value) <= _LONGEST_ARRAY else ()):
            yield from _leaves(item, f"{path}[{index}]")
    else:
        live = getattr(value, "get_fields_and_field_types", None)
        for name in live() if live else getattr(value, "__dataclass_fields__", ()):
            # Upper-case names are constants.
            if name not in ("header", "stamp", "layout", "__msgtype__") and not name.isupper():
                yield from _leaves(getattr(value, name), f"{path}.{name}" if path else name)


_READERS: dict[str, Callable[[Any], Reading]] = {
    "sensor_msgs/msg/Imu": _imu,
    "sensor_msgs/msg/Range": _range,
    "geometry_msgs/msg/PoseStamped": lambda message: _pose(message.pose),
    "geometry_msgs/msg/Pose": _pose,
    "geometry_msgs/msg/PoseWithCovarianceStamped": _pose_with_covariance,
    "geometry_msgs/msg/TransformStamped": lambda message: Reading(
        _POSE, _pose_values(message.transform.translation, message.transform.rotation)
    ),
    "geometry_msgs/msg/PointStamped": lambda message: Reading(_POINT, _xyz(message.point)),
    "geometry_msgs/msg/Vector3Stamped": lambda message: Reading(_VECTOR, _xyz(message.vector)),
    "geometry_msgs/msg/TwistStamped": lambda message: _twist(message.twist),
    "geometry_msgs/msg/TwistWithCovarianceStamped": lambda message: _twist(message.twist.twist),
    "geometry_msgs/msg/AccelStamped": lambda message: Reading(_ACCEL, _xyz(message.accel.linear)),
    "nav_msgs/msg/Odometry": _odometry,
    "shm_fusion/msg/Samples": _samples,
    "shm_fusion/msg/Displacement": _displacement,
    "shm_fusion/msg/ModalState": _modal_state,
}
NAV_SAT_FIX = "sensor_msgs/msg/NavSatFix"
KNOWN_TYPES = frozenset({*_READERS, NAV_SAT_FIX})


class Extractor:
    """Reads the messages of one topic. Any other type than the known gives all its numbers."""

    def __init__(self, msgtype: str, origin: tuple[float, float, float] | None = None) -> None:
        self.frame, self._given_origin = LocalFrame(origin), origin is not None
        self._fields: dict[tuple[str, ...], tuple[Field, ...]] = {}
        general = self._fix if msgtype == NAV_SAT_FIX else self._any
        self.read: Callable[[Any], Reading] = _READERS.get(msgtype, general)

    def _fix(self, message: Any) -> Reading:
        place = (message.latitude, message.longitude, message.altitude)
        status = int(message.status.status)
        if status < 0 or place[:2] == (0, 0):
            place = (NAN, NAN, NAN)
        typical = _FIX_SIGMA_M.get(status, 3.0)
        sigma = [_root(message.position_covariance[4 * axis]) for axis in range(3)]
        if not message.position_covariance_type or any(map(math.isnan, sigma)):
            sigma = [typical, typical, 2 * typical]
        enu = self.frame.to_enu(np.array([place]))[0]
        if self._given_origin:
            check_near(enu, "A fix")
        return Reading(_FIX, (*enu, *place, status), sigma + [NAN] * 4)

    def _any(self, message: Any) -> Reading:
        leaves = dict(_leaves(message, ""))
        paths = tuple(leaves)
        if paths not in self._fields:
            units = [split_heading(path.rpartition(".")[2].partition("[")[0])[1] for path in paths]
            self._fields[paths] = tuple(
                Field(path, unit, auxiliary=is_auxiliary(path))
                for path, unit in zip(paths, units, strict=True)
            )
        return Reading(self._fields[paths], list(leaves.values()))


def as_channels(
    fields: Sequence[Field], clock: Clock, values: Floats, sigma: Floats | None
) -> list[Channel]:
    """A channel for each field, which is a column of `values`."""
    channels = []
    for index, (name, unit, alias, auxiliary) in enumerate(fields):
        channel = Channel(name, unit, values[:, index], clock, alias=alias, auxiliary=auxiliary)
        if sigma is not None and blocks.total(np.isfinite, sigma[:, index]):
            channel.sigma = sigma[:, index]
        channels.append(channel)
    return numbered(channels)


def as_published(sensor: Sensor, msgtype: str) -> Sensor:
    """The settings that still apply to a topic: our drivers have applied unit and gain."""
    if sensor.device is not None:
        gain = sensor.gain if msgtype == NAV_SAT_FIX else 1.0  # a latitude cannot take a gain
        return sensor.model_copy(update={"unit": None, "gain": gain, "rate": None})
    ours = msgtype.startswith("shm_fusion/")
    return sensor.model_copy(update={"unit": None}) if ours else sensor


class Converted(NamedTuple):
    stamp_ns: Stamps  # from a header stamp of 0 if the message has none
    values: Floats  # samples x channels, SI; NaN where missing
    sigma: Floats | None
    names: tuple[str, ...]
    units: tuple[str, ...]


class Converter:
    """Live messages of one topic, converted as `load_series`, `load_imu` or `load_poses` would.

    The keys `imu` and `camera` give the channels of an IMU and of a pose.
    """

    def __init__(
        self,
        msgtype: str,
        sensor: Sensor,
        *,
        key: str,
        quantity: Quantity | None,
        columns: str = "",
    ) -> None:
        origin = getattr(sensor, "origin", None)
        if origin and msgtype != NAV_SAT_FIX:
            raise InputError(f"gnss.origin needs a topic of {NAV_SAT_FIX}, not {msgtype}.")
        extractor = Extractor(msgtype, origin)
        self._read, self.frame = extractor.read, extractor.frame
        self._sensor = as_published(sensor, msgtype)
        self._key, self._quantity, self._columns = key, quantity, columns
        self._fields: tuple[Field, ...] | None = None

    def __call__(self, message: Any) -> Converted:
        """Raises InputError if the message does not hold what the sensor needs."""
        fields, flat, flat_sigma, offset_ns = self._read(message)
        if fields != self._fields:
            self._plan(fields)
        shape = (len(offset_ns), len(fields))
        values = np.asarray(flat).reshape(shape).take(self._index, 1) * self._factors
        values[np.isinf(values)] = NAN
        sigma = None
        if flat_sigma is not None:
            sigma = np.asarray(flat_sigma).reshape(shape).take(self._index, 1) * self._sizes
            stated = (sigma > 0) & (sigma < math.inf)
            sigma = np.where(stated, sigma, NAN) if stated.any() else None
        stamp_ns = header_stamp_ns(message) + np.asarray(offset_ns, dtype=np.int64)
        return Converted(stamp_ns, values, sigma, self._names, self._units)

    def _plan(self, fields: tuple[Field, ...]) -> None:
        channels = as_channels(fields, Clock(), np.zeros((1, len(fields))), None)
        key, label = self._key, f"The {self._key} topic"
        if key == "imu":
            chosen = roles.imu_channels(channels, self._columns, label)[0]
            factors = roles.imu_scales(chosen, self._sensor, label)[0]
        elif key == "camera":
            chosen = roles.pose_channels(channels, self._columns, label)[0]
            factors = roles.pose_scales(chosen, self._sensor, label)[0]
        else:
            chosen = choose(channels, self._columns, self._quantity, key=key, label=label)
            factors = scales(chosen, [], self._sensor, self._quantity, key=key, label=label)[0]
        self._index = np.array([channel.column - 1 for channel in chosen])
        self._factors = np.array([scale.factor for scale in factors])
        self._sizes = np.abs(self._factors)
        self._names, self._units = series_names(chosen), tuple(scale.unit for scale in factors)
        self._fields = fields
