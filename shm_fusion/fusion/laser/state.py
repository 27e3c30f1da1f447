"""What the rest calibrates: the surface and the rig's errors, with their priors."""

import math
from dataclasses import dataclass

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.settings import Rig
from shm_fusion.fusion.platform.state import UNIT_SIGMA, lag_behind_imu_ns

# Where each unknown is.
TILT = slice(0, 2)  # rad, of the normal along the two tangents
LAG = 2  # s, of the laser behind the platform, beyond what the rig gives
SCALE = 3  # relative, of the camera's positions: the board's size, or the scene's unit
GAIN = 4  # relative, of the laser's range
POSITION = slice(5, 8)  # m, of the laser from the camera, in the IMU's frame
DIRECTION = slice(8, 10)  # rad, of the beam, along two axes across it
CURVATURE = slice(10, 13)  # 1/m: xx, xy and yy along the tangents
ZERO = 13  # m, along the normal
SIZE = 14
RIG = slice(SCALE, DIRECTION.stop)  # those that move the spot

TILT_SIGMA = math.radians(5)  # about the mean beam: a pilot's aim
GIVEN_TILT_SIGMA = math.radians(0.5)  # about `laser.normal`: a spirit level and a compass
TIMING_S = 0.002  # how far the IMU's own filters may shift the platform in time

# Standard deviations for a rig measured by ruler. That of the position also covers a focal length
# that is 1 % wrong, which moves the camera along its axis by 1 % of its height.
RULER = np.zeros(SIZE)
RULER[[LAG, SCALE, GAIN]] = 0.004, 0.007, 0.005
RULER[POSITION], RULER[DIRECTION] = 0.012, math.radians(0.5)

# Rival priors, each with its probability. The readings decide between them.
RIG_LEVELS = {0.0: 0.5, 0.3: 0.15, 1.0: 0.3, 3.0: 0.05}  # times RULER
CURVATURES = {0.0: 0.9, 0.03: 0.05, 0.2: 0.05}  # 1/m: flat, a warped wall, a tank or a tower
SCALE_LEVELS = {1.0: 0.97, 10.0: 0.03}  # times the IMU's sigma for a scene's scale
LONG_LAGS = {0.0: 0.98, 0.1: 0.02}  # s: a laser that averages
# Errors of the poses that the platform filter took for motion, and the surface's roughness:
# Gauss-Markov, in multiples of the expected error, with one of these correlation times.
SLOW_LEVELS = {0.0: 0.6, 0.7: 0.15, 1.4: 0.1, 2.8: 0.08, 5.6: 0.04, 14.0: 0.02, 40.0: 0.01}
SLOW_TIMES_S = (0.5, 4.0)
CORRELATION_S = 0.5  # of the errors that the platform filter states

FEWEST_READINGS = 5
GREATEST_LAG_S = 0.5
# Without a board, a longer gap in the states is a restart, after which the map may be another.
RESTART_GAP_S = 1.0
MISSED_M = 0.5  # a spot this far from the surface is on something else
GLANCING = 0.25  # cosine of the angle of incidence, below which a range is not trusted


@dataclass(frozen=True, eq=False)
class LaserModel:
    """The laser, as the rig describes it."""

    mounting: Floats  # position and unit direction in the IMU's frame
    across: Floats  # 2 x 3: unit vectors across the beam
    camera: Floats  # the camera's position in the IMU's frame
    normal: Floats | None
    noise: float | None
    lag_ns: int
    lag_known: bool
    span: tuple[float, float] | None
    cosine: bool  # eq. 16 and 17: no lever arm, and a surface square to the mean beam
    # What the platform filter leaves open, whatever the rig's quality.
    scale_sigma: float  # relative; 0 with a board
    lag_sigma: float = 0.0

    @classmethod
    def of(cls, rig: Rig) -> "LaserModel":
        """The rig's laser."""
        laser, cosine = rig.laser, rig.platform.method != "default"
        direction = unit(np.array(laser.direction))
        return cls(
            mounting=np.append(np.zeros(3) if cosine else laser.position, direction),
            across=axes_across(direction),
            camera=np.array(rig.camera.position, dtype=np.float64),
            normal=None if laser.normal is None else unit(np.array(laser.normal)),
            noise=laser.noise,
            lag_ns=lag_behind_imu_ns(rig, "laser"),
            lag_known=laser.lag is not None,
            span=laser.range,
            cosine=cosine,
            scale_sigma=UNIT_SIGMA if rig.camera.reference == "scene" else 0.0,
        )

    def in_range(self, ranges: Floats) -> Floats:
        """The readings, with NaN for those that the laser cannot have measured."""
        low, high = self.span or (1e-3, 200.0)
        return np.where((ranges >= low) & (ranges <= high), ranges, np.nan)

    def prior_sigma(
        self, level: float, curvature: float, long_lag: float, scale_level: float
    ) -> Floats:
        """Of each unknown, under one of the rival priors."""
        sigma = np.zeros(SIZE)
        if not self.cosine:
            sigma = level * RULER
            sigma[TILT] = TILT_SIGMA if self.normal is None else GIVEN_TILT_SIGMA
            sigma[CURVATURE] = curvature
            sigma[LAG] = 0.0 if self.lag_known else math.hypot(sigma[LAG], self.lag_sigma, long_lag)
        of_scene = min(scale_level * self.scale_sigma, UNIT_SIGMA)
        sigma[SCALE], sigma[ZERO] = math.hypot(sigma[SCALE], of_scene), 1.0
        return sigma


def unit(vector: Floats) -> Floats:
    """Of length 1."""
    return np.asarray(vector / np.linalg.norm(vector))


def axes_across(direction: Floats) -> Floats:
    """Two unit vectors at right angles to it and to each other."""
    return np.asarray(np.linalg.svd(direction[None])[2][1:])
