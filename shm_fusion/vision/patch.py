"""Aligning patches with the first frame, by inverse compositional least squares.

A patch is modelled as the first frame's, shifted, slightly turned and scaled, under another
light. The model's eight images are made orthonormal once, so a step costs three dot products.
"""

import cv2
import numpy as np

from shm_fusion.core.arrays import Bools, Floats, Ints
from shm_fusion.core.errors import InputError
from shm_fusion.vision.image import (
    Image,
    Singles,
    as_bytes,
    sample_places,
)
from shm_fusion.vision.patch_kernel import (
    ENERGY,
    GAIN,
    NOISE,
    OFFSET,
    QUALITY,
    SCALING,
    SLOPE_X,
    SLOPE_Y,
    STRONG,
    TERMS,
    TURN,
    TURNING,
    WEAK,
    align_all,
)
from shm_fusion.vision.targets import Target

_LINE = 16  # single-precision numbers in a cache line
EDGE_SHARE = 0.03  # with less contrast along than this share of that across, a patch is an edge
_SMALL_EDGE_SHARE = 0.2  # a small window slides along an edge that only noise has roughened
FAINTEST = 0.012  # slope per px, as a share of the frame's range; compression leaves that much
_LINEAR_PX = 0.3  # how far the rim may turn or grow before the model is drawn again


class Patches:
    """The models of all targets, in one block of memory."""

    def __init__(self, first: Image, targets: dict[str, Target]) -> None:
        self._first, self._targets = first, list(targets.values())
        self._range = float(np.ptp(first))
        sizes = np.array([target.size for target in self._targets], dtype=np.int64)
        counts = _whole_lines((sizes[:, 0] + 3) * sizes[:, 1])
        starts = TERMS * (np.cumsum(counts) - counts)
        self._layout = np.column_stack([starts, sizes, counts])
        self._bank = _aligned_zeros(TERMS * counts.sum())
        self._work = _aligned_zeros(2 * (_whole_lines((sizes + 3).prod(axis=1)).max() + _LINE))
        self._work = self._work.reshape(2, -1)
        # From the products to the terms' weights; the shift's rows are in x and y.
        self._solve = np.zeros((len(sizes), TERMS, TERMS))
        self._levels = np.zeros((len(sizes), 4))
        self._levels[:, NOISE] = [smoothed_noise(first, target) for target in self._targets]
        self._reach = np.hypot(*sizes.T) / 2
        self._shape = np.zeros((len(sizes), 2))  # turn and log scale at which each model is drawn
        self.along_edge = np.zeros((len(sizes), 2))  # a unit vector where only an edge is seen
        self._terms = [self._choose_terms(k, name) for k, name in enumerate(targets)]
        # A natural point is small and noisy, so its turn and zoom stay linear.
        self._reach *= [target.kind != "natural" for target in self._targets]
        for k in range(len(sizes)):
            self._draw(k)

    def align(self, image: Image, starts: Floats, which: Ints) -> Floats:
        """For the chosen patches, from these starts: a row of X, Y, SIGMA_X, ... each."""
        out = self._run(image, starts, which)
        for _ in range(6 if out[:, TURN:].any() else 0):
            bent = np.abs(out[:, TURN:]).max(axis=1) * self._reach[which] > _LINEAR_PX
            bent &= out[:, QUALITY] > 0.6
            if not bent.any():
                break
            for k, change in zip(which[bent], out[bent, TURN:], strict=True):
                shape = self._shape[k] + np.clip(change, -0.1, 0.1)
                self._shape[k] = np.clip(shape, (-np.pi, -0.25), (np.pi, 0.25))
                self._draw(k)
            out[bent] = self._run(image, out[bent, :2], which[bent])
        return out

    @property
    def sharpness(self) -> Floats:
        """Each patch's squared slopes over its squared contrast, 2×2."""
        root = self._solve[:, STRONG:, STRONG:]
        information = np.linalg.pinv(root @ root.transpose(0, 2, 1), 1e-9)
        return np.asarray(information / self._levels[:, ENERGY, None, None])

    def shapes(self) -> Floats:
        """Each model's turn and scale, for `restore`."""
        return self._shape.copy()

    def restore(self, shapes: Floats, which: Ints) -> None:
        """Undo what a false match did to these models."""
        for k in which[(shapes != self._shape).any(axis=1)[which]]:
            self._shape[k] = shapes[k]
            self._draw(k)

    def _run(self, image: Image, starts: Floats, which: Ints) -> Floats:
        out = np.zeros((len(which), 7))
        out[:, :2] = starts
        pixels, depth = as_bytes(image)
        model = self._bank, self._layout, self._solve, self._levels
        align_all(pixels, depth, *model, which, self._work, np.zeros(TERMS), out)
        return out

    def _images(self, k: int) -> tuple[Floats, Floats]:
        """The model's images as rows, and the directions of the two shifts as columns."""
        target = self._targets[k]
        width, height = target.size
        x, y = np.meshgrid(
            np.arange(width + 3) - (width - 1) / 2, np.arange(height) - (height - 1) / 2
        )
        x, y = x.ravel(), y.ravel()
        mask = x < width / 2
        if target.kind in ("ring", "dot"):
            mask &= (x / width) ** 2 + (y / height) ** 2 <= 0.25
        back = np.exp(-self._shape[k, 1] - 1j * self._shape[k, 0])
        places = (x + 1j * y) * back + complex(*target.centre)
        samples = np.empty((3, len(x)))
        sample_places(*as_bytes(self._first), places, samples)
        slope = (samples[1] + 1j * samples[2]) * back.conjugate() * mask
        grey, gx, gy = samples[0] * mask, slope.real, slope.imag
        axes = np.linalg.eigh([[gx @ gx, gx @ gy], [gx @ gy, gy @ gy]])[1][:, ::-1]
        strong, weak = axes.T @ (gx, gy)
        images = [mask, grey * x, grey * y, x * gy - y * gx, x * gx + y * gy, grey, strong, weak]
        return np.array(images, dtype=np.float64), axes

    def _choose_terms(self, k: int, name: str) -> Bools:
        """The terms that this patch can tell from a shift."""
        images, axes = self._images(k)
        gram = images @ images.T
        noise = self._levels[k, NOISE] * gram[OFFSET, OFFSET]
        terms = np.isin(np.arange(TERMS), [OFFSET, GAIN, STRONG])
        kind = self._targets[k].kind
        if kind != "natural":  # those were chosen for their contrast
            slopes = images[STRONG:, images[OFFSET] > 0]
            check_contrast(name, slopes, self._levels[k, NOISE], self._range)
        share = _SMALL_EDGE_SHARE if kind == "natural" else EDGE_SHARE
        terms[WEAK] = gram[WEAK, WEAK] > max(1.4 * noise, share * gram[STRONG, STRONG])
        self.along_edge[k] = 0 if terms[WEAK] else axes[:, 1]
        limit = (1.3 if kind == "natural" else 2) * _shift_variance(gram, terms)
        optional = [SLOPE_X, SLOPE_Y]
        if kind not in ("ring", "dot"):  # their centres stay put either way
            mean_square_radius = self._reach[k] ** 2 / 3
            bends = [TURNING, SCALING] if terms[WEAK] else [TURNING]
            optional[:0] = [t for t in bends if gram[t, t] > 2 * noise * mean_square_radius]
        for term in optional:
            terms[term] = True
            terms[term] = _shift_variance(gram, terms) < limit
        return terms

    def _draw(self, k: int) -> None:
        images, axes = self._images(k)
        terms = self._terms[k]
        gram = images @ images.T
        solve = np.zeros((TERMS, TERMS))
        kept = np.ix_(terms, terms)
        lower = np.linalg.cholesky(gram[kept] * (1 + 1e-12 * np.eye(terms.sum())))
        solve[kept] = np.triu(np.linalg.inv(lower).T)
        start, _, _, count = self._layout[k]
        basis = self._bank[start : start + TERMS * count].reshape(TERMS, count)
        basis[:, : images.shape[1]] = solve.T @ images
        solve[STRONG:] = axes @ solve[STRONG:]
        self._solve[k] = solve
        self._levels[k, ENERGY] = gram[GAIN, GAIN] - gram[GAIN, OFFSET] ** 2 / gram[OFFSET, OFFSET]


