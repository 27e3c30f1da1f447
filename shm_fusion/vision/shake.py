"""Camera shake, measured on targets that stand still and removed from the others."""

from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import Bools, Floats, Ints
from shm_fusion.vision.directions import across_and_along
from shm_fusion.vision.lens import Lens

_MOST_NOISE_GAIN = 5.0  # of a richer model over a fixed target's own sigma
_MEMORY = 0.995
_STRAY = 10.0  # a fixed target moves if its variance is this many times the others'
_LEAST_DEPTH = 0.05  # relative spread of distances that tells the camera's shift from its turn


class _Fit(NamedTuple):
    weights: Floats
    variance: Floats  # of the fitted motion at each target
    squares: float


def _fit(design: Floats, scaled: Floats, terms: Floats, count: int) -> _Fit:
    """Least squares with the first so many terms."""
    design, model = design[:, :count], terms[..., :count]
    normal = design.T @ design
    covariance = np.linalg.inv(normal + 1e-12 * normal.trace() * np.eye(count))
    weights = covariance @ design.T @ scaled
    left = scaled - design @ weights
    return _Fit(weights, ((model @ covariance) * model).sum(axis=2), float(left @ left))


class Steadier:
    """Moves positions back to where a still camera would have seen them."""

    def __init__(
        self, homes: Floats, fixed: Bools, along_edge: Floats, lens: Lens | None, distances: Floats
    ) -> None:
        """`homes` are the undistorted positions in the first frame."""
        self.homes, self.fixed, self._lens = homes, np.flatnonzero(fixed), lens
        self._middle = homes[fixed].mean(axis=0)
        self._span = max(float(np.abs(homes - self._middle).max()), 1.0)
        self._along_edge = along_edge[fixed]
        self._parallax = 1 / distances / np.mean(1 / distances[fixed]) - 1
        self.sees_depth = bool(np.ptp(self._parallax[fixed]) > _LEAST_DEPTH)
        self._shifts = 4 if self.sees_depth else 2  # the terms that every model has
        self._axes = across_and_along(self._along_edge, np.ones((len(self.fixed), 2)))[0]
        self._design = self._axes @ self._terms(homes)[fixed]
        self._informed = np.c_[fixed[fixed], ~self._along_edge.any(axis=1)]
        self._moments, self._noise, self._count, self._frames = (
            0.0 * np.eye(2 * fixed.sum()),
            np.zeros(2 * fixed.sum()),
            0.0,
            0,
        )
        self.memory: float | None = _MEMORY  # None keeps what has been learned
        self.trusted = np.ones(len(self.fixed), bool)  # False for one that moves
        self.scatter_px = 0.0  # of the trusted ones about the camera's motion, RMS
        self._misfit = 1.0  # their variance over that expected

    def steady(self, pixels: Floats, sigma: Floats) -> tuple[Floats, Floats]:
        """The steadied positions and sigmas: NaN while too few fixed targets are seen."""
        found = np.isfinite(pixels[self.fixed, 0])
        seen = found & self.trusted
        if seen.sum() < min(len(seen), 2):
            return pixels * np.nan, sigma * np.nan
        # Alike in weight, so that no one target rules; but an edge says nothing along itself.
        spread = across_and_along(self._along_edge, sigma[self.fixed])[1]
        usual = max(float(np.median(spread[seen].min(axis=1))), 1e-6)
        spread, raw = np.fmax(spread, usual), pixels
        if self._lens is not None:
            pixels = self._turned_back(
                self._lens, pixels, self.fixed[seen], spread[seen].max(axis=1)
            )
        terms, shift = self._terms(pixels), self.offsets(pixels[self.fixed])
        design = (self._axes @ terms[self.fixed] / spread[..., None])[seen].reshape(
            2 * seen.sum(), -1
        )
        informed = int((spread[seen] < 30 * usual).sum())
        scaled = (shift / spread)[seen].ravel()
        fit, count = _fit(design, scaled, terms, self._shifts), self._shifts
        # Turn and zoom where they can be had; shear and perspective only where they are needed.
        while count + 2 <= min(informed, terms.shape[2]):
            plain = count == self._shifts
            if not plain and max(self._misfit, fit.squares / (informed - count) / 2) < 2:
                break
            richer = _fit(design, scaled, terms, count + 2)
            if (
                not np.nanmax(richer.variance)
                < (_MOST_NOISE_GAIN * (4 if plain else 1) * usual) ** 2
            ):
                break
            fit, count = richer, count + 2
        weights, variance, model = fit.weights, fit.variance, terms[..., :count]
        if self.memory is not None:
            self._learn(
                np.where(found[:, None], shift, self._design[..., :count] @ weights), spread
            )
        misfit = max(self._misfit, fit.squares / max(informed - count, 1))
        steadied = pixels - model @ weights
        # What makes the fixed targets disagree, such as heat haze, also moves the others.
        variance = sigma**2 + misfit * variance + (misfit - 1) * usual**2
        if not self.sees_depth:  # a turn and a shift of the camera fit equally well
            variance += ((raw - steadied) * self._parallax[:, None] / 2) ** 2
        return steadied, np.sqrt(variance)

    def offsets(self, fixed_pixels: Floats) -> Floats:
        """The fixed targets' motion, an edge's as across and along it; of a frame or a stack."""
        return np.asarray((self._axes @ (fixed_pixels - self.homes[self.fixed])[..., None])[..., 0])

    def agreement(self, moments: Floats, noise: Floats) -> tuple[Bools, float]:
        """Which fixed targets move as one, and their variance about that motion over the noise's.

        `moments` are the mean products of their offsets, and `noise` each offset's variance.
        """
        scaled, size = moments / np.sqrt(np.outer(noise, noise)), len(self.fixed)
        design = self._design.reshape(2 * size, -1) / np.sqrt(noise)[:, None]

        def squares(kept: Bools, count: int) -> tuple[float, int]:
            rows = np.flatnonzero(self._informed & kept[:, None])
            basis, part = np.linalg.qr(design[rows, :count])[0], scaled[np.ix_(rows, rows)]
            return float(part.trace() - np.sum(basis * (part @ basis))), len(rows) - count

        # Leave out the worst in turn, then see which of those were far worse than the rest.
        count = self._shifts + (2 if size > 3 else 0)
        kept = np.ones(size, bool)
        dropped: list[tuple[int, float, tuple[float, int]]] = []
        while kept.sum() - 1 > size / 2 and len(dropped) < 3:
            trials = {
                k: squares(kept & (np.arange(size) != k), count) for k in np.flatnonzero(kept)
            }
            worst = min(trials, key=lambda k: trials[k][0])
            if trials[worst][1] < 2:
                break
            dropped.append((int(worst), squares(kept, count)[0] - trials[worst][0], trials[worst]))
            kept[worst] = False
        trusted = np.ones(size, bool)
        for n, (_, gained, (total, spare)) in enumerate(dropped, 1):
            if gained / 2 > _STRAY * max(total / spare, 1.0):
                trusted[[k for k, _, _ in dropped[:n]]] = False
        for extra in (2, 1, 0):  # without zoom, and then without turn, if nothing is left over
            total, spare = squares(trusted, self._shifts + extra)
            if spare > 0:
                return trusted, total / spare
        return trusted, 0.0

    def forget(self, memory: float) -> None:
        """Begin to learn anew, with this share of the past kept at each frame."""
        self._moments, self._noise, self._count = 0 * self._moments, 0 * self._noise, 0.0
        self.memory, self._frames = memory, 0

    def judge(self) -> None:
        """Bring `trusted` and the scatter up to date."""
        if self._count:
            noise = self._noise / self._count
            self.trusted, misfit = self.agreement(self._moments / self._count, noise)
            usual = np.median(noise[(self._informed & self.trusted[:, None]).ravel()])
            self._misfit, self.scatter_px = max(misfit, 1.0), float(np.sqrt(max(misfit, 0) * usual))

    def _learn(self, shift: Floats, spread: Floats) -> None:
        assert self.memory is not None
        self._moments = self.memory * self._moments + np.outer(shift, shift)
        self._noise = self.memory * self._noise + spread.ravel() ** 2
        self._count, self._frames = self.memory * self._count + 1, self._frames + 1
        if self._frames < 8 or self._frames % 8 == 0:
            self.judge()

    def _terms(self, pixels: Floats) -> Floats:
        """The image's motion: a shift, its parallax, turn, zoom, two shears and perspective."""
        x, y = ((pixels - self._middle) / self._span).T
        one, zero, near = np.ones_like(x), np.zeros_like(x), self._parallax
        along_x = [*(one, zero, near, zero)[: self._shifts], -y, x, x, y, x * x, x * y]
        along_y = [*(zero, one, zero, near)[: self._shifts], x, y, -y, x, x * y, y * y]
        return np.asarray(np.array([along_x, along_y]).transpose(2, 0, 1))

    def _turned_back(self, lens: Lens, pixels: Floats, seen: Ints, sigma: Floats) -> Floats:
        """Undo the camera's rotation, which moves a wide image more at its sides."""
        to_ray = np.linalg.inv(lens.matrix).T
        now, home = (np.c_[p, np.ones(len(p))] @ to_ray for p in (pixels, self.homes))
        a, b = (v[seen] / np.linalg.norm(v[seen], axis=1, keepdims=True) for v in (now, home))
        # The small multiple of the identity keeps the roll at zero where one target leaves it free.
        moments = (a * (sigma.min() / sigma[:, None]) ** 2).T @ b + 1e-8 * np.eye(3)
        left, _, right = np.linalg.svd(moments)
        left[:, 2] *= np.linalg.det(left @ right)
        back = now @ left @ right @ lens.matrix.T
        return np.asarray(back[:, :2] / back[:, 2:])
