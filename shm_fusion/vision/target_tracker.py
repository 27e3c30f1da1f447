"""Targets seen by a fixed camera, frame by frame: pixels, then metres."""

from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import Floats, Ints
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings.camera import Camera
from shm_fusion.vision.align import Aligner
from shm_fusion.vision.choice import choose_targets
from shm_fusion.vision.directions import Direction, along
from shm_fusion.vision.image import Image, check_same_size
from shm_fusion.vision.klt import Klt
from shm_fusion.vision.lens import Lens
from shm_fusion.vision.natural import PointAligner
from shm_fusion.vision.parts import Parts
from shm_fusion.vision.patch import Patches
from shm_fusion.vision.regions import RegionAligner
from shm_fusion.vision.scale import NO_SCALE, Scale, undistorted
from shm_fusion.vision.shake import Steadier
from shm_fusion.vision.shrinkage import Shrinkage


class Tracks(NamedTuple):
    """One frame's result, a row for each target. A lost target has NaN, and quality 0."""

    pixels: Floats  # x, y as in the image
    sigma_px: Floats
    quality: Floats  # 0 to 1: the correlation with the first frame
    moved: Floats  # right, up since the first frame, free of distortion and shake; m with a scale
    moved_sigma: Floats


class TargetTracker:
    """Built on the first frame, which is the zero of every displacement. Push that frame too."""

    def __init__(
        self, camera: Camera, lens: Lens | None, first: Image, parts: dict[str, Parts] | None = None
    ) -> None:
        """`parts` are the regions' moving parts, as an earlier pass through the footage found."""
        if lens is not None:
            lens.check_size(first.shape[1], first.shape[0])
        self.camera, self.lens, self.first = camera, lens, first.copy()
        self.targets, self.ignored = choose_targets(camera, self.first)
        self.names, self.parts = tuple(self.targets), parts or {}
        fixed = np.array([name in camera.fixed for name in self.names])
        self.moving = np.flatnonzero(~fixed)
        self.aligners: list[tuple[Ints, Aligner]] = []
        self._klt = Klt(self.first, self.targets) if camera.method == "klt" else None
        if self._klt is None:
            self._add_aligners()
        self._sizes = np.array([max(target.size) for target in self.targets.values()])
        self._unprinted = np.array([t.stretch is None for t in self.targets.values()]) & ~fixed
        self.along_edge, self._sharpness = np.zeros((len(fixed), 2)), np.zeros((len(fixed), 2, 2))
        self._read_edges()
        self._homes = undistorted(lens, np.array([t.centre for t in self.targets.values()]))
        distances = np.array([camera.distances.get(name, 1.0) for name in self.names])
        self.steadier = (
            Steadier(self._homes, fixed, self.along_edge, lens, distances) if fixed.any() else None
        )
        self.shrinkage = Shrinkage(len(fixed)) if self.aligners and self._unprinted.any() else None
        self.scale = Scale(camera, lens, self.first, self.targets) if camera.has_scale else None
        self._frames = self._lost = 0

    def push(self, image: Image) -> Tracks:
        """Every target in this frame."""
        check_same_size(image, self.first)
        fits = self._measure(image)
        pixels, sigma_px, quality = fits[:, :2], fits[:, 2:4] + self._unknown_px, fits[:, 4]
        self._frames += 1
        self._lost += len(quality) - int(np.count_nonzero(quality))
        ideal, sigma = undistorted(self.lens, pixels), sigma_px
        if self.steadier is not None:
            ideal, sigma = self.steadier.steady(ideal, sigma)
        if self.shrinkage is not None:
            self._learn_background(image, pixels, ideal - self._homes, quality)
            sigma = np.hypot(sigma, self.shrunk_px(ideal))
        return Tracks(pixels, sigma_px, quality, *self.moved(ideal, sigma))

    def moved(self, ideal: Floats, sigma: Floats) -> tuple[Floats, Floats]:
        """Right and up from undistorted, steadied positions: in m with a scale, else in px."""
        if self.scale is None:
            return (ideal - self._homes) * (1, -1), sigma
        return self.scale.metres(ideal, sigma)

    def in_pixels(self, moved: Floats) -> Floats:
        """Small motions to the right and up, as shifts in the image."""
        if self.scale is None:
            return np.asarray(moved * (1, -1))
        to_pixels = np.linalg.pinv(np.nan_to_num(self.scale.metres_per_px))
        return np.asarray((to_pixels @ moved[..., None])[..., 0])

    def shrunk_px(self, ideal: Floats) -> Floats:
        """By how much still background may have held these positions back."""
        if self.shrinkage is None:
            return np.zeros_like(ideal)
        return self.shrinkage.error_px(ideal - self._homes, self._sharpness)

    def edges(self) -> Floats:
        """The way that each edge runs, right and up, as a unit vector; zero for other targets."""
        way = self.along_edge * (1, -1)
        if self.scale is not None and way.any():
            way = np.nan_to_num(self.scale.metres_per_px @ self.along_edge[..., None])[..., 0]
        return np.asarray(way / (np.linalg.norm(way, axis=1, keepdims=True) + 1e-300))

    def displacement(
        self, tracks: Tracks, direction: Direction | None = None
    ) -> tuple[Floats, Floats]:
        """Displacement and sigma in m of the `moving` targets, for one frame or a stack."""
        if self.scale is None:
            raise InputError(NO_SCALE)
        direction = self.camera.direction if direction is None else direction
        if direction is None:
            raise InputError("Set camera.direction to up, down, left, right or an angle.")
        moved, sigma = along(direction, tracks.moved, tracks.moved_sigma, self.edges())
        gain = self.camera.gain
        return gain * moved[..., self.moving], abs(gain) * sigma[..., self.moving]

    def health(self) -> dict[str, float]:
        """Counts of frames, of targets, and of sightings missed."""
        return {"frames": self._frames, "targets": len(self.names), "lost": self._lost}

    def _add_aligners(self) -> None:
        kinds = np.array(
            [t.kind if t.stretch is None else "printed" for t in self.targets.values()]
        )
        for kind in np.unique(kinds):
            which = np.flatnonzero(kinds == kind)
            group = {self.names[k]: self.targets[self.names[k]] for k in which}
            aligner: Aligner
            if kind == "region":
                aligner = RegionAligner(self.first, group, self.camera.fixed, self.parts)
            elif kind == "natural":
                aligner = PointAligner(self.first, group)
            else:
                aligner = Aligner(self.first, group, Patches(self.first, group))
            self.aligners.append((which, aligner))

    def _measure(self, image: Image) -> Floats:
        if self._klt is not None:
            return self._klt.measure(image)
        fits = np.empty((len(self.names), 5))
        for which, aligner in self.aligners:
            fits[which] = aligner.measure(image)[:, :5]
        return fits

    def _learn_background(
        self, image: Image, pixels: Floats, moved_px: Floats, quality: Floats
    ) -> None:
        assert self.shrinkage is not None
        self.shrinkage.learn(moved_px, np.where(self._unprinted, quality, 1), self._sharpness)
        for which, aligner in self.aligners:
            if isinstance(aligner, RegionAligner):
                homes = np.array([self.targets[self.names[k]].centre for k in which])
                at_rest = homes if self.steadier is None else (pixels - moved_px)[which]
                if aligner.learn(image, pixels[which], at_rest):
                    self._read_edges()

    def _read_edges(self) -> None:
        for which, aligner in self.aligners:
            self.along_edge[which], self._sharpness[which] = aligner.along_edge, aligner.sharpness
        # Along an edge, the motion could be anything up to the region's size.
        length = np.eye(2)[np.abs(self.along_edge).argmax(axis=1)]
        self._unknown_px = length * (self._sizes * self.along_edge.any(axis=1))[:, None]