def check_contrast(name: str, slopes: Floats, noise: float, grey_range: float) -> None:
    """Refuse a region whose slopes, two rows of them, are too faint to follow."""
    energies, axes = np.linalg.eigh(slopes @ slopes.T / slopes.shape[1])
    if np.abs(axes[:, 1] @ slopes).max() <= FAINTEST * grey_range or energies[1] < 1.6 * noise:
        raise InputError(
            f"The region {name} shows no edge or texture above the noise in the first frame. "
            "Choose one with contrast, such as a corner, a bolt or an edge."
        )


def _whole_lines(counts: Ints) -> Ints:
    return -(-counts // _LINE) * _LINE


def _aligned_zeros(count: int) -> Singles:
    """Starting on a cache line, so that no vector load spans two."""
    block = np.zeros(count + _LINE, np.float32)
    skip = -block.ctypes.data // block.itemsize % _LINE
    return block[skip : skip + count]


def _shift_variance(gram: Floats, terms: Bools) -> float:
    """Per unit of noise; infinite if the terms cannot be told apart."""
    size = np.sqrt(gram.diagonal()[terms]) + 1e-30
    correlation = gram[np.ix_(terms, terms)] / np.outer(size, size)
    if np.linalg.eigvalsh(correlation)[0] < 1e-9:
        return np.inf
    return float((np.linalg.inv(correlation).diagonal() / size**2)[-terms[STRONG:].sum() :].sum())


def smoothed_noise(image: Image, target: Target) -> float:
    """The variance that white noise gives the spline, and its slopes alike."""
    x, y = np.maximum(np.rint(target.centre - np.divide(target.size, 2)), 0).astype(int)
    patch = image[y : y + target.size[1], x : x + target.size[0]].astype(np.float32)
    curl = np.array([1.0, -2.0, 1.0])
    noise = np.median(np.abs(cv2.sepFilter2D(patch, -1, curl, curl))) / (6 * 0.6745)
    return float(0.25 * max(noise, 0.3) ** 2)
