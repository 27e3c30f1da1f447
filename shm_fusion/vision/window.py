"""A region's pixels, read from any frame at any place."""

import cv2
import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.vision.image import Image, Singles, as_bytes, sample_window
from shm_fusion.vision.targets import Target

_MOST_SAMPLES = 5000  # a larger region is binned
_WHITE = 0.88  # of full scale: video's white is 235 of 255


def blurred(image: Singles, sigma: float) -> Singles:
    """By a Gaussian, cut at 2.5 sigma."""
    side = 2 * int(2.5 * sigma) + 1
    return np.asarray(cv2.GaussianBlur(image, (side, side), sigma), np.float32)


class Window:
    """Samples are means of `bin` × `bin` pixels. A shape is the log of the zoom + i turn."""

    def __init__(self, target: Target) -> None:
        self._size = np.array(target.size)
        self.reach = float(np.hypot(*target.size)) / 2
        wanted = int(np.sqrt(self._size.prod() / _MOST_SAMPLES)) + 1
        self.bin = min(wanted, max(min(target.size) // 8, 1))

    def sample(
        self,
        image: Image,
        place: Floats,
        shape: complex = 0j,
        ceiling: float = np.inf,
        margin: int = 0,
    ) -> Singles:
        """Centred on the place, with a margin of so many samples, clipped at the ceiling."""
        spare = int(abs(np.exp(shape) - 1) * self.reach) + 2 if shape else margin * self.bin
        width, height = (self._size + 2 * spare).tolist()
        if ceiling < np.inf or not (image.flags.writeable and image.flags.c_contiguous):
            crop, corner = self._crop(image, place, spare + 4)
            if crop.size:
                image, place = np.minimum(crop, ceiling + 0.5).astype(image.dtype), place - corner
        work = np.zeros((2, (height + 3) * (width + 3) + 3), np.float32)
        left, top = place[0] - (width - 1) / 2, place[1] - (height - 1) / 2
        sample_window(*as_bytes(image), left, top, width + 3, height, work)
        seen = work[0, : height * (width + 3)].reshape(height, -1)[:, :width]
        if shape:  # the spline has smoothed it enough for linear interpolation
            z, middle = np.exp(shape), (self._size - 1) / 2
            turn = np.array([[z.real, -z.imag], [z.imag, z.real]])
            back = np.column_stack([turn, middle + spare - turn @ middle])
            seen = np.asarray(
                cv2.warpAffine(
                    seen, back, self._size.tolist(), flags=cv2.WARP_INVERSE_MAP | cv2.INTER_LINEAR
                ),
                np.float32,
            )
        return self.binned(seen)

    def binned(self, pixels: Floats | Singles) -> Singles:
        """The samples of an image of the window's size."""
        rows, columns = (side // self.bin for side in pixels.shape)
        whole = pixels[: rows * self.bin, : columns * self.bin].astype(np.float32)
        if self.bin == 1:
            return whole
        return np.asarray(
            cv2.resize(whole, (columns, rows), interpolation=cv2.INTER_AREA), np.float32
        )

    def inside(self, image: Image, place: Floats) -> bool:
        """Whether nearly all of the window lies in the image."""
        spare = np.minimum(place + 0.5, np.array(image.shape[::-1]) - 0.5 - place)
        return bool((spare > 0.4 * self._size - 1).all())

    def ceilings(
        self, first: Image, home: Floats, image: Image, place: Floats
    ) -> tuple[float, float]:
        """The grey levels in two frames at which both clip one brightness of the scene.

        Else an edge against an overexposed sky would move with the exposure.
        """
        then, now = self._crop(first, home, 0)[0], self._crop(image, place, 0)[0]
        white, tops = (
            _WHITE * np.iinfo(image.dtype).max,
            [float(c.max(initial=0)) for c in (then, now)],
        )
        clipped = any(
            top > white and (crop > 0.97 * top).mean() > 0.03
            for crop, top in zip((then, now), tops, strict=True)
        )
        if clipped and then.shape == now.shape:
            below = (then < 0.9 * tops[0]) & (now < 0.9 * tops[1]) & (then > 0)
            gain = float(np.median(now[below] / then[below])) if below.mean() > 0.15 else 0.0
            if gain and abs(gain * tops[0] / tops[1] - 1) > 0.01:
                level = min(tops[0], tops[1] / gain)
                return level, level * gain
        return np.inf, np.inf

    def _crop(self, image: Image, place: Floats, margin: int) -> tuple[Image, Floats]:
        corner = np.rint(place - (self._size - 1) / 2).astype(int)
        (left, top), (right, bottom) = np.maximum(
            [corner - margin, corner + self._size + margin], 0
        )
        return image[top:bottom, left:right], np.array([left, top], float)
