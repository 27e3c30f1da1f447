"""One IMU step: Sanei's eq. 3 to 8, with gravity, in error-state form."""

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.fusion.platform.imu_signal import calibrated, motion
from shm_fusion.fusion.platform.matrices import add_product, copy_rows
from shm_fusion.fusion.platform.records import (
    PlatformState,
    PlatformStep,
)
from shm_fusion.fusion.platform.so3 import (
    AXES,
    Quat,
    Vec3,
    cross,
    plus,
    quat_exp,
    quat_product,
    quaternion,
    rotate,
    scaled,
    vector,
)
from shm_fusion.fusion.platform.state import (
    ACCEL,
    ACCEL_BIAS,
    ACCEL_DELAY,
    ACCEL_SCALE,
    ATTITUDE,
    DRIFT,
    DRIFT_DENSITY,
    DRIVEN,
    GRAVITY,
    GYRO,
    GYRO_BIAS,
    GYRO_SCALE,
    LAG,
    MISALIGNMENT,
    MOVING,
    POSITION,
    SIZE,
    UNSEEN_JERK,
    VELOCITY,
)


@kernel
def predict(state: PlatformState, sample: Floats, time: float, step: PlatformStep) -> None:
    """Advance the state and its covariance to this IMU sample."""
    dt = step.dt = time - state.time
    midway, force = _integrate(state, sample, dt)  # eq. 3 to 5
    state.time = time
    _transition(state, midway, force, dt, step.change[:])  # eq. 8: F
    _propagate(state.cov[:], step.change[:], state.fp[:])  # eq. 8: F P Fᵀ
    _add_process_noise(state, dt)  # eq. 7 and 8: + Q


@kernel
def _integrate(state: PlatformState, sample: Floats, dt: float) -> tuple[Quat, Vec3]:
    """Eq. 3 to 5: move the nominal state, with the IMU linear between samples.

    Returns the attitude midway, and the mean specific force in the board's frame.
    """
    force_before, rate_before = calibrated(state, state.sample[:])
    force_after, rate_after = calibrated(state, sample)
    delay_correction = scaled(plus(force_after, force_before, -1.0), state.x[ACCEL_DELAY] / dt)
    # Eq. 5, in two halves.
    half_step_rotation = quat_exp(scaled(plus(rate_before, rate_after, 1.0), dt / 4))
    before = quaternion(state.q[:])
    midway = quat_product(before, half_step_rotation)
    after = quat_product(midway, half_step_rotation)
    first = rotate(before, plus(force_before, delay_correction, 1.0))
    last = rotate(after, plus(force_after, delay_correction, 1.0))
    force = scaled(plus(first, last, 1.0), 0.5)
    for i in range(3):
        state.acceleration[i] = force[i] + state.x[GRAVITY + i]
        curve = (2 * first[i] + last[i]) / 6 + state.x[GRAVITY + i] / 2
        state.x[POSITION + i] += (state.x[VELOCITY + i] + curve * dt) * dt  # eq. 3
        state.x[VELOCITY + i] += state.acceleration[i] * dt  # eq. 4
        state.rate[i] = rate_after[i]
        state.angular_acceleration[i] = (rate_after[i] - rate_before[i]) / dt
    for i in range(4):
        state.q[i] = after[i]
    for i in range(6):
        state.sample[i] = sample[i]
    state.x[LAG] += state.x[DRIFT] * dt
    return midway, force


@kernel
def _transition(
    state: PlatformState, attitude: Quat, force: Vec3, dt: float, change: Floats
) -> None:
    """Eq. 8's F, less the identity: how each error moves velocity, attitude and position."""
    force_change = plus(vector(state.signal[ACCEL:]), vector(state.usual[ACCEL:]), -1.0)
    rate_change = plus(vector(state.signal[GYRO:]), vector(state.usual[GYRO:]), -1.0)
    for k in range(3):
        axis = rotate(attitude, AXES[k])
        _column(change[VELOCITY:, ATTITUDE + k], cross(AXES[k], force), dt)
        _column(change[VELOCITY:, GRAVITY + k], AXES[k], dt)
        _column(change[VELOCITY:, ACCEL_BIAS + k], axis, -dt)
        _column(change[VELOCITY:, ACCEL_SCALE + k], axis, force_change[k] * dt)
        _column(
            change[VELOCITY:, MISALIGNMENT + k], rotate(attitude, cross(AXES[k], force_change)), dt
        )
        _column(change[ATTITUDE:, GYRO_BIAS + k], axis, -dt)
        _column(change[ATTITUDE:, GYRO_SCALE + k], axis, rate_change[k] * dt)
        _column(
            change[ATTITUDE:, MISALIGNMENT + k], rotate(attitude, cross(AXES[k], rate_change)), dt
        )
    _, acceleration, rate = motion(state)
    _column(change[VELOCITY:, DRIFT], acceleration, -dt)
    _column(change[ATTITUDE:, DRIFT], rate, -dt)
    change[LAG, DRIFT] = dt
    # A mistimed sensor is wrong by its rate of change, which sums to its change over the step.
    force_step = rotate(attitude, vector(state.signal_step[ACCEL:]))
    _column(change[VELOCITY:, ACCEL_DELAY], force_step, 1.0)
    _column(change[VELOCITY:, LAG], force_step, -1.0)
    _column(change[ATTITUDE:, LAG], rotate(attitude, vector(state.signal_step[GYRO:])), -1.0)
    for i in range(3):
        for k in range(SIZE):
            change[POSITION + i, k] = change[VELOCITY + i, k] * dt / 2
        change[POSITION + i, VELOCITY + i] = dt
        change[POSITION + i, DRIFT] = -state.x[VELOCITY + i] * dt


@kernel
def _column(column: Floats, direction: Vec3, factor: float) -> None:
    for i in range(3):
        column[i] = direction[i] * factor


@kernel
def _propagate(cov: Floats, change: Floats, fp: Floats) -> None:
    """Eq. 8: P = F P Fᵀ, where F is the identity plus `change`, which is mostly zeros."""
    copy_rows(fp, cov, MOVING)
    add_product(fp, change, cov, SIZE, 1.0)
    for i in range(MOVING):
        for j in range(SIZE):
            cov[j, i] = fp[i, j]
    for i in range(MOVING):
        for j in range(MOVING):
            fp[i, j] = cov[i, j]
    add_product(fp, change, cov, MOVING, 1.0)
    copy_rows(cov, fp, MOVING)
    for i in range(MOVING):
        for j in range(i):
            cov[j, i] = cov[i, j]


@kernel
def _add_process_noise(state: PlatformState, dt: float) -> None:
    """Eq. 7: P += Q, from the four noise densities and the length of the step.

    The paper's Q is block diagonal. Here Q_p, and its correlation with Q_v, follow from Q_v.
    """
    gap_variance = (UNSEEN_JERK * dt * dt / 2) ** 2 if dt > 1.5 * state.period else 0.0
    for n in range(4):
        variance = state.density[n] * dt + (gap_variance if n < 2 else 0.0)
        for i in range(DRIVEN[n], DRIVEN[n] + 3):
            state.cov[i, i] += variance
    speed_variance = state.density[0] * dt + gap_variance
    for i in range(3):
        state.cov[POSITION + i, POSITION + i] += speed_variance * dt * dt / 3
        state.cov[POSITION + i, VELOCITY + i] += speed_variance * dt / 2
        state.cov[VELOCITY + i, POSITION + i] += speed_variance * dt / 2
    if state.cov[DRIFT, DRIFT] > 0:
        state.cov[DRIFT, DRIFT] += DRIFT_DENSITY * dt
