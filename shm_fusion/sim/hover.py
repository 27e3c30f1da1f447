"""A free hover beside a wall, above ground without a board.

The world's x points at the wall and z up; the IMU drifts about the origin.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from shm_fusion.core.arrays import Floats, to_stamps
from shm_fusion.core.series import Series
from shm_fusion.sim.scenario import Footage, Scenario
from shm_fusion.sim.signals import ramp
from shm_fusion.sim.uav import (
    POSE_NAMES,
    POSE_UNITS,
    Flight,
    calibration_text,
    imu_samples,
    laser_samples,
)
from shm_fusion.sim.uav_motion import SineMotion

HEIGHT_M, RELIEF_M = 3.0, 0.1
FRAME, FOCAL_PX, READOUT_S = (960, 540), 700.0, 0.02
TRAIN_S = 15.0
_GRAVITY = 9.80665
_FEATURES = 250


@dataclass(frozen=True, eq=False)
class HoverMotion(SineMotion):
    """A multirotor leans its thrust along the acceleration; the sines' turns come on top."""

    def __call__(self, time_s: Floats) -> tuple[Floats, Rotation]:
        """The platform's position and attitude."""
        position, wobble = super().__call__(time_s)
        rate = 2 * np.pi * self.frequency_hz[:3]
        waves = np.sin(rate * time_s[:, None, None] + self.phase[:3])
        x, y, z = -(self.amplitude[:3] * rate**2 * waves).sum(axis=2).T
        lean = np.column_stack(
            [-np.arctan2(y, np.hypot(x, z + _GRAVITY)), np.arctan2(x, z + _GRAVITY)]
        )
        return position, Rotation.from_euler("xy", lean) * wobble


def hover_motion(seed: int, drift_m: float = 0.15, wobble_deg: float = 1.0) -> HoverMotion:
    """This RMS on each axis: drift at 0.05 to 0.3 Hz, and turns at 0.3 to 1.5 Hz."""
    random, count = np.random.default_rng([seed, 2]), 5
    low, high = np.repeat([[0.05, 0.3], [0.3, 1.5]], 3, axis=1)[:, :, None]
    frequency_hz = low + (high - low) * (np.arange(count) + random.random((6, count))) / count
    amplitude = np.outer(np.repeat([drift_m, wobble_deg], 3), np.full(count, math.sqrt(2 / count)))
    return HoverMotion(amplitude, frequency_hz, random.uniform(0, 2 * np.pi, (6, count)))


def train(time_s: Floats, rest_s: float) -> Floats:
    """About 10 mm away from the platform, with a ripple from the bogies."""
    load = ramp(time_s, rest_s, 3.0) - ramp(time_s, rest_s + TRAIN_S - 3.0, 3.0)
    return np.asarray(-load * (0.009 + 0.001 * np.sin(2 * np.pi * 1.1 * (time_s - rest_s))))


def hover_flight(seed: int) -> Flight:
    """The rig of the paper's tests, with a noisier IMU, 3 m from a wall 3° off square."""
    imu_hz = 200.0
    return Flight(
        hover_motion(seed),
        rest_s=10.0,
        imu_hz=imu_hz,
        accel_density=0.1 / math.sqrt(imu_hz / 2),
        gyro_density=0.004 / math.sqrt(imu_hz / 2),
        wall_distance=3.0,
        wall_rpy_deg=(0, 1.8, 2.4),
        structure=train,
    )


def camera_path(flight: Flight, time_s: Floats) -> tuple[Floats, Rotation]:
    """The optical frame in the world."""
    place, attitude = flight.motion(time_s)
    mount = Rotation.from_euler("xyz", flight.camera_rpy_deg, degrees=True)
    return place + attitude.apply(flight.camera_position), attitude * mount


def scenario(seed: int, flight: Flight | None = None, feature_px: float = 0.03) -> Scenario:
    """Rest, a train, and rest again. Its poses are what the true map and readout would give."""
    flight = flight or hover_flight(seed)
    for_imu, for_camera, for_laser = np.random.default_rng(seed).spawn(3)
    time_s = flight.times(flight.imu_hz)
    displacement = flight.structure(time_s, flight.rest_s)[:, None]
    rig = flight.rig()
    if flight.duration_s > flight.rest_s + TRAIN_S:
        rig["rest"].append([flight.rest_s + TRAIN_S, flight.duration_s])
    rig["camera"] |= {"reference": "scene", "calibration": "calibration.yaml"}
    return Scenario(
        title="UAV: a hover without a board",
        sensors={
            "imu": imu_samples(flight, for_imu),
            "camera": _ideal_poses(flight, feature_px, for_camera),
            "laser": laser_samples(flight, for_laser),
        },
        truth=Series(to_stamps(time_s), displacement, ("displacement",), ("m",)),
        rig=rig,
        footage=footage(flight, seed),
        files={"calibration.yaml": calibration_text(*FRAME, FOCAL_PX)},
    )


def footage(
    flight: Flight, seed: int, size: tuple[int, int] = FRAME, readout_s: float = READOUT_S
) -> Footage:
    """The camera's video. Another size has the same field of view."""
    stamp_s = flight.times(flight.camera_hz)

    def frames() -> Iterator[tuple[int, NDArray[np.uint8]]]:
        from shm_fusion.sim.hover_render import gravel, ground_frames
        from shm_fusion.sim.render import pinhole

        images = ground_frames(
            pinhole(*size, FOCAL_PX * size[0] / FRAME[0]),
            gravel(seed, -HEIGHT_M, RELIEF_M),
            lambda time_s: camera_path(flight, time_s),
            stamp_s - flight.camera_lag_s,
            seed=seed,
            readout_s=readout_s,
        )
        return zip(to_stamps(stamp_s).tolist(), images, strict=True)

    return Footage(frames, flight.camera_hz, len(stamp_s))


def _ideal_poses(flight: Flight, feature_px: float, random: np.random.Generator) -> Series:
    """In the first view's frame and in units of its depth, with the noise of a resection."""
    stamp_s = flight.times(flight.camera_hz)
    position, attitude = camera_path(flight, stamp_s - flight.camera_lag_s)
    to_map = attitude[0].inv()
    position = to_map.apply(position - position[0]) / (position[0, 2] + HEIGHT_M)
    x, y = (random.uniform(-0.5, 0.5, (_FEATURES, 2)) * FRAME / FOCAL_PX).T
    one, zero = np.ones_like(x), np.zeros_like(x)
    flow = np.c_[[-one, zero, x, x * y, -1 - x * x, y], [zero, -one, y, 1 + y * y, -x * y, -x]]
    covariance = np.linalg.inv(flow @ flow.T) * (feature_px / FOCAL_PX) ** 2
    errors = random.standard_normal((len(stamp_s), 6)) @ np.linalg.cholesky(covariance).T
    turns = Rotation.from_rotvec(errors[:, 3:]) * to_map * attitude
    upper = np.triu_indices(6)
    stated = np.tile(covariance[upper], (len(stamp_s), 1))
    names = tuple(f"cov_{i}{j}" for i, j in zip(*upper, strict=True))
    values = np.hstack([position + errors[:, :3], turns.as_quat(), stated])
    return Series(to_stamps(stamp_s), values, POSE_NAMES + names, POSE_UNITS + ("",) * len(names))
