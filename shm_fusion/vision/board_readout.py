"""The rolling shutter's readout, from the skew of a moving board that no pose explains."""

import math

import cv2
import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.vision.pnp import Pose, pose_jacobian
from shm_fusion.vision.shutter import Readout

# Errors of the lens and the print are alike in neighbouring frames, so the estimate's spread is
# judged between blocks of frames.
_BLOCK_FRAMES, _FEWEST_BLOCKS = 10, 4
_CHANCE = 1e-3  # that a global shutter passes for a rolling one


class ReadoutFit:
    """Least squares on the readout alone, with each frame's pose eliminated."""

    def __init__(self) -> None:
        # Each is the information, and the information times the estimate.
        self._block, self._sum, self._products = np.zeros(2), np.zeros(2), np.zeros((2, 2))
        self._frames = 0

    def add(
        self, points: Floats, rays: Floats, by_readout: Floats, near: Pose, readout_s: float
    ) -> None:
        """A frame's rays as corrected for `readout_s`, with a pose near their best."""
        jacobian, residual = pose_jacobian(points, rays, near)
        both = np.column_stack([by_readout.ravel(), residual])
        normal = jacobian.T @ jacobian
        both -= jacobian @ cv2.solve(normal, jacobian.T @ both, flags=cv2.DECOMP_SVD)[1]
        (information, pull), (_, squares) = both.T @ both
        variance = max(squares / (len(residual) - 6), 1e-14)
        self._block += np.array([information, information * readout_s - pull]) / variance
        self._frames += 1
        if self._frames % _BLOCK_FRAMES == 0:
            self._sum += self._block
            self._products += np.outer(self._block, self._block)
            self._block = np.zeros(2)

    def readout(self, period_s: float) -> tuple[Readout, bool]:
        """The estimate, and whether it is clearly that of a rolling shutter."""
        blocks, (information, weighted) = self._frames // _BLOCK_FRAMES, self._sum
        if blocks < _FEWEST_BLOCKS or information <= 0:
            return Readout(0.0, math.inf), False
        seconds = float(weighted / information)
        contrast = np.array([-seconds, 1])
        scatter = contrast @ self._products @ contrast * blocks / (blocks - 1)
        sigma_s = math.sqrt(max(scatter, information)) / float(information)
        # Student's t beyond this is rarer than _CHANCE (an upper bound, close for few blocks).
        least = math.sqrt((blocks - 1) * (_CHANCE ** (-2 / (blocks - 1)) - 1))
        return Readout(seconds, sigma_s), least * sigma_s < abs(seconds) < 1.1 * period_s
