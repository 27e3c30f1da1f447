"""A camera's pose from the corners of a flat board, with its covariance."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel

_NOISE_FLOOR_PX = 0.002
_DISTINCT_RAD = 0.02
# Lens and print errors are not white, so a better fit counts for less than it would on noise.
_INDEPENDENT_CORNERS = 12
_PERSPECTIVE = 8.0  # a mirrored pose misfits by about the perspective itself


class Pose(NamedTuple):
    """The camera's optical frame in the board's frame, or the map's."""

    rotation: Floats
    position: Floats
    covariance: Floats  # as in ROS: position, then small rotations about the board's axes
    errors_px: Floats  # of each corner

    @property
    def values(self) -> Floats:
        """x y z qx qy qz qw, with qw positive."""
        vector = rotation_vector(self.rotation)
        half = math.hypot(*vector) / 2
        axis = vector * (math.sin(half) / (2 * half) if half else 0.5)
        return np.array([*self.position, *axis, math.cos(half)])

    @property
    def rms_px(self) -> float:
        """The reprojection error."""
        return math.sqrt(self.errors_px @ self.errors_px / len(self.errors_px))


class StampedPose(NamedTuple):
    """The pose when a frame's middle row was taken."""

    stamp_ns: int
    pose: Pose


def rotation_vector(rotation: Floats) -> Floats:
    """Axis times angle."""
    return np.asarray(cv2.Rodrigues(rotation)[0], dtype=np.float64).ravel()


def solve_pose(
    points: Floats, rays: Floats, focal_px: float, previous: Pose | None = None
) -> Pose | None:
    """The pose that takes board points (x, y, 0) to their rays.

    A small or distant board fits two mirrored poses. The clearly better one is taken, else the
    one nearer `previous`; the other then widens the covariance by its probability.
    """
    _, turns, shifts, misfits = cv2.solvePnPGeneric(
        points, rays, np.eye(3), np.zeros(5), flags=cv2.SOLVEPNP_IPPE
    )
    rotations = [np.asarray(cv2.Rodrigues(turn)[0].T, np.float64) for turn in turns]
    starts: list[tuple[Floats, Floats]]
    starts = [(r, -r @ shift.ravel()) for r, shift in zip(rotations, shifts, strict=True)]
    if previous is not None:
        starts.append((previous.rotation, previous.position))
    elif not np.isfinite(shifts).all():  # IPPE fails on a board seen exactly square on
        _, turn, shift = cv2.solvePnP(points, rays, np.eye(3), np.zeros(5))
        rotation = np.asarray(cv2.Rodrigues(turn)[0].T, np.float64)
        starts.append((rotation, -rotation @ shift.ravel()))
    fits = [refine_pose(points, rays, focal_px, *start) for start in starts]
    poses = sorted((fit for fit in fits if fit is not None), key=lambda pose: pose.rms_px)
    if not poses:
        return None
    best = poses[0]
    # Nearly square on, the mirror is no minimum of its own, yet may fit almost as well.
    for start, misfit in zip(starts, np.ravel(misfits), strict=False):
        if np.isfinite(misfit):
            poses.append(Pose(*start, best.covariance, np.array([2**0.5 * focal_px * misfit])))
    rival = next((p for p in poses if _angle(p, best) > _DISTINCT_RAD), None)
    if rival is None:
        return best
    floor = max(best.rms_px, _NOISE_FLOOR_PX)
    odds = (floor / max(rival.rms_px, floor)) ** (2 * min(len(points), _INDEPENDENT_CORNERS))
    minimum = len(rival.errors_px) > 1
    if previous and minimum and odds > 1e-3 and _angle(rival, previous) < _angle(best, previous):
        best, rival, odds = rival, best, 1 / odds
    turn_apart = rotation_vector(rival.rotation @ best.rotation.T)
    apart = np.r_[rival.position - best.position, turn_apart]
    return best._replace(covariance=best.covariance + odds / (1 + odds) * np.outer(apart, apart))


