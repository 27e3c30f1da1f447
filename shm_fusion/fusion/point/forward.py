"""The forward filter, from epoch to epoch."""

import math

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.core.structured import Structured, structured
from shm_fusion.fusion.point import jumps, outliers
from shm_fusion.fusion.point.predict import predict, transition
from shm_fusion.fusion.point.state import (
    NOTHING,
    PointEpoch,
    PointModel,
    PointMonitor,
    PointState,
    PointStep,
    PointTrack,
)
from shm_fusion.fusion.point.update import innovation, observation, rounding, update


def advance(
    model: Structured[PointModel],
    state: PointState,
    steps: Structured[PointStep],
    *,
    hindsight: bool,
) -> PointTrack:
    """Filter the steps, moving `state` on. In hindsight, a jump is taken where it began."""
    count, n = len(steps) + 1, len(state.x)
    epochs, x, p = structured(PointEpoch, count), np.empty((count, n)), np.empty((count, n, n))
    x[0], p[0] = state.x, state.p
    _filter_with_jumps(model, steps, hindsight, state.monitor, epochs, x, p)
    state.x, state.p = x[-1].copy(), p[-1].copy()
    if len(steps):
        state.time_s = float(steps["t"][-1])
    return PointTrack(steps, epochs, x, p)


@kernel
def _filter(
    m: PointModel,
    steps: Structured[PointStep],
    first: int,
    monitor: PointMonitor,
    epochs: Structured[PointEpoch],
    x: Floats,
    p: Floats,
) -> int:
    """Filter from step `first` to the end, or to a jump. Returns where it stopped."""
    n = m.size
    f, q, fp = np.empty((n, n + 1)), np.empty((n, n)), np.empty((n, n))
    h, ph = np.empty(n), np.empty(n)
    for k in range(first, len(steps)):
        step, epoch, x1, p1 = steps[k], epochs[k], x[k + 1], p[k + 1]
        outliers.begin_epoch(m, monitor, x[k], epoch)
        if step.aid_jump and not epoch.aid_jump:
            jumps.take_found_jump(m, step, x[k], p[k], epoch)
        transition(m, step, epoch, f, q)
        predict(f, q, x[k], p[k], x1, p1, fp)
        epoch.added_variance = outliers.follow_timing(m, monitor, step, x[k], x1, p1)
        epoch.added_variance += jumps.follow_ringing(step, epoch, epochs[k + 1])
        if step.kind != NOTHING:
            r = observation(m, step, h)
            epoch.added_variance += rounding(h, p1)
            r += epoch.added_variance
            error, s = innovation(h, r, step.y, x1, p1, ph)
            epoch.inflation = inflation = outliers.gate(m, monitor, k, step, epoch, error, s, r)
            if monitor.jump_size:
                return k
            if inflation < math.inf:
                update(h, r + s * (inflation - 1), error, s * inflation, ph, x1, p1)
        epochs[k + 1].jump_sigma = monitor.jump_sigma
        epochs[k + 1].timing_sigma = monitor.timing_sigma
    outliers.begin_epoch(m, monitor, x[-1], epochs[len(steps)])
    return len(steps)


@kernel
def _filter_with_jumps(
    model: Structured[PointModel],
    steps: Structured[PointStep],
    hindsight: bool,
    monitors: Structured[PointMonitor],
    epochs: Structured[PointEpoch],
    x: Floats,
    p: Floats,
) -> None:
    """Filter again from each jump, with process noise that allows for it."""
    m, monitor = model[0], monitors[0]
    at_start = hindsight and monitor.seen_s.max() == -np.inf
    monitor.run_start[:] = -1
    epochs[0].jump_sigma, epochs[0].timing_sigma = monitor.jump_sigma, monitor.timing_sigma
    epochs[0].ringing = monitor.ringing
    k = len(steps[:0])  # zero, but not a literal, for which Numba would compile `_filter` again
    while True:
        k = _filter(m, steps, k, monitor, epochs, x, p)
        if k == len(steps):
            monitor.ringing = epochs[k].ringing
            return
        k = jumps.allow_jump(m, monitor, steps, epochs, x, p, k, hindsight, at_start)
