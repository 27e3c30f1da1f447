"""How much still background inside a window shrinks the motion that is measured.

If a share s of the window's squared slopes stands still, a motion d is measured as (1 - s) d,
and leaves a residual of s (1 - s) d² times those slopes. So the residual grows with the square
of the measured motion, and that slope, s / (1 - s), is the share by which the motion falls short.
"""

import numpy as np

from shm_fusion.core.arrays import Floats

_FEWEST_FRAMES = 4


class Shrinkage:
    """Regresses each target's residual on its squared motion, both in units of its contrast."""

    def __init__(self, targets: int) -> None:
        self._sums = np.zeros((9, targets))
        self._last = np.zeros((2, targets))

    def learn(self, moved_px: Floats, quality: Floats, sharpness: Floats) -> None:
        """Take in one frame. The first frame matches itself perfectly, and says nothing."""
        known = np.isfinite(moved_px[:, 0]) & (quality < 1 - 1e-7)
        x = np.where(known, _change(moved_px, sharpness), 0)
        x /= 1 + x / 2  # no shift makes a picture differ more than an unrelated one does
        y = 1 / np.where(known, quality, 1) ** 2 - 1
        dx, dy = ((x, y) - self._last) * (known & (self._sums[0] > 0))
        self._last[:, known] = x[known], y[known]
        self._sums += (known, x, y, x * x, x * y, y * y, dx * dx, dx * dy, dy * dy)

    @property
    def share(self) -> Floats:
        """By which each target's motion falls short; 0 unless the evidence is clear."""
        count = np.maximum(self._sums[0], _FEWEST_FRAMES)
        x, y, xx, xy, yy, dxx, dxy, dyy = self._sums[1:] / count
        spread = np.maximum(xx - x * x, 1e-18)
        slope = (xy - x * y) / spread
        left = np.maximum(yy - y * y - slope**2 * spread, 1e-18)
        # A residual that drifts, as the light does, gives few independent frames.
        fresh = np.clip((dyy - 2 * slope * dxy + slope**2 * dxx) / (2 * left), 1e-6, 1)
        error = np.sqrt(left / spread / count * (2 - fresh) / fresh)
        clear = (slope > 4 * error) & (self._sums[0] >= _FEWEST_FRAMES)
        return np.asarray(np.minimum(slope, 3.0) * clear)

    def error_px(self, moved_px: Floats, sharpness: Floats) -> Floats:
        """In x and y, for a frame or a stack. Background shifted far no longer pulls."""
        share = self.share / np.sqrt(1 + _change(moved_px, sharpness))
        return np.asarray(np.nan_to_num(share[..., None] * np.abs(moved_px)))


def _change(moved_px: Floats, sharpness: Floats) -> Floats:
    x, y = moved_px[..., 0], moved_px[..., 1]
    return np.asarray(
        x * (x * sharpness[:, 0, 0] + 2 * y * sharpness[:, 0, 1]) + y * y * sharpness[:, 1, 1]
    )
