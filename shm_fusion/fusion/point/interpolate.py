"""Estimates at each accelerometer sample, from those at the epochs around it."""

import math

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.core.structured import Structured
from shm_fusion.fusion.point.predict import transition, white_density
from shm_fusion.fusion.point.sensor_models import inputs
from shm_fusion.fusion.point.state import D, PointEpoch, PointModel, PointStep, V

# Columns of the output.
COLUMNS = ("displacement", "sigma", "velocity", "velocity_sigma")


@kernel
def disagreement(m: PointModel, x: Floats, p: Floats) -> float:
    """Where two position aids have parted either may be right: the variance that covers both."""
    return float(x[m.wander] ** 2 + p[m.wander, m.wander]) / 2 if m.wander >= 0 else 0.0


@kernel
def extrapolate(
    model: Structured[PointModel],
    partial: Structured[PointStep],
    epochs: Structured[PointEpoch],
    x: Floats,
    p: Floats,
    out: Floats,
) -> None:
    """The forward filter's prediction from the last epoch before each sample."""
    m = model[0]
    n = m.size
    f, q = np.empty((n, n + 1)), np.empty((n, n))
    jumpless = epochs[:1].copy()
    for j in range(len(partial)):
        k = partial[j].kind
        jumpless[0] = epochs[k]
        # Jumps are not known until the next epoch.
        jumpless[0].displacement_sigma = jumpless[0].velocity_sigma = jumpless[0].aid_jump = 0.0
        transition(m, partial[j], jumpless[0], f, q)
        for state in (D, V):
            mean, variance = f[state, n], q[state, state]
            for a in range(n):
                if f[state, a] != 0.0:
                    mean += f[state, a] * x[k, a]
                    for b in range(n):
                        variance += f[state, a] * p[k, a, b] * f[state, b]
            if state == D:
                variance += epochs[k].timing_sigma ** 2 + disagreement(m, x[k], p[k])
            out[j, 2 * state] = mean
            out[j, 2 * state + 1] = math.sqrt(max(variance, 0.0) + epochs[k].jump_sigma ** 2)


@kernel
def interpolate(
    model: Structured[PointModel],
    partial: Structured[PointStep],
    steps: Structured[PointStep],
    epochs: Structured[PointEpoch],
    x: Floats,
    p: Floats,
    across: Floats,
    out: Floats,
) -> None:
    """The smoothed estimate between the two epochs around each sample.

    The accelerometer's double integral gives the detail. Its error between two known ends is a
    cubic, with the variance of an integrated Brownian bridge.
    """
    m = model[0]
    for j in range(len(partial)):
        part = partial[j]
        k = min(part.kind, len(steps) - 1)
        step, epoch = steps[k], epochs[k]
        h = max(step.dt, 1e-12)
        at_end = part.kind == len(steps)
        u = 1.0 if at_end else part.dt / h
        w = 1 - u
        gain, gain_variance = 1.0, 0.0
        if m.scale >= 0:
            gain -= epoch.moving * x[k, m.scale]
            gain_variance = epoch.moving**2 * p[k, m.scale, m.scale]
        white = white_density(m, step, epoch)
        (part_dd, part_dv), (dd, dv) = inputs(m, part), inputs(m, step)
        for state in (D, V):
            # Hermite's weights on displacement and velocity at the start, and at the end.
            if state == D:
                d0, v0, d1, v1 = (
                    w * w * (1 + 2 * u),
                    h * u * w * w,
                    u * u * (1 + 2 * w),
                    -h * u * u * w,
                )
                measured, variance = (
                    part_dd,
                    white * (h * u * w) ** 3 / 3
                    + epoch.displacement_sigma**2 * u * w / 4
                    + disagreement(m, x[k], p[k]),
                )
            else:
                d0, v0, d1, v1 = -6 * u * w / h, w * (1 - 3 * u), 6 * u * w / h, u * (1 - 3 * w)
                measured, variance = part_dv, white * h * u * w * (1 - 3 * u * w)
            detail = 0.0 if at_end else measured - d1 * dd - v1 * dv
            variance += gain_variance * detail**2
            variance += d0 * d0 * p[k, D, D] + 2 * d0 * v0 * p[k, D, V] + v0 * v0 * p[k, V, V]
            variance += (
                d1 * d1 * p[k + 1, D, D] + 2 * d1 * v1 * p[k + 1, D, V] + v1 * v1 * p[k + 1, V, V]
            )
            variance += 2 * d0 * (d1 * across[k, D, D] + v1 * across[k, D, V])
            variance += 2 * v0 * (d1 * across[k, V, D] + v1 * across[k, V, V])
            ends = d0 * x[k, D] + v0 * x[k, V] + d1 * x[k + 1, D] + v1 * x[k + 1, V]
            out[j, 2 * state] = ends + gain * detail
            out[j, 2 * state + 1] = math.sqrt(max(variance, 0.0))
