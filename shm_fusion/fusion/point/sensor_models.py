"""What the papers lack: the accelerometer's response, the aids' errors, a geophone, the band."""

import math

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.fusion.point.state import (
    FLOAT_WEIGHT,
    GNSS,
    D,
    PointEpoch,
    PointModel,
    PointStep,
    V,
)


@kernel
def inputs(m: PointModel, step: PointStep) -> tuple[float, float]:
    """What the measured acceleration adds to displacement and velocity over a step.

    A first-order high-pass is undone by adding ω times the integral of its output.
    """
    dd = step.dd + m.coupling_omega * step.ddd
    dv = step.dv + m.coupling_omega * step.dd - m.tilt * step.ddd
    return m.gain * dd, m.gain * dv


@kernel
def accelerometer_transition(
    m: PointModel, step: PointStep, white: float, f: Floats, q: Floats
) -> None:
    """Add the terms of true = measured - bias + z - tilt d, with z' = ω (measured - bias)."""
    h = step.dt
    if m.tilt:
        f[D, D] = f[V, V] = 1 - m.tilt * h * h / 2 + (m.tilt * h * h) ** 2 / 24
        f[D, V] = h - m.tilt * h**3 / 6
        f[V, D] = -m.tilt * f[D, V]
    if m.coupling >= 0:
        z, b, omega = m.coupling, m.bias, m.coupling_omega
        f[D, z], f[V, z] = h * h / 2, h
        f[z, b], f[z, m.size] = -omega * h, omega * m.gain * step.dv
        f[D, b] -= omega * h**3 / 6
        f[V, b] -= omega * h * h / 2
        walk = omega**2 * white  # z integrates the noise too
        q[D, D] += walk * h**5 / 20
        q[D, V] = q[V, D] = q[D, V] + walk * h**4 / 8
        q[V, V] += walk * h**3 / 3
        q[D, z] = q[z, D] = walk * h**3 / 6
        q[V, z] = q[z, V] = walk * h * h / 2
        q[z, z] = walk * h


@kernel
def aid_transition(m: PointModel, step: PointStep, epoch: PointEpoch, f: Floats, q: Floats) -> None:
    """Each aid's Gauss-Markov error and its own jumps; and the offsets of GNSS."""
    for kind in range(3):
        i = int(m.coloured[kind])
        if i >= 0:
            gauss_markov(i, m.coloured_variance[kind], step.dt / m.coloured_time[kind], f, q)
    if epoch.aid_jump:
        i = int(m.jumped[step.kind])
        f[i, i], q[i, i] = (0.0, 0.0) if epoch.aid_returns else (1.0, (4 * epoch.aid_jump) ** 2)
    if m.wander >= 0:
        q[m.wander, m.wander] = m.wander_walk * step.dt
    if m.float_offset >= 0 and step.kind == GNSS:
        i = m.float_offset
        if step.weight < FLOAT_WEIGHT:  # the next run of float starts from an unknown offset
            f[i, i], q[i, i] = 0.0, 1.0
        else:
            q[i, i] = m.float_walk * m.stated_variance * step.weight * step.since


@kernel
def gauss_markov(i: int, variance: float, ratio: float, f: Floats, q: Floats) -> None:
    """State `i` over a step of `ratio` correlation times."""
    f[i, i] = math.exp(-ratio)
    q[i, i] = -variance * math.expm1(-2 * ratio)


@kernel
def aid_observation(m: PointModel, step: PointStep, h: Floats) -> float:
    """Add the aid's own errors to H. Returns the factor on its usual variance."""
    for i in (int(m.coloured[step.kind]), int(m.jumped[step.kind])):
        if i >= 0:
            h[i] = 1.0
    if step.kind == GNSS and m.wander >= 0:
        h[m.wander] = 1.0
    if step.kind == GNSS and m.float_offset >= 0 and step.weight >= FLOAT_WEIGHT:
        h[m.float_offset] = 1.0
        return float(1 + m.float_noise * step.weight * m.stated_variance / m.variance[GNSS])
    return step.weight


@kernel
def band_transition(m: PointModel, h: float, f: Floats, q: Floats) -> None:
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
def geophone_transition(m: PointModel, h: float, f: Floats, q: Floats) -> None:
    """The coil's stretch p and its speed w in space: p' = v - w, w' = k p + c (v - w).

    The step is Hermite-Simpson's, which is of fourth order and stable however long.
    """
    p, w = m.geophone, m.geophone + 1
    k, c, g = m.omega**2, 2 * m.damping * m.omega, h * h / 12
    # (I - h M / 2 + g M²) new = (I + h M / 2 + g M²) old + input, with M = [[0, -1], [k, -c]].
    even_pp, even_pw, even_wp, even_ww = 1 - g * k, g * c, -g * k * c, 1 + g * (c * c - k)
    pp, pw, wp, ww = even_pp, even_pw + h / 2, even_wp - h * k / 2, even_ww + h * c / 2
    det = pp * ww - pw * wp
    by_d = (ww - pw * c) / det, (pp * c - wp) / det
    by_v = g * (ww * c + pw * (k - c * c)) / det, -g * (pp * (k - c * c) + wp * c) / det
    for j in range(m.size + 1):
        old_p = even_pp if j == p else even_pw - h / 2 if j == w else 0.0
        old_w = even_wp + h * k / 2 if j == p else even_ww - h * c / 2 if j == w else 0.0
        delta_d, delta_v = f[D, j] - 1.0 * (j == D), f[V, j] - 1.0 * (j == V)
        f[p, j] = (ww * old_p - pw * old_w) / det + by_d[0] * delta_d + by_v[0] * delta_v
        f[w, j] = (pp * old_w - wp * old_p) / det + by_d[1] * delta_d + by_v[1] * delta_v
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
def band_variance(m: PointModel, step: PointStep) -> float:
    """R of the zero that is observed on the displacement's double integral, which is a high-pass.

    It equals the sensors' drift at the band's edge. Four integrations lie between the
    acceleration and that state, so a noise density is divided by ω⁸.
    """
    walk = m.walk + m.shake_walk * step.power
    drift = m.white + walk / m.band_omega**2 + m.shake_white * step.power
    return float(step.weight / (1 / drift + 1 / m.band_aid_noise) / m.band_omega**8)
