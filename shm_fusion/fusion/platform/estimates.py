"""What the platform filter gives, and the paper's baseline from the camera alone."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from shm_fusion.core.arrays import Bools, Floats, Stamps
from shm_fusion.fusion.platform.records import (
    ROW_BIASES,
    ROW_COVARIANCE,
    ROW_LAG,
    ROW_POSITION,
    ROW_QUATERNION,
    ROW_RATE,
    ROW_SIZE,
    ROW_VELOCITY,
)
from shm_fusion.fusion.platform.state import PlatformModel

ODOMETRY_COLUMNS = ROW_BIASES
_LONGEST_STEP_S = 0.25  # between two poses; any longer is a gap


class PlatformEstimates(NamedTuple):
    """The IMU's motion in the board's frame, at the IMU's stamps."""

    stamp_ns: Stamps
    position: Floats
    quaternion: Floats  # x, y, z, w
    velocity: Floats  # in the board's frame
    angular_rate: Floats  # in the IMU's frame
    covariance: Floats  # n x 6 x 6: position, then small rotations about the board's axes
    gyro_bias: Floats
    accel_bias: Floats
    camera_lag: Floats

    @classmethod
    def from_rows(cls, stamp_ns: Stamps, rows: Floats) -> "PlatformEstimates":
        """From the kernels' output rows. Rows that came as odometry leave the rest NaN."""
        if rows.shape[1] < ROW_SIZE:
            rows = np.pad(rows, ((0, 0), (0, ROW_SIZE - rows.shape[1])), constant_values=np.nan)
        return cls(
            stamp_ns,
            rows[:, ROW_POSITION:ROW_QUATERNION],
            rows[:, ROW_QUATERNION:ROW_VELOCITY],
            rows[:, ROW_VELOCITY:ROW_RATE],
            rows[:, ROW_RATE:ROW_COVARIANCE],
            rows[:, ROW_COVARIANCE:ROW_BIASES].reshape(-1, 6, 6),
            rows[:, ROW_BIASES : ROW_BIASES + 3],
            rows[:, ROW_BIASES + 3 : ROW_LAG],
            rows[:, ROW_LAG],
        )

    @classmethod
    def joined(cls, parts: list["PlatformEstimates"]) -> "PlatformEstimates":
        """One after the other."""
        if len(parts) < 2:
            return parts[0] if parts else NO_ESTIMATES
        return cls(*(np.concatenate(field) for field in zip(*parts, strict=True)))

    def rescaled(self, factor: float, sigma: float, lever: Floats) -> "PlatformEstimates":
        """With the camera's positions times a factor, whose sigma is added to their covariance."""
        arm = Rotation.from_quat(self.quaternion).apply(lever)
        position = factor * (self.position + arm) - arm
        covariance = self.covariance.copy()
        covariance[:, :3, :3] += sigma**2 * position[:, :, None] * position[:, None, :]
        return self._replace(
            position=position, velocity=factor * self.velocity, covariance=covariance
        )

    def rows(self) -> Floats:
        """What nav_msgs/Odometry carries, and all that the laser correction needs."""
        motion = self.position, self.quaternion, self.velocity, self.angular_rate
        return np.hstack([*motion, self.covariance.reshape(-1, 36)])


NO_ESTIMATES = PlatformEstimates.from_rows(np.empty(0, np.int64), np.empty((0, ROW_SIZE)))


def add_scale_variance(rows: Floats, variance: float) -> None:
    """Add to each row's covariance what a relative error of its position gives."""
    position = rows[:, ROW_POSITION:ROW_QUATERNION]
    for i in range(3):
        first = ROW_COVARIANCE + 6 * i
        rows[:, first : first + 3] += variance * position[:, i : i + 1] * position


def replace_by_camera(
    model: PlatformModel,
    time_s: Floats,
    rows: Floats,
    poses: Floats,
    pose_noise: Floats,
    unit: float,
) -> Bools:
    """Overwrite the filter's poses with the camera's, keeping its lag. False in the gaps."""
    stamp = time_s + rows[:, ROW_LAG]
    after = poses[:, 0].searchsorted(stamp, side="right").clip(1, len(poses) - 1)
    first, last = poses[after - 1], poses[after]
    step_s = last[:, 0] - first[:, 0]
    share = (stamp - first[:, 0]) / step_s
    last[:, 4:8] *= np.where((first[:, 4:8] * last[:, 4:8]).sum(axis=1) < 0, -1, 1)[:, None]
    pose = first[:, :8] + share.clip(0, 1)[:, None] * (last - first)[:, :8]
    units = np.repeat([unit or 1.0, 1.0], 3)
    pose[:, 1:4] *= units[:3]
    attitude = Rotation.from_quat(pose[:, 4:8]) * model.mount.inv()
    arm = attitude.apply(model.lever)
    rows[:, :ROW_VELOCITY] = np.hstack([pose[:, 1:4] - arm, attitude.as_quat()])
    jacobian = np.tile(np.diag(units), (len(rows), 1, 1))
    jacobian[:, :3, 3:] = np.cross(np.eye(3), arm[:, None, :])
    covariance = jacobian @ pose_noise @ jacobian.transpose(0, 2, 1)
    rows[:, ROW_COVARIANCE:ROW_BIASES] = covariance.reshape(-1, 36)
    return np.asarray((share >= 0) & (share < 1) & (step_s < _LONGEST_STEP_S))
