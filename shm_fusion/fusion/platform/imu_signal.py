"""The IMU's signal: calibrated for the prediction, and smoothed for the Jacobians.

Noise in a Jacobian looks like motion, and biases the scale errors and the lag. Where the samples
ahead are known they are smoothed without delay; the newest sample goes through a tracker.
"""

import math

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.fusion.platform.records import (
    PlatformState,
)
from shm_fusion.fusion.platform.so3 import (
    Vec3,
    cross,
    plus,
    quaternion,
    rotate,
    vector,
)
from shm_fusion.fusion.platform.state import (
    ACCEL,
    ACCEL_BIAS,
    ACCEL_SCALE,
    GRAVITY,
    GYRO,
    GYRO_BIAS,
    GYRO_SCALE,
    LAG,
    MISALIGNMENT,
    VELOCITY,
)

_SHARP_LAG_S = 0.003  # until its sigma is below this, only the gyro refines the lag
_HALF_WINDOW_S = 0.15
_TRACKING = 25.0  # rad/s: above the platform's motion, below the rotors'
_BAND_S = 0.15, 2.0  # time constants between which a swing counts as motion
_AHEAD_S = 0.6


@kernel
def calibrated(state: PlatformState, sample: Floats) -> tuple[Vec3, Vec3]:
    """Specific force and angular rate, with bias, scale error and misalignment removed."""
    x = state.x[:]
    force = _calibrated(state, sample[ACCEL:], state.usual[ACCEL:], x[ACCEL_BIAS:], x[ACCEL_SCALE:])
    return force, _calibrated(
        state, sample[GYRO:], state.usual[GYRO:], x[GYRO_BIAS:], x[GYRO_SCALE:]
    )


@kernel
def _calibrated(
    state: PlatformState, sample: Floats, usual: Floats, bias: Floats, scale: Floats
) -> Vec3:
    # Scale and misalignment act on the change from the usual reading only. On gravity as well,
    # they could not be told from the bias.
    x, y, z = change = plus(vector(sample), vector(usual), -1.0)
    stretch = x * scale[0], y * scale[1], z * scale[2]
    fault = plus(stretch, cross(vector(state.x[MISALIGNMENT:]), change), 1.0)
    return plus(plus(vector(sample), fault, 1.0), vector(bias), -1.0)


@kernel
def motion(state: PlatformState) -> tuple[Vec3, Vec3, Vec3]:
    """Velocity, acceleration and angular rate in the board's frame, without vibration."""
    force, rate = calibrated(state, state.signal[:])
    attitude = quaternion(state.q[:])
    acceleration = plus(rotate(attitude, force), vector(state.x[GRAVITY:]), 1.0)
    return vector(state.x[VELOCITY:]), acceleration, rotate(attitude, rate)


def smoothed_signal(imu: Floats, period: float) -> Floats:
    """Each sample's six values, smoothed without delay."""
    half = min(max(round(_HALF_WINDOW_S / period), 2), len(imu))
    ticks = np.arange(half)
    first, last = (np.polyfit(ticks, part, 1) for part in (imu[:half, 1:], imu[-half:, 1:]))
    before, after = np.outer(ticks - half, first[0]), np.outer(ticks + half, last[0])
    padded = np.vstack([before + first[1], imu[:, 1:], after + last[1]])
    window = np.hanning(2 * half + 1)
    return np.column_stack([np.convolve(x, window / window.sum(), "valid") for x in padded.T])


def start_signal(state: PlatformState, smoothed: Floats) -> None:
    """Set the tracker as if it had been running, from the smoothed signal ahead."""
    ahead = smoothed[: max(round(_AHEAD_S / state.period), 2)]
    state.signal = state.fast = state.middle = state.last_smoothed = ahead[0]
    state.trend = (ahead[min(1, len(ahead) - 1)] - ahead[0]) / state.period
    state.slow, state.band_power = ahead.mean(axis=0), ahead.var(axis=0)


@kernel
def follow_signal(state: PlatformState, sample: Floats, smoothed: Floats, dt: float) -> None:
    """Update the signal and its last step. `smoothed` is empty for the newest samples."""
    fade = math.exp(-_TRACKING * dt)
    gain, trend_gain = 1 - fade * fade, (1 - fade) ** 2 / dt
    middle_gain, slow_gain = dt / (_BAND_S[0] + dt), dt / (_BAND_S[1] + dt)
    for i in range(6):
        innovation = sample[i] - state.fast[i] - state.trend[i] * dt
        step = state.trend[i] * dt + gain * innovation
        state.fast[i] += step
        state.trend[i] += trend_gain * innovation
        state.middle[i] += middle_gain * (state.fast[i] - state.middle[i])
        state.slow[i] += slow_gain * (state.middle[i] - state.slow[i])
        state.band_power[i] += slow_gain * (
            (state.middle[i] - state.slow[i]) ** 2 - state.band_power[i]
        )
        state.jitter[i] += slow_gain * (innovation**2 - state.jitter[i])
        value, density = state.fast[i], state.density[i // 3]
        if len(smoothed):
            value, step = smoothed[i], smoothed[i] - state.last_smoothed[i]
            state.last_smoothed[i] = value
        elif i < GYRO and state.cov[LAG, LAG] > _SHARP_LAG_S**2:
            step = 0.0  # its noise would bias a lag that is still rough
        elif state.jitter[i] * dt < 8 * density:
            # The tracker delays the noise, which biases the lag. Use it only against vibration,
            # that is, jitter well beyond the noise.
            step = sample[i] - state.sample[i]
        moving = state.band_power[i] > 3 * density / _BAND_S[0]
        state.signal[i] = value if moving else state.slow[i]
        state.signal_step[i] = step if moving else 0.0
