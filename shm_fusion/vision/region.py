"""One region that a user drew, aligned with the first frame under uneven, changing light.

The light is divided out locally, which to first order is tracking a band-passed logarithm.
Pixels that still fit badly, as on a shadow's edge or under a cover, lose their weight.
"""

from typing import NamedTuple

import cv2
import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.vision.image import Image, Singles, as_bytes, sample_places
from shm_fusion.vision.patch import EDGE_SHARE, check_contrast, smoothed_noise
from shm_fusion.vision.targets import Target
from shm_fusion.vision.window import Window, blurred

# The model's images: the shift along the strong and weak axes, flare, turn, zoom and two shears.
_STRONG, _WEAK, _FLARE, _TURN, _ZOOM, _SHEARS = 0, 1, 2, 3, 4, slice(5, 7)
_LIGHT = 4.0  # samples, over which the light is taken to be even
_BLOCK = 8  # samples; residuals further apart are taken to be independent
_WHITE_AREA = 4.4  # pixels that the spline averages
_LINEAR_PX = 0.5  # how far the rim may turn or grow before the frame is warped
_NEAR_PX, _SETTLED_PX = 0.25, 0.01  # steps after which it is reweighted, and done
_SEARCH_PX = 12


class RegionFit(NamedTuple):
    """A region in one frame. Quality is 0 if the alignment did not settle."""

    place: Floats
    sigma: Floats
    quality: float
    shear_px2: float  # the square of what shear moves its pixels by, less the noise's share


