"""Bundle adjustment: key frames' poses, points and the readout, fitted together.

The points are eliminated first (the Schur complement). In a hover nearly every frame sees every
point, so what remains is dense and small, and a general sparse solver would gain nothing.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np

from shm_fusion.core.arrays import Floats, Ints
from shm_fusion.vision.scene.geometry import (
    Projection,
    Similarity,
    accumulate,
    normalised,
    project,
    tangents,
)
from shm_fusion.vision.shutter import Observations, Readout, at_stamp

RANGE_PRIOR = 0.5  # relative; it holds only what no parallax has shown yet
MOVING = 25.0  # times the usual mean square, at which a point is not standing still
MEDIAN_SQUARE = 2 * np.log(2)  # of a chi-squared with two degrees of freedom
_OUTLIER = 16.0  # a squared residual, in variances, that has half the weight


@dataclass(frozen=True, eq=False)
class Bundle:
    """The unknowns, and the observations with the rows of their pose and their point."""

    rotations: Floats
    positions: Floats
    points: Floats
    readout_s: float
    readout_given: bool
    period_s: float  # of the frames, and the spread of the readout's prior
    seen: Observations
    pairs: tuple[Ints, Ints]

    def moved(self, change: Similarity) -> "Bundle":
        """The same in another frame."""
        return replace(
            self,
            rotations=change.rotation @ self.rotations,
            positions=change.positions(self.positions),
            points=change.points(self.points),
        )


class Fit(NamedTuple):
    """An adjusted bundle, and how well each part of it is known."""

    bundle: Bundle
    noise: float  # the usual squared residual, over the observations' stated variance
    misfits: Floats  # each point's mean square over the usual one; at least 1
    covariances: Floats  # of each point, given the poses
    readout: Readout  # that the observations prefer, whatever was given
    leverages: Floats  # of each observation on its point

    @property
    def moving_share(self) -> float:
        """Of the observations, those of points that move."""
        return float(np.mean(self.misfits[self.bundle.pairs[1]] >= MOVING))


class _Linearised(NamedTuple):
    view: Projection
    by_readout: Floats
    residuals: Floats
    squares: Floats  # in stated variances


def adjust(bundle: Bundle, steps: int) -> Fit:
    """Gauss-Newton with robust weights, until it settles. The first pose stays as it is."""
    at = _linearised(bundle)
    for _ in range(steps):
        noise, misfits, weights = _weights(bundle, at.squares)
        camera_step, point_step, covariances, readout = _solve(bundle, at, weights)
        scaled = weights * bundle.seen["variance"]
        cost, gain = scaled @ at.squares, 0.0
        for share in (1.0, 0.4, 0.1):
            trial = _stepped(bundle, share * camera_step, share * point_step)
            there = _linearised(trial)
            if (gain := cost - scaled @ there.squares) > -1:
                bundle, at = trial, there
                break
        if gain < 2e-4 * cost:
            break
    noise, misfits, weights = _weights(bundle, at.squares)
    by_point = at.view.by_point
    leverages = weights * ((by_point @ covariances[bundle.pairs[1]]) * by_point).sum(axis=(1, 2))
    return Fit(bundle, noise, misfits, covariances, readout, leverages)


def _linearised(bundle: Bundle) -> _Linearised:
    view = project(bundle.points, bundle.rotations, bundle.positions, bundle.pairs)
    rays, by_readout = at_stamp(bundle.seen, bundle.readout_s)
    residuals = np.nan_to_num(rays - view.rays, nan=1.0, copy=False)
    squares = np.einsum("ni,ni->n", residuals, residuals) / bundle.seen["variance"]
    return _Linearised(view, -by_readout, residuals, squares)


def _weights(bundle: Bundle, squares: Floats) -> tuple[float, Floats, Floats]:
    """A point that moves misfits in many frames, and loses its weight in all of them."""
    point, count = bundle.pairs[1], len(bundle.points)
    sightings = np.bincount(point, minlength=count)
    # One wild sighting is an outlier by itself, so a point's worst is left out.
    worst = np.zeros(count)
    np.maximum.at(worst, point, squares)
    means = (np.bincount(point, squares, count) - worst * (sightings > 5)) / (2 * sightings - 3)
    usual = max(float(np.median(means[point])), 1e-6)
    misfits = np.maximum(means / usual, 1.0)
    variances = usual * misfits[point]
    weights = 1 / (variances + squares / _OUTLIER) / bundle.seen["variance"]
    return usual, misfits, weights / (1 + (misfits[point] / MOVING) ** 2)


def _solve(
    bundle: Bundle, at: _Linearised, weights: Floats
) -> tuple[Floats, Floats, Floats, Readout]:
    """The cameras' and the points' steps, the points' spread, and the best readout."""
    count, size = len(bundle.points), 6 * len(bundle.positions) + 2
    cameras, coupling = np.zeros((size, size)), np.zeros((count, 3, size))
    points = np.tile(np.eye(3) * 1e-9, (count, 1, 1))
    derivatives = at.view.by_pose, at.view.by_point, at.by_readout
    accumulate(*bundle.pairs, weights, *derivatives, at.residuals, cameras, coupling, points)
    cameras += np.tril(cameras, -1).T

    inverse_range = bundle.points[:, 3]
    prior = 1 / (RANGE_PRIOR * np.maximum(inverse_range, inverse_range.mean())) ** 2
    middle = prior @ inverse_range**2 / (prior @ inverse_range)  # it does not pull on the scale
    points[:, 2, 2] += prior
    coupling[:, 2, -1] += prior * (middle - inverse_range)
    cameras[-2, -2] += bundle.period_s**-2
    cameras[-2, -1] -= bundle.readout_s * bundle.period_s**-2

    roots = np.linalg.inv(np.linalg.cholesky(points))
    whitened = (roots @ coupling).reshape(-1, size)
    reduced = cameras - whitened.T @ whitened
    free = slice(6, size - 1)
    # A trace of damping holds a group of frames that shares no point with the others.
    normal = reduced[free, free] + np.diag(1e-11 * cameras.diagonal()[free] + 1e-9)
    last = np.eye(1, len(normal), len(normal) - 1)[0]
    solved = np.linalg.solve(normal, np.column_stack([reduced[free, -1], last]))
    step = np.zeros(size - 1)
    readout = Readout(bundle.readout_s + float(solved[-1, 0]), float(abs(solved[-1, 1])) ** 0.5)
    step[free] = solved[:, 0] - bundle.readout_given * solved[:, 1] * solved[-1, 0] / solved[-1, 1]
    left = (whitened[:, -1] - whitened[:, :-1] @ step).reshape(count, 3, 1)
    upper = roots.transpose(0, 2, 1)
    return step, (upper @ left)[:, :, 0], upper @ roots, readout


def _stepped(bundle: Bundle, camera_step: Floats, point_step: Floats) -> Bundle:
    poses = camera_step[:-1].reshape(-1, 6)
    turns = np.array([cv2.Rodrigues(turn)[0] for turn in poses[:, 3:]])
    sideways = np.einsum("nt,nti->ni", point_step[:, :2], tangents(bundle.points))
    inverse_range = np.maximum(bundle.points[:, 3:] + point_step[:, 2:], 0)
    return replace(
        bundle,
        rotations=turns @ bundle.rotations,
        positions=bundle.positions + poses[:, :3],
        points=normalised(np.hstack([bundle.points[:, :3] + sideways, inverse_range])),
        readout_s=bundle.readout_s + (0.0 if bundle.readout_given else float(camera_step[-1])),
    )
