"""The measurement update, one scalar sample at a time."""

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.fusion.point.sensor_models import aid_observation, band_variance
from shm_fusion.fusion.point.state import (
    BAND,
    DISPLACEMENT,
    GNSS,
    STILL,
    D,
    PointModel,
    PointStep,
    V,
)


@kernel
def observation(m: PointModel, step: PointStep, h: Floats) -> float:
    """Fill H and return R for the sample at the end of a step."""
    for i in range(m.size):
        h[i] = 0.0
    if step.kind == BAND:
        h[m.band + 1] = 1.0
        return band_variance(m, step)
    if step.kind == STILL:  # a pseudo-measurement of zero velocity
        h[V] = 1.0
        return float(m.variance[STILL] * step.weight)
    r = float(m.variance[step.kind] * aid_observation(m, step, h))
    if step.kind == DISPLACEMENT:  # Ponsi eq. 3 and 5; R is its eq. 7, per sample
        h[D] = 1.0
        return r + m.shake_variance * step.power
    if step.kind == GNSS:  # Meng eq. 5, 9 and 14
        h[D] = 1.0
        if m.offset >= 0:
            h[m.offset] = 1.0
    else:  # geophone eq. 2 and 5
        h[V] = h[m.velocity_bias] = 1.0
        if m.geophone >= 0:
            h[m.geophone + 1] = -1.0
    return r


@kernel
def innovation(
    h: Floats, r: float, y: float, x: Floats, p: Floats, ph: Floats
) -> tuple[float, float]:
    """y - H x and S = H P Hᵀ + R, the brackets of Ponsi eq. 11 and 13. Fills `ph` with P Hᵀ."""
    variance = 0.0
    for i in range(len(x)):
        ph[i] = 0.0
        for j in range(len(x)):
            ph[i] += p[i, j] * h[j]
        y -= h[i] * x[i]
        variance += h[i] * ph[i]
    return y, max(variance, 0.0) + r


@kernel
def rounding(h: Floats, p: Floats) -> float:
    """The least variance of a sample that P can take in without losing its digits."""
    total = 0.0
    for i in range(len(h)):
        total += h[i] * h[i] * p[i, i]
    return 1e-12 * total


@kernel
def update(h: Floats, r: float, error: float, s: float, ph: Floats, x: Floats, p: Floats) -> None:
    """Ponsi eq. 11 to 13, Meng eq. 7, geophone eq. 8 to 11.

    P is in Joseph's form, (I - K H) P (I - K H)ᵀ + K R Kᵀ, which stays positive however small R.
    """
    n, inverse = len(x), 1 / s
    for i in range(n):
        gain = ph[i] * inverse  # Ponsi eq. 13
        x[i] += gain * error  # Ponsi eq. 11
        remainder = -r * ph[i] * inverse  # (I - K H) P Hᵀ - K R, zero but for rounding
        for j in range(n):
            p[i, j] -= gain * ph[j]  # Ponsi eq. 12
            remainder += p[i, j] * h[j]
        for j in range(i + 1):
            p[i, j] -= remainder * ph[j] * inverse
    for i in range(n):
        for j in range(i):
            p[j, i] = p[i, j]
