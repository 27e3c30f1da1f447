"""Footage of uneven, textured ground through a rolling shutter.

Rays are cast on a coarse grid, each row from its own pose, and the texture is read between them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from shm_fusion.core.arrays import Floats
from shm_fusion.vision.image import Bytes, Singles
from shm_fusion.vision.lens import Lens

CameraPath = Callable[[Floats], tuple[Floats, Rotation]]  # the optical frame in the world, by time
_GRID_PX = 4  # between cast rays; interpolation then errs by under 0.01 px
_TEXELS, _HEIGHTS = 2048, 512


@dataclass(frozen=True, eq=False)
class Ground:
    """Grey levels and heights over a square of the world's x and y, repeated without end."""

    texture: Singles
    heights: Singles  # z in m
    side_m: float

    def height_at(self, x: Singles, y: Singles) -> Singles:
        """The world's z."""
        return _read(self.heights, x / self.side_m, y / self.side_m)

    def hit(self, origins: Floats, directions: Floats) -> tuple[Singles, Singles]:
        """The x and y at which rays meet the ground. Both arrays are rows × columns × 3."""
        x, y, z = np.moveaxis(origins, -1, 0).astype(np.float32)
        dx, dy, dz = np.moveaxis(directions, -1, 0).astype(np.float32)
        reach = (self.heights.mean() - z) / dz
        for _ in range(5):
            reach = (self.height_at(x + reach * dx, y + reach * dy) - z) / dz
        return x + reach * dx, y + reach * dy


def gravel(seed: int, level_m: float, relief_m: float, contrast: float = 30.0) -> Ground:
    """Texture at all scales from a centimetre up, on humps `relief_m` from lowest to highest."""
    random, side_m = np.random.default_rng([seed, 3]), 5.12

    def field(count: int, amplitude: Callable[[Floats], Floats]) -> Singles:
        step_m = side_m / count
        per_m = np.hypot(np.fft.fftfreq(count, step_m)[:, None], np.fft.rfftfreq(count, step_m))
        white = np.fft.rfft2(random.standard_normal((count, count), dtype=np.float32))
        values = np.fft.irfft2(white * amplitude(per_m)).astype(np.float32)
        return np.asarray((values - values.mean()) / values.std())

    blur_m = 0.003  # the lens and the pixel, as seen from 3 m
    texture = field(_TEXELS, lambda k: np.exp(-2 * (np.pi * blur_m * k) ** 2) / (k + 2))
    humps = field(_HEIGHTS, lambda k: np.exp(-(k**2)))
    heights = (level_m + relief_m * humps / np.ptp(humps)).astype(np.float32)
    return Ground(120 + contrast * texture, heights, side_m)


def ground_frames(
    lens: Lens,
    ground: Ground,
    path: CameraPath,
    time_s: Floats,
    *,
    seed: int,
    readout_s: float,
    noise: float = 2.0,
) -> Iterator[Bytes]:
    """A frame for each time, which is that of its middle row. The exposure wanders and steps."""
    assert lens.size is not None
    width, height = lens.size
    columns, rows = (
        (np.arange(-1, side // _GRID_PX + 2) + 0.5) * _GRID_PX - 0.5 for side in lens.size
    )
    grid = np.stack(np.meshgrid(columns, rows), axis=-1)
    rays = np.dstack([lens.rays(grid).reshape(grid.shape), np.ones(grid.shape[:2])])
    delay_s = readout_s * ((rows + 0.5) / height - 0.5)
    random = np.random.default_rng([seed, 4])
    grain = noise * random.standard_normal(4 * width * height, dtype=np.float32)
    for now_s in time_s:
        position, attitude = path(now_s + delay_s)
        hits = ground.hit(position[:, None], rays @ attitude.inv().as_matrix())
        x, y = (
            cv2.resize(hit / ground.side_m, None, fx=_GRID_PX, fy=_GRID_PX)[
                _GRID_PX : _GRID_PX + height, _GRID_PX : _GRID_PX + width
            ]
            for hit in hits
        )
        exposure = 1 + 0.15 * np.sin(0.7 * now_s) + 0.05 * np.sign(np.sin(1.9 * now_s))
        fresh = grain[random.integers(3 * width * height) :][: width * height].reshape(height, -1)
        grey = cv2.addWeighted(_read(ground.texture, x, y), exposure, fresh, 1, 0, dtype=cv2.CV_8U)
        yield np.asarray(grey, np.uint8)


def _read(image: Singles, x: np.ndarray, y: np.ndarray) -> Singles:
    """A square image that repeats, at places in units of its side."""
    size = len(image)
    # Half a side is added so that a camera near the origin seldom needs the slower wrap.
    values = cv2.remap(
        image, (x + 0.5) * size, (y + 0.5) * size, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP
    )
    return np.asarray(values, np.float32)
