"""The structure's surface: a plane, fitted while it rests, that displacement is taken from."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from shm_fusion.core.arrays import NS_PER_S, Floats, Ints
from shm_fusion.core.settings import Rig
from shm_fusion.fusion.laser.geometry import BEAM, COVARIANCE, POINT, SPEED, spots
from shm_fusion.fusion.platform.records import ROW_QUATERNION, ROW_VELOCITY
from shm_fusion.fusion.platform.state import lag_behind_imu_ns

FEWEST_READINGS = 5
GREATEST_LAG_S = 0.5
MISSED_M = 0.5  # a spot this far from the surface is on something else
_NORMAL_SIGMA = math.radians(5)  # about the mean beam, before the fit
_CORRELATION_S = 1.0  # the platform's errors last about this long
_CLEAR_LAG_S = 0.008
_LEAST_SPEED = 0.008  # m/s rms; any slower, and the rest does not show a lag
_GLANCING = 0.25  # cosine of the angle of incidence


@dataclass(frozen=True, eq=False)
class LaserModel:
    """The laser, as the rig describes it."""

    mounting: Floats  # position and unit direction in the IMU's frame
    normal: Floats | None
    noise: float | None
    lag_ns: int
    lag_known: bool
    span: tuple[float, float] | None
    cosine: bool  # eq. 16 and 17: no lever arm, and a surface square to the mean beam

    @classmethod
    def of(cls, rig: Rig) -> "LaserModel":
        """The rig's laser."""
        laser, cosine = rig.laser, rig.platform.method != "default"
        position = np.zeros(3) if cosine else laser.position
        return cls(
            mounting=np.append(position, _unit(np.array(laser.direction))),
            normal=None if laser.normal is None else _unit(np.array(laser.normal)),
            noise=laser.noise,
            lag_ns=lag_behind_imu_ns(rig, "laser"),
            lag_known=laser.lag is not None,
            span=laser.range,
            cosine=cosine,
        )

    def in_range(self, ranges: Floats) -> Floats:
        """The readings, with NaN for those that the laser cannot have measured."""
        low, high = self.span or (1e-3, 200.0)
        return np.where((ranges >= low) & (ranges <= high), ranges, np.nan)


@dataclass(frozen=True, eq=False)
class Surface:
    """A plane in the board's frame, and how well it is known."""

    model: LaserModel
    centre: Floats
    normal: Floats  # toward the platform
    lag: float  # of the laser, beyond what the rig gives
    tangents: Floats  # 2 x 3
    covariance: Floats  # of the tilts along the tangents, the lag and the zero
    noise: float  # of one reading
    expected: float  # expected rms during `rest`
    scatter: float  # observed rms during `rest`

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

    def measure(self, platform: Floats, readings: Floats) -> tuple[Floats, Floats]:
        """Eq. 17: displacement toward the platform, and its sigma. NaN where it is unknown."""
        found = spots(platform, readings, self.lag, self.model.mounting)
        offset, normal = found[:, POINT] - self.centre, self.normal
        # Eq. 16 and 17, when there is no lever arm and the normal is along the mean beam.
        displacement = offset @ normal
        facing = -found[:, BEAM] @ normal
        from_platform = found[:, COVARIANCE] @ np.outer(normal, normal).ravel()
        slopes = np.ones((len(found), 4))
        slopes[:, :2], slopes[:, 2] = -offset @ self.tangents.T, found[:, SPEED] @ normal
        from_fit = ((slopes @ self.covariance) * slopes).sum(axis=1)
        unexplained = max(self.scatter**2 - self.expected**2, 0.0)
        sigma = np.sqrt(np.abs(from_platform) + from_fit + (self.noise * facing) ** 2 + unexplained)
        valid = (facing > _GLANCING) & (from_platform < max(0.005, 5 * self.expected) ** 2)
        if self.model.span is None:
            valid &= np.abs(displacement) < MISSED_M
        return np.where(valid, displacement, np.nan), sigma


def fit_surface(
    model: LaserModel,
    platform: Floats,
    readings: Floats,
    period: Ints,
    *,
    still: bool = True,
    lag_sigma: float = 0.0,
) -> Surface | None:
    """The plane through the spots of the rest periods; the first period gives the zero.

    `lag_sigma` is that of the platform's own timing, which the laser can refine. Beyond
    it, a lag is taken only if the readings clearly call for one. If the structure is not known to
    be `still`, only the zero is fitted. None if there are too few readings.
    """
    found = spots(platform, readings, 0.0, model.mounting)
    usable = np.isfinite(found[:, 0])
    if usable.any():
        usable &= np.abs(readings[:, 1] - np.median(readings[usable, 1])) < 2 * MISSED_M
    if usable.sum() < FEWEST_READINGS:
        return None
    rest = _Rest(model, platform, readings[usable], period[usable], still and not model.cosine)
    if model.lag_known or not rest.free or not rest.moves:
        return rest.fit(0.0)
    bound = rest.fit(lag_sigma)
    loose = rest.fit(GREATEST_LAG_S / 5) if bound and bound.scatter > bound.expected else None
    if bound is None or loose is None:
        return bound
    clear = abs(loose.lag) > max(_CLEAR_LAG_S, 4 * math.sqrt(loose.covariance[2, 2]))
    return loose if clear and loose.scatter < 0.6 * bound.scatter else bound


