"""The structure's surface at rest, and the displacement of a laser's spot from it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Floats
from shm_fusion.fusion.laser import state as at
from shm_fusion.fusion.laser.geometry import ATTITUDE, BEAM, COVARIANCE, POINT, SPEED, spots
from shm_fusion.fusion.laser.state import LaserModel, unit


class SpotDistances(NamedTuple):
    """For each reading; NaN where the platform's pose is unknown."""

    distance: Floats  # from the surface, toward the platform
    slopes: Floats  # of that, by each unknown
    platform_variance: Floats  # that it has from the platform's pose
    facing: Floats  # cosine of the angle of incidence


@dataclass(frozen=True, eq=False)
class Surface:
    """The surface in the board's frame, the rig's corrections, and how well both are known."""

    model: LaserModel
    centre: Floats
    square: Floats  # the normal before the fit
    tangents: Floats  # 2 x 3
    mean_shifts: Floats  # `spot_shifts` during the rest
    values: Floats  # of the unknowns in state.py
    covariance: Floats
    noise: float = 0.0  # of one reading
    expected: float = 0.0  # rms during `rest`: expected,
    scatter: float = 0.0  # and observed
    slow_sigma: float = 0.0  # of the errors that the platform's covariance leaves out

    @cached_property
    def normal(self) -> Floats:
        """Toward the platform, at the centre."""
        return unit(self.square + self.values[at.TILT] @ self.tangents)

    @property
    def lag(self) -> float:
        """Of the laser, beyond what the rig gives."""
        return float(self.values[at.LAG])

    @property
    def sigma(self) -> Floats:
        """Of each unknown."""
        return np.sqrt(np.abs(np.diag(self.covariance)))

    @property
    def unexplained(self) -> float:
        """The rms error that the rest shows beyond what is expected."""
        return math.sqrt(max(self.scatter**2 - self.expected**2, self.slow_sigma**2))

    @property
    def problem(self) -> str | None:
        """A message if the rest shows that the correction does not work."""
        limit = max(0.004, min(8 * self.expected, 0.015 + 3 * self.noise))
        if self.scatter < (10 * limit if self.model.cosine else limit):
            return None
        return (
            f"The corrected laser moves by {self.scatter * 1e3:.1f} mm rms during `rest`, where "
            f"{self.expected * 1e3:.2g} mm is expected. Check that the structure is still then, "
            "that the laser gives the distance to it (unit and sign), and laser.direction, "
            "laser.position, laser.normal, camera.rpy_deg and camera.board.square."
        )

    def gauges(self, imu_lag_s: float) -> dict[str, float]:
        """What the rest showed of the laser."""
        lag = self.lag + self.model.lag_ns / NS_PER_S + imu_lag_s
        return {"laser.lag": lag, "laser.noise": self.noise, "rest_rms": self.scatter}

    def corrections(self) -> dict[str, dict[str, Floats]]:
        """What the rest adds to the rig's values, each with its sigma."""
        rows = np.eye(at.SIZE)
        xx, xy, yy = self.values[at.CURVATURE]
        x, y = np.linalg.eigh([[xx, xy], [xy, yy]])[1]
        convexity = -np.column_stack([x * x, 2 * x * y, y * y])  # along the principal directions
        combinations = {
            "camera_scale": rows[at.SCALE],
            "laser_gain": rows[at.GAIN],
            "laser_position_m": rows[at.POSITION],
            "laser_direction_rad": self.model.across.T @ rows[at.DIRECTION],
            "laser_lag_s": rows[at.LAG],
            "surface_curvature_per_m": convexity @ rows[at.CURVATURE],
        }
        return {
            name: {"value": row @ self.values, "sigma": np.sqrt(np.abs(self.variance(row)))}
            for name, row in combinations.items()
        }

    def variance(self, slopes: Floats) -> Floats:
        """That the unknowns leave in a quantity with these slopes."""
        return np.asarray(((slopes @ self.covariance) * slopes).sum(axis=-1))

    def distances(self, platform: Floats, readings: Floats) -> SpotDistances:
        """Eq. 17, with the rig corrected, for a surface that may be curved."""
        found = spots(platform, readings, self.lag, self.model.mounting)
        values, normal = self.values, self.normal
        shifts = spot_shifts(self.model, found, readings[:, 1]) - self.mean_shifts
        offset = found[:, POINT] - self.centre + shifts @ values[at.RIG]
        x, y = self.tangents @ offset.T
        slopes = np.empty((len(found), at.SIZE))
        slopes.T[at.TILT], slopes.T[at.CURVATURE] = (x, y), (-x * x / 2, -x * y, -y * y / 2)
        slopes[:, at.LAG], slopes[:, at.ZERO] = -found[:, SPEED] @ normal, -1.0
        slopes[:, at.RIG] = normal @ shifts
        # The first term is eq. 16 and 17, without a lever arm and with a normal along the beam.
        distance = offset @ normal + slopes[:, at.CURVATURE.start :] @ values[at.CURVATURE.start :]
        variance = np.abs(found[:, COVARIANCE] @ np.outer(normal, normal).ravel())
        return SpotDistances(distance, slopes, variance, -found[:, BEAM] @ normal)

    def measure(self, platform: Floats, readings: Floats) -> tuple[Floats, Floats]:
        """Displacement toward the platform, and its sigma. NaN where it is unknown."""
        distance, slopes, from_platform, facing = self.distances(platform, readings)
        variance = from_platform + self.variance(slopes) + (self.noise * facing) ** 2
        valid = (facing > at.GLANCING) & (from_platform < max(0.005, 5 * self.expected) ** 2)
        if self.model.span is None:
            valid &= np.abs(distance) < at.MISSED_M
        return np.where(valid, distance, np.nan), np.sqrt(np.abs(variance) + self.unexplained**2)

    def calibration_sigma(self, platform: Floats, readings: Floats) -> float:
        """The rms error that the unknowns leave in these readings."""
        variance = self.variance(self.distances(platform, readings).slopes)
        known = variance[np.isfinite(variance)]
        return math.sqrt(abs(known.mean())) if len(known) else math.inf


def spot_shifts(model: LaserModel, found: Floats, ranges: Floats) -> Floats:
    """How each spot moves with each of the rig's errors: readings x 3 x those unknowns."""
    attitude, beam = found[:, ATTITUDE].reshape(-1, 3, 3), found[:, BEAM] * ranges[:, None]
    camera = found[:, POINT] - beam + attitude @ (model.camera - model.mounting[:3])
    sideways = attitude @ model.across.T * ranges[:, None, None]
    return np.concatenate([camera[:, :, None], beam[:, :, None], attitude, sideways], axis=2)
