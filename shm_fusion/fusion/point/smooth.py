"""The backward pass of Rauch, Tung and Striebel. Ponsi et al. smooth, but give no equations.

(S1)  G = P Fᵀ P₁⁻¹, where x₁ and P₁ are predicted from the filter's x and P
(S2)  xₛ = x + G (xₛ' - x₁), where ' marks the next epoch
(S3)  Pₛ = (I - G F) P (I - G F)ᵀ + G (Q + Pₛ') Gᵀ
(S4)  cov(xₛ, xₛ') = G Pₛ'
"""

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.core.structured import Structured
from shm_fusion.fusion.point.matrices import add_sandwich, solve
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
        solve(factor, gain_t)  # S1, transposed
        for i in range(n):
            change = x[k + 1, i] - predicted[i]
            for j in range(n):
                x[k, j] += gain_t[i, j] * change  # S2
                q[i, j] += p[k + 1, i, j]
                rest_t[i, j], total[i, j] = 1.0 * (i == j), 0.0
        for i in range(n):  # (I - G F)ᵀ
            for c in range(n):
                if f[i, c] != 0.0:
                    for j in range(n):
                        rest_t[c, j] -= f[i, c] * gain_t[i, j]
        add_sandwich(rest_t, p[k], total, work)  # S3
        add_sandwich(gain_t, q, total, work)
        for i in range(n):
            for j in range(i + 1):
                p[k, i, j] = p[k, j, i] = total[i, j]
        for i in range(2):  # S4
            for j in range(2):
                across[k, i, j] = 0.0
                for c in range(n):
                    across[k, i, j] += gain_t[c, i] * p[k + 1, c, j]
