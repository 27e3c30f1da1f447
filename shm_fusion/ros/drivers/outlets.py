"""Samples to standard messages on the sensors' topics, for drivers and the simulator alike."""

from __future__ import annotations

import math
from array import array
from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING, Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import CameraInfo, Image, Imu, NavSatFix, NavSatStatus, Range

from shm_fusion.core import topics
from shm_fusion.devices.gnss_epoch import Quality
from shm_fusion.devices.protocol import Sample
from shm_fusion.msg import Samples
from shm_fusion.ros.base import encode
from shm_fusion.ros.base.node import RigNode
from shm_fusion.ros.base.odometry import BOARD_FRAME, CAMERA_FRAME, fill_pose

if TYPE_CHECKING:
    from shm_fusion.vision.lens import Lens

_BATCH_NS = 20_000_000
_FIX_STATUS = {
    Quality.SINGLE: NavSatStatus.STATUS_FIX,
    Quality.DIFFERENTIAL: NavSatStatus.STATUS_SBAS_FIX,
    Quality.RTK_FLOAT: NavSatStatus.STATUS_GBAS_FIX,
    Quality.RTK_FIXED: NavSatStatus.STATUS_GBAS_FIX,
}


class Outlet:
    """One sensor's topic. Each message is a new one, since the last may still be queued."""

    def __init__(self, node: RigNode, key: str, message_type: Any, topic: str = "") -> None:
        self.key = key
        self.publisher = node.advertise(message_type, topic or topics.SENSORS[key])

    def put(self, sample: Sample) -> None:
        raise NotImplementedError

    def flush(self) -> None:
        """Publish what is held."""


class ImuOutlet(Outlet):
    """Values are ax ay az gx gy gz."""

    def __init__(self, node: RigNode) -> None:
        super().__init__(node, "imu", Imu)

    def put(self, sample: Sample) -> None:
        message = encode.stamped(Imu, sample.stamp_ns, self.key)
        message.orientation_covariance[0] = -1  # REP 145: there is no orientation
        a, g = message.linear_acceleration, message.angular_velocity
        a.x, a.y, a.z, g.x, g.y, g.z = sample.value
        self.publisher.publish(message)


class RangeOutlet(Outlet):
    """The value is a distance; -Inf is too near, +Inf too far and NaN invalid (REP 117)."""

    def __init__(self, node: RigNode, limits_m: Sequence[float] = (0.0, 1000.0)) -> None:
        super().__init__(node, "laser", Range)
        self._limits_m = min(limits_m), max(limits_m)

    def put(self, sample: Sample) -> None:
        (distance_m,) = sample.value
        message = encode.stamped(Range, sample.stamp_ns, self.key)
        message.radiation_type = Range.INFRARED
        distance_m = distance_m if abs(distance_m) < 1e30 else distance_m * math.inf
        # Rounded here, so that a listener in this process gets what a recording holds.
        singles = array("f", (distance_m, *self._limits_m))
        message.range, message.min_range, message.max_range = singles
        self.publisher.publish(message)


class FixOutlet(Outlet):
    """The value is a `Fix`. RTK float and fixed share a status; the covariance tells them apart."""

    def __init__(self, node: RigNode) -> None:
        super().__init__(node, "gnss", NavSatFix)

    def put(self, sample: Sample) -> None:
        fix = sample.value
        message = encode.stamped(NavSatFix, sample.stamp_ns, self.key)
        message.latitude, message.longitude = fix.latitude_deg, fix.longitude_deg
        message.altitude = fix.height_m
        message.status.service = NavSatStatus.SERVICE_GPS
        message.status.status = NavSatStatus.STATUS_NO_FIX
        if not math.isnan(fix.latitude_deg):
            message.status.status = _FIX_STATUS[fix.quality]
            message.position_covariance[::4] = np.square(fix.sigma_m)
            message.position_covariance_type = (
                NavSatFix.COVARIANCE_TYPE_DIAGONAL_KNOWN
                if fix.sigma_stated
                else NavSatFix.COVARIANCE_TYPE_APPROXIMATED
            )
        self.publisher.publish(message)


class BatchOutlet(Outlet):
    """Values are one number a channel. Fast sensors go out fifty times a second."""

    def __init__(self, node: RigNode, key: str, names: Sequence[str], unit: str) -> None:
        super().__init__(node, key, Samples)
        self._names, self._units = names, [unit] * len(names)
        self._held: list[Sample] = []
        self._sent_ns = 0

    def put(self, sample: Sample) -> None:
        if all(map(math.isnan, sample.value)):  # a slow sensor's empty cell, or no reading
            return
        self._held.append(sample)
        if abs(sample.stamp_ns - self._sent_ns) >= _BATCH_NS:
            self.flush()

    def flush(self) -> None:
        if self._held:
            held, self._held, self._sent_ns = self._held, [], self._held[-1].stamp_ns
            stamp_ns = np.array([sample.stamp_ns for sample in held], dtype=np.int64)
            values = np.array([sample.value for sample in held], dtype=np.float64)
            self.publisher.publish(
                encode.samples(stamp_ns, values, self._names, self._units, self.key)
            )


class PoseOutlet(Outlet):
    """The value is a pose, then the upper triangle of its covariance."""

    def __init__(self, node: RigNode) -> None:
        super().__init__(node, "camera", PoseWithCovarianceStamped, topics.CAMERA_POSE)

    def put(self, sample: Sample) -> None:
        message = encode.stamped(PoseWithCovarianceStamped, sample.stamp_ns, BOARD_FRAME)
        covariance, upper = np.zeros((6, 6)), np.triu_indices(6)
        covariance[upper] = covariance.T[upper] = sample.value[7:]
        fill_pose(message.pose, list(sample.value[:7]), covariance)
        self.publisher.publish(message)


class ImageOutlet(Outlet):
    """The value is a grey image. Without a lens, CameraInfo's matrix is zero: uncalibrated."""

    def __init__(self, node: RigNode, lens: Lens | None) -> None:
        super().__init__(node, "camera", Image)
        self._info_publisher = node.advertise(CameraInfo, topics.CAMERA_INFO)
        self._info, self._lens = CameraInfo(), lens
        if lens is not None:
            self._info.distortion_model = lens.model
            self._info.d = encode.doubles(lens.distortion)
            self._info.k = lens.matrix.ravel()
            self._info.r = np.eye(3).ravel()
            self._info.p = np.column_stack([lens.matrix, np.zeros(3)]).ravel()

    def put(self, sample: Sample) -> None:
        image = encode.image(sample.stamp_ns, CAMERA_FRAME, sample.value)
        self._info = info = copy(self._info)
        first = (info.width, info.height) != (image.width, image.height)
        if first and self._lens is not None:
            self._lens.check_size(image.width, image.height)
        info.header, info.width, info.height = image.header, image.width, image.height
        # An image overwrites what came just before it in Fast DDS's small shared memory,
        # but the first is of no use until its calibration has arrived.
        if first:
            self._info_publisher.publish(info)
        self.publisher.publish(image)
        if not first:
            self._info_publisher.publish(info)
