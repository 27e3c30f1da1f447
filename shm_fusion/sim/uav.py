"""Sanei's four tests: a platform that moves before a wall, with an IMU, a camera and a laser.

The world's x points at the wall and z up; the IMU starts near the origin.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from shm_fusion.core.arrays import Floats, to_stamps
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings.camera import Board
from shm_fusion.core.settings.section import Vector3
from shm_fusion.sim.scenario import Footage, Scenario
from shm_fusion.sim.uav_motion import TESTS, SineMotion, motion_of, wall_displacement
from shm_fusion.vision.board import board_points
from shm_fusion.vision.pnp import refine_pose

BOARD = Board(corners=(9, 6), square=0.02)
FOCAL_PX = 1400.0
POSE_NAMES = ("x", "y", "z", "qx", "qy", "qz", "qw")
POSE_UNITS = ("m",) * 3 + ("",) * 4
_FRAME = 1920, 1080
_GRAVITY = np.array([0, 0, -9.80665])


@dataclass(frozen=True)
class Flight:
    """The rig and its faults. The defaults are the paper's rig, with the MPU-9250's data sheet."""

    motion: SineMotion
    duration_s: float = 30.0
    rest_s: float = 8.0
    imu_hz: float = 100.0
    accel_density: float = 300e-6 * 9.80665
    gyro_density: float = math.radians(0.01)
    accel_bias: float = 0.3  # standard deviations, per axis
    gyro_bias: float = 0.02
    scale_error: float = 0.0
    accel_delay_s: float = 0.0
    imu_rpy_deg: Vector3 = (0, 0, 0)  # the IMU on the platform; the other mountings are too
    camera_hz: float = 30.0
    camera_position: Vector3 = (0.25, 0, -0.05)
    camera_rpy_deg: Vector3 = (180, 0, -90)
    camera_lag_s: float = 0.06
    clock_drift: float = 0.0
    corner_px: float = 0.12
    burst_px: float = 0.6
    board_distance: float = 0.65
    board_rpy_deg: Vector3 = (0.48, 0.64, 0)  # from square to the camera: 0.8° off level
    laser_hz: float = 45.0
    laser_position: Vector3 = (0.55, 0.02, -0.04)
    laser_noise: float = 1e-4
    laser_lag_s: float = 0.0
    wall_distance: float = 1.35
    wall_rpy_deg: Vector3 = (0, 0.9, 1.2)  # 1.5° off square
    structure: Callable[[Floats, float], Floats] = wall_displacement  # of time and rest_s

    def times(self, rate_hz: float, phase: float = 0.0) -> Floats:
        """When a sensor samples."""
        return np.asarray((np.arange(int(self.duration_s * rate_hz)) + phase) / rate_hz)

    def board_pose(self, time_s: Floats, position: Vector3, rpy_deg: Vector3) -> Floats:
        """The pose of something on the platform, in the board's frame."""
        square = _euler(self.camera_rpy_deg)
        board = square * _euler(self.board_rpy_deg)
        centre = self.camera_position + square.apply([0, 0, self.board_distance])
        origin = centre - board.apply(_corners().mean(axis=0))
        place, attitude = self.motion(time_s)
        seen = board.inv().apply(place + attitude.apply(position) - origin)
        return np.hstack([seen, (board.inv() * attitude * _euler(rpy_deg)).as_quat()])

    def camera_frames(self) -> tuple[Floats, Floats, Floats]:
        """Each frame's stamp, true pose, and corner noise in pixels, which is NaN if it is lost."""
        stamp_s = self.times(self.camera_hz)  # from 0, as in a video file
        time_s = (stamp_s - self.camera_lag_s) / (1 + self.clock_drift)
        poses = self.board_pose(time_s, self.camera_position, self.camera_rpy_deg)
        noise_px, beat_s = np.full(len(time_s), self.corner_px), time_s % 30
        for start_s in (5.0, 12.0, 24.0):
            noise_px[(beat_s > start_s) & (beat_s < start_s + 0.7)] = self.burst_px
        noise_px[(beat_s > 18.0) & (beat_s < 18.5)] = np.nan
        return stamp_s, poses, noise_px

    def rig(self) -> dict[str, Any]:
        """What the user knows: the mounting, and when the structure rests."""
        to_imu = _euler(self.imu_rpy_deg).inv()
        camera: dict[str, Any] = {
            "position": to_imu.apply(self.camera_position).tolist(),
            "rpy_deg": list(self.camera_rpy_deg),
        }
        if any(self.imu_rpy_deg):
            mount = to_imu * _euler(self.camera_rpy_deg)
            camera["rpy_deg"] = mount.as_euler("xyz", degrees=True).tolist()
        laser = {
            "position": to_imu.apply(self.laser_position).tolist(),
            "direction": to_imu.apply([1, 0, 0]).tolist(),
        }
        return {"rest": [[0, self.rest_s]], "camera": camera, "laser": laser}


