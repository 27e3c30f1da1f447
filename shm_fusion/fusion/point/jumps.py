"""A run of outliers that lasts is a jump. It is the aid's own if the accelerometer contradicts it,
and the structure's if the accelerometer could have missed it.
"""

import math

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.core.structured import Structured
from shm_fusion.fusion.point.state import (
    DISPLACEMENT,
    FOUND_JUMP_COST,
    GATE,
    GNSS,
    JUMP_S,
    JUMP_SAMPLES,
    STILL,
    VELOCITY,
    D,
    PointEpoch,
    PointModel,
    PointMonitor,
    PointStep,
)

FOUND_SIGMAS = 5.5  # the least significance of a jump that stays under the gate
_MISSED_SHARE = 0.03  # of the shaking: what a poor accelerometer may get wrong for an instant
_BURST, _BURST_S = 4.0, 0.3
_RINGING_S = 0.7  # a knocked tripod's vibration decays about this fast
_RETURN_SIGMAS = 3.0


@kernel
def missable(m: PointModel, step: PointStep) -> float:
    """The largest jump since this aid's last sample that the accelerometer could have missed."""
    # A real one errs in bursts of several times the noise that was fitted to its shaking.
    burst = _BURST * math.sqrt(m.shake_white * _BURST_S**3 / 3)
    shaken = math.sqrt(step.power) * (_MISSED_SHARE * step.since**2 + burst)
    return math.inf if step.gap_variance > 0 else float(shaken)


@kernel
def ends_in_jump(
    m: PointModel, monitor: PointMonitor, k: int, step: PointStep, error: float, outlier: bool
) -> bool:
    """Count an aid's outliers that follow closely, and judge the run."""
    i, sums = step.kind, monitor.run_sums
    if not outlier:
        if monitor.run[i] == 0:
            monitor.before_run[i] = error
            return False
        monitor.run_passed[i] += 1  # a ringing aid swings through the right value
        if monitor.run_passed[i] > monitor.run[i] / 2:
            monitor.run[i] = monitor.jump_sigma = 0.0
        return False
    if monitor.run[i] == 0:
        monitor.run_start_s[i], monitor.run_start[i] = step.t, k
        monitor.run_blind[i], monitor.run_passed[i] = missable(m, step), 0.0
        least = max(2 * abs(monitor.before_run[i]), 3 * monitor.run_blind[i])
        monitor.run_sudden[i] = i != VELOCITY and abs(error) > least
        sums[i, 0] = sums[i, 1] = sums[i, 2] = sums[i, 3] = 0.0
    monitor.run[i] += 1
    run_s = step.t - monitor.run_start_s[i]
    sums[i, 0] += run_s
    sums[i, 1] += run_s * run_s
    sums[i, 2] += error
    sums[i, 3] += run_s * error
    if monitor.run[i] > 1:
        monitor.jump_sigma = abs(error) * (run_s if i == VELOCITY else 1.0)
    # An error in velocity accumulates in the displacement, so it is accepted sooner.
    return bool(monitor.run[i] >= JUMP_SAMPLES and run_s >= JUMP_S / (10 if i == VELOCITY else 1))


@kernel
def allow_jump(
    m: PointModel,
    monitor: PointMonitor,
    steps: Structured[PointStep],
    epochs: Structured[PointEpoch],
    x: Floats,
    p: Floats,
    k: int,
    hindsight: bool,
    at_start: bool,
) -> int:
    """Add process noise for the jump found at `k`. Returns the step to filter again from.

    The noise at least doubles each time that an epoch is repeated, so the filter always moves on.
    """
    kind, size, found = steps[k].kind, monitor.jump_size, k
    mean = monitor.run_sums[kind, 2] / monitor.run[kind]
    own = m.jumped[kind] >= 0 and _is_abrupt(monitor, kind, steps[k].t)
    monitor.run[:] = 0.0
    monitor.jump_sigma = monitor.jump_size = 0.0
    if hindsight and monitor.run_start[kind] >= 0:
        k = int(monitor.run_start[kind])
    if at_start and _ignore_first(steps, epochs, k):
        return 0
    epoch = epochs[k]
    if own or (kind == GNSS and m.offset >= 0):  # the displacement sensor says where the point is
        variance = p[found + 1, D, D] + m.variance[kind] / JUMP_SAMPLES + m.coloured_variance[kind]
        if epoch.aid_jump:
            epoch.aid_jump, epoch.aid_returns = 2 * epoch.aid_jump, False
        else:
            _set_aid_jump(m, kind, mean or size, variance, x[k], p[k], epoch)
        return k
    if kind != VELOCITY:
        epoch.displacement_sigma = max(2 * epoch.displacement_sigma, 2 * size)
    epoch.velocity_sigma = max(2 * epoch.velocity_sigma, 2 * size / JUMP_S)
    return k


@kernel
def take_found_jump(
    m: PointModel, step: PointStep, x: Floats, p: Floats, epoch: PointEpoch
) -> None:
    """Allow for a jump that `jump_search` has put on this step."""
    _set_aid_jump(m, step.kind, step.aid_jump, (step.aid_jump / FOUND_SIGMAS) ** 2, x, p, epoch)
    epoch.cost = FOUND_JUMP_COST


@kernel
def follow_ringing(step: PointStep, epoch: PointEpoch, following: PointEpoch) -> float:
    """The variance that a knock adds to this step's sample: a tripod rings, at its jump's size."""
    ringing = epoch.ringing * math.exp(-2 * step.dt / _RINGING_S) if epoch.ringing > 1e-16 else 0.0
    if step.kind != DISPLACEMENT:
        following.ringing = ringing
        return 0.0
    following.ringing = ringing + epoch.aid_jump**2 / 2
    return following.ringing


@kernel
def _set_aid_jump(
    m: PointModel, kind: int, size: float, variance: float, x: Floats, p: Floats, epoch: PointEpoch
) -> None:
    """A jump back toward the aid's first level, as a wrong fix ends, is taken to reach it."""
    i = int(m.jumped[kind])
    left = abs(x[i] + size)
    epoch.aid_jump = size
    epoch.aid_returns = left < min(_RETURN_SIGMAS * math.sqrt(variance + p[i, i]), abs(size) / 2)


@kernel
def _is_abrupt(monitor: PointMonitor, i: int, end_s: float) -> bool:
    """Whether a line through the run's errors starts far off and stays there.

    An error of the accelerometer grows from nothing instead.
    """
    n, sums = monitor.run[i], monitor.run_sums
    t, tt, e, te = sums[i, 0], sums[i, 1], sums[i, 2], sums[i, 3]
    slope = (n * te - t * e) / (n * tt - t * t)
    first = (e - slope * t) / n
    growth = max(slope * (end_s - monitor.run_start_s[i]) * math.copysign(1.0, first), 0.0)
    sudden = abs(first - monitor.before_run[i]) > abs(first) / 2
    return bool(sudden and abs(first) > max(growth, monitor.run_blind[i]))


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
