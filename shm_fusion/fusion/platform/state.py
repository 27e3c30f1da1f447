"""The platform filter's states (Sanei's eq. 2, extended), its presets and its thresholds.

Times are seconds on the IMU's clock. Quaternions are x, y, z, w.

Errors are those of the state at the true exposure time. A wrong lag then acts as a
mistimed IMU, and the poses need no Jacobian built from an estimated velocity, whose noise would
make the lag seem observable on a platform that stands still.
"""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial.transform import Rotation

from shm_fusion.core.arrays import NS_PER_S, Floats

if TYPE_CHECKING:  # so that a change of the settings compiles no kernel again
    from shm_fusion.core.settings import Rig

# Where each state starts. Those marked * are the paper's.
POSITION = 0  # * m, of the IMU in the board's frame
VELOCITY = 3  # * m/s, in the board's frame
ATTITUDE = 6  # * rad, a small rotation about the board's axes
LAG = 9  # s, of the camera's stamps behind the IMU's
GYRO_BIAS = 10  # * rad/s, in the IMU's frame
ACCEL_BIAS = 13  # * m/s^2, in the IMU's frame
GRAVITY = 16  # m/s^2, in the board's frame
DRIFT = 19  # s/s, of the camera's clock against the IMU's
GYRO_SCALE, ACCEL_SCALE = 20, 23  # relative error of each axis
MISALIGNMENT = 26  # rad, of the IMU's axes against the frame in which the mounting is given
ACCEL_DELAY = 29  # s, behind the gyro: their low-pass filters differ
SCALE = 30  # the poses' units in a metre; free only without a board. 31 and 32 fill the triple.
LEVER = 33  # m, the camera in the IMU's frame; free only when the mounting is calibrated
SIZE = 36

MOVING = 12  # F differs from the identity only in the rows before this, taken in whole triples
SHOWN = 16  # the states before this one are output

ACCEL, GYRO = 0, 3  # where each starts in an IMU sample
# Process noise i drives the three states from DRIVEN[i]: accelerometer, gyro, and their biases.
DRIVEN = (VELOCITY, ATTITUDE, ACCEL_BIAS, GYRO_BIAS)

STANDARD_GRAVITY = 9.80665

# Standard deviations at the start. Those of the IMU cover a consumer MEMS part as sold.
_MOTION = {POSITION: 0.3, VELOCITY: 3.0, ATTITUDE: 0.1}
_BIASES = {GYRO_BIAS: 0.1, ACCEL_BIAS: 0.5}
_IMU_FAULTS = {GYRO_SCALE: 0.015, ACCEL_SCALE: 0.015, MISALIGNMENT: math.radians(0.7)}
_MOUNTING = {MISALIGNMENT: 0.1, LEVER: 0.5}
_LAG_S, _DRIFT, _ACCEL_DELAY_S = 0.1, 3e-5, 0.002

# Process noise. Densities are squared, and in the order of DRIVEN.
LAMBDA = 0.98  # the paper's forgetting factor for Q
LEAST_DENSITY = np.square([1e-4, 1e-5, 1e-4, 5e-6])  # a good MEMS part: Q must not reach zero
GREATEST_DENSITY = np.square([1.0, 0.1, 0.1, 0.01])  # beyond this the IMU tells nothing
GREATEST_DENSITY_AT_START = np.square([0.01, 0.001])  # more is vibration, which mostly cancels
BIAS_DENSITY_AT_START = np.square([5e-4, 2e-5])  # a consumer part at a steady temperature
DRIFT_DENSITY = 1e-6**2  # a crystal that warms up
UNSEEN_JERK = 3.0  # m/s^3 and rad/s^3: the motion that a gap in the IMU's samples may hide

# The poses' noise.
GAMMA = 0.95  # the paper's forgetting factor for R
SHAPE_MEMORY = 400.0  # poses: R's 21 numbers need more than the 20 that GAMMA remembers
NOISE_FLOOR = 1e-6**2  # under R's eigenvalues, as the paper has one
NOISE_LEVELS = 4  # in a burst of blur, a pose's variance is 4, 16 or 64 times the usual
LEVEL_PRIOR = (0.94, 0.02, 0.02, 0.02)  # bursts are rare
LEVEL_CHANGE = 0.1  # the chance, per pose, that a burst begins or ends
GATE = 28.0  # chi-squared of 6 degrees of freedom, passed once in 10 000
FLIP_RAD = 0.5  # no gyro errs by this much, so such a pose is a board seen the wrong way round