def scenario(*, seed: int, test: str = "TY") -> Scenario:
    """One of the paper's tests: T, TP, TY or TR; or a free hover."""
    if test.lower() == "hover":
        from shm_fusion.sim import hover

        return hover.scenario(seed)
    if test.upper() not in TESTS:
        raise InputError(f"There is no test {test!r}. Choose {', '.join(TESTS)} or hover.")
    flight = Flight(motion_of(test.upper(), seed))
    flown = fly(flight, seed)
    flown.rig["camera"] |= {
        "calibration": "calibration.yaml",
        "board": BOARD.model_dump(mode="json", exclude_unset=True),
    }
    return replace(
        flown,
        title=f"UAV test {test.upper()}: {TESTS[test.upper()]}",
        footage=footage(flight, seed),
        files={"calibration.yaml": calibration_text(*_FRAME, FOCAL_PX)},
    )


def calibration_text(width: int, height: int, focal_px: float) -> str:
    """A lens without distortion, as ROS's camera_info."""
    return f"""\
image_width: {width}
image_height: {height}
camera_matrix:
  rows: 3
  cols: 3
  data: [{focal_px}, 0, {(width - 1) / 2}, 0, {focal_px}, {(height - 1) / 2}, 0, 0, 1]
distortion_model: plumb_bob
distortion_coefficients: {{rows: 1, cols: 5, data: [0, 0, 0, 0, 0]}}
"""


def footage(flight: Flight, seed: int) -> Footage:
    """The camera's video. Its bursts of noise are blurred and grainy frames."""
    stamp_s, poses, noise_px = flight.camera_frames()
    poses[np.isnan(noise_px)] = np.nan
    burst = noise_px > flight.corner_px

    def frames() -> Iterator[tuple[int, NDArray[np.uint8]]]:
        from shm_fusion.sim.render import BLUR_PX, board_frames, pinhole

        faults = {"noise": np.where(burst, 10.0, 2.0), "blur_px": np.where(burst, 2.0, BLUR_PX)}
        images = board_frames(pinhole(*_FRAME, FOCAL_PX), BOARD, poses, seed=seed, **faults)
        return zip(to_stamps(stamp_s).tolist(), images, strict=True)

    return Footage(frames, flight.camera_hz, len(poses))


def fly(flight: Flight, seed: int, focal_error: float = 0.0) -> Scenario:
    """What the sensors record, and the truth. `focal_error` is the calibration's, relative."""
    for_imu, for_camera, for_laser = np.random.default_rng(seed).spawn(3)
    time_s = flight.times(flight.imu_hz)
    displacement = flight.structure(time_s, flight.rest_s)[:, None]
    platform = flight.board_pose(time_s, (0, 0, 0), flight.imu_rpy_deg)
    return Scenario(
        title="UAV",
        sensors={
            "imu": imu_samples(flight, for_imu),
            "camera": _poses(flight, for_camera, focal_error),
            "laser": laser_samples(flight, for_laser),
        },
        truth=Series(to_stamps(time_s), displacement, ("displacement",), ("m",)),
        rig=flight.rig(),
        tables={"truth_platform": Series(to_stamps(time_s), platform, POSE_NAMES, POSE_UNITS)},
    )


