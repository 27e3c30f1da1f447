"""The camera's lag: take its estimate into use, and give the state on the IMU's clock."""

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.fusion.platform import so3
from shm_fusion.fusion.platform.imu_signal import motion
from shm_fusion.fusion.platform.matrices import copy_rows
from shm_fusion.fusion.platform.records import (
    ROW_BIASES,
    ROW_COVARIANCE,
    ROW_LAG,
    ROW_POSITION,
    ROW_QUATERNION,
    ROW_RATE,
    ROW_VELOCITY,
    PlatformState,
    PlatformStep,
)
from shm_fusion.fusion.platform.so3 import (
    Vec3,
    inject_error,
    plus,
    quat_exp,
    quat_product,
    quaternion,
    rotate,
    scaled,
    vector,
)
from shm_fusion.fusion.platform.state import (
    ATTITUDE,
    GYRO_BIAS,
    LAG,
    LAG_SLEW,
    LEVER,
    POSITION,
    SCALE,
    SETTLED_SPEED,
    SHOWN,
    SIZE,
    VELOCITY,
)


@kernel
def slew_lag(state: PlatformState, step: PlatformStep) -> None:
    """Allow for the lag that is estimated but not yet in use, and take a little of it into use.

    That moves the state along in time, which is accurate only in small steps at a known velocity.
    """
    velocity, acceleration, rate = motion(state)
    unapplied_lag, most = state.x[LAG] - state.lag_in_use, LAG_SLEW * step.dt
    settled = state.cov[VELOCITY, VELOCITY] < SETTLED_SPEED**2
    shift = min(max(unapplied_lag, -most), most) if settled else 0.0
    state.lag_in_use += shift
    for i in range(3):
        state.x[POSITION + i] += (
            velocity[i] * shift + step.change[POSITION + i, LAG] * unapplied_lag
        )
        state.x[VELOCITY + i] += (
            acceleration[i] * shift + step.change[VELOCITY + i, LAG] * unapplied_lag
        )
    inject_error(
        state.q[:], plus(scaled(rate, shift), vector(step.change[ATTITUDE:, LAG]), unapplied_lag)
    )


@kernel
def write_output(state: PlatformState, step: PlatformStep) -> None:
    """The state on the IMU's clock, where the lag's variance adds to the pose's."""
    velocity, acceleration, rate = motion(state)
    row, cross, unapplied_lag = step.row, step.cross, state.x[LAG] - state.lag_in_use
    attitude = quat_product(quat_exp(scaled(rate, unapplied_lag)), quaternion(state.q[:]))
    copy_rows(cross, state.cov, SHOWN)
    for i in range(3):
        for j in range(SIZE):
            cross[POSITION + i, j] += velocity[i] * state.cov[LAG, j]
            cross[VELOCITY + i, j] += acceleration[i] * state.cov[LAG, j]
            cross[ATTITUDE + i, j] += rate[i] * state.cov[LAG, j]
        row[ROW_POSITION + i] = state.x[POSITION + i] + velocity[i] * unapplied_lag
        row[ROW_VELOCITY + i] = velocity[i] + acceleration[i] * unapplied_lag
        row[ROW_RATE + i] = state.rate[i]
    for i in range(4):
        row[ROW_QUATERNION + i] = attitude[i]
    for i in range(6):
        row[ROW_BIASES + i] = state.x[GYRO_BIAS + i]
        index = POSITION + i if i < 3 else ATTITUDE + i - 3
        for j in range(3):
            at = ROW_COVARIANCE + 6 * i + j
            row[at] = cross[index, POSITION + j] + cross[index, LAG] * velocity[j]
            row[at + 3] = cross[index, ATTITUDE + j] + cross[index, LAG] * rate[j]
    row[ROW_LAG] = state.x[LAG]
    if state.unit:
        _rescale(state, step)


@kernel
def _rescale(state: PlatformState, step: PlatformStep) -> None:
    """Give the camera's position as the poses measure it, times the fixed unit, less the lever arm.

    The scale's error is then one constant, and not part of the covariance.
    """
    row, covariance = step.row, step.row[ROW_COVARIANCE:ROW_BIASES]
    gain = state.unit * state.x[SCALE]
    arm = rotate(quaternion(row[ROW_QUATERNION:]), vector(state.x[LEVER:]))
    camera = plus(vector(row[ROW_POSITION:]), arm, 1.0)
    terms = gain, scaled(camera, state.unit), scaled(arm, gain - 1)
    # J P for each column, then (J P) Jᵀ for each row.
    for i in range(3):
        _rescaled(
            covariance[i::6], covariance[18 + i :: 6], step.cross[POSITION + i, SCALE], *terms
        )
        _rescaled(
            covariance[3 + i :: 6], covariance[21 + i :: 6], step.cross[ATTITUDE + i, SCALE], *terms
        )
    for j in range(SIZE):
        _rescaled(step.cross[POSITION:, j], step.cross[ATTITUDE:, j], state.cov[SCALE, j], *terms)
    for i in range(6):
        with_scale = step.cross[POSITION + i if i < 3 else ATTITUDE + i - 3, SCALE]
        _rescaled(covariance[6 * i :: 1], covariance[6 * i + 3 :: 1], with_scale, *terms)
    for i in range(3):
        row[ROW_POSITION + i] = gain * camera[i] - arm[i]
        row[ROW_VELOCITY + i] *= gain


@kernel
def _rescaled(
    position: Floats, attitude: Floats, scale: float, gain: float, by_scale: Vec3, arm: Vec3
) -> None:
    """The output's position error, in place, from those of the position, attitude and scale."""
    swing = so3.cross(vector(attitude), arm)
    for i in range(3):
        position[i] = gain * position[i] + by_scale[i] * scale + swing[i]
