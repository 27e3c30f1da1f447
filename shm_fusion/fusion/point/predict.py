"""The time update. F has one column more than the state: the input, Ponsi's B u."""

import math

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.fusion.point.sensor_models import (
    accelerometer_transition,
    aid_transition,
    band_transition,
    gauss_markov,
    geophone_transition,
    inputs,
)
from shm_fusion.fusion.point.state import (
    JUMP_S,
    OFFSET_WALK,
    VELOCITY,
    VELOCITY_BIAS_WALK,
    D,
    PointEpoch,
    PointModel,
    PointStep,
    V,
)


@kernel
def predict(f: Floats, q: Floats, x: Floats, p: Floats, x1: Floats, p1: Floats, fp: Floats) -> None:
    """x₁ = F x + B u and P₁ = F P Fᵀ + Q: Ponsi eq. 9 and 10, Meng eq. 6, geophone eq. 6 and 7.

    Fills `fp` with F P. Most of F is zero.
    """
    n = len(x)
    for i in range(n):
        x1[i] = f[i, n]
        for j in range(n):
            fp[i, j], p1[i, j] = 0.0, q[i, j]
        for k in range(n):
            if f[i, k] != 0.0:
                x1[i] += f[i, k] * x[k]
                for j in range(n):
                    fp[i, j] += f[i, k] * p[k, j]
    for i in range(n):
        for k in range(n):
            if f[i, k] != 0.0:
                for j in range(i + 1):
                    p1[i, j] += f[i, k] * fp[j, k]
        for j in range(i):
            p1[j, i] = p1[i, j]


@kernel
def transition(m: PointModel, step: PointStep, epoch: PointEpoch, f: Floats, q: Floats) -> None:
    """Fill F and Q for one step: Ponsi eq. 4, Meng eq. 4 and 8, geophone eq. 4."""
    n, h = m.size, step.dt
    for i in range(n):
        for j in range(n):
            f[i, j] = q[i, j] = 0.0
        f[i, i], f[i, n] = 1.0, 0.0
    if h > 0:
        _motion(m, step, epoch, f, q)
        accelerometer_transition(m, step, white_density(m, step, epoch), f, q)
        _sensors(m, h, f, q)
    aid_transition(m, step, epoch, f, q)
    # Process noise for a jump in an aid, which the outlier tests ask for.
    q[D, D] += epoch.displacement_sigma**2
    q[V, V] += epoch.velocity_sigma**2
    if m.bias >= 0:
        q[m.bias, m.bias] += (epoch.velocity_sigma / JUMP_S) ** 2


@kernel
def _motion(m: PointModel, step: PointStep, epoch: PointEpoch, f: Floats, q: Floats) -> None:
    n, h = m.size, step.dt
    # Ponsi eq. 6, with the acceleration integrated over the step instead of held.
    dd, dv = inputs(m, step)
    f[D, V], f[D, n], f[V, n] = h, dd, dv
    # Ponsi eq. 7, plus the bias's walk.
    white, walk = (
        white_density(m, step, epoch),
        m.gain**2 * (m.walk + m.shake_walk * step.shaking / h),
    )
    q[D, D] = white * h**3 / 3 + walk * h**5 / 20
    q[D, V] = q[V, D] = white * h**2 / 2 + walk * h**4 / 8
    q[V, V] = white * h + walk * h**3 / 3
    if m.bias >= 0:  # Meng eq. 3 and 12; geophone eq. 4, with the sign that its eq. 1 needs
        b = m.bias
        f[D, b], f[V, b], f[b, b] = -h * h / 2, -h, math.exp(-h / m.bias_time)
        q[D, b] = q[b, D] = -walk * h**3 / 6
        q[V, b] = q[b, V] = -walk * h**2 / 2
        q[b, b] = walk * h
    # Meng eq. 15 to first order, 1 / (1 + f) = 1 - scale, with the bias as last estimated.
    dd, dv = dd - epoch.bias * h * h / 2, dv - epoch.bias * h
    if m.scale >= 0:  # Meng eq. 2 and 12
        f[D, m.scale], f[V, m.scale] = -epoch.moving * dd, -epoch.moving * dv
        gauss_markov(m.scale, m.scale_variance, h / m.scale_time, f, q)


@kernel
def _sensors(m: PointModel, h: float, f: Floats, q: Floats) -> None:
    if m.offset >= 0:  # Meng's δL, eq. 12
        q[m.offset, m.offset] = OFFSET_WALK * h
    if m.velocity_bias >= 0:
        q[m.velocity_bias, m.velocity_bias] = VELOCITY_BIAS_WALK * m.variance[VELOCITY] * h
    if m.geophone >= 0:
        geophone_transition(m, h, f, q)
    if m.band >= 0:
        band_transition(m, h, f, q)


@kernel
def white_density(m: PointModel, step: PointStep, epoch: PointEpoch) -> float:
    """The acceleration's noise density over a step: Ponsi's q."""
    shaken = m.shake_white * step.shaking * (1 + epoch.shake_boost)
    extra = (shaken + step.gap_variance) / step.dt if step.dt > 0 else 0.0
    return float(m.gain**2 * (m.white + extra))
