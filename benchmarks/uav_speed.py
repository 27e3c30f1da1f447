"""The cost of one IMU step, with its share of the poses, beside FilterPy and GTSAM."""

import math
from importlib.util import find_spec

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from transforms3d.quaternions import qconjugate, qmult, quat2mat

from benchmarks.harness import Figure, best_time
from shm_fusion import Rig
from shm_fusion.fusion.platform import state as at
from shm_fusion.fusion.platform.estimator import PlatformEstimator
from shm_fusion.sim.uav import Flight, fly
from shm_fusion.sim.uav_motion import motion_of

STEPS, DT = 3000, 0.01
SETTLED = 1000  # samples, after which the start is over


def run():
    flight = Flight(motion_of("TR", 0), duration_s=STEPS * DT * 3 + SETTLED * DT)
    flown = fly(flight, 0)
    imu, poses = flown.sensors["imu"], flown.sensors["camera"]
    live = PlatformEstimator(Rig.model_validate(flown.rig))
    live.push("camera", poses.stamp_ns, poses.values)
    live.push("imu", imu.stamp_ns[:SETTLED], imu.values[:SETTLED])
    parts = iter(
        [imu.rows(slice(SETTLED + n * STEPS, SETTLED + (n + 1) * STEPS)) for n in range(3)]
    )

    def ours():
        part = next(parts)
        live.push("imu", part.stamp_ns, part.values)

    samples, truth = imu.values[:STEPS], flown.tables["truth_platform"].values[:STEPS]
    ours_us = best_time(ours) / STEPS * 1e6
    peer_us = best_time(lambda: with_filterpy(samples, truth)) / STEPS * 1e6
    beside = "the paper: 400"
    if find_spec("gtsam"):
        gtsam_us = best_time(lambda: with_gtsam(samples, truth)) / STEPS * 1e6
        beside = f"GTSAM's NavStateImuEKF, 9 states, from Python: {gtsam_us:.1f}; {beside}"
    name = f"One IMU step of {at.SIZE} states, with poses at 30 Hz and the adaptation"
    yield Figure(name, ours_us, "µs", beside=beside)
    beside = f"FilterPy: {peer_us:.0f} µs"
    name = "… speed over a FilterPy EKF of the same size"
    yield Figure(name, peer_us / ours_us, "×", at_least=10, beside=beside)


def has_pose(step):
    return step % 10 in (0, 3, 7)


def skew(v):
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def quat_exp(v):
    angle = math.sqrt(v @ v) + 1e-30
    return np.array([math.cos(angle / 2), *(v * (math.sin(angle / 2) / angle))])


def with_filterpy(samples, truth):
    """The same error-state model, with fixed noise. Returns the last position."""
    p, v, r, bg, ba, g, sg, sa, tilt = (
        slice(i, i + 3)
        for i in (
            *(at.POSITION, at.VELOCITY, at.ATTITUDE, at.GYRO_BIAS, at.ACCEL_BIAS, at.GRAVITY),
            *(at.GYRO_SCALE, at.ACCEL_SCALE, at.MISALIGNMENT),
        )
    )
    ekf = ExtendedKalmanFilter(at.SIZE, 6)
    ekf.x, ekf.P, ekf.Q, ekf.R = np.zeros(at.SIZE), ekf.P * 1e-2, ekf.Q * 1e-8, ekf.R * 1e-6
    ekf.F[p, v] = ekf.F[v, g] = DT * np.eye(3)
    jacobian = np.zeros((6, at.SIZE))
    jacobian[:3, p] = jacobian[3:, r] = np.eye(3)
    x, q, usual = np.zeros(at.SIZE), truth[0, [6, 3, 4, 5]], samples.mean(axis=0)
    x[p], x[g], last = truth[0, :3], -quat2mat(q) @ usual[:3], samples[0]
    for step, sample in enumerate(samples):
        change, faults = sample - usual, skew(x[tilt])
        force = sample[:3] - x[ba] + x[sa] * change[:3] + faults @ change[:3]
        rate = sample[3:] - x[bg] + x[sg] * change[3:] + faults @ change[3:]
        matrix = quat2mat(q)
        turned, rotation_dt = matrix @ force, matrix * DT
        x[p] += (x[v] + (turned + x[g]) * (DT / 2)) * DT
        x[v] += (turned + x[g]) * DT
        q = qmult(q, quat_exp(rate * DT))
        ekf.F[v, r], ekf.F[v, ba], ekf.F[r, bg] = skew(-DT * turned), -rotation_dt, -rotation_dt
        ekf.F[v, sa], ekf.F[r, sg] = rotation_dt * change[:3], rotation_dt * change[3:]
        ekf.F[v, tilt] = rotation_dt @ skew(-change[:3])
        ekf.F[r, tilt] = rotation_dt @ skew(-change[3:])
        ekf.F[v, at.LAG], ekf.F[r, at.LAG] = (last - sample).reshape(2, 3) @ matrix.T
        last = sample
        ekf.predict()
        if has_pose(step):
            apart = qmult(truth[step, [6, 3, 4, 5]], qconjugate(q))
            residual = np.append(truth[step, :3] - x[p], 2 * apart[1:] / apart[0])
            ekf.update(residual, lambda _: jacobian, lambda _: 0.0)
            x += ekf.x
            q = qmult(quat_exp(ekf.x[r]), q)
            ekf.x[:] = 0
    return x[p]


def with_gtsam(samples, truth):
    """Attitude, position and velocity only, updated with the position."""
    import gtsam

    attitude = gtsam.Rot3.Quaternion(*truth[0, [6, 3, 4, 5]])
    params = gtsam.PreintegrationParams(-attitude.rotate(samples[:, :3].mean(axis=0)))
    params.setAccelerometerCovariance(np.eye(3) * 1e-4)
    params.setGyroscopeCovariance(np.eye(3) * 1e-5)
    params.setIntegrationCovariance(np.eye(3) * 1e-8)
    start = gtsam.NavState(attitude, truth[0, :3], np.zeros(3))
    ekf, jacobian, noise = (
        gtsam.NavStateImuEKF(start, np.eye(9), params),
        np.zeros((3, 9)),
        np.eye(3) * 1e-6,
    )
    for step, sample in enumerate(samples):
        ekf.predict(sample[3:], sample[:3], DT)
        if has_pose(step):
            state = ekf.state()
            jacobian[:, 3:6] = state.attitude().matrix()
            ekf.updateWithVector(state.position(), jacobian, truth[step, :3], noise)
    return ekf.state().position()
