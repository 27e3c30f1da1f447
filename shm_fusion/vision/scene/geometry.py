"""Points of the map, and their rays from a pose.

A point is a unit direction from the map's origin and an inverse range. Its ray is then nearly
linear in both, even before any parallax has shown its depth, and at infinity. A small change of a
point is two steps along `tangents`, and one of the inverse range.
"""

from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import Floats, Ints
from shm_fusion.core.jit import kernel


class Projection(NamedTuple):
    """Rays and their derivatives. A point behind the camera has NaN for its ray."""

    rays: Floats
    by_pose: Floats  # position, then small rotations about the map's axes
    by_point: Floats


class Similarity(NamedTuple):
    """A change of the map's frame and unit: x becomes scale * rotation @ x + shift."""

    scale: float
    rotation: Floats
    shift: Floats

    def positions(self, positions: Floats) -> Floats:
        """In the new frame."""
        return np.asarray(self.scale * positions @ self.rotation.T + self.shift)

    def points(self, points: Floats) -> Floats:
        """In the new frame."""
        moved = self.scale * points[:, :3] @ self.rotation.T + points[:, 3:] * self.shift
        return normalised(np.hstack([moved, points[:, 3:]]))


def normalised(points: Floats) -> Floats:
    """With unit directions."""
    return np.asarray(points / np.linalg.norm(points[:, :3], axis=1, keepdims=True))


@kernel
def tangents(points: Floats) -> Floats:
    """Two unit vectors square to each point's direction."""
    axes = np.zeros((len(points), 2, 3))
    for j in range(len(points)):
        x, y, z = points[j, 0], points[j, 1], points[j, 2]
        flat = np.sqrt(x * x + z * z) + 1e-12
        axes[j, 0, 0], axes[j, 0, 2] = z / flat, -x / flat
        axes[j, 1, 0], axes[j, 1, 1], axes[j, 1, 2] = -x * y / flat, flat, -z * y / flat
    return axes


def inverse_depths(points: Floats, rotation: Floats, position: Floats) -> Floats:
    """Along a camera's optical axis."""
    return np.asarray(points[:, 3] / ((points[:, :3] - points[:, 3:] * position) @ rotation[:, 2]))


def best_similarity(
    rotations: Floats, positions: Floats, to_rotations: Floats, to_positions: Floats
) -> Similarity:
    """What takes these poses nearest to the others. The attitudes alone give its rotation."""
    left, _, right = np.linalg.svd((to_rotations @ rotations.transpose(0, 2, 1)).sum(axis=0))
    rotation = left @ right
    turned = positions @ rotation.T
    centred = turned - turned.mean(axis=0)
    scale = float((centred * to_positions).sum() / np.square(centred).sum())
    return Similarity(scale, rotation, (to_positions - scale * turned).mean(axis=0))


def project(
    points: Floats, rotations: Floats, positions: Floats, pairs: tuple[Ints, Ints] | None = None
) -> Projection:
    """All points from one pose, or the `pairs` of a pose's and a point's row."""
    frame, point = pairs or (np.zeros(len(points), np.int64), np.arange(len(points)))
    out = Projection(*(np.empty((len(point), 2, *shape)) for shape in ((), (6,), (3,))))
    rotations = np.array(rotations.reshape(-1, 3, 3), order="C")
    positions = np.array(positions.reshape(-1, 3), order="C")
    _project(np.array(points, order="C"), rotations, positions, frame, point, *out)
    return out


@kernel
def _project(
    points: Floats,
    rotations: Floats,
    positions: Floats,
    frame: Ints,
    point: Ints,
    rays: Floats,
    by_pose: Floats,
    by_point: Floats,
) -> None:
    axes = tangents(points)
    for k in range(len(point)):
        f, j = frame[k], point[k]
        r, inverse_range = rotations[f], points[j, 3]
        px, py, pz = positions[f, 0], positions[f, 1], positions[f, 2]
        dx = points[j, 0] - inverse_range * px
        dy = points[j, 1] - inverse_range * py
        dz = points[j, 2] - inverse_range * pz
        depth = r[0, 2] * dx + r[1, 2] * dy + r[2, 2] * dz
        nearness = 1 / depth if depth > 1e-6 else 0.0
        for a in range(2):
            ray = (r[0, a] * dx + r[1, a] * dy + r[2, a] * dz) * nearness
            gx = (r[0, a] - ray * r[0, 2]) * nearness
            gy = (r[1, a] - ray * r[1, 2]) * nearness
            gz = (r[2, a] - ray * r[2, 2]) * nearness
            rays[k, a] = ray if nearness else np.nan
            by_pose[k, a, 0] = -inverse_range * gx
            by_pose[k, a, 1] = -inverse_range * gy
            by_pose[k, a, 2] = -inverse_range * gz
            by_pose[k, a, 3] = gy * dz - gz * dy
            by_pose[k, a, 4] = gz * dx - gx * dz
            by_pose[k, a, 5] = gx * dy - gy * dx
            for t in range(2):
                by_point[k, a, t] = gx * axes[j, t, 0] + gy * axes[j, t, 1] + gz * axes[j, t, 2]
            by_point[k, a, 2] = -(gx * px + gy * py + gz * pz)


@kernel
def accumulate(
    frame: Ints,
    point: Ints,
    weights: Floats,
    by_pose: Floats,
    by_point: Floats,
    by_readout: Floats,
    residuals: Floats,
    cameras: Floats,
    coupling: Floats,
    points: Floats,
) -> None:
    """Add to the normal equations' blocks: the lower triangle of `cameras`, and all the others.

    The cameras' side has six rows for each pose, one for the readout, and one for the residual,
    which thus carries the right-hand side. `coupling` is points × 3 × those rows.
    """
    row, place = np.empty(8), np.empty(8, np.int64)
    place[6], place[7] = len(cameras) - 2, len(cameras) - 1
    for k in range(len(point)):
        j = point[k]
        for a in range(2):
            for i in range(6):
                row[i], place[i] = by_pose[k, a, i], 6 * frame[k] + i
            row[6], row[7] = by_readout[k, a], residuals[k, a]
            for i in range(8):
                for n in range(i + 1):
                    cameras[place[i], place[n]] += weights[k] * row[i] * row[n]
            for i in range(3):
                weighted = weights[k] * by_point[k, a, i]
                for n in range(8):
                    coupling[j, i, place[n]] += weighted * row[n]
                for n in range(3):
                    points[j, i, n] += weighted * by_point[k, a, n]
