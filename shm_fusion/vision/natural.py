"""Points and edges that any scene offers, where no target is printed."""

import cv2
import numpy as np

from shm_fusion.core.arrays import Bools, Floats, Ints
from shm_fusion.vision.align import Aligner
from shm_fusion.vision.image import Image
from shm_fusion.vision.patch import FAINTEST, Patches, smoothed_noise
from shm_fusion.vision.patch_kernel import QUALITY
from shm_fusion.vision.targets import Target, reading_order

_EDGE_WORTH = 0.05  # an edge's strength counts this much of a corner's
_LEAST_STRENGTH = 0.04  # squared slope, of the strongest
_ABOVE_NOISE = 10.0
_FLOW_LEVELS = 4


def natural_points(image: Image, most: int) -> list[Target]:
    """The best-textured windows, spread over the picture, in reading order."""
    side = int(np.clip(min(image.shape) / 36, 21, 45)) | 1
    smooth = cv2.GaussianBlur(image.astype(np.float32), (0, 0), 0.8)
    gx, gy = (cv2.Sobel(smooth, cv2.CV_32F, *order, scale=1 / 8) for order in ((1, 0), (0, 1)))
    # Weighted to the middle, so that a feature lies there and may move without leaving.
    xx, xy, yy = (
        cv2.blur(cv2.blur(p, (side // 2 | 1,) * 2), (side // 2 | 1,) * 2)
        for p in (gx * gx, gx * gy, gy * gy)
    )
    mean, apart = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    strong, score = mean + apart, np.zeros(image.shape, np.float32)
    inner = (slice(side // 2 + 3, -(side // 2 + 3)),) * 2
    score[inner] = (mean - apart + _EDGE_WORTH * strong)[inner]
    # Fainter slopes are mostly blocks that compression left.
    faint = max(
        (FAINTEST * float(np.ptp(image))) ** 2, _LEAST_STRENGTH * strong[inner].max(initial=0)
    )
    score[strong <= faint] = 0
    # The best of each small cell is a candidate, which also gives points all along an edge.
    cell = side // 2
    rows, columns = (n // cell for n in image.shape)
    cells = score[: rows * cell, : columns * cell].reshape(rows, cell, columns, cell)
    y, x = np.divmod(
        cells.transpose(0, 2, 1, 3).reshape(rows, columns, cell * cell).argmax(axis=2), cell
    )
    y, x = (y + cell * np.arange(rows)[:, None]).ravel(), (x + cell * np.arange(columns)).ravel()
    order = np.argsort(-score[y, x])[: np.count_nonzero(score[y, x])]
    candidates = np.column_stack([x, y])[order]
    spacing = max(np.sqrt(len(candidates) / most) * cell, 0.7 * side)
    while len(chosen := _spaced(candidates, spacing, image.shape)) < most and spacing > 0.7 * side:
        spacing = max(0.9 * spacing, 0.7 * side)
    points = [Target("natural", np.array(place, float), (side, side)) for place in chosen]
    clear = [
        p
        for p, (x, y) in zip(points, chosen, strict=True)
        if strong[y, x] > _ABOVE_NOISE * smoothed_noise(image, p)
    ]
    return reading_order(clear[:most])


def _spaced(places: Ints, spacing: float, shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """Each place that is no nearer than the spacing to one taken before it."""
    near, chosen = np.zeros(shape, np.uint8), []
    for x, y in places.tolist():
        if not near[y, x]:
            chosen.append((x, y))
            cv2.circle(near, (x, y), round(spacing), (1,), cv2.FILLED)
    return chosen


class PointAligner(Aligner):
    """Small windows resemble too much to be searched for. They follow the flow, or neighbours."""

    least_quality = 0.8

    def __init__(self, first: Image, targets: dict[str, Target]) -> None:
        super().__init__(first, targets, Patches(first, targets))
        self._before, self._gain = first, 255 / max(int(first.max()), 1)

    def measure(self, image: Image) -> Floats:
        fits = super().measure(image)
        self._before = image
        return fits

    def _search(self, image: Image, fits: Floats, doubtful: Bools, shapes: Floats) -> None:
        fresh = self._all[doubtful & (self._missed == 0)]
        if len(fresh) > 0.1 * len(self._all):  # a jump of the camera or the structure
            pair = [cv2.convertScaleAbs(i, alpha=self._gain) for i in (self._before, image)]
            starts = self._lasts[fresh].astype(np.float32)
            ends = cv2.calcOpticalFlowPyrLK(
                pair[0], pair[1], starts, starts.copy(), maxLevel=_FLOW_LEVELS
            )[0]
            self._retry(image, fits, fresh, ends.astype(float))
        good = fits[:, QUALITY] > np.maximum(self._usual - 0.05, self.least_quality)
        if good.any() and len(rest := self._all[~good]):
            apart = np.abs((self._homes[rest, None] - self._homes[good]) @ (1, 1j))
            moved = (fits[good, :2] - self._homes[good])[apart.argmin(axis=1)]
            self._retry(image, fits, rest, self._homes[rest] + moved)

    def _retry(self, image: Image, fits: Floats, which: Ints, starts: Floats) -> None:
        along = self.along_edge[which]
        starts = starts - along * ((starts - self._homes[which]) * along).sum(axis=1, keepdims=True)
        again = self._model.align(image, starts, which)
        better = again[:, QUALITY] > fits[which, QUALITY] + 0.01
        fits[which[better]] = again[better]
