"""Whether a calibration is that of the camera whose frames it is used for."""

import cv2
import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.vision.lens import Lens

_USB_CAM_EXAMPLE_PX = 438.783367  # fx in the calibration that usb_cam's launch file publishes
_FEWEST_CORNERS = 12
_MOST_VIEWS = 10
# A free lens always fits a little better. Beyond both of these, the gain is not the noise's.
_BETTER, _BETTER_PX = 1.5, 0.08


def example_warnings(lens: Lens | None) -> list[str]:
    """A driver's example calibration is known by its numbers."""
    if lens is None or abs(lens.matrix[0, 0] - _USB_CAM_EXAMPLE_PX) > 1e-3:
        return []
    return [
        f"{lens.label} is usb_cam's example, made for another camera, so lengths may be wrong by "
        "a large factor. Run `shm-fusion calibrate camera`, and set camera.calibration."
    ]


class LensCheck:
    """Fits a lens to a few views of a flat board, and compares it with the given one.

    A pose absorbs most of a wrong focal length, so the reprojection error alone says little.
    """

    def __init__(self, lens: Lens) -> None:
        self._lens, self._frames = lens, 0
        self._views: list[tuple[Floats, Floats]] = []
        self._warnings: list[str] | None = []

    def add(self, points: Floats, pixels: Floats) -> None:
        """Keeps the 1st, 2nd, 4th, 8th ... view, so that it answers early and sees much."""
        self._frames += 1
        due = self._frames >= 2 ** len(self._views) and len(self._views) < _MOST_VIEWS
        if due and len(points) >= _FEWEST_CORNERS and self._lens.model != "equidistant":
            self._views.append((points.astype(np.float32), pixels.astype(np.float32)))
            self._warnings = None

    def warnings(self) -> list[str]:
        """At most one."""
        if self._warnings is None:
            self._warnings = self._compared()
        return self._warnings

    def _compared(self) -> list[str]:
        given = cv2.CALIB_FIX_FOCAL_LENGTH | cv2.CALIB_FIX_K1 | cv2.CALIB_FIX_K2
        try:
            given_px, free_px = self._misfit_px(given), self._misfit_px(0)
        except cv2.error:  # views that do not determine a lens
            return []
        if given_px < max(_BETTER * free_px, free_px + _BETTER_PX):
            return []
        return [
            f"{self._lens.label} does not fit these frames: the board's corners miss by "
            f"{given_px:.2f} px, and by {free_px:.2f} px with another focal length and distortion. "
            "Lengths may be far off. Run `shm-fusion calibrate camera` at this zoom and focus."
        ]

    def _misfit_px(self, flags: int) -> float:
        lens = self._lens
        flags |= cv2.CALIB_USE_INTRINSIC_GUESS | cv2.CALIB_FIX_PRINCIPAL_POINT
        flags |= cv2.CALIB_FIX_ASPECT_RATIO | cv2.CALIB_FIX_TANGENT_DIST | cv2.CALIB_FIX_K3
        if len(lens.distortion) == 8:
            flags |= cv2.CALIB_RATIONAL_MODEL
            flags |= cv2.CALIB_FIX_K4 | cv2.CALIB_FIX_K5 | cv2.CALIB_FIX_K6
        size = lens.size or (round(2 * lens.matrix[0, 2]), round(2 * lens.matrix[1, 2]))
        points, pixels = zip(*self._views, strict=True)
        start = lens.matrix.copy(), lens.distortion.copy()
        return float(cv2.calibrateCamera(points, pixels, size, *start, flags=flags)[0])
