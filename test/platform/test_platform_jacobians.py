"""The kernels against finite differences and plain matrix algebra."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from shm_fusion.fusion.laser.geometry import COVARIANCE, POINT, SPEED, spots
from shm_fusion.fusion.platform import state as at
from shm_fusion.fusion.platform.forward import update
from shm_fusion.fusion.platform.imu_signal import follow_signal
from shm_fusion.fusion.platform.lag import write_output
from shm_fusion.fusion.platform.predict import predict
from shm_fusion.fusion.platform.records import (
    ROW_BIASES,
    ROW_COVARIANCE,
    ROW_QUATERNION,
    PlatformAdjoint,
    PlatformState,
    PlatformStep,
    PoseUpdate,
    allocate,
)
from shm_fusion.fusion.platform.smooth import backward
from shm_fusion.fusion.platform.update import observe

DT = 1e-4
TURN = slice(at.ATTITUDE, at.ATTITUDE + 3)


def sample_at(time_s):
    return np.array([1, -2, 9, 0.3, -0.2, 0.5]) + np.sin(np.arange(2, 8) * time_s + np.arange(6))


def some_state(seed):
    random = np.random.default_rng(seed)
    state = allocate(PlatformState)
    f = state[0]
    f["x"][: at.ATTITUDE] = random.normal(size=6)
    f["x"][at.GRAVITY : at.GRAVITY + 3] = 1, -3, 9
    f["x"][at.SCALE] = 0.7
    f["x"][at.LEVER :] = random.normal(0, 0.3, 3)
    f["q"], f["mount"] = Rotation.random(2, random).as_quat()
    f["sample"] = f["last_smoothed"] = sample_at(0)
    f["usual"], f["band_power"], f["period"] = [0, 0, 9.8, 0, 0, 0], 1, DT
    f["rate"], f["acceleration"] = random.normal(size=(2, 3))
    f["cov"] = np.cov(random.normal(size=(at.SIZE, 60)))
    f["to_noise_frame"], f["pose_noise"], f["level_probability"] = (
        np.eye(6),
        np.eye(6),
        [1, 0, 0, 0],
    )
    f["pose_noise_weight"] = f["pose_noise_memory"] = 1e12
    return state


def with_error(state, index, size):
    other = state.copy()
    if at.ATTITUDE <= index < at.ATTITUDE + 3:
        turn = Rotation.from_rotvec(np.eye(3)[index - at.ATTITUDE] * size)
        other["q"] = (turn * Rotation.from_quat(other["q"][0])).as_quat()
    else:
        other["x"][0, index] += size
    return other


def difference(one, other):
    error = one["x"][0] - other["x"][0]
    error[TURN] = (Rotation.from_quat(one["q"]) * Rotation.from_quat(other["q"]).inv()).as_rotvec()
    return error


def stepped(state, start_s=0.0, dt=DT):
    state, step = state.copy(), allocate(PlatformStep)
    state["sample"] = state["last_smoothed"] = sample_at(start_s)
    state["lag_in_use"] = state["x"][0, at.LAG]
    sample = sample_at(start_s + dt)
    follow_signal(state[0], sample, sample, dt)
    predict(state[0], sample, dt, step[0])
    return state, step


def transition(step):
    matrix = np.eye(at.SIZE)
    matrix[: at.MOVING] += step["change"][0]
    return matrix


@pytest.mark.parametrize("seed", range(3))
def test_the_transition_matches_finite_differences(seed):
    state, size = some_state(seed), 1e-6
    after, step = stepped(state)
    columns = [stepped(with_error(state, i, size))[0] for i in range(at.SIZE)]
    # A lag shows the IMU at an earlier time, and a drift shortens the step.
    columns[at.LAG] = with_error(stepped(state, start_s=-size)[0], at.LAG, size)
    columns[at.DRIFT] = stepped(with_error(state, at.DRIFT, size), dt=DT * (1 - size))[0]
    numeric = np.transpose([difference(column, after) / size for column in columns])
    # The entries are of order DT, and what is left out is of order DT squared.
    assert np.abs(transition(step) - numeric).max() < 50 * DT**2
    assert np.abs(numeric - np.eye(at.SIZE))[:9, : at.SCALE].max(axis=0)[3:].min() > 500 * DT**2


def test_the_covariance_moves_by_the_transition():
    state = some_state(0)
    after, step = stepped(state)
    expected = transition(step) @ state["cov"][0] @ transition(step).T
    np.testing.assert_allclose(after["cov"][0], expected, atol=1e-12)


def observed(state, step, pose, offset):
    state = state.copy()
    observe(state[0], step[0], pose, offset)
    return state["residual"][0], state["jacobian"][0]


def pose_near(state, step, offset):
    attitude = Rotation.from_quat(state["q"][0]) * Rotation.from_quat(state["mount"][0])
    pose = np.r_[np.zeros(3), attitude.as_quat(), np.zeros(21)]
    residual = observed(state, step, pose, offset)[0]
    pose[:3], pose[3:7] = -residual[:3], (Rotation.from_rotvec(-residual[3:]) * attitude).as_quat()
    return pose


@pytest.mark.parametrize("seed", range(3))
def test_the_pose_jacobian_matches_finite_differences(seed):
    """Of a pose within the step, by the state before the step."""
    state, size, offset = some_state(seed), 1e-6, -0.6 * DT
    after, step = stepped(state)
    pose = pose_near(after, step, offset)
    residual, jacobian = observed(after, step, pose, offset)
    others = [stepped(with_error(state, i, size)) for i in range(at.SIZE)]
    others[at.LAG] = stepped(state, start_s=-size)
    numeric = np.transpose([(residual - observed(*one, pose, offset)[0]) / size for one in others])
    wrong = np.delete(jacobian @ transition(step) - numeric, at.DRIFT, axis=1)
    assert np.abs(wrong).max() < 50 * DT**2


def test_update_and_backward_pass_equal_the_textbook_smoother():
    state, steps, updates = some_state(4), allocate(PlatformStep, 2), allocate(PoseUpdate)
    state["cov"] *= 0.1
    steps["cross"][0] = state["cov"][0, : at.SHOWN]
    steps["row"][:, ROW_QUATERNION + 3] = 1
    prior, steps[1:] = stepped(state)
    pose = pose_near(prior, steps[1:], 0.0)
    pose[:3] += 0.5
    residual, jacobian = observed(prior, steps[1:], pose, 0.0)
    after = prior.copy()
    assert update(after[0], steps[1], pose, 0.0, updates[0])

    cov = prior["cov"][0]
    gain = cov @ jacobian.T @ np.linalg.inv(jacobian @ cov @ jacobian.T + np.eye(6))
    np.testing.assert_allclose(difference(after, prior), gain @ residual, atol=1e-10)
    np.testing.assert_allclose(after["cov"][0], cov - gain @ jacobian @ cov, atol=1e-10)

    after["steps"], after["updates"] = 2, 1
    backward(after, steps, updates, allocate(PlatformAdjoint), True)
    back = state["cov"][0] @ transition(steps[1:]).T @ np.linalg.inv(cov)  # Rauch's gain
    np.testing.assert_allclose(steps["row"][0, :3], (back @ gain @ residual)[:3], atol=1e-10)
    shrunk = (back @ (after["cov"][0] - cov) @ back.T)[np.ix_(*[[0, 1, 2, 6, 7, 8]] * 2)]
    change = steps["row"][0, ROW_COVARIANCE:ROW_BIASES].reshape(6, 6)
    np.testing.assert_allclose(change, shrunk, atol=1e-10)


def test_a_scenes_output_carries_its_covariance_through_the_change_of_unit():
    state, step = stepped(some_state(5))
    state["unit"], state["cov"][0, at.LAG], state["cov"][0, :, at.LAG] = 1.6, 0, 0

    def output(one):
        written = step.copy()
        write_output(one[0], written[0])
        return written[0]

    base, size = output(state), 1e-7
    slopes = np.zeros((6, at.SIZE))
    slopes[3:, TURN] = np.eye(3)
    for i in np.delete(range(at.SIZE), [at.LAG, *range(at.LEVER, at.SIZE)]):
        slopes[:3, i] = (output(with_error(state, i, size)).row[:3] - base.row[:3]) / size
    cross = slopes @ state["cov"][0]
    np.testing.assert_allclose(base.cross[:3], cross[:3], atol=1e-5)
    covariance = base.row[ROW_COVARIANCE:ROW_BIASES].reshape(6, 6)
    np.testing.assert_allclose(covariance, cross @ slopes.T, atol=1e-5)


def test_the_spot_its_speed_and_its_covariance():
    random = np.random.default_rng(0)
    attitude, (place, velocity, rate) = Rotation.random(None, random), random.normal(size=(3, 3))
    mounting, covariance = (
        np.array([0.5, 0.1, -0.2, 0.6, 0, 0.8]),
        np.cov(random.normal(size=(6, 9))),
    )

    def point(time_s, error=(0,) * 6):
        turned = Rotation.from_rotvec(error[3:]) * attitude * Rotation.from_rotvec(rate * time_s)
        return place + velocity * time_s + error[:3] + turned.apply(mounting[:3] + 2 * mounting[3:])

    platform = [
        [t, *(place + velocity * t), *(attitude * Rotation.from_rotvec(rate * t)).as_quat()]
        for t in (0, 0.01)
    ]
    platform = np.hstack([platform, np.tile(np.r_[velocity, rate, covariance.ravel()], (2, 1))])
    found, outside = spots(platform, np.array([[0.004, 2.0], [0.02, 2.0]]), 0.0, mounting)
    slopes = np.transpose([(point(0.004, 1e-7 * e) - point(0.004)) / 1e-7 for e in np.eye(6)])
    np.testing.assert_allclose(found[POINT], point(0.004), atol=1e-12)
    np.testing.assert_allclose(found[SPEED], (point(0.004 + 1e-7) - point(0.004)) / 1e-7, atol=1e-5)
    np.testing.assert_allclose(
        found[COVARIANCE], (slopes @ covariance @ slopes.T).ravel(), atol=1e-4
    )
    assert np.isnan(outside).all()
