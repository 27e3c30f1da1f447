"""The default tracker: each frame against the first, so that nothing drifts."""

from functools import cached_property

import numpy as np

from shm_fusion.core.arrays import Bools, Floats, Ints
from shm_fusion.core.jit import kernel
from shm_fusion.vision.image import Image
from shm_fusion.vision.look_alikes import Model, Repeats, clearly_better, there_before
from shm_fusion.vision.patch_kernel import QUALITY
from shm_fusion.vision.predict import Predictor
from shm_fusion.vision.search import Family, Pyramid, families
from shm_fusion.vision.targets import Target

_LEAST_JUMP_PX = 3.0
_FAR_EVERY = 10  # frames, while a target is lost


class Aligner:
    """Aligns each target from where its motion predicts it, and searches when that fails."""

    least_quality = 0.6

    def __init__(self, first: Image, targets: dict[str, Target], model: Model) -> None:
        self._first, self._targets, self._model = first, list(targets.values()), model
        self.along_edge, self.sharpness = model.along_edge, model.sharpness
        self.shear_px = np.zeros(len(targets))  # the most that each has changed shape, RMS
        self.refused = np.zeros(len(targets), np.int64)  # matches that may be look-alikes
        self._printed = self._targets[0].stretch is not None
        self.repeats = None if self._printed else Repeats(first, self._targets)
        self._homes = np.array([target.centre for target in targets.values()])
        self._all = np.arange(len(targets))
        self._lasts = self._homes.copy()
        self._steps = np.zeros_like(self._homes)
        self._predictor = Predictor(len(targets))
        self._usual = np.ones(len(targets))  # quality, lately
        self._pace = np.zeros(len(targets))  # the longest step, lately
        self._missed = np.zeros(len(targets), np.int64)

    def measure(self, image: Image) -> Floats:
        """Rows that begin with x, y, their sigmas and quality. A lost target has NaN and 0."""
        shapes = self._model.shapes()
        expected = self._lasts + self._predictor.steps
        fits = self._model.align(image, expected, self._all)
        # A fair match may still be a wrong one, such as a checker one square off.
        fair = np.maximum(self._usual - 0.05, self.least_quality)
        doubtful = (fits[:, QUALITY] < fair) | (self._missed > 0)
        if doubtful.any():
            near = fits.copy()
            self._search(image, fits, doubtful, shapes)
            lost = ~self._confirmed(fits, near, shapes)
            self._model.restore(shapes, self._all[lost])
            fits[lost], fits[lost, :QUALITY] = 0, np.nan
        if (repeats := self.repeats) is not None:
            aliased = repeats.check(self._model, image, fits, self._lasts, expected)
        _remember(fits, self._lasts, self._usual, self._pace, self._missed, self._steps)
        self._predictor.update(self._steps)
        if repeats is not None and repeats.slips.any():
            fits[:, 2:4] = np.sqrt(fits[:, 2:4] ** 2 + repeats.variance_px2())
            fits[aliased], fits[aliased, :QUALITY] = 0, np.nan
        return fits

    def _confirmed(self, fits: Floats, near: Floats, shapes: Floats) -> Bools:
        """Which matches hold. One that the recent motion cannot explain needs more evidence."""
        least = np.maximum(np.where(self._missed, 0.9, 0.75) * self._usual, self.least_quality)
        reach = _LEAST_JUMP_PX + 2 * self._pace
        jumps = (fits[:, :2] - self._lasts) @ (1, 1j)
        found = fits[:, QUALITY] >= least
        which = self._all[found & (np.abs(jumps) > reach)]
        if len(which):  # a jump that most of the others make too explains itself
            alike = np.abs(jumps[which, None] - jumps[found]) < 0.25 * np.abs(jumps[which, None])
            which = which[alike.sum(axis=1) <= max(found.sum() / 2, 1)]
        if not len(which):
            return np.asarray(found)
        quality, homes = fits[which, QUALITY], self._homes[which]
        stays = (near[which, QUALITY] >= least[which]) & (
            np.hypot(*(near[which, :2] - self._lasts[which]).T) <= reach[which]
        )
        moved = self._lasts[which] - homes
        false = there_before(self._model, self._first, fits[which], which, homes, moved)
        false |= stays & ~clearly_better(quality, near[which, QUALITY])
        if not self._printed:  # blur spoils a printed target's match, but little resembles one
            false |= quality < 0.9 * self._usual[which]
        fits[which[false]] = near[which[false]]
        self._model.restore(shapes, which[false])
        found[which[false & ~stays]] = False
        self.refused[which[false & ~stays]] += 1
        return np.asarray(found)

    @cached_property
    def _families(self) -> list[Family]:
        return families(self._first, self._targets, self.along_edge)

    def _search(self, image: Image, fits: Floats, doubtful: Bools, shapes: Floats) -> None:
        self._carry_lost(fits, doubtful)
        frame = Pyramid(image)
        for family in self._families:
            members = family.members
            if not doubtful[members].any():
                continue
            far = bool((self._missed[members] % _FAR_EVERY == 2).any())
            starts = family.find(frame, self._lasts, far=far)
            placed = np.isfinite(starts[:, 0])
            # Without a place of its own, what a lost target matches is a look-alike.
            fits[members[~placed & (self._missed[members] > 0)], QUALITY] = 0
            elsewhere = np.hypot(*(starts - fits[members, :2]).T) > family.precision_px
            retry = placed & (elsewhere | (fits[members, QUALITY] == 0))
            which = members[retry]
            self._model.restore(shapes, which)
            again = self._model.align(image, starts[retry], which)
            better = (again[:, QUALITY] > fits[which, QUALITY] - 0.02) | (self._missed[which] > 0)
            fits[which[better]] = again[better]

    def _carry_lost(self, fits: Floats, doubtful: Bools) -> None:
        """A lost target has probably moved as its nearest neighbour has."""
        if doubtful.all():
            return
        for k in self._all[(self._missed > 0) & ~self.along_edge.any(axis=1)]:
            apart = np.hypot(*(self._homes - self._homes[k]).T)
            neighbour = np.argmin(np.where(doubtful, np.inf, apart))
            self._lasts[k] += fits[neighbour, :2] - self._lasts[neighbour]


@kernel
def _remember(
    fits: Floats, lasts: Floats, usual: Floats, pace: Floats, missed: Ints, steps: Floats
) -> None:
    """Update each target's past, and fill in its step: 0 into or out of a gap."""
    for k in range(len(fits)):
        found = fits[k, QUALITY] > 0
        for axis in range(2):
            step = fits[k, axis] - lasts[k, axis] if found else 0.0
            lasts[k, axis] += step
            steps[k, axis] = 0.0 if missed[k] else step
        if found:
            usual[k] += 0.1 * (fits[k, QUALITY] - usual[k])
            # Only steps that recur set the pace, so that one jump does not excuse the next.
            pace[k] = max(0.97 * pace[k], min(np.hypot(steps[k, 0], steps[k, 1]), 2 * pace[k] + 1))
        missed[k] = 0 if found else missed[k] + 1
