"""Where the laser's spot is, in the board's frame: Sanei's eq. 16 as a vector, with a lever arm."""

import numpy as np
from scipy.spatial.transform import Rotation

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.fusion.platform.records import (
    ROW_COVARIANCE,
    ROW_QUATERNION,
    ROW_RATE,
    ROW_VELOCITY,
)
from shm_fusion.fusion.platform.so3 import (
    AXES,
    boxminus,
    cross,
    plus,
    quat_exp,
    quat_product,
    quaternion,
    rotate,
    scaled,
    vector,
)

# A spot's columns: the point, the beam's direction, the point's velocity at a constant range, the
# covariance that it has from the platform, and the platform's rotation matrix.
POINT, BEAM, SPEED, COVARIANCE = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 18)
ATTITUDE = slice(18, 27)
_LONGEST_STEP_S = 0.25  # between platform states; any longer is a gap


def spots(platform: Floats, readings: Floats, lag: float, mounting: Floats) -> Floats:
    """One row per reading (time, range); NaN where the platform's rows (time, odometry) lack.

    `mounting` is the laser's position, then its unit direction, in the IMU's frame.
    """
    found = np.empty((len(readings), ATTITUDE.stop))
    _locate(platform, readings, lag, mounting, found)
    return found


def mean_beam(platform: Floats, mounting: Floats) -> Floats:
    """The beam's mean direction over the platform's rows."""
    attitude = Rotation.from_quat(platform[:, 1 + ROW_QUATERNION : 1 + ROW_VELOCITY])
    return np.asarray(attitude.apply(mounting[3:]).mean(axis=0))


@kernel
def _locate(platform: Floats, readings: Floats, lag: float, mounting: Floats, out: Floats) -> None:
    for n in range(len(readings)):
        time = readings[n, 0] - lag
        low, high = 0, len(platform) - 1
        if high < 1 or not platform[0, 0] <= time <= platform[high, 0]:
            out[n, :] = np.nan
            continue
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if platform[middle, 0] < time else (low, middle)
        dt = platform[high, 0] - platform[low, 0]
        if dt > _LONGEST_STEP_S:
            out[n, :] = np.nan
        else:
            share = (time - platform[low, 0]) / dt
            _spot(
                platform[low, 1:], platform[high, 1:], share, dt, readings[n, 1], mounting, out[n]
            )


@kernel
def _spot(
    before: Floats,
    after: Floats,
    share: float,
    dt: float,
    length: float,
    mounting: Floats,
    out: Floats,
) -> None:
    start = quaternion(before[ROW_QUATERNION:])
    step_rotation = boxminus(quaternion(after[ROW_QUATERNION:]), start)
    attitude = quat_product(quat_exp(scaled(step_rotation, share)), start)
    beam = rotate(attitude, vector(mounting[3:]))
    arm = plus(rotate(attitude, vector(mounting[:])), beam, length)  # generalises eq. 16
    rate = plus(scaled(vector(before[ROW_RATE:]), 1 - share), vector(after[ROW_RATE:]), share)
    sweep = cross(rotate(attitude, rate), arm)
    nearest = before if share < 0.5 else after
    for i in range(3):
        speed_up = after[ROW_VELOCITY + i] - before[ROW_VELOCITY + i]
        bend = speed_up * dt * share * (1 - share) / 2
        out[i] = before[i] + share * (after[i] - before[i]) - bend + arm[i]
        out[3 + i] = beam[i]
        out[6 + i] = before[ROW_VELOCITY + i] + share * speed_up + sweep[i]
        out[18 + i], out[21 + i], out[24 + i] = rotate(attitude, AXES[i])
        left = cross(arm, AXES[i])  # how the point's coordinate i moves as the platform turns
        for j in range(3):
            right = cross(arm, AXES[j])
            total = nearest[ROW_COVARIANCE + 6 * i + j]
            for k in range(3):
                total += nearest[ROW_COVARIANCE + 6 * i + 3 + k] * right[k]
                total += nearest[ROW_COVARIANCE + 6 * (3 + k) + j] * left[k]
                for m in range(3):
                    total += left[k] * nearest[ROW_COVARIANCE + 6 * (3 + k) + 3 + m] * right[m]
            out[9 + 3 * i + j] = total
