"""A free hover 1.5 m above a board, with the faults of a rig as built and flown."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from shm_fusion.core.arrays import to_stamps
from shm_fusion.sim.uav import Flight, fly
from shm_fusion.sim.uav_motion import random_motion


@dataclass(frozen=True)
class Faults:
    """How the rig and the site differ from what the rig file says."""

    board_scale: float = 0.0  # relative errors
    focal: float = 0.0
    laser_gain: float = 0.0
    laser_turn_deg: tuple = (0, 0, 0)
    laser_shift_m: tuple = (0, 0, 0)
    camera_turn_deg: tuple = (0, 0, 0)
    camera_shift_m: tuple = (0, 0, 0)
    laser_lag_s: float = 0.0
    curvature: float = 0.0  # 1/m, of an upright cylinder
    rotor: float = 0.0  # m/s² of each of four rotors; a fiftieth of it in rad/s
    slow_error_m: float = 0.0  # of the poses, Gauss-Markov
    slow_error_s: float = 2.0
    spikes: int = 0
    corner_px: float = 0.06  # the poses then scatter by 4 mm
    unit_m: float = 0.0  # the poses are of a scene, in this unit


def hover(seed, faults, rest_s=20.0, drift_m=0.11):
    """The sensors, the truth and the rig file of a flight: the rest, then 10 s of load."""
    random = np.random.default_rng([seed, 7])
    nominal = Flight(
        random_motion(
            np.array([2.3, 2.3, 1.1, 0, 0, 0]) * drift_m + [0, 0, 0, 4.5, 4.5, 4.5], seed, 0.6
        ),
        duration_s=min(rest_s + 10, 30.0),
        rest_s=rest_s,
        board_distance=1.5,
        wall_distance=1.5,
        corner_px=faults.corner_px,
        burst_px=faults.corner_px * 10 / 3,
        scale_error=0.01,
    )
    mount = _euler(faults.camera_turn_deg) * _euler(nominal.camera_rpy_deg)
    built = replace(
        nominal,
        camera_position=tuple(np.add(nominal.camera_position, faults.camera_shift_m)),
        camera_rpy_deg=tuple(mount.as_euler("xyz", degrees=True)),
    )
    flown = fly(built, seed, focal_error=faults.focal)
    imu, poses, laser = flown.sensors.values()
    imu.values[:] += _rotors(imu.time_s, faults.rotor, random)
    poses = poses.channels(range(7)) if seed % 2 or faults.unit_m else poses
    poses.values[:, :3] *= 1 + faults.board_scale
    fade = np.exp(-1 / nominal.camera_hz / faults.slow_error_s)
    white = random.normal(0, faults.slow_error_m * np.sqrt(1 - fade**2), (len(poses) + 900, 3))
    poses.values[:, :3] += lfilter([1], [1, -fade], white, axis=0)[900:]
    rig = nominal.rig()
    if faults.unit_m:
        poses.values[:, :3] = (poses.values[:, :3] - poses.values[0, :3]) / faults.unit_m
        rig["camera"]["reference"] = "scene"
    time_s = laser.time_s
    ranges = _ranges(
        built, faults, time_s, np.interp(time_s, flown.truth.time_s, flown.truth.values[:, 0])
    )
    ranges = ranges * (1 + faults.laser_gain) + random.normal(0, 1e-4, len(ranges))
    ranges[random.integers(len(ranges), size=faults.spikes)] -= random.uniform(
        0.02, 0.3, faults.spikes
    )
    laser = replace(laser, stamp_ns=to_stamps(time_s + faults.laser_lag_s), values=ranges[:, None])
    return replace(flown, sensors={"imu": imu, "camera": poses, "laser": laser}, rig=rig)


def _ranges(flight, faults, time_s, displacement):
    """Where the beam meets a wall that moves as a whole, by fixed-point iteration."""
    place, attitude = flight.motion(time_s)
    start = place + attitude.apply(np.add(flight.laser_position, faults.laser_shift_m))
    beam = attitude.apply(_euler(faults.laser_turn_deg).apply([1, 0, 0]))
    normal, along = _euler(flight.wall_rpy_deg).apply([[-1, 0, 0], [0, 1, 0]])
    start -= np.add(flight.laser_position, [flight.wall_distance, 0, 0])
    ranges = np.full(len(time_s), flight.wall_distance)
    for _ in range(6):
        sag = faults.curvature * ((start + beam * ranges[:, None]) @ along) ** 2 / 2
        ranges = (displacement - sag - start @ normal) / (beam @ normal)
    return ranges


def _rotors(time_s, size, random):
    """Four rotors near the IMU's rate, whose speeds wander as the controller works."""
    shaking = np.zeros((len(time_s), 6))
    for _ in range(4):
        wander = np.sin(2 * np.pi * random.uniform(0.1, 0.6) * time_s + random.uniform(0, 7))
        speed_hz = 100 + random.uniform(-5, 5) + random.uniform(0.5, 3) * wander
        angle = 2 * np.pi * np.cumsum(speed_hz) * (time_s[1] - time_s[0])
        shaking += np.sin(angle[:, None] + random.uniform(0, 7, 6))
    return shaking * size * np.repeat([1, 0.02], 3)


def _euler(angles_deg):
    return Rotation.from_euler("xyz", angles_deg, degrees=True)
