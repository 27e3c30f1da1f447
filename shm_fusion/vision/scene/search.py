"""Coarse searches on half-size images. Pixels and homographies are those of the full size."""

import cv2
import numpy as np

from shm_fusion.core.arrays import Floats, Ints
from shm_fusion.vision.image import Bytes

_UNTIL = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 8, 0.1)
_FEWEST_MATCHES = 12
_FLOW_POINTS = 120  # the others move as their nearest neighbour does
_PARALLAX_PX = 3.0  # what a homography may miss, within a patch's reach


def corners(small: Bytes, taken: Floats, cell_px: float, margin_px: int) -> Ints:
    """The best corner of each cell of a grid, away from the border and from those taken."""
    cell, margin = round(cell_px / 2), margin_px // 2 + 1
    strength = cv2.cornerMinEigenVal(small, 5)
    for x, y in np.rint(taken / 2).astype(int).tolist():
        cv2.circle(strength, (x, y), round(0.8 * cell), (0.0,), cv2.FILLED)
    inner = strength[margin:-margin, margin:-margin]
    rows, columns = (max(side // cell, 1) for side in inner.shape)
    high, wide = inner.shape[0] // rows, inner.shape[1] // columns
    if not high * wide:
        return np.zeros((0, 2), np.int64)
    grid = inner[: rows * high, : columns * wide].reshape(rows, high, columns, wide)
    cells = grid.transpose(0, 2, 1, 3).reshape(rows * columns, -1)
    row, column = np.divmod(np.arange(rows * columns), columns)
    down, right = np.divmod(cells.argmax(axis=1), wide)
    best = cells.max(axis=1)
    order = np.argsort(-best)[: (best > 0).sum()]
    places = np.column_stack([column * wide + right, row * high + down])[order] + margin
    # One corner on the edge between two cells must not count twice.
    near = np.abs(places[:, None] - places).max(axis=2, initial=0) < cell / 2
    return np.asarray(2 * places[~np.tril(near, -1).any(axis=1)])


def flow(before: Bytes, now: Bytes, pixels: Floats, guess: Floats) -> tuple[Floats, Floats]:
    """The homography between two frames, and where each pixel went."""
    if len(pixels) < _FEWEST_MATCHES:
        return np.eye(3), pixels
    some = pixels[:: -(-len(pixels) // _FLOW_POINTS)]
    starts = cv2.perspectiveTransform(np.ascontiguousarray(some)[None], guess)[0]
    ends, status, _ = cv2.calcOpticalFlowPyrLK(
        before,
        now,
        (some / 2).astype(np.float32),
        (starts / 2).astype(np.float32),
        winSize=(16, 16),
        maxLevel=2,
        criteria=_UNTIL,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    moved, good = 2.0 * ends.astype(float), status.ravel() == 1
    motion = _homography(some[good], moved[good])
    if motion is None:
        return np.eye(3), pixels
    expected = cv2.perspectiveTransform(pixels[None], motion)[0]
    offsets = moved - cv2.perspectiveTransform(np.ascontiguousarray(some)[None], motion)[0]
    # A coarse window slips along edges; only a nearer object leaves the homography by a little.
    good &= np.abs(offsets).max(axis=1) < 2 * _PARALLAX_PX
    return motion, expected + offsets[good][nearest(pixels, some[good])] if good.any() else expected


def nearest(places: Floats, known: Floats) -> Ints:
    """For each place, the row of the nearest known one."""
    return np.asarray((np.square(known).sum(axis=1) - 2 * places @ known.T).argmin(axis=1))


def matched(before: Bytes, now: Bytes) -> Floats | None:
    """The homography between two views however far apart, from ORB's descriptors."""
    orb = cv2.ORB.create(600, nlevels=4, edgeThreshold=19, fastThreshold=10)
    (old, old_bits), (new, new_bits) = (orb.detectAndCompute(i, None) for i in (before, now))
    if min(len(old), len(new)) < _FEWEST_MATCHES:
        return None
    pairs = cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True).match(old_bits, new_bits)
    ends = 2 * np.array([(old[pair.queryIdx].pt, new[pair.trainIdx].pt) for pair in pairs])
    return _homography(ends[:, 0], ends[:, 1])


def _homography(before: Floats, now: Floats) -> Floats | None:
    if len(before) < _FEWEST_MATCHES:
        return None
    motion, inliers = cv2.findHomography(before, now, cv2.RANSAC, _PARALLAX_PX, maxIters=300)
    usable = motion is not None and inliers.sum() >= _FEWEST_MATCHES
    return np.asarray(motion, np.float64) if usable else None
