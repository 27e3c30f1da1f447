"""The equations against finite differences, batch least squares and the paper's matrices."""

import numpy as np
import pytest

from shm_fusion.modes import state as at
from shm_fusion.modes.block_smoother import smooth_mode
from shm_fusion.modes.filter import ModeFilter
from shm_fusion.modes.model import ModalModel, Mode
from shm_fusion.modes.predict import add_process_noise, predict_covariance, predict_state

STEP_S = 0.01
START = np.array([0.8, -0.5, 31.0, 0.4, 0.2, 0.1, -0.05, 0.3, 0.1, -0.2, 0.15])
H = np.array([1.0, 0, 0, 0, 0, 1, 0, 1, 0, 1, 0])


def a_row():
    row = np.zeros(at.FIELDS)
    row[[at.NEIGHBOUR_OMEGA, at.NEIGHBOUR_OMEGA + 1]] = 22.0, 45.0
    row[[at.FREQUENCY, at.AMPLITUDE, at.TRACKED, at.BANDWIDTH_SCALE]] = 31.0, 1.0, 1.0, 1.0
    row[[at.NOISE, at.Q_PHASOR, at.Q_SWEEP, at.Q_DECAY]] = 1e-4, 1e-5, 1e-3, 1e-4
    return row


def stepped(x):
    padded, jacobian = np.zeros(at.MOST_STATES), np.zeros(at.JACOBIAN_SIZE)
    padded[: len(x)] = x
    predict_state(padded, len(x), STEP_S, STEP_S, a_row(), jacobian)
    return padded[: len(x)], jacobian


def differences(x):
    steps = 1e-6 * np.eye(len(x))
    return np.column_stack([(stepped(x + h)[0] - stepped(x - h)[0]) / 2e-6 for h in steps])


def model_of(frequencies_hz, shapes):
    modes = tuple(
        Mode(hz, 0.05 * hz, (hz, hz), shape)
        for hz, shape in zip(frequencies_hz, shapes.T, strict=True)
    )
    channels, count = shapes.shape
    offset, noise, clutter = np.zeros(channels), np.full(channels, 0.01), np.zeros((channels, 0))
    return ModalModel(
        modes, np.arange(count), STEP_S, offset, noise, np.ones(count), clutter, True, True
    )


@pytest.mark.parametrize("count", [3, 7, 11])
def test_the_jacobian_matches_finite_differences(count):
    root = np.random.default_rng(0).normal(size=(count, count))
    cov = np.zeros((at.MOST_STATES, at.MOST_STATES))
    cov[:count, :count] = root @ root.T
    predict_covariance(cov, count, stepped(START[:count])[1])
    moved = differences(START[:count]) @ root
    assert cov[:count, :count] == pytest.approx(moved @ moved.T, abs=1e-6)


@pytest.mark.parametrize("count", [7, 11])
def test_the_smoother_matches_batch_least_squares(count):
    length, h, random = 60, H[:count], np.random.default_rng(1)
    true, measured = START[:count], np.empty(length)
    for t in range(length):
        true = stepped(true)[0]
        measured[t] = h @ true + random.normal(0, 0.01)
    memory = ModeFilter(model_of([31 / (2 * np.pi)], np.ones((1, 1)))).memory
    memory["states"], memory["since_impact"] = count, 10.0
    rows, prior = np.tile(a_row(), (length, 1)), 0.02**2 * np.eye(at.MOST_STATES)
    steps_s, evidence = np.full(length, STEP_S), np.empty((length, 8))
    smooth_mode(
        steps_s, measured, np.ones(length), START.copy(), prior.copy(), memory, rows, evidence
    )

    # Each state is affine in the first state's error and all process noises, each of unit variance.
    # The model is linearised where the filter was: at the solution for the samples so far.
    mean, filtered = START[:count], START[:count]
    spread = np.eye(count, count * (length + 1)) * 0.02
    information, moment, history = np.eye(spread.shape[1]), np.zeros(spread.shape[1]), []
    for t, row in enumerate(rows):
        f, q = differences(filtered), np.zeros_like(prior)
        add_process_noise(q, memory[0], STEP_S, STEP_S, row)
        mean, spread = stepped(filtered)[0] + f @ (mean - filtered), f @ spread
        spread[:, count * (t + 1) : count * (t + 2)] = np.sqrt(q[:count, :count])
        information += np.outer(h @ spread, h @ spread) / row[at.NOISE]
        moment += h @ spread * (measured[t] - h @ mean) / row[at.NOISE]
        filtered = mean + spread @ (solution := np.linalg.solve(information, moment))
        history.append((mean, spread))
    states = np.array([mean + spread @ solution for mean, spread in history])
    omega = np.array([spread[at.OMEGA] for _, spread in history])
    variance = np.sum(omega * np.linalg.solve(information, omega.T).T, axis=1)
    assert rows[:, [at.SIGNAL, at.QUADRATURE, at.FREQUENCY]] == pytest.approx(
        states[:, :3], abs=1e-7
    )
    assert rows[:, at.FREQUENCY_VAR] == pytest.approx(variance, rel=1e-5)


def test_ksami_is_the_papers_filter_with_all_modes_and_channels_in_one_update():
    shapes, start_hz = np.array([[1.0, 0.5], [1.0, -0.5], [0.5, 0.0]]), np.array([5.0, 12.0])
    time_s = np.arange(1, 301) * STEP_S
    values = np.cos(2 * np.pi * np.outer(time_s, 1.02 * start_hz)) @ shapes.T
    values += np.random.default_rng(2).normal(0, 0.01, values.shape)
    ours = ModeFilter(model_of(start_hz, shapes), at.PRESETS["ksami"])
    ours.project._follow = 0.0  # the paper's channels have no offsets
    rows = ours.advance(np.full(300, STEP_S), values)

    angle = 2 * np.pi * start_hz * STEP_S
    x = np.column_stack([np.zeros((2, 2)), angle]).ravel()  # eq. 7
    p = np.diag(np.column_stack([np.ones((2, 2)), 0.05 * angle]).ravel() ** 2)
    walks = np.column_stack([np.full((2, 2), 0.01), 0.001 * angle])
    q = np.diag((walks**2 * start_hz[:, None] * STEP_S).ravel())
    h, f = np.kron(shapes, [1, 0, 0]), np.eye(6)  # eq. 10
    for z in values:
        for k in (0, 3):
            re, im, c, s = x[k], x[k + 1], np.cos(x[k + 2]), np.sin(x[k + 2])
            x[k : k + 2] = c * re - s * im, s * re + c * im  # eq. 9
            f[k : k + 2, k : k + 3] = (c, -s, -re * s - im * c), (s, c, re * c - im * s)  # eq. 13
        p = f @ p @ f.T + q
        gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + 1e-4 * np.eye(3))
        x, p = x + gain @ (z - h @ x), p - gain @ h @ p
    assert rows[:, -1, at.SIGNAL] == pytest.approx(x[::3], abs=1e-9)
    assert rows[:, -1, at.FREQUENCY] * STEP_S == pytest.approx(x[2::3], rel=1e-9)
    assert rows[:, -1, at.FREQUENCY_VAR] * STEP_S**2 == pytest.approx(np.diag(p)[2::3], rel=1e-6)
