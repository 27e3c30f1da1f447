"""The poses alone, before any filter: which are outliers, and how noisy the others are."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.transform import Rotation

from shm_fusion.core.arrays import Bools, Floats
from shm_fusion.fusion.platform.records import ABOUT_BOARD, AS_MEASURED, WHITENED

_ORDER = 4  # differences of this order keep the noise and lose the motion
_LONGEST_FLIP_S = 3.0


class PoseNoise(NamedTuple):
    """A covariance, the coordinates that it is in, and how many poses it is worth."""

    covariance: Floats
    frame: int
    weight: float


def steady(poses: Floats) -> Bools:
    """False for poses that jump away from their neighbours and soon jump back."""
    keep = np.ones(len(poses), dtype=bool)
    if len(poses) < 7:
        return keep
    matrices = Rotation.from_quat(poses[:, 4:8]).as_matrix().reshape(-1, 9)
    steps_s = np.diff(poses[:, :1], axis=0)
    speeds = np.diff(np.hstack([poses[:, 1:4], matrices]), axis=0) / steps_s
    usual = np.median(
        sliding_window_view(np.pad(speeds, ((3, 3), (0, 0)), "reflect"), 7, 0), axis=2
    )
    leaps = (speeds - usual) * steps_s
    leaps /= np.quantile(np.abs(leaps), 0.75, axis=0) + 1e-4
    size = np.linalg.norm(leaps, axis=1)
    jumps = np.flatnonzero(size > 25 * np.maximum(steps_s[:, 0] / np.median(steps_s), 1) ** 2)
    for n, away in enumerate(jumps):
        if not keep[away]:
            continue
        later = jumps[n + 1 : n + 30]
        later = later[poses[later, 0] - poses[away, 0] < _LONGEST_FLIP_S]
        undone = np.linalg.norm(leaps[away] + np.cumsum(leaps[later], axis=0), axis=1)
        back = later[undone < size[away] / 2]
        if len(back):
            keep[away + 1 : back[0] + 1] = False
        elif away < min(15, len(poses) // 3):
            keep[: away + 1] = False
        elif away >= len(poses) - min(15, len(poses) // 3):
            keep[away + 1 :] = False
    return keep


def first_guess(poses: Floats, *, trust_stated: bool) -> PoseNoise:
    """The poses' noise, from their scatter and from the covariances they come with."""
    errors, middle = _errors(poses)
    roots = _stated_roots(middle) if trust_stated else None
    if roots is not None:
        white = np.linalg.solve(roots, errors[:, :, None])[:, :, 0]
        size = float(np.median(np.square(white).sum(axis=1))) / 5.35  # that chi-squared's median
        if 0.25 < size < 4:
            return PoseNoise(np.eye(6), WHITENED, 100.0)
        return PoseNoise(_scatter(white), WHITENED, 20.0)
    plain = _scatter(errors)
    blocks = np.linalg.slogdet(plain[:3, :3])[1] + np.linalg.slogdet(plain[3:, 3:])[1]
    if np.linalg.slogdet(plain)[1] - blocks > -3 - 40 / len(errors):
        return PoseNoise(plain, AS_MEASURED, 20.0)
    # Tilt and position err together: the camera swings about the board, wherever it has moved.
    errors[:, :3] += np.cross(middle[:, 1:4], errors[:, 3:])
    return PoseNoise(_scatter(errors), ABOUT_BOARD, 20.0)


def scatter(poses: Floats) -> Floats:
    """The covariance of one pose, as measured."""
    return _scatter(_errors(poses)[0])


def mean_squares(poses: Floats) -> Floats:
    """Of each coordinate's noise, with its bursts but without the few jumps."""
    squares = np.square(_errors(poses)[0])
    return np.asarray(np.minimum(squares, 200 * np.median(squares, axis=0)).mean(axis=0))


def _errors(poses: Floats) -> tuple[Floats, Floats]:
    """Samples of the noise, and the pose in the middle of each."""
    attitude = Rotation.from_quat(poses[:, 4:8])
    turns = np.cumsum((attitude[1:] * attitude[:-1].inv()).as_rotvec(), axis=0)
    path = np.hstack([poses[:, 1:4], np.vstack([np.zeros(3), turns])])
    # Divided differences, since frames may be missing or uneven.
    times = sliding_window_view(poses[:, 0], _ORDER + 1)
    weights = 1 / (times[:, :, None] - times[:, None, :] + np.eye(_ORDER + 1)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    errors = np.einsum("nk,nck->nc", weights, sliding_window_view(path, _ORDER + 1, 0))
    return errors, poses[_ORDER // 2 : _ORDER // 2 + len(errors)]


def _scatter(errors: Floats) -> Floats:
    """A covariance that bursts of noise do not inflate."""
    weights = np.ones(len(errors))
    for _ in range(6):
        covariance = (errors.T * weights) @ errors / weights.sum()
        # Few samples would leave some direction all but free of noise.
        covariance += np.diag(np.diag(covariance) * math.exp(-len(errors) / 3) + 1e-12)
        size = np.einsum("ni,ni->n", errors @ np.linalg.inv(covariance), errors)
        weights = np.minimum(1.0, 14 / np.maximum(size, 1e-9)) ** 2
    return np.asarray(covariance)


def _stated_roots(poses: Floats) -> Floats | None:
    """Cholesky factors of the stated covariances, if nearly all poses have a valid one."""
    stated = np.zeros((len(poses), 6, 6))
    rows, columns = np.triu_indices(6)
    stated[:, rows, columns] = stated[:, columns, rows] = np.nan_to_num(
        poses[:, 8:], posinf=0, neginf=0
    )
    spectrum = np.linalg.eigvalsh(stated)
    valid = spectrum[:, 0] > 1e-13 * np.abs(spectrum[:, -1])
    if valid.mean() < 0.8:
        return None
    stated[~valid] = stated[valid].mean(axis=0)
    return np.asarray(np.linalg.cholesky(stated))
