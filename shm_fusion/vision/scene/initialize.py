"""The map's first shape: whether the camera has moved enough to show it, and only one shape."""

from dataclasses import replace

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.vision.scene.bundle import MOVING, Bundle, Fit, adjust
from shm_fusion.vision.scene.geometry import Similarity, inverse_depths
from shm_fusion.vision.scene.resect import resect
from shm_fusion.vision.shutter import at_stamp

_LEAST_PARALLAX = 100.0  # times a feature's noise: two frames then give its depth to 1 or 2 %
_OTHER_SHAPE = 0.03  # the median relative difference in depth
_CLEARLY_WORSE = 1.15  # in mean square; chance gives 1.03 on so many observations
_RIVAL_STEPS = 15


def first_view(fit: Fit) -> Similarity:
    """To the first frame's optical frame, in units of the median depth that it sees."""
    bundle = fit.bundle
    rotation, position = bundle.rotations[0], bundle.positions[0]
    frame, point = bundle.pairs
    seen = point[(frame == 0) & (fit.misfits[point] < MOVING)]
    points = bundle.points[seen] if len(seen) else bundle.points
    scale = max(float(np.median(inverse_depths(points, rotation, position))), 1e-6)
    return Similarity(scale, rotation.T, -scale * position @ rotation)


def parallax(fit: Fit) -> tuple[float, float]:
    """The angle that the camera's path spans from the scene, and the least that will do."""
    bundle = fit.bundle
    span = np.linalg.norm(np.ptp(bundle.positions, axis=0)) * np.median(bundle.points[:, 3])
    noise = np.sqrt(fit.noise * np.median(bundle.seen["variance"]))
    return float(span), float(_LEAST_PARALLAX * noise)


def best_shape(fit: Fit) -> tuple[Fit, bool]:
    """The best of the fit and its two classic rivals, and whether no other shape comes close.

    A plane seen from a straight path has a twin whose normal is the path. A short path also fits
    the relief turned inside out.
    """
    bundle = fit.bundle.moved(first_view(fit))
    nearness = bundle.points[:, 3]
    farthest = bundle.positions[np.linalg.norm(bundle.positions, axis=1).argmax()]
    twin = bundle.points[:, :3] @ farthest
    flat = bundle.points[:, 2]
    starts = (twin / np.median(twin), 2 * flat - nearness)
    fits = [fit, *(_refitted(bundle, np.maximum(s, 0)) for s in starts if np.mean(s > 0) > 0.9)]
    best = min(fits, key=lambda one: one.noise)
    close = (one for one in fits if one.noise < _CLEARLY_WORSE * best.noise)
    differences = [np.median(np.abs(_shape(one) - _shape(best))) for one in close]
    return best, bool(max(differences) < _OTHER_SHAPE)


def _shape(fit: Fit) -> Floats:
    return first_view(fit).points(fit.bundle.points)[:, 3]


def _refitted(bundle: Bundle, inverse_ranges: Floats) -> Fit:
    points = np.column_stack([bundle.points[:, :3], inverse_ranges])
    rotations, positions = bundle.rotations.copy(), bundle.positions.copy()
    rays, _ = at_stamp(bundle.seen, bundle.readout_s)
    frame, point = bundle.pairs
    for k in range(1, len(positions)):
        own, start = frame == k, (rotations[k - 1], positions[k - 1])
        if pose := resect(points[point[own]], rays[own], bundle.seen["variance"][own], *start):
            rotations[k], positions[k] = pose[:2]
    rival = replace(bundle, points=points, rotations=rotations, positions=positions)
    return adjust(rival, _RIVAL_STEPS)
