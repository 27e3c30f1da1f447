"""The papers' tracker: KLT from frame to frame, checked backwards, and a robust similarity fit."""

import cv2
import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.errors import InputError
from shm_fusion.vision.image import Bytes, Image
from shm_fusion.vision.targets import Target

# Lo Feudo's MaxBidirectionalError and MaxDistance. The window and levels are ours.
_BIDIRECTIONAL_PX, _INLIER_PX = 2.0, 4.0
_WINDOW, _LEVELS = (31, 31), 3
_FEWEST_POINTS = 3
_MOST_GREY_ERROR = 25.0


class Klt:
    """Carries each target's box along with the feature points inside it. Errors add up."""

    def __init__(self, first: Image, targets: dict[str, Target]) -> None:
        self._gain = 255 / max(int(first.max()), 1)
        grey = self._eight_bit(first)
        self._points = [_features(grey, target, name) for name, target in targets.items()]
        self._centres = np.array([target.centre for target in targets.values()])
        self._variances = np.full(len(targets), 1e-6)
        self._seen_in = [grey] * len(targets)  # a lost target is tried from its last good frame

    def measure(self, image: Image) -> Floats:
        """x, y, their sigmas and the share of points that agree. A lost target has NaN and 0."""
        grey = self._eight_bit(image)
        fits = np.tile([*[np.nan] * 4, 0.0], (len(self._points), 1))
        for before in {id(frame): frame for frame in self._seen_in}.values():
            group = [k for k, frame in enumerate(self._seen_in) if frame is before]
            moved = _flow(before, grey, np.vstack([self._points[k] for k in group]))
            ends = np.cumsum([len(self._points[k]) for k in group])
            for k, points in zip(group, np.split(moved, ends[:-1]), strict=True):
                if share := self._carry(k, points):
                    self._seen_in[k] = grey
                    fits[k] = *self._centres[k], *[np.sqrt(self._variances[k])] * 2, share
        return fits

    def _carry(self, k: int, moved: Floats) -> float:
        """Move the target with its points; the share that agree, or 0 if too few do."""
        valid = np.isfinite(moved[:, 0])
        if valid.sum() < max(_FEWEST_POINTS, len(moved) / 3):
            return 0.0
        before, after = self._points[k][valid], moved[valid]
        similarity, inliers = cv2.estimateAffinePartial2D(
            before, after, ransacReprojThreshold=_INLIER_PX
        )
        if similarity is None or inliers.sum() < _FEWEST_POINTS:
            return 0.0
        carried = self._points[k] @ similarity[:, :2].T + similarity[:, 2]
        agree = np.flatnonzero(valid)[inliers.ravel() > 0]
        self._variances[k] += np.mean((carried[agree] - moved[agree]) ** 2)
        carried[agree] = moved[agree]
        self._points[k] = carried
        self._centres[k] = similarity @ (*self._centres[k], 1)
        return len(agree) / len(moved)

    def _eight_bit(self, image: Image) -> Bytes:
        return np.asarray(cv2.convertScaleAbs(image, alpha=self._gain), np.uint8)


def _features(grey: Bytes, target: Target, name: str) -> Floats:
    """Harris corners on a checker, as Ponsi takes; else minimum-eigenvalue points, as Lo Feudo."""
    corner = np.maximum(np.rint(target.centre - np.divide(target.size, 2)), 0).astype(int)
    box = grey[corner[1] : corner[1] + target.size[1], corner[0] : corner[0] + target.size[0]]
    points = cv2.goodFeaturesToTrack(box, 20, 0.05, 3, useHarrisDetector=target.kind == "checker")
    if points is None or len(points) < _FEWEST_POINTS:
        raise InputError(
            f"The target {name} has fewer than {_FEWEST_POINTS} feature points for KLT. "
            "Choose a larger region, or the default method, which also follows plain edges."
        )
    return np.asarray(points.reshape(-1, 2) + corner, np.float64)


def _flow(before: Bytes, after: Bytes, points: Floats) -> Floats:
    """Where the points went; NaN for those that do not track back to where they were."""

    def track(source: Bytes, goal: Bytes, starts: Floats) -> Floats:
        single = starts.astype(np.float32)
        ends, status, error = cv2.calcOpticalFlowPyrLK(
            source, goal, single, single.copy(), winSize=_WINDOW, maxLevel=_LEVELS
        )
        return np.where((status > 0) & (error < _MOST_GREY_ERROR), ends.astype(float), np.nan)

    there = track(before, after, points)
    back = track(after, before, np.where(np.isnan(there), points, there))
    return np.where(np.hypot(*(back - points).T)[:, None] <= _BIDIRECTIONAL_PX, there, np.nan)
