"""ArUco markers, which are targets, and printed letters, which are not."""

from collections.abc import Iterator

import cv2
import numpy as np

from shm_fusion.core.arrays import Bools, Floats
from shm_fusion.vision.image import Bytes

_DICTIONARIES = ("4X4_1000", "5X5_1000", "6X6_1000", "7X7_1000", "ARUCO_ORIGINAL", "APRILTAG_36h11")
_LEAST_LIKENESS = 0.8  # a window or a grille may decode, but does not look like the marker


def find_markers(grey: Bytes) -> Iterator[Floats]:
    """The four corners of each marker, of any common dictionary."""
    settings = cv2.aruco.DetectorParameters()
    settings.cornerRefinementMethod = cv2.aruco.CORNER_REFINE_SUBPIX
    settings.minMarkerPerimeterRate = 64 / max(grey.shape)
    for name in _DICTIONARIES:
        dictionary = cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, f"DICT_{name}"))
        found, numbers, others = cv2.aruco.ArucoDetector(dictionary, settings).detectMarkers(grey)
        for corners, number in zip(found, np.ravel(numbers) if found else (), strict=True):
            side = 6 * (dictionary.markerSize + 2)
            drawn = dictionary.generateImageMarker(int(number), side)
            square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], np.float32) * side - 0.5
            seen = cv2.warpPerspective(
                grey, cv2.getPerspectiveTransform(corners[0], square), (side, side)
            )
            cells = drawn[9:-6:6, 9:-6:6]
            busy = (cells[1:] != cells[:-1]).sum() + (cells[:, 1:] != cells[:, :-1]).sum() >= 8
            if (
                busy
                and cv2.matchTemplate(seen, drawn, cv2.TM_CCOEFF_NORMED)[0, 0] > _LEAST_LIKENESS
            ):
                yield np.asarray(corners[0], np.float64)
        if not others:
            return


def is_letter(grey: Bytes, centre: Floats, half: Floats, ring: bool, rounds: Floats) -> bool:
    """Whether a ring, or what encloses a dot, stands in a line of other shapes of its height.

    `rounds` are the centres of everything round, which do not count as such shapes.
    """
    reach = half.max() * np.array([8, 3]) * (1 if ring else 2)
    low, high = np.maximum(centre - reach, 0).astype(int), (centre + reach).astype(int)
    crop, (x, y) = grey[low[1] : high[1], low[0] : high[0]], centre - low
    close = np.maximum(
        [y - 1.3 * half[1], y + 1.3 * half[1], x - 1.3 * half[0], x + 1.3 * half[0]], 0
    ).astype(int)
    level = cv2.threshold(crop[close[0] : close[1], close[2] : close[3]], 0, 1, cv2.THRESH_OTSU)[0]
    # The middle of a letter, ring or dot, is paper.
    ink = (crop > level) != (crop[round(y), round(x)] > level)
    boxes = cv2.connectedComponentsWithStats(ink.astype(np.uint8))[2][1:, :4].astype(float)
    starts, sizes = boxes[:, :2], boxes[:, 2:]
    whole = (starts > 0).all(axis=1) & (starts + sizes < crop.shape[::-1]).all(axis=1)
    starts, sizes = starts[whole], sizes[whole]

    def holding(place: Floats) -> Bools:
        return np.asarray(((starts <= place - low) & (place - low < starts + sizes)).all(axis=1))

    if not len(own := np.flatnonzero(holding(centre))):
        return False
    start, size = starts[own[0]], sizes[own[0]]
    ends = np.abs([starts[:, 1] - start[1], (starts + sizes - start - size)[:, 1]]).min(axis=0)
    in_line = (ends < 0.12 * size[1] + 1) & (np.abs(np.log(sizes[:, 1] / size[1])) < 0.5)
    gaps = np.maximum(starts[:, 0] - start[0] - size[0], start[0] - (starts + sizes)[:, 0])
    others = in_line & ~np.any([holding(place) for place in rounds], axis=0)
    in_word = (in_line & (gaps > -0.2 * size[0]) & (gaps < 0.45 * size[1])).any()
    # One such shape beside a true circle may be the target's number.
    return bool(in_word and others.sum() >= (2 if size[0] > 0.93 * size[1] else 1))