class Region:
    """The first frame's pixels, and the weight of each."""

    def __init__(self, first: Image, target: Target, name: str) -> None:
        self._first, self._home, self._window = first, target.centre, Window(target)
        width, height = target.size
        x, y = np.meshgrid(np.arange(width) - (width - 1) / 2, np.arange(height) - (height - 1) / 2)
        samples = np.empty((3, x.size))
        sample_places(*as_bytes(first), (x + 1j * y).ravel() + complex(*self._home), samples)
        noise, grey_range = smoothed_noise(first, target), float(np.ptp(first))
        check_contrast(name, samples[1:], noise, grey_range)
        self.noise = noise / self._window.bin**2  # the variance of a sample, and of its slopes
        self._dark = 0.05 * grey_range  # keeps the division by the light finite
        grey, gx, gy = samples.reshape(3, height, width)
        self._reference = self._grey = self._window.binned(grey) + self._dark
        self._light, self._ceiling = blurred(self._grey, _LIGHT), np.inf
        turn_zoom, shears = [x * gy - y * gx, x * gx + y * gy], [x * gx - y * gy, y * gx + x * gy]
        plain = np.array([self._window.binned(i) for i in (gx, gy, 1 + 0 * x, *turn_zoom, *shears)])
        lit = self._grey / self._light * np.array([blurred(image, _LIGHT) for image in plain])
        self._images, self._slopes = (plain - lit).reshape(7, -1), plain[:2].reshape(2, -1)
        self.texture = blurred(plain[0] ** 2 + plain[1] ** 2, 1.5)
        # The slopes of a plain area are noise, which would hold the region back.
        self._above_noise = np.clip(1 - 3 * self.noise / (self.texture + 1e-9), 0.02, 1)
        self.shape = 0j
        self.keep(np.ones_like(self._grey))

    def keep(self, part: Singles) -> None:
        """Follow only these pixels, with the terms that they can tell from a shift."""
        self.part, self._weights = part, part * self._above_noise
        slopes = self._slopes * part.ravel()
        (weak, strong), axes = np.linalg.eigh((slopes @ slopes.T).astype(float))
        # Background left beside an edge must not pass for a corner.
        share = EDGE_SHARE if part.all() else 5 * EDGE_SHARE
        edge = weak < max(1.4 * self.noise * part.sum(), share * strong)
        self.along_edge, shifts = axes[:, 0] * edge, [_STRONG] if edge else [_STRONG, _WEAK]
        self._axes = axes[:, ::-1][:, shifts].astype(np.float32)
        images = np.vstack([axes[:, ::-1].T @ self._images[:2], self._images[2:]])
        gram = (images * self._weights.ravel()) @ images.T
        gram += np.diag(1e-6 * gram.diagonal() + 1e-9)

        def variance(terms: list[int]) -> float:
            return float(np.linalg.inv(gram[np.ix_(terms, terms)]).diagonal()[shifts].sum())

        self._terms = shifts
        for term in [_FLARE, _TURN] if edge else [_FLARE, _TURN, _ZOOM]:
            if variance([*self._terms, term]) < 2 * variance(shifts):
                self._terms = [*self._terms, term]
        self._model = images[self._terms].astype(np.float32)
        self._plain_solver = _solver(self._model, self._weights)
        emphasis = (self._weights * self.texture).ravel()
        self._telling = np.flatnonzero(emphasis >= 0.5 * emphasis.mean())
        shift, detail = self._images[:2], (self._grey - self._light).ravel()
        self.sharpness = (shift * emphasis) @ shift.T / (detail**2 @ emphasis + 1e-9)

    def align(self, image: Image, start: Floats, only: Singles | None = None) -> RegionFit:
        """Gauss-Newton from the start, reweighted once it is near. `only` replaces the part."""
        prior = weight = self._weights if only is None else only * self._above_noise
        solver = self._plain_solver if only is None else _solver(self._model, prior)
        self._match_clipping(image, start)
        last: Floats = np.zeros(2)
        place, stretch, reweighted = start, 1.0, 0
        for _ in range(20):
            if not self._window.inside(image, place):
                break
            residual = self.residual(image, place, self.shape)
            amounts = solver @ residual.ravel()
            if reweighted < 2 and np.hypot(*self._step(amounts)) < _NEAR_PX:
                left = residual - (amounts @ self._model).reshape(residual.shape)
                weight = prior * self._trust(left, only)
                solver = _solver(self._model, weight)
                amounts = solver @ residual.ravel()
                reweighted, last, stretch = reweighted + 1, np.zeros(2), 1.0
            step = self._step(amounts)
            length = float(np.hypot(*step))
            # Blur or noise makes every step fall short. The secant through two says by how much.
            stretch = min(stretch / max(1 - float(step @ last / (last @ last + 1e-18)), 0.25), 4.0)
            place, last = place + step * min(stretch, 2 / (length + 1e-9)), step
            if reweighted and not self._bend(amounts) and reweighted > 1 and length < _SETTLED_PX:
                return self._judge(place, residual, weight, solver)
        return RegionFit(start, np.zeros(2), 0.0, 0.0)

    def residual(self, image: Image, place: Floats, shape: complex = 0j) -> Singles:
        """The frame at this place, under the first frame's light, less the first frame."""
        seen = self._window.sample(image, place, shape, self._ceiling) + self._dark
        return np.asarray(seen * self._light / blurred(seen, _LIGHT) - self._reference)

    def search(self, image: Image, around: Floats, weights: Singles) -> Floats:
        """The place nearby, in whole samples, at which the weighted pixels match best."""
        steps = -(-_SEARCH_PX // self._window.bin)
        wide = self._window.sample(image, around, margin=steps) + self._dark
        wide *= self._grey.mean() / wide[steps:-steps, steps:-steps].mean()
        best = cv2.minMaxLoc(cv2.matchTemplate(wide, self._grey, cv2.TM_SQDIFF, mask=weights))[2]
        return np.asarray(around + (np.array(best) - steps) * self._window.bin)

    def _step(self, amounts: Singles) -> Floats:
        step = -complex(*self._axes @ amounts[: self._axes.shape[1]]) * np.exp(self.shape)
        return np.array([step.real, step.imag])

    def _bend(self, amounts: Singles) -> bool:
        """Whether the turn and zoom were too large to stay linear, and went into the shape."""
        by_term = dict(zip(self._terms, amounts.tolist(), strict=True))
        zoom, turn = (-min(max(by_term.get(term, 0), -0.05), 0.05) for term in (_ZOOM, _TURN))
        bent = abs(complex(zoom, turn)) * self._window.reach > _LINEAR_PX
        if bent:
            self.shape = complex(
                min(max(self.shape.real + zoom, -0.25), 0.25), self.shape.imag + turn
            )
        return bent

    def _trust(self, residual: Singles, only: Singles | None) -> Singles:
        """Near 1 where the residual is as small as on much of the texture."""
        energy = blurred(residual * residual, 1.5)
        sample = energy.ravel()[self._telling] if only is None else energy[only > 0]
        rank = len(sample) // (2 if only is None else 4)
        usual = max(float(np.partition(sample, rank)[rank]), self.noise / 4)
        return np.asarray(1 / (1 + (energy / (4 * usual)) ** 2))

    def _judge(
        self, place: Floats, residual: Singles, weight: Singles, solver: Singles
    ) -> RegionFit:
        """Sigma from how far the region's blocks pull apart, and no less than the noise gives."""
        then = self._reference - self._light
        now, emphasis = then + residual, weight * self.texture
        both, *each = (
            float(np.vdot(emphasis * a, b)) for a, b in ((now, then), (then, then), (now, now))
        )
        left = residual.ravel() - (solver @ residual.ravel()) @ self._model
        pull = self._axes @ solver[: self._axes.shape[1]]
        white = (pull**2).sum(axis=1) * _WHITE_AREA * self.noise
        sigma, shear_px2 = np.sqrt(np.maximum(self._scatter(pull * left), white)), 0.0
        if not self.along_edge.any():
            shears = self._images[_SHEARS] - (self._images[_SHEARS] @ solver.T) @ self._model
            pull = _solver(shears, weight)
            shear = pull @ left
            noise = self._scatter(pull * (left - shear @ shears)).sum()
            shear_px2 = float(shear @ shear - 2 * noise) * self._window.reach**2 / 3
        return RegionFit(place, sigma, max(both, 0) / np.sqrt(np.prod(each) + 1e-9), shear_px2)

    def _scatter(self, pulls: Singles) -> Floats:
        """The variance of each row's sum, from its sums over blocks, which the fit has shrunk."""
        rows, columns = (np.arange(0, side, _BLOCK) for side in self._grey.shape)
        sums = np.add.reduceat(pulls.reshape(-1, *self._grey.shape), columns, axis=2)
        return np.asarray(1.5 * (np.add.reduceat(sums, rows, axis=1) ** 2).sum(axis=(1, 2)), float)

    def _match_clipping(self, image: Image, place: Floats) -> None:
        level, self._ceiling = self._window.ceilings(self._first, self._home, image, place)
        reference = self._grey
        if level < np.inf:
            reference = self._window.sample(self._first, self._home, ceiling=level) + self._dark
        if reference is not self._reference:
            self._reference, self._light = reference, blurred(reference, _LIGHT)


def _solver(model: Singles, weight: Singles) -> Singles:
    """Rows that give each image's amount in a residual, by weighted least squares."""
    weighted = model * weight.ravel()
    normal = (weighted @ model.T).astype(float)
    normal.flat[:: len(normal) + 1] = normal.diagonal() * (1 + 1e-5) + 1e-9
    return np.asarray(np.linalg.inv(normal).astype(np.float32) @ weighted)