def against_mirror(points: Floats, rays: Floats, focal_px: float, pose: Pose) -> tuple[Pose, bool]:
    """A followed pose or its mirror, as `solve_pose` chooses; and whether the choice is in doubt.

    Only perspective tells the two apart. Where it far exceeds the misfit, `pose` is the right one.
    """
    middle = points.mean(axis=0)
    sight = middle - pose.position
    distance = math.hypot(*sight)
    spread = np.square(points - middle).sum() / len(points) / distance**2
    if focal_px * spread * math.hypot(*sight[:2]) / distance > _PERSPECTIVE * pose.rms_px:
        return pose, False
    better = solve_pose(points, rays, focal_px, pose) or pose
    return better, bool(better.covariance.trace() > 2 * pose.covariance.trace())


def refine_pose(
    points: Floats, rays: Floats, focal_px: float, rotation: Floats, position: Floats
) -> Pose | None:
    """Gauss-Newton from a start, in the covariance's own coordinates."""
    jacobian, residual = np.empty((2 * len(points), 6)), np.empty(2 * len(points))
    rotation = np.ascontiguousarray(rotation)
    for _ in range(25):
        if not _linearise(points, rays, rotation, position, jacobian, residual):
            return None
        solvable, inverse = cv2.invert(jacobian.T @ jacobian, flags=cv2.DECOMP_CHOLESKY)
        if not solvable:
            return None
        step = inverse @ (jacobian.T @ residual)
        position = position + step[:3]
        rotation = np.asarray(cv2.Rodrigues(step[3:])[0] @ rotation, np.float64)
        if math.hypot(*step[3:]) < 1e-4:
            break
    if not _linearise(points, rays, rotation, position, jacobian, residual):
        return None
    squares = float(residual @ residual)
    variance = max(squares / (len(residual) - 6), (_NOISE_FLOOR_PX / focal_px) ** 2)
    errors_px = focal_px * np.hypot(residual[::2], residual[1::2])
    return Pose(rotation, position, np.asarray(variance * inverse, np.float64), errors_px)


def pose_jacobian(points: Floats, rays: Floats, pose: Pose) -> tuple[Floats, Floats]:
    """The rays' derivatives by the pose, and their residuals, with x and y in turn."""
    jacobian, residual = np.zeros((2 * len(points), 6)), np.zeros(2 * len(points))
    _linearise(points, rays, pose.rotation, pose.position, jacobian, residual)
    return jacobian, residual


def _angle(one: Pose, other: Pose) -> float:
    return math.hypot(*rotation_vector(one.rotation @ other.rotation.T))


@kernel
def _linearise(
    points: Floats, rays: Floats, r: Floats, position: Floats, jacobian: Floats, residual: Floats
) -> bool:
    """Fill in each ray's residual and derivatives. False if a point is behind the camera."""
    for k in range(len(points)):
        dx, dy, dz = points[k, 0] - position[0], points[k, 1] - position[1], -position[2]
        depth = r[0, 2] * dx + r[1, 2] * dy + r[2, 2] * dz
        if not depth > 0:
            return False
        for axis in range(2):
            ray = (r[0, axis] * dx + r[1, axis] * dy + r[2, axis] * dz) / depth
            gx = (r[0, axis] - ray * r[0, 2]) / depth
            gy = (r[1, axis] - ray * r[1, 2]) / depth
            gz = (r[2, axis] - ray * r[2, 2]) / depth
            row = 2 * k + axis
            residual[row] = rays[k, axis] - ray
            jacobian[row, 0], jacobian[row, 1], jacobian[row, 2] = -gx, -gy, -gz
            jacobian[row, 3] = gy * dz - gz * dy
            jacobian[row, 4] = gz * dx - gx * dz
            jacobian[row, 5] = gx * dy - gy * dx
    return True
