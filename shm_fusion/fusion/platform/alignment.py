"""Compare the IMU with the poses, without a filter: a coarse lag, and what else would fit better.

Both are smoothed alike. The poses are differentiated into angular rate and acceleration, and the
IMU is turned into the camera's frame. The misfit is quadratic in that rotation's matrix, so once it
is formed for each lag, any rotation and gain can be tried at little cost.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from shm_fusion.core.arrays import Floats
from shm_fusion.fusion.platform import pose_noise
from shm_fusion.fusion.platform.state import SEARCH_S, PlatformModel

_GRID_S = 0.02
_SMOOTHING_S = 0.16
_MOST_POINTS = 1200
_FLOORS = np.square([0.003, 0.02])  # rad/s and m/s^2: a misfit below these says nothing
_VALUES_PER_S = 3.0  # that are independent, in three axes of smoothed motion
_BIAS_COST = 0.01**2  # per (m/s^2)^2 of accelerometer bias


@dataclass(frozen=True, eq=False)
class CoarseAlignment:
    """Misfits of the gyro and of the accelerometer, over a range of lags."""

    lags: Floats
    forms: Floats  # lags x 2 x 10 x 10, in the rotation's nine numbers and the poses' gain
    duration_s: float
    noise: Floats  # rms that the poses' noise leaves in their rate and acceleration
    scatter_m: float  # of their positions
    gyro: Floats  # smoothed, in the IMU's frame
    pose_rate: Floats  # smoothed alike, in the camera's frame
    scale: float = 1.0  # metres in one unit of the poses, by which they have been multiplied
    scale_sigma: float = 0.0  # relative

    @property
    def margin(self) -> float:
        """The least fall in `cost` that chance does not explain."""
        return 0.7 + 3 / self.duration_s

    @property
    def floors(self) -> Floats:
        """Mean squares of the two misfits, below which one fit is no better than another."""
        return np.asarray(_FLOORS + np.square(self.noise))

    def misfit(self, mounts: Floats, gain: float = 1.0) -> Floats:
        """Mean squares, lags x 2 x mounts, for the camera's attitudes in the IMU's frame."""
        terms = np.column_stack([mounts.reshape(-1, 9), np.full(len(mounts), gain)])
        return np.asarray(((terms @ self.forms) * terms).sum(axis=-1))

    def cost(self, mounts: Floats) -> Floats:
        """The log misfit of both sensors, lags x mounts."""
        return np.asarray(np.log(self.misfit(mounts) + self.floors[:, None]).sum(axis=1))

    def excess(self, mount: Rotation) -> float:
        """The cost at the best lag, above that of a perfect fit."""
        return float(self.cost(mount.as_matrix()[None]).min() - np.log(self.floors).sum())

    def best_lag(self, mount: Rotation) -> tuple[float, bool]:
        """The lag that fits best, and whether the motion shows one at all.

        Periodic motion fits again a period later: of equal fits, the lag nearest the middle wins.
        """
        cost = self.cost(mount.as_matrix()[None])[:, 0]
        middle = self.lags[len(self.lags) // 2]
        if np.ptp(cost) < self.margin:
            return float(middle), False
        best = np.argmin(cost + self.margin / 2 * np.abs(self.lags - middle) / SEARCH_S)
        return float(self.lags[best]), True

    def best_mount(self, near: Rotation) -> Rotation:
        """The rotation that fits best. Of equal fits, the nearest wins."""
        random = np.random.default_rng(0)
        tried = (
            Rotation.concatenate([Rotation.create_group("I"), Rotation.create_group("O")]) * near
        )
        for spread in (0.3, 0.15, 0.07, 0.03, 0.015, 0.007, 0.0):
            cost = self.cost(tried.as_matrix()).min(axis=0)
            best = int(np.argmin(cost + 0.03 * (tried * near.inv()).magnitude()))
            mount = tried[best]
            turns = np.vstack([np.zeros(3), random.normal(0, spread, (60, 3))])
            tried = Rotation.from_rotvec(turns) * mount
        return mount

    def best_gain(self, mount: Rotation, sensor: int) -> tuple[float, float]:
        """What the gyro (0) or accelerometer (1) reads per unit of pose, and the fall in cost."""
        terms = mount.as_matrix().ravel()
        forms = self.forms[:, sensor]
        imu, both, pose = terms @ forms[:, :9, :9] @ terms, forms[:, 9, :9] @ terms, forms[0, 9, 9]
        best = int(np.argmax(np.abs(both) - 0.02 * np.abs(both).max() * np.sign(both)))
        gain = -both[best] / (pose + 1e-30)
        floor = self.floors[sensor]
        given, left = (imu + 2 * both + pose).min(), imu[best] + gain * both[best]
        # With no correlation a gain of zero would also fit better, when the poses are noisy.
        return float(gain), math.log((min(given, imu[best]) + floor) / (max(left, 0) + floor))

    def best_scale(self, mount: Rotation) -> tuple[float, float]:
        """Metres in one unit of the poses, by the accelerometer, and the relative sigma of that."""
        terms, forms = mount.as_matrix().ravel(), self.forms[:, 1]
        imu, both, pose = terms @ forms[:, :9, :9] @ terms, -forms[:, 9, :9] @ terms, forms[0, 9, 9]
        explained = np.maximum(both, 0) ** 2 / (pose + 1e-30)
        left = np.abs(imu - explained) + _FLOORS[1]
        of_gyro = self.misfit(mount.as_matrix()[None])[:, 0, 0] + self.floors[0]
        best = int(np.argmin(left * of_gyro))
        if explained[best] <= 0:
            return 1.0, math.inf
        sigma = math.sqrt(left[best] / explained[best] / (_VALUES_PER_S * self.duration_s))
        # The poses' noise adds to their mean square. At most, it is all of the misfit.
        of_motion = max(pose - self.noise[1] ** 2 / 2, both[best] ** 2 / imu[best], pose / 3)
        return float(both[best] / of_motion), sigma

    def rates_related(self) -> bool:
        """Whether the gyro, in any mounting and unit, explains most of the poses' turning."""
        forms = self.forms[:, 0]
        both = forms[:, 9, :9]
        inverse = np.linalg.pinv(forms[:, :9, :9], hermitian=True)
        return bool(np.einsum("ni,nij,nj->n", both, inverse, both).max() > forms[0, 9, 9] / 2)

    def found_in_imu(self, mount: Rotation) -> Floats:
        """For gyro and accelerometer: the share of the poses' motion in it, and that one's sigma.

        Vibration adds to the IMU's signal, and leaves the share at 1. In another flight it is 0.
        """
        sensed, shown, apart = np.square(self.unexplained(mount)).T + 1e-30
        sigma = np.sqrt(apart / shown / (_VALUES_PER_S * self.duration_s))
        return np.column_stack([(sensed + shown - apart) / (2 * shown), sigma])

    def unexplained(self, mount: Rotation) -> Floats:
        """For gyro and accelerometer: the rms of the IMU, of the poses, and of the difference."""
        matrix = mount.as_matrix()[None]
        best = np.argmin(self.cost(matrix)[:, 0])
        parts = self.misfit(matrix, 0.0)[best, :, 0], self.forms[best, :, 9, 9]
        return np.asarray(np.sqrt(np.abs([*parts, self.misfit(matrix)[best, :, 0]])).T)