# When a run of the filter ends, and a new one must start.
LONGEST_COAST_S = 10.0  # without a pose: a MEMS IMU is then metres off
LONGEST_GAP_S = 0.5  # in the IMU's samples: a hovering platform's swings are no longer
LONGEST_DISPUTE_S, DISPUTED_POSES = 2.0, 10  # all rejected: then the state is wrong, not the poses

# Without a board, the poses' unit is unknown. The live output keeps the first estimate of it, so
# that the laser can refine one constant.
UNIT_SIGMA = 0.4  # relative: twice the sigma at which that estimate is accepted
SCENE_WARM_UP_S = 4.0  # a hover's slow swings show the scale no sooner

# Timing.
WARM_UP_S, FEWEST_POSES = 2.0, 10  # the least on which start values can be fitted
SEARCH_S = 0.5  # the lag is sought this far each way, which covers a camera's pipeline
ROUGH_LAG_S = 0.01  # a lag's sigma that costs about 1 mm at a hover's speed
REACH_S = 0.04  # one IMU step's motion can be extrapolated this far back, to a delayed pose
LAG_SLEW = 0.02  # s/s: the lag in use changes slowly, so that a first-order shift is exact enough
SETTLED_SPEED = 0.03  # m/s: and only once the velocity's sigma is below this


@dataclass(frozen=True, eq=False)
class PlatformModel:
    """The rig and the preset, as the filter needs them."""

    mount: Rotation  # the camera's attitude in the IMU's frame
    lever: Floats  # the camera's position in the IMU's frame
    lag_ns: int  # taken from the poses' stamps before the filter sees them
    lag_known: bool
    imu_lag_s: float  # as given; lags are reported with it
    sample_noise: tuple[float | None, float | None]  # accelerometer and gyro, if given
    as_published: bool  # `cosine` and `camera-only`: Sanei's states and adaptation, and no more
    camera_only: bool
    scale_free: bool  # the poses are of a scene, in a unit of its own
    prior_sigma: Floats = field(repr=False)  # 0 holds a state fixed

    @classmethod
    def of(cls, rig: "Rig", *, free_mounting: bool = False) -> "PlatformModel":
        """The rig's model. With `free_mounting`, the camera's place is estimated too."""
        as_published = rig.platform.method != "default"
        triples = _MOTION | _BIASES | ({} if as_published else _IMU_FAULTS)
        sigma = np.zeros(SIZE)
        for start, value in (triples | (_MOUNTING if free_mounting else {})).items():
            sigma[start : start + 3] = value
        sigma[LAG] = _LAG_S if rig.camera.lag is None else 0.0
        if not as_published:
            sigma[DRIFT], sigma[ACCEL_DELAY] = _DRIFT, _ACCEL_DELAY_S
        return cls(
            mount=Rotation.from_euler("xyz", rig.camera.rpy_deg, degrees=True),
            lever=np.array(rig.camera.position, dtype=np.float64),
            lag_ns=lag_behind_imu_ns(rig, "camera"),
            lag_known=rig.camera.lag is not None,
            imu_lag_s=rig.imu.lag or 0.0,
            sample_noise=(rig.imu.noise, rig.imu.gyro_noise),
            as_published=as_published,
            camera_only=rig.platform.method == "camera-only",
            scale_free=rig.camera.reference == "scene",
            prior_sigma=sigma,
        )

    @property
    def given_lag_s(self) -> float:
        """The camera's lag as users state it is this plus the state LAG."""
        return self.lag_ns / NS_PER_S + self.imu_lag_s


def lag_behind_imu_ns(rig: "Rig", sensor: str) -> int:
    """What to take from a sensor's stamps to put them on the IMU's clock, as far as it is given."""
    return round(((rig.sensor(sensor).lag or 0.0) - (rig.imu.lag or 0.0)) * NS_PER_S)
