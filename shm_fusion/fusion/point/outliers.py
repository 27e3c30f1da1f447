"""What the filter does when a sample and its prediction disagree. The papers have none of this."""

import math
from collections import Counter

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.core.structured import Structured
from shm_fusion.fusion.point.state import (
    AIDS,
    BAND,
    GATE,
    GNSS,
    JUMP_COST,
    JUMP_S,
    JUMP_SAMPLES,
    STILL,
    VELOCITY,
    PointEpoch,
    PointModel,
    PointMonitor,
    PointStep,
    PointTrack,
)

_CUSUM_CAP = 12.0  # on one squared innovation, so that one outlier does not raise the noise
_MOTION_TIME_S = 1.0  # slower change in an aid is not counted as motion
_MOTION_DECAY_S = 4.0  # spans the zero crossings of a slow mode


def innovations(track: PointTrack, after_s: float = -math.inf) -> Floats:
    """Rows of time, aid and innovation in sigmas."""
    seen = (track.steps["kind"] < STILL) & (track.steps["t"] > after_s)
    columns = track.steps["t"], track.steps["kind"], track.epochs["innovation"][:-1]
    return np.column_stack([column[seen] for column in columns])


def count(
    model: Structured[PointModel],
    track: PointTrack,
    counts: Counter[str],
    after_s: float = -math.inf,
) -> None:
    """Count the outliers and the jumps. Methods that are not robust have neither."""
    if not model["robust"][0]:
        return
    epochs, new = track.epochs[:-1], track.steps["t"] > after_s
    for kind in track.steps["kind"][new & (epochs["innovation"] ** 2 > GATE)].tolist():
        counts[f"{AIDS[kind]}.rejected"] += 1
    counts["steps"] += int(
        np.count_nonzero((epochs["velocity_sigma"] + epochs["offset_sigma"])[new])
    )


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
    epoch.cost = JUMP_COST if epoch.velocity_sigma or epoch.offset_sigma else 0.0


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
        if _ends_in_jump(monitor, k, step, error if outlier else 0.0):
            monitor.jump_size = abs(error)
            return math.inf
        monitor.cusum = max(0.9 * monitor.cusum + min(squared, _CUSUM_CAP) - 1.5, 0.0)
        _follow_motion(monitor, step, step.y - (error if outlier else 0.0), s)
    return (squared / GATE) ** 3 if outlier else 1.0


@kernel
def allow_jump(
    m: PointModel,
    monitor: PointMonitor,
    steps: Structured[PointStep],
    epochs: Structured[PointEpoch],
    k: int,
    hindsight: bool,
    at_start: bool,
) -> int:
    """Add process noise for the jump found at `k`. Returns the step to filter again from.

    The noise at least doubles each time that an epoch is repeated, so the filter always moves on.
    """
    kind, size, monitor.jump_size = steps[k].kind, monitor.jump_size, 0.0
    if hindsight and monitor.run_start[kind] >= 0:
        k = int(monitor.run_start[kind])
    if at_start and _ignore_first(steps, epochs, k):
        return 0
    epoch = epochs[k]
    if kind == GNSS and m.offset >= 0:  # the displacement sensor says where the point is
        epoch.offset_sigma = max(2 * epoch.offset_sigma, 2 * size)
        return k
    if kind != VELOCITY:
        epoch.displacement_sigma = max(2 * epoch.displacement_sigma, 2 * size)
    epoch.velocity_sigma = max(2 * epoch.velocity_sigma, 2 * size / JUMP_S)
    return k


@kernel
def _ends_in_jump(monitor: PointMonitor, k: int, step: PointStep, error: float) -> bool:
    """Count an aid's outliers in a row (`error` is 0 for a good sample), and judge the run."""
    i = step.kind
    if error == 0.0:
        if monitor.run[i] != 0:
            monitor.run[i] = monitor.jump_sigma = 0.0
        return False
    if monitor.run[i] == 0:
        monitor.run_start_s[i], monitor.run_start[i] = step.t, k
    monitor.run[i] += 1
    run_s = step.t - monitor.run_start_s[i]
    if monitor.run[i] > 1:
        monitor.jump_sigma = abs(error) * (run_s if i == VELOCITY else 1.0)
    # An error in velocity accumulates in the displacement, so it is accepted sooner.
    if monitor.run[i] < JUMP_SAMPLES or run_s < JUMP_S / (10 if i == VELOCITY else 1):
        return False
    monitor.run[0] = monitor.run[1] = monitor.run[2] = monitor.jump_sigma = 0.0
    return True


@kernel
def _ignore_first(steps: Structured[PointStep], epochs: Structured[PointEpoch], k: int) -> bool:
    """Ignore the earliest sample, if a jump at `k` is so early that it may be its error.

    The first samples meet a wide prior, so the gate passes an outlier among them.
    """
    first, used, ignored = -1, 0, 0
    for i in range(k):
        if steps[i].kind < STILL and epochs[i].ignored:
            ignored += 1
        elif steps[i].kind < STILL:
            first, used = i if first < 0 else first, used + 1
        if used + ignored > 2 * JUMP_SAMPLES:
            return False
    if first >= 0:
        epochs[first].ignored, epochs[first].innovation = True, GATE
    return first >= 0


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
