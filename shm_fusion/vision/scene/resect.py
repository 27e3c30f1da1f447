"""One frame's pose from points of the map, of which a large minority may have moved."""

from typing import NamedTuple

import cv2
import numpy as np

from shm_fusion.core.arrays import Bools, Floats
from shm_fusion.vision.scene.bundle import MEDIAN_SQUARE
from shm_fusion.vision.scene.features import FEWEST
from shm_fusion.vision.scene.geometry import project

_GATE = 20.0  # a squared residual in variances, which noise passes once in 20,000 times
# Fixed draws, so that a result can be repeated. With a third moving, all 64 fail once in 8,000.
_DRAWS = np.random.default_rng(0).random((64, 5))
_DAMPED, _TRACE = 1 + 1e-10 * np.eye(6), 1e-12 * np.eye(6)


class Resection(NamedTuple):
    """A pose in the map's frame."""

    rotation: Floats
    position: Floats
    covariance: Floats  # if the rays' errors are independent
    smoothness: float  # about 1 if they are
    residuals: Floats  # of the well-known rays that agree with it
    gain: Floats  # from a change of all the rays to a change of the pose


def resect(
    points: Floats, rays: Floats, variances: Floats, rotation: Floats, position: Floats
) -> Resection | None:
    """From a nearby pose. None if too few points agree."""
    if len(points) < FEWEST:
        return None
    sigmas = np.sqrt(variances)[:, None]
    for _ in range(12):
        view = project(points, rotation, position)
        jacobian = view.by_pose / sigmas[:, :, None]
        residuals = np.nan_to_num(rays - view.rays, nan=1.0, copy=False) / sigmas
        normals = jacobian.transpose(0, 2, 1) @ jacobian
        pulls = np.einsum("nai,na->ni", jacobian, residuals)
        squares = _squares(residuals)
        step = _solve(normals, pulls, 1 / (4 * _median(squares) + squares + 1e-9))
        if np.abs(step).max() < 1e-3:  # linear from here on, to a thousandth of a pixel
            break
        rotation, position = _stepped(rotation, position, step)
    else:
        return None
    informative = variances < 16 * np.sort(variances)[len(variances) // 4]
    step = _least_median(normals, pulls, jacobian, residuals, informative, step)
    for _ in range(3):
        squares = _squares(residuals - jacobian @ step)
        noise = max(_median(squares[informative]) / MEDIAN_SQUARE, 1e-6)
        still = squares < _GATE * noise
        informative &= squares < 2 * _GATE * noise
        step = _solve(normals, pulls, still.astype(float))
    if still.sum() < FEWEST:
        return None
    left = residuals - jacobian @ step
    normal = normals[still].sum(axis=0)
    noise = _squares(left[informative & still]).sum() / max(2 * (informative & still).sum() - 6, 1)
    smoothness = _smooth_misfit(rays[still], left[still], sigmas[still]) / max(noise, 1e-12)
    inverse = np.linalg.inv(normal)
    gain = inverse @ (jacobian * (still[:, None] / sigmas)[:, :, None]).reshape(-1, 6).T
    pose = _stepped(rotation, position, step)
    return Resection(*pose, noise * inverse, smoothness, (left * sigmas)[still & informative], gain)


def _least_median(
    normals: Floats, pulls: Floats, jacobian: Floats, residuals: Floats, among: Bools, step: Floats
) -> Floats:
    """Of `step` and the fits to a few points each, the one that suits the better half best.

    Least squares would bend toward a large region that has only begun to move.
    """
    rows = np.flatnonzero(among)
    drawn = rows[(_DRAWS * len(rows)).astype(int)]
    steps = np.vstack([step, _solved(normals[drawn].sum(axis=1), pulls[drawn].sum(axis=1))])
    flat, target, half = jacobian[rows].reshape(-1, 6), residuals[rows].ravel(), len(rows) // 2

    def squares_of(steps: Floats) -> Floats:
        left = np.square(steps @ flat.T - target)
        return np.asarray(left[:, ::2] + left[:, 1::2])

    for keep in (8, 2):  # the best are refitted to their better half, which steadies them
        squares = squares_of(steps)
        medians = np.partition(squares, half, axis=1)[:, half]
        best = np.argsort(medians)[:keep]
        chosen = (squares[best] <= medians[best, None]).astype(float)
        sums = (chosen @ normals[rows].reshape(-1, 36)).reshape(-1, 6, 6)
        steps = _solved(sums, chosen @ pulls[rows])
    return np.asarray(steps[np.partition(squares_of(steps), half, axis=1)[:, half].argmin()])


def _smooth_misfit(rays: Floats, residuals: Floats, sigmas: Floats) -> float:
    """The residuals' mean square in the smoothest patterns that a pose cannot make.

    A quadratic field over the image has twelve terms, and a pose takes up six. Errors of the lens
    or of a stabiliser that show in the other six are as large in the pose's own.
    """
    x, y = rays.T
    terms = np.column_stack([np.ones(len(x)), x, y, x * x, x * y, y * y]) / sigmas
    pulls = residuals.T @ terms
    return float((_solved(terms.T @ terms, pulls) * pulls).sum() / 6)


def _solve(normals: Floats, pulls: Floats, weights: Floats) -> Floats:
    return _solved((weights @ normals.reshape(-1, 36)).reshape(6, 6), weights @ pulls)


def _solved(normals: Floats, pulls: Floats) -> Floats:
    """With a trace of damping, for a draw that holds one point twice."""
    damped = normals * _DAMPED + _TRACE
    return np.asarray(np.linalg.solve(damped, pulls[..., None])[..., 0])


def _stepped(rotation: Floats, position: Floats, step: Floats) -> tuple[Floats, Floats]:
    return np.asarray(cv2.Rodrigues(step[3:])[0] @ rotation, np.float64), position + step[:3]


def _squares(residuals: Floats) -> Floats:
    return np.asarray(np.einsum("na,na->n", residuals, residuals))


def _median(values: Floats) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])
