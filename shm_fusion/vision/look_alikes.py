"""Telling a target from what merely resembles it."""

from typing import Protocol

import cv2
import numpy as np

from shm_fusion.core.arrays import Bools, Floats, Ints
from shm_fusion.vision.image import Image
from shm_fusion.vision.patch_kernel import QUALITY
from shm_fusion.vision.targets import Target

_SAME_PLACE_PX = 3.0
_REPEAT_SCORE = 0.9
_SAFE_STEP = 0.3  # of a pattern's pitch; at 0.5, a step and its alias are equally long


class Model(Protocol):
    """Targets' pictures, which can be aligned with a frame."""

    @property
    def along_edge(self) -> Floats: ...
    @property
    def sharpness(self) -> Floats: ...
    def align(self, image: Image, starts: Floats, which: Ints) -> Floats: ...
    def shapes(self) -> Floats: ...
    def restore(self, shapes: Floats, which: Ints) -> None: ...


def tried(model: Model, image: Image, starts: Floats, which: Ints) -> Floats:
    """An alignment that leaves the model as it was."""
    shapes = model.shapes()
    fits = model.align(image, starts, which)
    model.restore(shapes, which)
    return fits


def clearly_better(quality: Floats, other: Floats) -> Bools:
    """Whether a match leaves less than half as much unexplained as another."""
    return np.asarray(2 * (1 - quality**2) + 0.02 < 1 - other**2)


def there_before(
    model: Model, first: Image, fits: Floats, which: Ints, homes: Floats, moved: Floats
) -> Bools:
    """Which matches the first frame showed too: still, or having `moved` with the target."""
    known = np.zeros(len(which), bool)
    for starts in (fits[:, :2], fits[:, :2] - moved):
        before = tried(model, first, starts, which)
        there = np.hypot(*(before[:, :2] - starts).T) < _SAME_PLACE_PX
        another = np.hypot(*(before[:, :2] - homes).T) > _SAME_PLACE_PX
        known |= there & another & ~clearly_better(fits[:, QUALITY], before[:, QUALITY])
    return known


class Repeats:
    """Ribs, bricks and railings: a step of much of their pitch looks like one the other way."""

    def __init__(self, first: Image, targets: list[Target]) -> None:
        self.pitches = np.array([_pitches(first, target) for target in targets])
        self._per_pitch = self.pitches / ((self.pitches**2).sum(axis=2, keepdims=True) + 1e-9)
        self.slips = np.zeros((len(targets), 2), np.int64)  # steps that may have been aliases
        self.sure_frames = np.zeros(len(targets), np.int64)  # before the first of them

    def check(
        self, model: Model, image: Image, fits: Floats, lasts: Floats, expected: Floats
    ) -> Bools:
        """Move a match to its alias where that is clearly better. Returns those left in doubt."""
        steps = np.stack([fits[:, :2] - lasts, fits[:, :2] - expected], axis=2)
        risky = (np.abs(self._per_pitch @ steps) > _SAFE_STEP).any(axis=2)
        doubtful = np.zeros(len(fits), bool)
        for j in np.flatnonzero(risky.any(axis=0)):
            which = np.flatnonzero(risky[:, j])
            pitch = self.pitches[which, j]
            rivals = [tried(model, image, fits[which, :2] + s * pitch, which) for s in (-1, 1)]
            for rival in rivals:  # one that came back to the match is none
                rival[np.hypot(*(rival[:, :2] - fits[which, :2]).T) < 1, QUALITY] = 0
            ranked = np.array([fits[which], *rivals])
            order = np.argsort(-ranked[..., QUALITY], axis=0)
            best, second = (ranked[order[rank], np.arange(len(which))] for rank in (0, 1))
            clear = clearly_better(best[:, QUALITY], second[:, QUALITY])
            fits[which[clear]] = best[clear]
            self.slips[which[~clear], j] += 1
            doubtful[which[~clear]] = True
        self.sure_frames += ~self.slips.any(axis=1)
        return doubtful

    def variance_px2(self) -> Floats:
        """Of x and y: each doubtful step may have added a pitch."""
        return np.asarray((self.slips[..., None] * self.pitches**2).sum(axis=1))


def _pitches(first: Image, target: Target) -> Floats:
    """The shortest two shifts, not in line, after which the target looks the same; else zeros."""
    size, margin = np.array(target.size), min(max(target.size), 60)
    if target.kind == "region":  # its alignment overlooks a rim that does not fit
        size = np.maximum(size * 2 // 3, np.minimum(size, 16))
    corner = np.maximum(np.rint(target.centre - (size - 1) / 2).astype(int), 0)
    low, high = np.maximum(corner - margin, 0), corner + size + margin
    window = first[low[1] : high[1], low[0] : high[0]].astype(np.float32)
    x, y = corner - low
    score = cv2.matchTemplate(
        window, window[y : y + size[1], x : x + size[0]], cv2.TM_CCOEFF_NORMED
    )
    _, blobs = cv2.connectedComponents((score > _REPEAT_SCORE - 0.2).astype(np.uint8))
    tops = score > cv2.dilate(score, np.ones((3, 3), np.uint8)) - 0.01  # also those of a ridge
    rows, columns = np.nonzero(tops & (score > _REPEAT_SCORE) & (blobs != blobs[y, x]))
    shifts, found = np.column_stack([columns - x, rows - y]).astype(float), np.zeros((2, 2))
    for pitch in found:
        if len(shifts):
            pitch[:] = shifts[np.argmin(np.hypot(*shifts.T))]
            shifts = shifts[np.abs(shifts @ pitch) < 0.6 * np.hypot(*pitch) * np.hypot(*shifts.T)]
    return found