class _Rest:
    """The readings of the rest periods. If `free`, the normal and the lag may be fitted."""

    def __init__(
        self, model: LaserModel, platform: Floats, readings: Floats, period: Ints, free: bool
    ) -> None:
        self.model, self.platform, self.readings, self.free = model, platform, readings, free
        self.groups = period[:, None] == np.unique(period)
        self.per_error = max(_CORRELATION_S / np.median(np.diff(readings[:, 0])), 1.0)
        found = self.spots = spots(platform, readings, 0.0, model.mounting)
        self.centre = np.median(found[:, POINT], axis=0)
        beams = Rotation.from_quat(platform[:, 1 + ROW_QUATERNION : 1 + ROW_VELOCITY]).apply(
            model.mounting[3:]
        )
        self.square = -_unit((found[:, BEAM] if free else beams).mean(axis=0))
        if model.normal is not None:
            self.square = model.normal * math.copysign(1, model.normal @ self.square)
        self.moves = (found[:, SPEED] @ self.square).std() > _LEAST_SPEED
        # The tangents are the directions in which the spot sweeps most and least. Where it moves
        # by no more than its own error, that error would be fitted as a tilt.
        across = np.linalg.svd(self.square[None])[2][1:]
        sweep, directions = np.linalg.eigh(np.cov(found[:, POINT] @ across.T, rowvar=False))
        self.tangents = directions.T @ across
        blur = (
            self.tangents @ np.median(found[:, COVARIANCE], axis=0).reshape(3, 3) @ self.tangents.T
        )
        self.swept = self.tangents * (free & (sweep > 25 * np.diag(blur)))[:, None]

    def fit(self, lag_sigma: float) -> Surface | None:
        """Robust Gauss-Newton steps on the two tilts, the lag and each period's offset."""
        model, found = self.model, self.spots
        tilt_sigma = _NORMAL_SIGMA if model.normal is None and not model.cosine else 1e-9
        prior = (
            np.array([tilt_sigma, tilt_sigma, lag_sigma + 1e-9, *[1e3] * self.groups.shape[1]])
            ** -2
        )
        values, normal = np.zeros(len(prior)), self.square
        for step in range(8):
            if lag_sigma and step:
                found = spots(self.platform, self.readings, values[2], model.mounting)
            rows = np.isfinite(found[:, 0])
            if rows.sum() < FEWEST_READINGS:
                return None
            offset, groups = found[rows, POINT] - self.centre, self.groups[rows]
            error = offset @ normal - groups @ values[3:]
            slopes = np.column_stack([-offset @ self.swept.T, found[rows, SPEED] @ normal, groups])
            noise = model.noise or max(_rms(np.diff(error, 2)) / math.sqrt(6), 1e-6)
            from_platform = np.abs(found[rows, COVARIANCE] @ np.outer(normal, normal).ravel())
            relative = error / np.sqrt(from_platform + noise**2)
            misfit = _rms(relative)
            variance = (from_platform * self.per_error + noise**2) * max(misfit, 1.0) ** 2
            weights = 1 / (variance * (1 + (relative / (4 * max(misfit, 1.0))) ** 4))
            covariance = np.linalg.inv((slopes.T * weights) @ slopes + np.diag(prior))
            change = covariance @ (slopes.T @ (weights * error) - prior * values)
            values += change
            values[2] = np.clip(values[2], -GREATEST_LAG_S, GREATEST_LAG_S)
            normal = _unit(self.square + values[:2] @ self.tangents)
            if np.abs(slopes @ change).max() < 0.1 * noise:
                break
        expected = math.sqrt(np.median(from_platform) + noise**2)
        return Surface(
            model=model,
            centre=self.centre + normal * values[3],
            normal=normal,
            lag=float(values[2]) if lag_sigma else 0.0,
            tangents=self.tangents,
            covariance=covariance[:4, :4],
            noise=noise,
            expected=expected,
            scatter=expected * misfit if self.free or model.cosine else 0.0,
        )


def _rms(values: Floats) -> float:
    """An rms that a few wild values do not change."""
    return float(np.quantile(np.abs(values), 0.8)) / 1.2816


def _unit(vector: Floats) -> Floats:
    return np.asarray(vector / np.linalg.norm(vector))
