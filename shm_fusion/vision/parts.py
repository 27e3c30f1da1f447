"""Which of a region's pixels move as one, and which are still background."""

import cv2
import numpy as np

from shm_fusion.core.arrays import Bools, Floats
from shm_fusion.vision.image import Image, Singles
from shm_fusion.vision.region import Region
from shm_fusion.vision.window import blurred

_AROUND_PX = 1.5  # each pixel is judged with its neighbours
_ERRORS = 2.5  # standard errors of one sample that a gain must stand clear by; neighbours are alike
_LEAST_SHARE = 0.04  # of the region's texture, for a part to count
_HELD_PX = 0.7
_ENOUGH = 150  # frames, after which only some are read
_EVERY = 16  # frames between verdicts, after the first few


class Parts:
    """Regresses each pixel's change on the change that the region's motion would cause.

    The slope is the pixel's gain: 1 on the structure and 0 on the background, at any amplitude.
    """

    def __init__(self, region: Region) -> None:
        self._sums = np.zeros((5, *region.part.shape))
        self._offered = self._frames = 0
        self.part = np.ones_like(region.part)
        self.still_share = 0.0  # of the texture
        self._held = True  # in every frame so far
        self._stirred = 0  # frames in which a part changed while the region stood still

    @property
    def restless(self) -> bool:
        """Whether the region may be following its background."""
        return self._held and self._stirred > max(0.25 * self._frames, 3)

    def learn(self, region: Region, image: Image, place: Floats, at_rest: Floats) -> bool:
        """Whether this frame changed the part. `place` is NaN if the region was lost."""
        self._offered += 1
        if self._frames > _ENOUGH and self._offered % 5:
            return False
        change = left = region.residual(image, at_rest)
        if np.isfinite(place[0]):
            left = region.residual(image, place, region.shape)
        # Strong background holds the region still, and the structure then passes for an outlier.
        held = not np.hypot(*(place - at_rest)) > _HELD_PX
        self._held &= held
        if held and self.part.all():
            energy = blurred(change * change, _AROUND_PX)
            floor = 12 * max(float(np.quantile(energy, 0.25)), region.noise) + 0.03 * region.texture
            changed = (energy > floor).astype(np.float32)
            before = np.vdot(changed, change * change)
            if changed.mean() > _LEAST_SHARE and np.vdot(changed, left * left) > 0.3 * before:
                self._stirred += bool(np.isfinite(place[0]) and before > 0.1 * region.texture.sum())
                other = _aligned_alone(region, image, at_rest, changed)
                # What the moving part covers has changed too, and no shift explains that.
                explained = changed * (blurred(other * other, _AROUND_PX) < 0.2 * energy)
                left = other if np.vdot(explained, change * change) > 0.2 * before else left
        caused = change - left
        self._sums += (change, caused, change * change, change * caused, caused * caused)
        self._frames += 1
        if self._frames < 3 or (self._frames % _EVERY and self._frames not in (3, 5, 8, 12)):
            return False
        part = self._moving(region.texture)
        texture = region.texture / region.texture.sum()
        if part is None or texture[part != self.part].sum() < _LEAST_SHARE / 2:
            return False
        self.part, self.still_share = part.astype(np.float32), float(texture[~part].sum())
        return True

    def _moving(self, texture: Singles) -> Bools | None:
        """None unless there is both a part that moves and one that stands still."""
        change, caused, *squares = self._sums / self._frames
        centred = np.array(squares) - (change * change, change * caused, caused * caused)
        changes, both, causes = (blurred(s.astype(np.float32), _AROUND_PX) for s in centred)
        causes = np.maximum(causes, 1e-9)
        gain = both / causes
        unexplained = np.maximum(changes - gain * both, 1e-3)
        error = _ERRORS * np.sqrt(unexplained / causes / self._frames)
        still, moving = gain + error < 0.3, gain - error > 0.6
        if texture[still].sum() < 2 * _LEAST_SHARE * texture.sum():
            return None
        # A shadow or a cover changes pixels too, but not as a motion does.
        moving &= unexplained < np.maximum(gain * both, 2.5 * np.median(unexplained[still]))
        if texture[moving].sum() < _LEAST_SHARE * texture.sum():
            return None
        typical = np.average(gain[moving], weights=causes[moving])
        beside_still = cv2.dilate(still.astype(np.uint8), np.ones((7, 7), np.uint8)) > 0
        return np.asarray(
            np.where(beside_still, moving & (gain > 0.9 * typical), gain + error > 0.7 * typical)
        )


def _aligned_alone(region: Region, image: Image, at_rest: Floats, only: Singles) -> Singles:
    """The residual with only these pixels aligned."""
    shape = region.shape
    fit = region.align(image, region.search(image, at_rest, only), only)
    residual = region.residual(image, fit.place, region.shape)
    region.shape = shape
    return residual
