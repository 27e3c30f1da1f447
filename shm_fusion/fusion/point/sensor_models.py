"""States that the papers lack: the geophone's coil, and the integrals that limit the band."""

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.fusion.point.state import D, PointModel, PointStep, V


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