def imu_samples(flight: Flight, random: np.random.Generator) -> Series:
    """The accelerometer and the gyro, with their biases and noise."""
    time_s, step_s = flight.times(flight.imu_hz), 1e-3
    (_, before), (_, after) = flight.motion(time_s - step_s), flight.motion(time_s + step_s)
    rate = (before.inv() * after).as_rotvec() / (2 * step_s)
    places = [flight.motion(time_s - flight.accel_delay_s + k * step_s) for k in (-1, 0, 1)]
    acceleration = (places[0][0] - 2 * places[1][0] + places[2][0]) / step_s**2
    force = places[1][1].inv().apply(acceleration - _GRAVITY)
    to_imu = _euler(flight.imu_rpy_deg).inv()
    values = np.hstack([to_imu.apply(force), to_imu.apply(rate)])

    def both(accel: float, gyro: float, count: int) -> Floats:
        return np.asarray(random.normal(0, np.repeat([accel, gyro], 3), (count, 6)))

    values *= 1 + both(flight.scale_error, flight.scale_error, 1)
    values += both(flight.accel_bias, flight.gyro_bias, 1)
    values += np.cumsum(both(2e-4, 1e-5, len(time_s)), axis=0) / math.sqrt(flight.imu_hz)
    # The data sheet's densities are one-sided, and the sensor filters to half its rate.
    noise = both(flight.accel_density, flight.gyro_density, len(time_s))
    values += noise * math.sqrt(flight.imu_hz / 2)
    names = ("ax", "ay", "az", "gx", "gy", "gz")
    return Series(to_stamps(time_s), values, names, ("m/s^2",) * 3 + ("rad/s",) * 3)


def _poses(flight: Flight, random: np.random.Generator, focal_error: float = 0.0) -> Series:
    """Poses solved from the noisy corners of each frame."""
    stamp_s, poses, noise_px = flight.camera_frames()
    seen, corners, rows = np.isfinite(noise_px), _corners(), []
    rotations = Rotation.from_quat(poses[seen, 3:]).as_matrix()
    for position, rotation, level in zip(poses[seen, :3], rotations, noise_px[seen], strict=True):
        points = (corners - position) @ rotation
        rays = points[:, :2] / points[:, 2:] + random.normal(0, level / FOCAL_PX, (len(points), 2))
        pose = refine_pose(corners, rays / (1 + focal_error), FOCAL_PX, rotation, position.copy())
        assert pose is not None
        rows.append(np.append(pose.values, pose.covariance[np.triu_indices(6)]))
    names = tuple(f"cov_{i}{j}" for i, j in zip(*np.triu_indices(6), strict=True))
    units = POSE_UNITS + ("",) * len(names)
    return Series(to_stamps(stamp_s[seen]), np.array(rows), POSE_NAMES + names, units)


def laser_samples(flight: Flight, random: np.random.Generator) -> Series:
    """The distance to the wall along the beam."""
    time_s = flight.times(flight.laser_hz, 0.21)
    place, attitude = flight.motion(time_s)
    normal = _euler(flight.wall_rpy_deg).apply([-1, 0, 0])
    on_wall = np.add(flight.laser_position, [flight.wall_distance, 0, 0])
    height = (place + attitude.apply(flight.laser_position) - on_wall) @ normal
    ranges = (flight.structure(time_s, flight.rest_s) - height) / (
        attitude.apply([1, 0, 0]) @ normal
    )
    ranges = np.round(ranges + random.normal(0, flight.laser_noise, len(ranges)), 4)
    return Series(to_stamps(time_s + flight.laser_lag_s), ranges[:, None], ("range",), ("m",))


def _corners() -> Floats:
    return board_points(BOARD, np.indices(BOARD.corners).reshape(2, -1).T)


def _euler(rpy_deg: Vector3) -> Rotation:
    return Rotation.from_euler("xyz", rpy_deg, degrees=True)
