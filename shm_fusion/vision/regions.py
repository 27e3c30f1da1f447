"""Following the regions that a user drew."""

import numpy as np

from shm_fusion.core.arrays import Floats, Ints
from shm_fusion.vision.align import Aligner
from shm_fusion.vision.image import Image
from shm_fusion.vision.parts import Parts
from shm_fusion.vision.patch_kernel import QUALITY
from shm_fusion.vision.region import Region
from shm_fusion.vision.targets import Target

_SHEAR = QUALITY + 1
_MEMORY = 0.98
# Air bends a region less than it shifts it, since its cells are seldom smaller than the region.
_SHIFT_PER_SHEAR = 2.5


class Regions:
    """Several regions, aligned as `Patches` are."""

    def __init__(self, first: Image, targets: dict[str, Target]) -> None:
        self.each = [Region(first, target, name) for name, target in targets.items()]

    @property
    def along_edge(self) -> Floats:
        """A unit vector where only an edge is seen, else zero."""
        return np.array([region.along_edge for region in self.each])

    @property
    def sharpness(self) -> Floats:
        """Each region's squared slopes over its squared contrast, 2×2."""
        return np.array([region.sharpness for region in self.each])

    def align(self, image: Image, starts: Floats, which: Ints) -> Floats:
        """For the chosen regions, from these starts: x, y, their sigmas, quality and shear."""
        out = np.zeros((len(which), _SHEAR + 1))
        for row, start, k in zip(out, starts, which, strict=True):
            region = self.each[k]
            shape, fit = region.shape, region.align(image, start)
            if fit.quality < 0.8 and not region.part.all():  # the wide search sees the background
                region.shape = shape
                fit = region.align(image, region.search(image, start, region.part))
            row[:] = *fit.place, *fit.sigma, fit.quality, fit.shear_px2
        return out

    def shapes(self) -> Floats:
        """Each region's zoom and turn, for `restore`."""
        return np.array([(region.shape.real, region.shape.imag) for region in self.each])

    def restore(self, shapes: Floats, which: Ints) -> None:
        """Undo what a false match did to these regions."""
        for k in which:
            self.each[k].shape = complex(*shapes[k])


class RegionAligner(Aligner):
    """Also learns each moving region's parts, and how much it changes shape."""

    def __init__(
        self,
        first: Image,
        targets: dict[str, Target],
        fixed: tuple[str, ...],
        parts: dict[str, Parts],
    ) -> None:
        """`parts` holds what an earlier pass learned, and is filled in."""
        self._regions = Regions(first, targets)
        self._learning = []
        for k, (name, region) in enumerate(zip(targets, self._regions.each, strict=True)):
            if name not in fixed:
                region.keep(parts.setdefault(name, Parts(region)).part)
                self._learning.append((k, region, parts[name]))
        super().__init__(first, targets, self._regions)
        self._sums = np.zeros((len(targets), 4))  # of 1, both variances and the shear

    def measure(self, image: Image) -> Floats:
        fits = super().measure(image)
        found = fits[:, QUALITY] > 0
        sigma = fits[found, 2:4]
        now = np.column_stack([found[found], sigma**2, fits[found, _SHEAR]])
        self._sums[found] = _MEMORY * self._sums[found] + now
        lately = self._sums[found, 1:] / self._sums[found, :1]
        shear_px2 = np.maximum(lately[:, 2:], 0)
        self.shear_px[found] = np.maximum(self.shear_px[found], np.sqrt(shear_px2[:, 0]))
        # One frame's few blocks may agree by chance.
        steady = np.minimum(lately[:, :2], 9 * sigma**2)
        fits[found, 2:4] = np.sqrt(np.maximum(sigma**2, steady) + _SHIFT_PER_SHEAR**2 * shear_px2)
        return fits

    def learn(self, image: Image, places: Floats, at_rest: Floats) -> bool:
        """Whether a part changed. Had they stood still, the regions would be `at_rest`."""
        changed = False
        for k, region, parts in self._learning:
            if np.isfinite(at_rest[k, 0]) and parts.learn(region, image, places[k], at_rest[k]):
                region.keep(parts.part)
                self.along_edge[k], self.sharpness[k] = region.along_edge, region.sharpness
                changed = True
        return changed
