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
def adapt_pose_noise(f: PlatformState, level: float) -> None:
    """Eq. 13 and 14, in a form that stays positive definite.

    The innovation's excess over its prediction, y y' - S, is added to R as in the paper, but
    weighted by R's share of S. The size of R follows with the paper's memory. Its shape, which
    has 20 more unknowns, may have a longer one.
    """
    noise, root = f.pose_noise, f.inverse_root
    share, estimate = f.whitened_noise, f.noise_estimate  # L^-1 R, and R S^-1 y
    excess = 0.0
    estimate[:] = 0.0
    for i in range(6):
        for j in range(6):
            share[i, j] = 0.0
            for k in range(i + 1):
                share[i, j] += root[i, k] * noise[k, j]
            estimate[j] += share[i, j] * f.whitened[i]
            excess -= share[i, j] * root[i, j]
    for i in range(6):
        for j in range(i + 1):
            excess += estimate[j] * root[i, j] * f.whitened[i]
    f.pose_noise_weight = min(f.pose_noise_weight + 1, f.pose_noise_memory)
    gain = 1 / f.pose_noise_weight
    growth = 1 + max(1 - GAMMA - gain, 0.0) * level * excess / 6
    for i in range(6):
        for j in range(i + 1):
            change = estimate[i] * estimate[j]
            for k in range(6):
                change -= share[k, i] * share[k, j]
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
def set_noise_frame(f: PlatformState, pose: Floats) -> None:
    """The coordinates for this pose in which the noise stays the same from pose to pose."""
    frame = f.to_noise_frame
    if f.noise_frame == WHITENED:
        column = 7
        for i in range(6):
            for j in range(i, 6):
                f.stated_covariance[j, i] = pose[column]
                column += 1
        invert_root(f.stated_covariance[:], frame[:])  # if it is not valid, the last one stays
    elif f.noise_frame == ABOUT_BOARD:
        for k in range(3):
            swing = cross(vector(pose[:]), AXES[k])
            for i in range(3):
                frame[i, 3 + k] = swing[i]


@kernel
def gate(f: PlatformState) -> float:
    """The pose's noise level, with the innovation whitened at that level; or OUTLIER."""
    level = _noise_level(f)
    nis, _ = whiten(f, level)
    if not nis < GATE:
        f.rejected += 1
        if f.residual[3] ** 2 + f.residual[4] ** 2 + f.residual[5] ** 2 < FLIP_RAD**2:
            f.rejected_in_a_row += 1
        return OUTLIER
    f.accepted += 1
    f.noisy += level > 1
    f.nis_sum += nis
    f.accepted_at, f.rejected_in_a_row = f.time, 0
    return level


@kernel
def _noise_level(f: PlatformState) -> float:
    """How many times noisier than usual this pose most likely is.

    Blur comes in bursts. A hidden Markov chain over a few levels follows a burst from its first
    frame to its last, where a running mean is late at both ends.
    """
    best, total, usual, probability = 0, 0.0, 0.0, f.level_probability
    for n in range(NOISE_LEVELS):
        nis, log_root = whiten(f, 4.0**n)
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
