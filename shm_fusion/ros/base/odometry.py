"""The platform's states as nav_msgs/Odometry, and back."""

from typing import Any

import numpy as np
from transforms3d.quaternions import quat2mat

from shm_fusion.core.arrays import Floats
from shm_fusion.io.messages import Converted, header_stamp_ns

BOARD_FRAME = "board"
IMU_FRAME = "imu"
CAMERA_FRAME = "camera_optical"
LASER_FRAME = "laser"


def fill_pose(pose: Any, values: list[float], covariance: Floats) -> None:
    """Set a PoseWithCovariance from x, y, z, qx, qy, qz, qw and a 6x6 matrix."""
    p, q = pose.pose.position, pose.pose.orientation
    p.x, p.y, p.z, q.x, q.y, q.z, q.w = values
    pose.covariance[:] = covariance.ravel()


def fill_odometry(message: Any, row: Floats) -> None:
    """From one of `PlatformEstimates.rows()`. A twist is in the child's frame."""
    fill_pose(message.pose, row[:7].tolist(), row[13:])
    v, w = message.twist.twist.linear, message.twist.twist.angular
    v.x, v.y, v.z = (row[7:10] @ _rotation(message)).tolist()
    w.x, w.y, w.z = row[10:13].tolist()


def read_odometry(message: Any) -> Converted:
    """The row that `fill_odometry` was given."""
    p, q = message.pose.pose.position, message.pose.pose.orientation
    v, w = message.twist.twist.linear, message.twist.twist.angular
    velocity = _rotation(message) @ (v.x, v.y, v.z)
    motion = (p.x, p.y, p.z, q.x, q.y, q.z, q.w, *velocity, w.x, w.y, w.z)
    row = np.concatenate([motion, message.pose.covariance])
    return Converted(np.array([header_stamp_ns(message)]), row[None], None, (), ())


def _rotation(message: Any) -> Floats:
    q = message.pose.pose.orientation
    return np.asarray(quat2mat((q.w, q.x, q.y, q.z)))
