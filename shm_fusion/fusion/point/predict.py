"""The time update. F has one column more than the state: the input, Ponsi's B u."""

import math

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.fusion.point.state import (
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
        _sensors(m, h, f, q)
    # A true step that the accelerometer missed.
    q[D, D] += epoch.jump**2
    q[V, V] += epoch.jerk**2
    if m.bias >= 0:
        q[m.bias, m.bias] += epoch.jerk**2
    if m.offset >= 0:
        q[m.offset, m.offset] += epoch.shift**2


@kernel
def _motion(m: PointModel, step: PointStep, epoch: PointEpoch, f: Floats, q: Floats) -> None:
    n, h = m.size, step.dt
    # Ponsi eq. 6, with the acceleration integrated over the step instead of held.
    f[D, V], f[D, n], f[V, n] = h, step.dd, step.dv
    # Ponsi eq. 7, plus the bias's walk.
    white, walk = white_density(m, step, epoch), m.walk + m.shake_walk * step.shaking / h
    q[D, D] = white * h**3 / 3 + walk * h**5 / 20
    q[D, V] = q[V, D] = white * h**2 / 2 + walk * h**4 / 8
    q[V, V] = white * h + walk * h**3 / 3
    if m.bias >= 0:  # Meng eq. 3 and 12; geophone eq. 4, with the sign that its eq. 1 needs
        b = m.bias
        f[D, b], f[V, b], f[b, b] = -h * h / 2, -h, math.exp(-h / m.bias_time)
        q[D, b] = q[b, D] = -walk * h**3 / 6
        q[V, b] = q[b, V] = -walk * h**2 / 2
        q[b, b] = walk * h
    # Meng eq. 15: the scale error acts on the acceleration less the bias as last estimated.
    dd, dv = step.dd - epoch.bias * h * h / 2, step.dv - epoch.bias * h
    if m.scale >= 0:  # Meng eq. 2 and 12
        f[D, m.scale], f[V, m.scale] = -epoch.moving * dd, -epoch.moving * dv
        _gauss_markov(m.scale, m.scale_variance, h / m.scale_time, f, q)


@kernel
def _sensors(m: PointModel, h: float, f: Floats, q: Floats) -> None:
    if m.offset >= 0:  # Meng's δL, eq. 12
        q[m.offset, m.offset] = OFFSET_WALK * h
    if m.multipath >= 0:
        _gauss_markov(m.multipath, m.multipath_variance, h / m.multipath_time, f, q)
    if m.velocity_bias >= 0:
        q[m.velocity_bias, m.velocity_bias] = VELOCITY_BIAS_WALK * m.variance[VELOCITY] * h
    if m.geophone >= 0:
        _geophone(m, h, f, q)
    if m.band >= 0:
        _band(m, h, f, q)


@kernel
def _band(m: PointModel, h: float, f: Floats, q: Floats) -> None:
    """The displacement's two integrals, on the cubic through both ends of the step."""
    once, twice = m.band, m.band + 1
    for j in range(m.size + 1):
        d0, v0 = 1.0 * (j == D), 1.0 * (j == V)
        f[once, j] += h * (d0 + f[D, j]) / 2 + h * h * (v0 - f[V, j]) / 12
        f[twice, j] += h * h * (7 * d0 + 3 * f[D, j] + h * (v0 - 2 * f[V, j] / 3)) / 20
    f[twice, once] = h
    _inherit_noise(m.size, once, h / 2, -h * h / 12, q)
    _inherit_noise(m.size, twice, 3 * h * h / 20, -(h**3) / 30, q)


@kernel
def _gauss_markov(i: int, variance: float, ratio: float, f: Floats, q: Floats) -> None:
    f[i, i] = math.exp(-ratio)
    q[i, i] = -variance * math.expm1(-2 * ratio)


@kernel
def _geophone(m: PointModel, h: float, f: Floats, q: Floats) -> None:
    """The coil's stretch p and its speed w in space: p' = v - w, w' = k p + c (v - w).

    The step is Hermite-Simpson's, which is of fourth order and stable however long.
    """
    p, w = m.geophone, m.geophone + 1
    k, c, g = m.omega**2, 2 * m.damping * m.omega, h * h / 12
    # I -+ h M / 2 + g M², with M = [[0, -1], [k, -c]].
    even_pp, even_pw, even_wp, even_ww = 1 - g * k, g * c, -g * k * c, 1 + g * (c * c - k)
    pp, pw, wp, ww = even_pp, even_pw + h / 2, even_wp - h * k / 2, even_ww + h * c / 2
    det = pp * ww - pw * wp
    by_d = (ww - pw * c) / det, (pp * c - wp) / det
    by_v = g * (ww * c + pw * (k - c * c)) / det, -g * (pp * (k - c * c) + wp * c) / det
    for j in range(m.size + 1):
        old_p = even_pp if j == p else even_pw - h / 2 if j == w else 0.0
        old_w = even_wp + h * k / 2 if j == p else even_ww - h * c / 2 if j == w else 0.0
        moved, sped = f[D, j] - 1.0 * (j == D), f[V, j] - 1.0 * (j == V)
        f[p, j] = (ww * old_p - pw * old_w) / det + by_d[0] * moved + by_v[0] * sped
        f[w, j] = (pp * old_w - wp * old_p) / det + by_d[1] * moved + by_v[1] * sped
    _inherit_noise(m.size, p, by_d[0], by_v[0], q)
    _inherit_noise(m.size, w, by_d[1], by_v[1], q)


@kernel
def _inherit_noise(n: int, i: int, by_d: float, by_v: float, q: Floats) -> None:
    """State `i` takes these multiples of the displacement's and the velocity's noise."""
    for j in range(n):
        if j != i:
            q[i, j] = q[j, i] = by_d * q[D, j] + by_v * q[V, j]
    q[i, i] = by_d * q[D, i] + by_v * q[V, i]


@kernel
def white_density(m: PointModel, step: PointStep, epoch: PointEpoch) -> float:
    """The acceleration's noise density over a step: Ponsi's q."""
    shaken = m.shake_white * step.shaking * (1 + epoch.shake_boost)
    extra = (shaken + step.gap_variance) / step.dt if step.dt > 0 else 0.0
    return float(m.white + extra)
