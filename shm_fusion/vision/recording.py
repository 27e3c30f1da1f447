"""What recording did to the motion: compression, repeated frames and fields out of order."""

import cv2
import numpy as np

from shm_fusion.core.arrays import Bools, Floats
from shm_fusion.vision.image import Image
from shm_fusion.vision.targets import Target

_STALLED_PX = 0.05
_LONGEST_REPEAT = 3


def compression_error_px(first: Image, target: Target, step: float) -> Floats:
    """The RMS error of x and y in video that was quantised with this step, in grey levels.

    An encoder moves blocks by quarters of a pixel, and corrects only what exceeds its step. A
    whole window errs alike, so its residual does not show it. The law is fitted to rendered
    footage under x264, at steps from 3 to 40 and slopes from 5 to 40.
    """
    x, y = np.maximum(np.rint(target.centre - np.divide(target.size, 2)), 0).astype(int)
    window = first[y : y + target.size[1], x : x + target.size[0]].astype(np.float32)
    smooth = cv2.GaussianBlur(window * 255 / np.iinfo(first.dtype).max, (0, 0), 0.7)
    squares = np.square(np.gradient(smooth)[::-1]) + 1e-6
    slope = np.sqrt((squares.sum(axis=0) ** 2).sum() / squares.sum())
    each = squares.sum(axis=(1, 2))
    weaker = np.minimum(np.sqrt(each.max() / each), 3)  # fewer blocks hold the window that way
    return np.asarray(0.011 * step**0.75 * (12 / np.clip(slope, 6, 30)) ** 0.4 * weaker, float)


def repeated_frames(pixels: Floats, error_px: float) -> Bools:
    """Frames in which everything stops dead, between two steps the same way."""
    steps = np.nan_to_num(np.diff(pixels, axis=0, prepend=pixels[:1])).reshape(len(pixels), -1)
    lengths = np.abs(steps).max(axis=1)
    stalled = (lengths < _STALLED_PX) & np.isfinite(pixels[..., 0]).any(axis=1)
    stalled[0] = False
    moved = np.flatnonzero(~stalled)
    before, after = moved[:-1], moved[1:]
    least_px = max(0.15, 4 * error_px)  # compression turns slower motion into such stairs
    shorter, longer = np.sort([lengths[before], lengths[after]], axis=0)
    brisk = (shorter > least_px) & ((steps[before] * steps[after]).sum(axis=1) > 0)
    brief = (after - before > 1) & (after - before <= _LONGEST_REPEAT + 1)
    dead = brief & (lengths[before + 1] < 0.1 * shorter)
    repeated = np.zeros(len(pixels), bool)
    if (brisk & dead).sum() >= max(3, 0.02 * brisk.sum()):
        for start, end in zip(
            *np.array([before, after])[:, brief & (longer > least_px)], strict=True
        ):
            repeated[start + 1 : end] = True
    return repeated


def field_timing(pixels: Floats) -> str:
    """Whether pairs of fields are `as flagged`, `reversed`, or of `one moment`, by the motion."""
    pairs = pixels[: len(pixels) // 2 * 2].reshape(-1, 2, pixels[0].size)
    if len(pairs) < 8:
        return "as flagged"
    middle = pairs.mean(axis=1)
    # The step within a pair is half of that from pair to pair, or minus half, or none.
    within, between = (pairs[:, 1] - pairs[:, 0])[1:-1], (middle[2:] - middle[:-2]) / 2
    known = np.isfinite(within + between)
    within, between = within[known], between[known]
    if not len(between) or between.std() < 0.1:
        return "as flagged"
    share = within @ between / (between @ between)
    return "as flagged" if share > 0.2 else "reversed" if share < -0.2 else "one moment"
