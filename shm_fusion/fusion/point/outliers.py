"""What the filter does when a sample and its prediction disagree. The papers have none of this."""

import math

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.fusion.point.jumps import ends_in_jump
from shm_fusion.fusion.point.state import (
    BAND,
    GATE,
    JUMP_COST,
    STILL,
    VELOCITY,
    D,
    PointEpoch,
    PointModel,
    PointMonitor,
    PointStep,
    V,
)

_CUSUM_CAP = 12.0  # on one squared innovation, so that one outlier does not raise the noise
_MOTION_TIME_S = 1.0  # slower change in an aid is not counted as motion
_MOTION_DECAY_S = 4.0  # spans the zero crossings of a slow mode


@kernel
def begin_epoch(m: PointModel, monitor: PointMonitor, x: Floats, epoch: PointEpoch) -> None:
    """Fix the point about which the next step is linearised, and its noise.

    The scale error acts only while an aid sees clear motion. At rest the filter would otherwise
    learn a gain of zero, as that removes the accelerometer's noise, and lose small vibrations.
    """
    motion = max(monitor.motion[0], monitor.motion[1], monitor.motion[2])
    epoch.moving = min(max(motion / 4 - 1, 0.0), 1.0) if m.robust else 1.0
    epoch.bias = x[m.bias] if m.bias >= 0 else 0.0
    # Real accelerometers err in bursts while shaken. A run of large innovations raises their
    # noise for a while, so that the gate does not reject an aid that is right.
    excess = min(monitor.cusum - _CUSUM_CAP, 20.0)
    epoch.shake_boost = math.expm1(0.3 * excess) if m.robust and excess > 0 else 0.0
    epoch.cost = JUMP_COST if epoch.velocity_sigma or epoch.aid_jump else 0.0


@kernel
def gate(
    m: PointModel,
    monitor: PointMonitor,
    k: int,
    step: PointStep,
    epoch: PointEpoch,
    error: float,
    s: float,
    r: float,
) -> float:
    """Test one innovation. Returns the factor on its variance: 1 if it passes, inf to ignore it.

    An outlier's weight fades rather than drops, so that the likelihood stays continuous.
    """
    if epoch.ignored:
        epoch.cost += math.log(r) + 2 * GATE
        return math.inf
    squared = error * error / s
    outlier = m.robust and squared > GATE and step.kind != BAND
    if step.kind < STILL:
        epoch.innovation = error / math.sqrt(s)
        capped = GATE * (1 + 0.25 * math.log(squared / GATE)) if outlier else squared
        epoch.cost += math.log(s) + capped
        if ends_in_jump(m, monitor, k, step, error, outlier):
            monitor.jump_size = abs(error)
            return math.inf
        if not (outlier and monitor.run_sudden[step.kind]):  # else it is no burst of noise
            monitor.cusum = max(0.9 * monitor.cusum + min(squared, _CUSUM_CAP) - 1.5, 0.0)
        _follow_motion(monitor, step, step.y - (error if outlier else 0.0), s)
    if (
        outlier
        and step.kind < STILL
        and monitor.run[step.kind] > 1
        and monitor.run_sudden[step.kind]
    ):
        return math.inf  # the aid may have jumped, and must not draw the estimate along
    return (squared / GATE) ** 3 if outlier else 1.0


@kernel
def follow_timing(
    m: PointModel, monitor: PointMonitor, step: PointStep, x: Floats, x1: Floats, p1: Floats
) -> float:
    """The variance that an unknown lag adds to this step's sample.

    A high-pass of the predicted motion, with the lag's sigma as its time constant, gives that
    sigma times the speed of slow motion, and the whole amplitude of fast motion.
    """
    sigma_s, h = max(m.lag_sigma[0], m.lag_sigma[1], m.lag_sigma[2]), step.dt
    if not sigma_s:
        monitor.timing_sigma = 0.0
        return 0.0
    if h > 0:
        speed = (x1[D] - x[D]) / h
        speed *= max(1 - 2 * p1[V, V] / max(speed * speed, 1e-30), 0.0)  # less what noise gives
        monitor.timing_error += (sigma_s * speed - monitor.timing_error) * -math.expm1(-h / sigma_s)
        monitor.timing_sigma = max(abs(monitor.timing_error), monitor.timing_sigma / (1 + 2 * h))
    if step.kind >= VELOCITY:  # a late velocity only delays the result
        return 0.0
    return float(monitor.timing_sigma * m.lag_sigma[step.kind] / sigma_s) ** 2


@kernel
def _follow_motion(monitor: PointMonitor, step: PointStep, y: float, variance: float) -> None:
    """Keep the envelope of an aid's quick motion, in sigmas."""
    i = step.kind
    dt = step.t - monitor.seen_s[i]
    if dt > 5 * _MOTION_TIME_S:
        monitor.trend[i], monitor.second_trend[i] = y, 0.0
    elif dt > 0:
        share = dt / (dt + _MOTION_TIME_S)
        monitor.trend[i] += share * (y - monitor.trend[i])
        monitor.second_trend[i] += share * (y - monitor.trend[i] - monitor.second_trend[i])
        quick = abs(y - monitor.trend[i] - monitor.second_trend[i]) / math.sqrt(variance)
        monitor.motion[i] = max(min(quick, 16.0), monitor.motion[i] / (1 + dt / _MOTION_DECAY_S))
    monitor.seen_s[i] = max(step.t, monitor.seen_s[i])
