"""The backward pass of Rauch, Tung and Striebel. Ponsi et al. smooth, but give no equations.

(1)  G = P Fᵀ P₁⁻¹, where x₁ and P₁ are predicted from the filter's x and P
(2)  xₛ = x + G (xₛ' - x₁), where ' marks the next epoch
(3)  Pₛ = (I - G F) P (I - G F)ᵀ + G (Q + Pₛ') Gᵀ
(4)  cov(xₛ, xₛ') = G Pₛ'
"""

import math

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.core.structured import Structured
from shm_fusion.fusion.point.predict import predict, transition
from shm_fusion.fusion.point.state import PointEpoch, PointModel, PointStep, PointTrack


def smooth(model: Structured[PointModel], track: PointTrack) -> Floats:
    """Smooth the track in place, from its last row back.

    Returns, for each step, the covariance of displacement and velocity at its start with the same
    at its end.
    """
    across = np.empty((len(track.steps), 2, 2))
    _smooth(model, track.steps, track.epochs, track.x, track.p, across)
    return across


@kernel
def _smooth(
    model: Structured[PointModel],
    steps: Structured[PointStep],
    epochs: Structured[PointEpoch],
    x: Floats,
    p: Floats,
    across: Floats,
) -> None:
    m = model[0]
    n = m.size
    f, predicted = np.empty((n, n + 1)), np.empty(n)
    q, factor, gain_t = np.empty((n, n)), np.empty((n, n)), np.empty((n, n))
    rest_t, work, total = np.empty((n, n)), np.empty((n, n)), np.empty((n, n))
    for k in range(len(steps) - 1, -1, -1):
        transition(m, steps[k], epochs[k], f, q)
        predict(f, q, x[k], p[k], predicted, factor, gain_t)
        _solve(factor, gain_t)  # eq. 1, transposed
        for i in range(n):
            change = x[k + 1, i] - predicted[i]
            for j in range(n):
                x[k, j] += gain_t[i, j] * change  # eq. 2
                q[i, j] += p[k + 1, i, j]
                rest_t[i, j], total[i, j] = 1.0 * (i == j), 0.0
        for i in range(n):  # (I - G F)ᵀ
            for c in range(n):
                if f[i, c] != 0.0:
                    for j in range(n):
                        rest_t[c, j] -= f[i, c] * gain_t[i, j]
        _add_sandwich(rest_t, p[k], total, work)  # eq. 3
        _add_sandwich(gain_t, q, total, work)
        for i in range(n):
            for j in range(i + 1):
                p[k, i, j] = p[k, j, i] = total[i, j]
        for i in range(2):  # eq. 4
            for j in range(2):
                across[k, i, j] = 0.0
                for c in range(n):
                    across[k, i, j] += gain_t[c, i] * p[k + 1, c, j]


@kernel
def _solve(a: Floats, b: Floats) -> None:
    """Replace `b` by A⁻¹ B, by Cholesky. A state that the others fix exactly is passed over."""
    n = len(a)
    for i in range(n):
        for j in range(i + 1):
            rest = a[i, j]
            for c in range(j):
                rest -= a[i, c] * a[j, c]
            if j < i:
                a[i, j] = rest * a[j, j]
            else:  # the diagonal holds the inverse
                a[i, i] = 1 / math.sqrt(rest) if rest > 1e-15 * a[i, i] else 0.0
    for i in range(n):
        for j in range(n):
            rest = b[i, j]
            for c in range(i):
                rest -= a[i, c] * b[c, j]
            b[i, j] = rest * a[i, i]
    for i in range(n - 1, -1, -1):
        for j in range(n):
            rest = b[i, j]
            for c in range(i + 1, n):
                rest -= a[c, i] * b[c, j]
            b[i, j] = rest * a[i, i]


@kernel
def _add_sandwich(a: Floats, b: Floats, total: Floats, work: Floats) -> None:
    """Add Aᵀ B A to the lower triangle of `total`."""
    n = len(a)
    for i in range(n):
        for j in range(n):
            product = 0.0
            for c in range(n):
                product += b[i, c] * a[c, j]
            work[i, j] = product
    for i in range(n):
        for j in range(i + 1):
            product = 0.0
            for c in range(n):
                product += a[c, i] * work[c, j]
            total[i, j] += product
