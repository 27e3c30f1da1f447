"""Interlaced frames: two pictures, taken half a period apart, on alternate rows."""

import cv2
import numpy as np

from shm_fusion.vision.image import Image

# Cubic B-spline weights for every second row. They blur kept and missing rows alike, so that an
# edge lies at one height in both fields.
_SPLINE = np.array([1, 8, 23, 32, 23, 8, 1]) / 48
BOTTOM_FIRST = (3, 5)  # FFmpeg's field orders BB and BT


def field(frame: Image, first_row: int) -> Image:
    """The rows from this one on, every second, spread to the frame's full height."""
    height = len(frame)
    rows = np.zeros((2 * len(frame[first_row::2]) + 8, frame.shape[1]), np.float32)
    rows[::2] = np.pad(frame[first_row::2], ((2, 2), (0, 0)), mode="edge")
    full = cv2.filter2D(rows, -1, _SPLINE)[4 - first_row : 4 - first_row + height]
    return np.asarray(np.rint(full), frame.dtype)
