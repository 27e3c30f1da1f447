"""The noise, learned from the innovations: Sanei's eq. 13 to 15, bursts of blur, and the gate."""

import math

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.fusion.platform.matrices import invert_root
from shm_fusion.fusion.platform.records import ABOUT_BOARD, WHITENED, PlatformState
from shm_fusion.fusion.platform.so3 import AXES, cross, vector
from shm_fusion.fusion.platform.state import (
    FLIP_RAD,
    GAMMA,
    GATE,
    GREATEST_DENSITY,
    LEAST_DENSITY,
    LEVEL_CHANGE,
    LEVEL_PRIOR,
    NOISE_FLOOR,
    NOISE_LEVELS,
)
from shm_fusion.fusion.platform.update import whiten

OUTLIER = 0.0  # in place of a noise level


@kernel
def adapt_pose_noise(state: PlatformState, level: float) -> None:
    """Eq. 13 and 14, in a form that stays positive definite.

    The innovation's excess over its prediction, y yᵀ - S, is added to R as in the paper, but
    weighted by R's share of S, so eq. 13's C_t is never formed:

        R = growth (R + gain level R S⁻¹ (y yᵀ - S) S⁻¹ R)

    R's size follows with the paper's memory, through `growth`. Its shape, which has 20 more
    unknowns, follows with `gain`, and may have a longer one.
    """
    noise, root = state.pose_noise, state.inverse_root
    whitened_noise, residual = state.whitened_noise, state.noise_estimate  # L^-1 R, and R S^-1 y
    excess = 0.0
    residual[:] = 0.0
    for i in range(6):
        for j in range(6):
            whitened_noise[i, j] = 0.0
            for k in range(i + 1):
                whitened_noise[i, j] += root[i, k] * noise[k, j]
            residual[j] += whitened_noise[i, j] * state.whitened[i]
            excess -= whitened_noise[i, j] * root[i, j]
    for i in range(6):
        for j in range(i + 1):
            excess += residual[j] * root[i, j] * state.whitened[i]
    state.pose_noise_weight = min(state.pose_noise_weight + 1, state.pose_noise_memory)
    gain = 1 / state.pose_noise_weight
    growth = 1 + max(1 - GAMMA - gain, 0.0) * level * excess / 6
    for i in range(6):
        for j in range(i + 1):
            change = residual[i] * residual[j]
            for k in range(6):
                change -= whitened_noise[k, i] * whitened_noise[k, j]
            noise[i, j] = noise[j, i] = growth * (noise[i, j] + gain * level * change)
        noise[i, i] += (1 - GAMMA) * NOISE_FLOOR


def adapt_process_noise(density: Floats, evidence: Floats, memory: float) -> Floats:
    """Eq. 15, made stable: scale each noise by its squared corrections over their expectation.

    A single correction is mostly the camera's noise, and a Q made from it grows without bound.
    Smoothed corrections show the IMU's own error, so Q settles where it is likeliest.
    """
    observed, expected = evidence
    ratio = np.nan_to_num((observed + memory) / (expected + memory), nan=1)
    return np.asarray(np.clip(density * ratio, LEAST_DENSITY, GREATEST_DENSITY))


@kernel
def set_noise_frame(state: PlatformState, pose: Floats) -> None:
    """The coordinates for this pose in which the noise stays the same from pose to pose."""
    frame = state.to_noise_frame
    if state.noise_frame == WHITENED:
        column = 7
        for i in range(6):
            for j in range(i, 6):
                state.stated_covariance[j, i] = pose[column]
                column += 1
        invert_root(state.stated_covariance[:], frame[:])  # if it is not valid, the last one stays
    elif state.noise_frame == ABOUT_BOARD:
        for k in range(3):
            swing = cross(vector(pose[:]), AXES[k])
            for i in range(3):
                frame[i, 3 + k] = swing[i]


@kernel
def gate(state: PlatformState) -> float:
    """The pose's noise level, with the innovation whitened at that level; or OUTLIER."""
    level = _noise_level(state)
    nis, _ = whiten(state, level)
    if not nis < GATE:
        state.rejected += 1
        if state.residual[3] ** 2 + state.residual[4] ** 2 + state.residual[5] ** 2 < FLIP_RAD**2:
            state.rejected_in_a_row += 1
        return OUTLIER
    state.accepted += 1
    state.noisy += level > 1
    state.nis_sum += nis
    state.accepted_at, state.rejected_in_a_row = state.time, 0
    return level


@kernel
def _noise_level(state: PlatformState) -> float:
    """How many times noisier than usual this pose most likely is.

    Blur comes in bursts. A hidden Markov chain over a few levels follows a burst from its first
    frame to its last, where a running mean is late at both ends.
    """
    best, total, usual, probability = 0, 0.0, 0.0, state.level_probability
    for n in range(NOISE_LEVELS):
        nis, log_root = whiten(state, 4.0**n)
        if n == 0:
            usual = log_root
        prior = (1 - LEVEL_CHANGE) * probability[n] + LEVEL_CHANGE * LEVEL_PRIOR[n]
        probability[n] = prior * math.exp(log_root - usual - min(nis / 2, 200.0 - 10 * n))
        total += probability[n]
        if probability[n] > probability[best]:
            best = n
    for n in range(NOISE_LEVELS):
        probability[n] /= total
    return 4.0**best
