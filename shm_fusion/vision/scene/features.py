"""Natural features, followed in the image. Each keeps its first picture, so none drifts."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from shm_fusion.core.arrays import Bools, Floats, Ints
from shm_fusion.vision.image import Bytes, Image, Singles, as_bytes
from shm_fusion.vision.scene import patches
from shm_fusion.vision.scene.search import corners, flow, matched, nearest

FEWEST = 20  # features, for a pose that can still tell its outliers
_SLOTS = 1000  # with those out of view, which may return
_MOST_SEEN = 300
_CELLS = 220
_WIDEST_PX = 1400  # larger frames are shrunk: their detail is mostly blur and noise
_BLUR_PX = 1.0  # enough for bilinear sampling to favour no sub-pixel position
_BLUR_NOISE = 8.0  # how many pixels share their noise after that blur
_FLOOR_PX, _WORST_PX = 0.005, 0.3  # of a feature's standard deviation
_WIDEST_ZOOM = 1.7
_PROBATION = 4  # frames; a feature lost sooner was noise
_SEARCH_EVERY = 5  # frames, while lost


class Found(NamedTuple):
    """The features of one frame, in its own pixels."""

    ids: Ints
    pixels: Floats
    variances: Floats


class _View(NamedTuple):
    small: Bytes
    ids: Ints
    pixels: Floats
    warps: Floats


class Features:
    """Optical flow gives each feature's start, and its patch gives its place."""

    def __init__(self, width: int, height: int) -> None:
        self._shrink = math.ceil(max(width, height) / _WIDEST_PX)
        self._ids = np.full(_SLOTS, -1)
        self._pixels: Floats = np.zeros((_SLOTS, 2))
        self._variances = np.zeros(_SLOTS)
        self._warps: Floats = np.tile(np.eye(2), (_SLOTS, 1, 1))
        self._shapes = np.full((_SLOTS, 2, 2), np.nan)  # the warps without the view's own
        side = 2 * patches.RADIUS + 1
        self._templates = np.zeros((_SLOTS, 3, side, side), np.float32)
        self._origins = np.zeros((_SLOTS, 2))
        self._inverses = np.zeros((_SLOTS, patches.TERMS, patches.TERMS))
        self._born, self._last_seen = np.zeros(_SLOTS, int), np.zeros(_SLOTS, int)
        self._seen: Bools = np.zeros(_SLOTS, bool)
        self._frame = self._lost = self._next_id = 0
        self._motion: Floats = np.eye(3)
        self._small: Bytes | None = None
        self._views: list[_View] = []  # the first and the latest that the map knows

    @property
    def ids(self) -> Ints:
        """All that can still be found."""
        return self._ids[self._ids >= 0]

    def push(self, image: Image, *, renew: bool, search: bool = False) -> Found:
        """`renew` also tries those that were lost, and adds new ones where there is room.

        `search` looks for the remembered views, whatever the frame before showed.
        """
        smooth, small = self._prepared(image)
        self._frame += 1
        if self._small is not None:
            search = search or self._lost % _SEARCH_EVERY == _SEARCH_EVERY - 1
            found = search and self._search(smooth, small)
            if not (found or self._follow(smooth, small, renew or self._lost > 0)):
                self._lost += 1
                return Found(np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros(0))
        if renew or self._small is None:
            self._add(smooth, small)
        self._small, self._lost = small, 0
        pixels = (self._pixels[self._seen] + 0.5) * self._shrink - 0.5
        return Found(self._ids[self._seen], pixels, self._variances[self._seen] * self._shrink**2)

    def expect(self, pixels: Floats, jacobians: Floats) -> None:
        """Where the map puts each of `ids` in a recent frame, and how that view warps it."""
        slots = np.flatnonzero(self._ids >= 0)
        pixels = (pixels + 0.5) / self._shrink - 0.5
        placed = np.isfinite(pixels).all(axis=1)
        seen = placed & self._seen[slots]
        if self._lost or self._small is None or not seen.any():
            return
        self._shapes[slots[seen]] = np.linalg.solve(jacobians[seen], self._warps[slots[seen]])
        away = placed & ~seen & np.isfinite(self._shapes[slots, 0, 0])
        # The nearest feature in view shows how the image has moved since.
        offsets = self._pixels[slots[seen]] - pixels[seen]
        self._pixels[slots[away]] = pixels[away] + offsets[nearest(pixels[away], pixels[seen])]
        self._warps[slots[away]] = jacobians[away] @ self._shapes[slots[away]]
        view = _View(self._small, self._ids.copy(), self._pixels.copy(), self._warps.copy())
        self._views = [*self._views[:1], view]

    def _prepared(self, image: Image) -> tuple[Singles, Bytes]:
        """The blurred frame, and a half-size copy of steady brightness."""
        as_bytes(image)
        if self._shrink > 1:
            share = 1 / self._shrink
            image = cv2.resize(image, None, fx=share, fy=share, interpolation=cv2.INTER_AREA)
        blur = cv2.getGaussianKernel(7, _BLUR_PX, cv2.CV_32F)
        smooth = np.asarray(cv2.sepFilter2D(image, cv2.CV_32F, blur, blur), np.float32)
        mean, spread = (float(v[0, 0]) for v in cv2.meanStdDev(smooth[::8, ::8]))
        gain = 40 / max(spread, 1e-3)
        half = np.ascontiguousarray(smooth[::2, ::2])
        small = cv2.addWeighted(half, gain, half, 0, 128 - gain * mean, dtype=cv2.CV_8U)
        return smooth, np.asarray(small, np.uint8)

    def _follow(self, smooth: Singles, small: Bytes, all_slots: bool) -> bool:
        assert self._small is not None
        guess = np.eye(3) if self._lost else self._motion
        motion, starts = flow(self._small, small, self._pixels[self._seen], guess)
        pixels, warps = _carried(motion, self._pixels, self._warps)
        pixels[self._seen] = starts
        self._motion = np.eye(3) if self._lost else motion
        return self._align(smooth, self._ids >= 0 if all_slots else self._seen, pixels, warps)

    def _search(self, smooth: Singles, small: Bytes) -> bool:
        for view in reversed(self._views):
            if (motion := matched(view.small, small)) is not None:
                kept = (self._ids == view.ids) & (self._ids >= 0)
                if self._align(smooth, kept, *_carried(motion, view.pixels, view.warps)):
                    self._motion = np.eye(3)
                    return True
        return False

    def _align(self, smooth: Singles, tried: Bools, pixels: Floats, warps: Floats) -> bool:
        """Take these starts, refined, unless too few of the patches are there."""
        slots = np.flatnonzero(tried)
        places, shapes, variances = pixels[slots], warps[slots], np.empty(len(slots))
        pictures = self._templates, self._origins, self._inverses
        patches.align(smooth, *pictures, slots, places, shapes, variances)
        variances = _BLUR_NOISE * variances + _FLOOR_PX**2
        area = shapes[:, 0, 0] * shapes[:, 1, 1] - shapes[:, 0, 1] * shapes[:, 1, 0]
        good = (variances < _WORST_PX**2) & (area < _WIDEST_ZOOM**2) & (area > _WIDEST_ZOOM**-2)
        if good.sum() < FEWEST:
            return False
        kept = np.flatnonzero(good)[np.argsort(self._ids[slots[good]])[:_MOST_SEEN]]
        slots = slots[kept]
        pixels[slots], warps[slots] = places[kept], shapes[kept]
        self._pixels, self._warps, self._variances[slots] = pixels, warps, variances[kept]
        self._seen = np.zeros(_SLOTS, bool)
        self._seen[slots], self._last_seen[slots] = True, self._frame
        self._ids[~self._seen & (self._last_seen - self._born < _PROBATION)] = -1
        return True

    def _add(self, smooth: Singles, small: Bytes) -> None:
        cell_px = max(math.sqrt(smooth.size / _CELLS), 2.0 * patches.RADIUS)
        new = corners(small, self._pixels[self._seen], cell_px, patches.RADIUS + 4)
        new = new[: _MOST_SEEN - self._seen.sum()]
        # Free slots first, then those of the features that have been lost for longest.
        order = np.argsort(np.where(self._ids < 0, -1, self._last_seen), kind="stable")
        slots = order[: len(new)]
        self._templates[slots], origins, self._inverses[slots] = patches.cut(smooth, new)
        self._origins[slots], self._pixels[slots] = origins, new + origins
        self._ids[slots] = self._next_id + np.arange(len(new))
        self._next_id += len(new)
        self._warps[slots], self._shapes[slots] = np.eye(2), np.nan
        self._born[slots] = self._last_seen[slots] = self._frame
        self._seen[slots], self._variances[slots] = True, _WORST_PX**2


def _carried(motion: Floats, pixels: Floats, warps: Floats) -> tuple[Floats, Floats]:
    """Through a homography. Far outside the image it means nothing, and the map takes over."""
    moved = np.clip(np.nan_to_num(pixels), -1e4, 1e4) @ motion[:, :2].T + motion[:, 2]
    depth = np.clip(moved[:, 2:], 0.1, 10)
    pixels = moved[:, :2] / depth
    slopes = (motion[:2, :2] - pixels[:, :, None] * motion[2, :2]) / depth[:, :, None]
    return pixels, np.clip(slopes @ warps, -10, 10)
