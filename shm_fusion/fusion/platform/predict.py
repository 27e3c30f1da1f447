"""One IMU step: Sanei's eq. 3 to 8, with gravity, in error-state form."""

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.fusion.platform.imu_signal import calibrated, follow_signal, motion
from shm_fusion.fusion.platform.lag import slew_lag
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
def predict(
    f: PlatformState, sample: Floats, smoothed: Floats, time: float, step: PlatformStep
) -> None:
    """Advance the state and its covariance to this IMU sample."""
    dt = step.dt = time - f.time
    follow_signal(f, sample, smoothed, dt)
    midway, force = _integrate(f, sample, dt)  # eq. 3 to 5
    f.time = time
    _transition(f, midway, force, dt, step.change[:])  # eq. 8: F
    _propagate(f.cov[:], step.change[:], f.fp[:])  # eq. 8: F P F'
    _add_process_noise(f, dt)  # eq. 7 and 8: + Q
    slew_lag(f, step)


@kernel
def _integrate(f: PlatformState, sample: Floats, dt: float) -> tuple[Quat, Vec3]:
    """Eq. 3 to 5: move the nominal state, with the IMU linear between samples.

    Returns the attitude midway, and the mean specific force in the board's frame.
    """
    force_before, rate_before = calibrated(f, f.sample[:])
    force_after, rate_after = calibrated(f, sample)
    catch_up = scaled(plus(force_after, force_before, -1.0), f.x[ACCEL_DELAY] / dt)
    # Eq. 5, in two halves.
    half_turn = quat_exp(scaled(plus(rate_before, rate_after, 1.0), dt / 4))
    before = quaternion(f.q[:])
    midway = quat_product(before, half_turn)
    after = quat_product(midway, half_turn)
    first = rotate(before, plus(force_before, catch_up, 1.0))
    last = rotate(after, plus(force_after, catch_up, 1.0))
    force = scaled(plus(first, last, 1.0), 0.5)
    for i in range(3):
        f.acceleration[i] = force[i] + f.x[GRAVITY + i]
        curve = (2 * first[i] + last[i]) / 6 + f.x[GRAVITY + i] / 2
        f.x[POSITION + i] += (f.x[VELOCITY + i] + curve * dt) * dt  # eq. 3
        f.x[VELOCITY + i] += f.acceleration[i] * dt  # eq. 4
        f.rate[i] = rate_after[i]
        f.spin_up[i] = (rate_after[i] - rate_before[i]) / dt
    for i in range(4):
        f.q[i] = after[i]
    for i in range(6):
        f.sample[i] = sample[i]
    f.x[LAG] += f.x[DRIFT] * dt
    return midway, force


@kernel
def _transition(f: PlatformState, attitude: Quat, force: Vec3, dt: float, change: Floats) -> None:
    """Eq. 8's F, less the identity: how each error moves velocity, attitude and position."""
    force_change = plus(vector(f.signal[ACCEL:]), vector(f.usual[ACCEL:]), -1.0)
    rate_change = plus(vector(f.signal[GYRO:]), vector(f.usual[GYRO:]), -1.0)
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
    _, acceleration, rate = motion(f)
    _column(change[VELOCITY:, DRIFT], acceleration, -dt)
    _column(change[ATTITUDE:, DRIFT], rate, -dt)
    change[LAG, DRIFT] = dt
    # A mistimed sensor is wrong by its rate of change, which sums to its change over the step.
    force_step = rotate(attitude, vector(f.signal_step[ACCEL:]))
    _column(change[VELOCITY:, ACCEL_DELAY], force_step, 1.0)
    _column(change[VELOCITY:, LAG], force_step, -1.0)
    _column(change[ATTITUDE:, LAG], rotate(attitude, vector(f.signal_step[GYRO:])), -1.0)
    for i in range(3):
        for k in range(SIZE):
            change[POSITION + i, k] = change[VELOCITY + i, k] * dt / 2
        change[POSITION + i, VELOCITY + i] = dt
        change[POSITION + i, DRIFT] = -f.x[VELOCITY + i] * dt


@kernel
def _column(column: Floats, direction: Vec3, factor: float) -> None:
    for i in range(3):
        column[i] = direction[i] * factor


@kernel
def _propagate(cov: Floats, change: Floats, fp: Floats) -> None:
    """Eq. 8: P = F P F', where F is the identity plus `change`, which is mostly zeros."""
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
def _add_process_noise(f: PlatformState, dt: float) -> None:
    """Eq. 7: P += Q, from the four noise densities and the length of the step."""
    unseen = (UNSEEN_JERK * dt * dt / 2) ** 2 if dt > 1.5 * f.period else 0.0
    for n in range(4):
        variance = f.density[n] * dt + (unseen if n < 2 else 0.0)
        for i in range(DRIVEN[n], DRIVEN[n] + 3):
            f.cov[i, i] += variance
    speed_variance = f.density[0] * dt + unseen
    for i in range(3):
        f.cov[POSITION + i, POSITION + i] += speed_variance * dt * dt / 3
        f.cov[POSITION + i, VELOCITY + i] += speed_variance * dt / 2
        f.cov[VELOCITY + i, POSITION + i] += speed_variance * dt / 2
    if f.cov[DRIFT, DRIFT] > 0:
        f.cov[DRIFT, DRIFT] += DRIFT_DENSITY * dt
