"""Samples on their way to the kernels: checked, and put on one time axis."""

import numpy as np

from shm_fusion.core.arrays import Bools, Floats, Stamps, seconds_since

POSE_COLUMNS = 28  # position, quaternion, and the covariance's upper triangle
UNIT_TOLERANCE = 0.01  # on a quaternion's length


def timed_rows(stamp_ns: Stamps, origin_ns: int, values: Floats) -> Floats:
    """A whole series as a `Buffer` would hold it."""
    return np.ascontiguousarray(np.column_stack([seconds_since(stamp_ns, origin_ns), values]))


def origin_of(stamp_ns: int) -> int:
    """A nearby origin for float seconds: the same whichever sensor comes first."""
    return stamp_ns >> 44 << 44  # about five hours


def valid_imu(values: Floats) -> Bools:
    """Which rows hold six numbers that an IMU could give."""
    return np.asarray((np.abs(values) < 1e6).all(axis=1))


def unit_quaternions(poses: Floats) -> Bools:
    """Which rows hold a finite position and a quaternion of unit length."""
    squared = np.square(poses[:, 3:7]).sum(axis=1)
    return np.asarray(
        (np.abs(squared - 1) < 2 * UNIT_TOLERANCE) & np.isfinite(poses[:, :3]).all(axis=1)
    )


def pose_columns(poses: Floats) -> Floats:
    """Poses with exactly unit quaternions, and NaN for a covariance that is not given."""
    rows = np.full((len(poses), POSE_COLUMNS), np.nan)
    rows[:, : poses.shape[1]] = poses
    with np.errstate(invalid="ignore"):  # rows that are not valid are left out later
        rows[:, 3:7] /= np.sqrt(np.square(rows[:, 3:7]).sum(axis=1, keepdims=True))
    return rows
