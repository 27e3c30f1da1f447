"""Jumps of an aid that are too small for the gate, by the test of de Jong and Penzer.

A backward pass gives, at each epoch, the score r of a shock to each state, and its variance N:

    r = Hᵀ e / S + (I - K H)ᵀ Fᵀ r'        N = Hᵀ H / S + (I - K H)ᵀ Fᵀ N' F (I - K H)

The shock's estimate is r / N, and its significance r / √N.
"""

import math

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.core.structured import Structured
from shm_fusion.fusion.point.jumps import missable
from shm_fusion.fusion.point.matrices import add_sandwich
from shm_fusion.fusion.point.predict import predict, transition
from shm_fusion.fusion.point.state import (
    AIDS,
    GATE,
    GNSS,
    JUMP_S,
    NOTHING,
    VELOCITY,
    PointEpoch,
    PointModel,
    PointStep,
    PointTrack,
    V,
)
from shm_fusion.fusion.point.update import innovation, observation

_NEAR_S = 4.0  # one jump raises the scores for about this long on either side
_WORTH_A_TRY = 14.0  # r² / N; noise reaches it once in 5000 samples
_LASTING = 9.0  # r² / N after a cluster of outliers, below which it has left no trace
_CLUSTER = 3  # outliers within `JUMP_S`
_LEAST_GNSS_M = 0.012  # a smaller one is a change of multipath, which does not last


def candidate_jumps(
    model: Structured[PointModel], track: PointTrack
) -> list[tuple[str, float, float]]:
    """The aid, true time and size of each, the likeliest first. The likelihood must decide."""
    steps, epochs = track.steps, track.epochs[:-1]
    scores = np.zeros((len(steps), 3))
    _score(model, steps, track.epochs, track.x, track.p, scores)
    time_s, (own, rival, size) = steps["t"], scores.T
    # Outliers have no weight in the scores, so the start of a cluster of them is tried too.
    gated = np.flatnonzero((epochs["innovation"] ** 2 > GATE) & (steps["kind"] < VELOCITY))
    scored = own.copy()
    for k, last in zip(gated.tolist(), gated[_CLUSTER - 1 :].tolist(), strict=False):
        lasting = scored[k : np.searchsorted(time_s, time_s[k] + _NEAR_S)].max() > _LASTING
        if time_s[last] - time_s[k] < JUMP_S and size[k] and lasting:
            sigma_m = model["variance"][0, steps["kind"][k]] ** 0.5
            mean_m = sigma_m * epochs["innovation"][k : last + 1].mean()
            own[k], size[k] = 1e9 - k, mean_m or sigma_m
    found = []
    for k in sorted(np.flatnonzero(own > _WORTH_A_TRY).tolist(), key=lambda k: -own[k]):
        near = slice(*np.searchsorted(time_s, [time_s[k] - _NEAR_S, time_s[k] + _NEAR_S]))
        inside = time_s[0] + JUMP_S < time_s[k] < time_s[-1] - JUMP_S
        best = own[k] >= max(own[near].max(), rival[near].max())
        slight = steps["kind"][k] == GNSS and abs(size[k]) < _LEAST_GNSS_M
        if inside and best and not slight and not epochs["aid_jump"][near].any():
            found.append((AIDS[steps["kind"][k]], float(time_s[k]), float(size[k])))
    return found


@kernel
def _score(
    model: Structured[PointModel],
    steps: Structured[PointStep],
    epochs: Structured[PointEpoch],
    x: Floats,
    p: Floats,
    scores: Floats,
) -> None:
    """Fill rows of r² / N for the aid's jump and for its best rival, and the jump's size."""
    m = model[0]
    n = m.size
    f, q, p1 = np.empty((n, n + 1)), np.empty((n, n)), np.empty((n, n))
    x1, h, ph, r, nk = np.empty(n), np.empty(n), np.empty(n), np.zeros(n), np.empty(n)
    variance, total, work = np.zeros((n, n)), np.empty((n, n)), np.empty((n, n))
    for k in range(len(steps) - 1, -1, -1):
        step, epoch = steps[k], epochs[k]
        transition(m, step, epoch, f, q)
        if step.kind != NOTHING and epoch.inflation < math.inf:
            predict(f, q, x[k], p[k], x1, p1, work)
            error, s = innovation(
                h, observation(m, step, h) + epoch.added_variance, step.y, x1, p1, ph
            )
            _add_sample(h, ph, error, s * epoch.inflation, r, variance, nk)
        for i in (V, m.bias):
            scores[k, 1] = max(scores[k, 1], r[i] ** 2 / max(variance[i, i], 1e-30))
        if step.kind < VELOCITY:
            i = int(m.jumped[step.kind])
            size = r[i] / max(variance[i, i], 1e-30)
            if abs(size) > missable(m, step):
                scores[k, 0], scores[k, 2] = r[i] * size, size
        for i in range(n):
            x1[i] = 0.0
            for j in range(n):
                x1[i] += f[j, i] * r[j]
                total[i, j], q[i, j] = 0.0, f[i, j]
        add_sandwich(q, variance, total, work)
        for i in range(n):
            r[i] = x1[i]
            for j in range(i + 1):
                variance[i, j] = variance[j, i] = total[i, j]


@kernel
def _add_sample(
    h: Floats, ph: Floats, error: float, s: float, r: Floats, variance: Floats, nk: Floats
) -> None:
    """Take r and N back through one measurement update."""
    n, residual, spread = len(h), error / s, 1 / s
    for i in range(n):
        residual -= ph[i] / s * r[i]
        nk[i] = 0.0
        for j in range(n):
            nk[i] += variance[i, j] * ph[j] / s
        spread += nk[i] * ph[i] / s
    for i in range(n):
        r[i] += h[i] * residual
        for j in range(n):
            variance[i, j] += spread * h[i] * h[j] - h[i] * nk[j] - nk[i] * h[j]