def coarse_alignment(
    model: PlatformModel, imu: Floats, poses: Floats, lag: float
) -> CoarseAlignment | None:
    """Compare around this lag. None when the two share too little time."""
    alignment = _compared(model, imu, poses, lag)
    if alignment is None or not model.scale_free:
        return alignment
    scale, sigma = alignment.best_scale(model.mount)
    metric = poses.copy()
    metric[:, 1:4] *= scale
    alignment = _compared(model, imu, metric, lag) or alignment
    return replace(alignment, scale=scale, scale_sigma=sigma)


def _compared(
    model: PlatformModel, imu: Floats, poses: Floats, lag: float
) -> CoarseAlignment | None:
    reach = 0.0 if model.lag_known else SEARCH_S
    lags = lag + _GRID_S * np.arange(-round(reach / _GRID_S), round(reach / _GRID_S) + 1)
    poses = poses[pose_noise.steady(poses)]
    if len(poses) < 8:
        return None
    window = BellWindow(poses[:, 0])
    times = window.covered(poses[:, 0], imu[:, 0] + lag, reach)
    if len(times) < 8:
        return None
    duration_s = len(times) * window.width_s
    times = times[:: -(-len(times) // _MOST_POINTS)]

    attitude, turning, rate, acceleration = _smoothed_poses(window, poses, times)
    # Gravity and the accelerometer's bias are fitted away; the bias only within reason.
    nuisance = np.concatenate([np.broadcast_to(np.eye(3), attitude.shape), attitude], axis=2)
    nuisance = nuisance.reshape(-1, 6)
    ridge = np.diag([0, 0, 0, 1, 1, 1]) * _BIAS_COST * len(times)
    unknown = np.linalg.inv(nuisance.T @ nuisance + ridge)
    sensed = _smoothed_imu(window, imu, times[0] - lags[-1], times - lags[:, None])
    swing = turning[:, :, None, :] * model.lever[:, None]

    forms = np.empty((len(lags), 2, 10, 10))
    for form, sample in zip(forms, sensed, strict=True):
        gyro = (
            np.eye(3)[:, None, :] * (sample[:, 3:] - sample[:, 3:].mean(axis=0))[:, None, :, None]
        )
        terms = np.column_stack([gyro.reshape(-1, 9), (rate.mean(axis=0) - rate).ravel()])
        form[0] = terms.T @ terms
        force = attitude[:, :, None, :] * sample[:, None, :3, None] + swing
        terms = np.column_stack([force.reshape(-1, 9), -acceleration.ravel()])
        shared = nuisance.T @ terms
        form[1] = terms.T @ terms - shared.T @ unknown @ shared
    variance = pose_noise.mean_squares(poses)
    of_attitude = variance[3:].sum()
    of_position = 2 * (variance[:3].sum() + of_attitude * model.lever @ model.lever)
    noise = np.sqrt([of_attitude, of_position]) * window.noise_gains(poses[:, 0])
    scatter_m, gyro_rate = math.sqrt(variance[:3].sum()), sensed[len(lags) // 2, :, 3:]
    return CoarseAlignment(lags, forms / len(times), duration_s, noise, scatter_m, gyro_rate, rate)


def motion_signals(
    model: PlatformModel, imu: Floats, poses: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Times and values of one motion as the IMU and as the poses show it, each on its own clock.

    That is the angular rate or, if the platform hardly turns, the specific force.
    """
    imu_s, sensed, pose_s, (attitude, _, rate, acceleration) = _each_alone(imu, poses)
    if rate.std(axis=0).max() > 0.05:
        return imu_s, sensed[:, 3:], pose_s, model.mount.apply(rate)
    up = attitude.mean(axis=0) @ model.mount.inv().apply(sensed[:, :3].mean(axis=0))
    force = np.einsum("nij,ni->nj", attitude, acceleration + up)
    return imu_s, sensed[:, :3], pose_s, model.mount.apply(force)


def rate_signals(imu: Floats, poses: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Times and angular rates of the IMU, then of the poses, each on its own clock and axes."""
    imu_s, sensed, pose_s, (_, _, rate, _) = _each_alone(imu, poses)
    return imu_s, sensed[:, 3:], pose_s, rate


def _each_alone(imu: Floats, poses: Floats) -> tuple[Floats, Floats, Floats, tuple[Floats, ...]]:
    window = BellWindow(poses[:, 0])
    poses = poses[pose_noise.steady(poses)]
    imu_s, pose_s = (window.covered(s, s, 0.0) for s in (imu[:, 0], poses[:, 0]))
    imu_s, pose_s = (
        imu_s if len(imu_s) > 8 else imu[:, 0],
        pose_s if len(pose_s) > 8 else poses[:, 0],
    )
    # Finer steps for the IMU, which is the one that gets interpolated.
    ticks = np.unique(np.rint(imu_s[:, None] / _GRID_S) + np.arange(0, 8, 2))
    imu_s = np.asarray(ticks * _GRID_S, dtype=np.float64)
    return (
        imu_s,
        _smoothed_imu(window, imu, 0.0, imu_s),
        pose_s,
        _smoothed_poses(window, poses, pose_s),
    )


class BellWindow:
    """A bell-shaped window, and its derivatives, over a signal that is linear between samples."""

    def __init__(self, pose_s: Floats) -> None:
        self.width_s = float(np.clip(np.median(np.diff(pose_s)), _SMOOTHING_S, 1.0))
        half = round(2.5 * self.width_s / _GRID_S)
        self._offsets = _GRID_S * np.arange(-half - 1, half + 2)
        bell = np.pad(np.cos(np.linspace(-np.pi / 2, np.pi / 2, 2 * half + 1)) ** 4, 1)
        slope = -np.gradient(bell, _GRID_S)
        curve = np.pad(np.diff(bell, 2), 1) / _GRID_S**2
        self._windows = np.array([bell, slope, curve]) / bell.sum()

    def noise_gains(self, stamps: Floats) -> Floats:
        """What white noise of 1 at these stamps leaves in the slope and in the curvature."""
        step_s = max(float(np.median(np.diff(stamps))), _GRID_S)
        return np.asarray(np.linalg.norm(self._windows[1:], axis=1) * math.sqrt(step_s / _GRID_S))

    def covered(self, pose_s: Floats, imu_s: Floats, reach: float) -> Floats:
        """Times whose window has poses and IMU samples throughout."""
        times = np.arange(max(pose_s[0], imu_s[0]), min(pose_s[-1], imu_s[-1]), self.width_s)
        for stamps, half in ((pose_s, self._offsets[-1]), (imu_s, self._offsets[-1] + reach)):
            gaps = np.append(0, np.cumsum(np.diff(stamps) > 1.6 * self.width_s))
            first, last = stamps.searchsorted(times - half) - 1, stamps.searchsorted(times + half)
            inside = (first >= 0) & (last < len(stamps))
            times = times[inside][gaps[first[inside]] == gaps[last[inside]]]
        return times

    def __call__(self, stamps: Floats, values: Floats, times: Floats) -> Floats:
        """Value, slope and curvature: 3 x times x columns."""
        around = times[:, None] + self._offsets
        columns = [np.interp(around, stamps, column) @ self._windows.T for column in values.T]
        return np.array(columns).T


def _smoothed_imu(window: BellWindow, imu: Floats, grid_start: float, times: Floats) -> Floats:
    """The smoothed IMU at times on the grid. It goes by way of its integral, against aliasing."""
    steps = (imu[1:, 1:] + imu[:-1, 1:]) / 2 * np.diff(imu[:, :1], axis=0)
    integral = np.vstack([np.zeros(6), np.cumsum(steps, axis=0)])
    ticks, index = np.unique(np.rint((times - grid_start) / _GRID_S), return_inverse=True)
    slope = window(imu[:, 0], integral, grid_start + ticks * _GRID_S)[1]
    return np.asarray(slope[index.reshape(times.shape)])


def _smoothed_poses(window: BellWindow, poses: Floats, times: Floats) -> tuple[Floats, ...]:
    """The camera's attitude matrix and its curvature, its angular rate, and its acceleration."""
    attitude = Rotation.from_quat(poses[:, 4:8])
    turned = np.cumsum((attitude[:-1].inv() * attitude[1:]).as_rotvec(), axis=0)
    path = [attitude.as_matrix().reshape(-1, 9), np.vstack([np.zeros(3), turned]), poses[:, 1:4]]
    value, slope, curve = window(poses[:, 0], np.hstack(path), times)
    shape = (-1, 3, 3)
    return value[:, :9].reshape(shape), curve[:, :9].reshape(shape), slope[:, 9:12], curve[:, 12:]
