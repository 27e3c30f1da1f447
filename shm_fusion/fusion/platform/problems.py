"""Name the mistakes that would otherwise give a plausible, wrong result."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from shm_fusion.core.arrays import Floats
from shm_fusion.fusion.platform.alignment import CoarseAlignment, coarse_alignment
from shm_fusion.fusion.platform.samples import UNIT_TOLERANCE
from shm_fusion.fusion.platform.so3 import rpy_deg
from shm_fusion.fusion.platform.state import (
    LONGEST_GAP_S,
    STANDARD_GRAVITY,
    UNIT_SIGMA,
    PlatformModel,
)

GREATEST_MOUNT_ERROR_DEG = 5.0
_GREATEST_GYRO_BIAS = 0.25  # rad/s; the MPU-9250's limit is 0.15 over three axes
_GREATEST_SCATTER_M = 0.15
_GREATEST_GAIN_ERROR = 1.15
_LEAST_RATE_HZ = 9.0  # a hover turns at up to 1.5 Hz, which needs six samples a swing
_LONGEST_BURST_S = 0.025  # stamps that are further off cost millimetres
_DEGREES = (
    "The gyro seems to be in degrees per second, read as radians: {evidence}. "
    "Put the unit in the IMU's column names, as in `gx [deg/s]`, or convert the values."
)


def quaternion_problem(poses: Floats) -> str:
    """What to say of poses whose quaternions are not of unit length."""
    length = np.linalg.norm(poses[:, 3:7], axis=1)
    worst = np.median(length[~(np.abs(length - 1) < UNIT_TOLERANCE / 2)])
    return (
        f"The poses' orientations are not unit quaternions: their length is {worst:.3g}, and must "
        f"be within {UNIT_TOLERANCE} of 1. The columns are x, y, z, qx, qy, qz, qw; convert Euler "
        "angles or rotation vectors first."
    )


def mean_rate_hz(time_s: Floats) -> float:
    """Samples in a second, gaps aside."""
    steps_s = np.diff(time_s)
    return float(1 / steps_s[steps_s <= max(LONGEST_GAP_S, float(np.median(steps_s)))].mean())


def bursts(time_s: Floats) -> float:
    """How many samples are stamped at about one time; 1 for an even rate."""
    bunched = float((np.diff(time_s) < 0.2 / mean_rate_hz(time_s)).mean())
    return 1 / (1 - bunched) if bunched > 0.4 else 1.0


def imu_problem(imu: Floats) -> str | None:
    """A message if the IMU alone shows a fault: in its stamps, its rate or its unit."""
    rate_hz, size = mean_rate_hz(imu[:, 0]), bursts(imu[:, 0])
    if size > 1 and size / rate_hz > _LONGEST_BURST_S:
        return (
            f"The IMU's stamps come in bursts of about {size:.0f}, every "
            f"{size / rate_hz * 1e3:.0f} ms, and the limit is {_LONGEST_BURST_S * 1e3:.0f} ms. "
            "They are times of arrival, not of sampling. Record the sensor's own clock or, if no "
            f"sample is missing, write even times at its true rate, about {rate_hz:.3g} Hz."
        )
    if rate_hz < _LEAST_RATE_HZ:
        return (
            f"The IMU's rate is {rate_hz:.3g} Hz, which is too slow to follow the platform: the "
            f"least is {_LEAST_RATE_HZ:.0f} Hz. Record it at 100 Hz or more."
        )
    return _gravity_problem(imu)


def scale_problem(sigma: float) -> str | None:
    """A message if the IMU shows a scene's scale only to this relative sigma."""
    if sigma < UNIT_SIGMA / 2:
        return None
    known = f"only to {100 * sigma:.0f} %" if sigma < 1 else "not at all"
    return (
        f"The IMU shows the scene's scale {known}, and {50 * UNIT_SIGMA:.0f} % is needed. Let the "
        "platform sway by a decimetre or more every few seconds, and check camera.rpy_deg."
    )


def _gravity_problem(imu: Floats) -> str | None:
    """A message if the accelerometer does not feel gravity in m/s^2."""
    # Means over a fifth of a second are free of vibration, yet follow the platform's turns.
    count = max(1, min(int((imu[-1, 0] - imu[0, 0]) / 0.2), len(imu)))
    size = len(imu) // count
    force = np.linalg.norm(imu[: count * size, 1:4].reshape(count, size, 3).mean(axis=1), axis=1)
    low, usual, high = np.quantile(force, [0.25, 0.5, 0.75])
    if 0.8 < usual / STANDARD_GRAVITY < 1.25:
        return None
    found = f"The IMU's acceleration is {usual:.3g} m/s², where gravity alone gives 9.81"
    if 0.85 < usual < 1.15 and high - low < 0.15:
        return (
            f"{found}: it seems to be in g. Put the unit in the column names, as in `ax [g]`, "
            "or convert the values."
        )
    if usual < STANDARD_GRAVITY / 2:
        return (
            f"{found}: gravity seems to have been removed. The filter needs the raw "
            "accelerometer, not the `linear acceleration` of a phone or an attitude filter."
        )
    return f"{found}: its unit or scale is wrong by a factor of {usual / STANDARD_GRAVITY:.3g}."


def motion_problem(
    model: PlatformModel, imu: Floats, poses: Floats, alignment: CoarseAlignment
) -> str | None:
    """A message if the IMU and the poses, mounted as the rig says, do not move alike."""
    problem = unit_problem(alignment)
    if problem is not None:
        return problem
    given = alignment.excess(model.mount)
    still = (
        np.square(alignment.unexplained(model.mount)[:, :2]) < 3 * alignment.floors[:, None]
    ).all()
    if still or given < alignment.margin:
        return None
    mount = alignment.best_mount(model.mount)
    gained = given - alignment.excess(mount)
    problem = _gain_problem(alignment, model.mount, gained)
    if problem is None and gained > alignment.margin and not mismatch(alignment, mount):
        problem = mount_problem(model.mount, mount)
    if problem is None and alignment.duration_s > 2:
        problem = mismatch(alignment, model.mount)
    return problem and problem + _other_reading(model, imu, poses, alignment)


def mount_problem(given: Rotation, found: Rotation) -> str | None:
    """A message if the camera's attitude that the motion shows is too far from the rig's."""
    angle_deg = math.degrees((found * given.inv()).magnitude())
    if angle_deg < GREATEST_MOUNT_ERROR_DEG:
        return None
    return (
        f"The camera's rotation does not fit the motion: camera.rpy_deg is {_rpy(given)}, but the "
        f"IMU and the poses agree at about {_rpy(found)}, {angle_deg:.0f}° away (the limit is "
        f"{GREATEST_MOUNT_ERROR_DEG:.0f}°). This motion may not show every axis: check the "
        "mounting, or measure it with `shm-fusion calibrate mount`."
    )


def misalignment_problem(model: PlatformModel, misalignment: Floats) -> str | None:
    """The same, from the filter's finer measure."""
    return mount_problem(model.mount, Rotation.from_rotvec(-misalignment) * model.mount)


def unit_problem(alignment: CoarseAlignment) -> str | None:
    """A message if the poses or the gyro are far too large, whatever the mounting."""
    if alignment.scatter_m > _GREATEST_SCATTER_M and not alignment.scale_sigma:
        return (
            f"The poses' positions jump by {alignment.scatter_m:.2g} m from frame to frame, and "
            f"the limit is {_GREATEST_SCATTER_M}. Check their unit: they may be in mm, "
            "read as m."
        )
    gyro, pose = (
        np.sqrt(np.abs(np.linalg.eigvalsh(np.cov(r.T))))
        for r in (alignment.gyro, alignment.pose_rate)
    )
    related = alignment.rates_related() or 40 * pose[-1] < gyro[-1] < 80 * pose[-1]
    if gyro[-1] > max(0.1, 20 * pose[-1]) and related:
        return _DEGREES.format(
            evidence=f"it turns {gyro[-1] / pose[-1]:.0f} times as fast as the poses"
        )
    offset = np.linalg.norm(alignment.gyro.mean(axis=0)) - np.linalg.norm(
        alignment.pose_rate.mean(axis=0)
    )
    if offset > _GREATEST_GYRO_BIAS + gyro[-1]:
        return _DEGREES.format(
            evidence=f"it is off by {offset:.2g} rad/s, and no bias passes {_GREATEST_GYRO_BIAS}"
        )
    return None


def mismatch(alignment: CoarseAlignment, mount: Rotation) -> str | None:
    """A message if a sensor feels clear motion that the poses do not show, or the reverse."""
    sensors = ("gyro", "rad/s", 0.05), ("accelerometer", "m/s²", 0.15)
    share, sigma = alignment.found_in_imu(mount).T
    whole = np.abs(share - 1) < 0.15 + 3 * sigma
    if whole.all() and (sigma < 0.12).any():
        return None  # the IMU holds all that the poses show, so the remainder is vibration
    misfits = alignment.unexplained(mount)
    for (name, unit, clear), (sensed, shown, apart), noise in zip(
        sensors, misfits, alignment.noise, strict=True
    ):
        if apart > max(0.7 * max(sensed, shown), clear, 4 * noise):
            return (
                f"The IMU and the poses do not show the same motion: the {name} gives {sensed:.2g} "
                f"{unit} rms, the poses {shown:.2g}, and they differ by {apart:.2g}. They may be "
                "from different recordings or flights. If not, check their units and "
                "camera.rpy_deg, and give camera.lag if the clocks differ by more than 0.5 s."
            )
    return None


def _gain_problem(
    alignment: CoarseAlignment, mount: Rotation, gained_by_turning: float
) -> str | None:
    for sensor in (0, 1):
        gain, gained = alignment.best_gain(mount, sensor)
        if 1 / _GREATEST_GAIN_ERROR < gain < _GREATEST_GAIN_ERROR:
            continue
        # A sign is more often the mounting's fault, so that is named if it explains as much.
        if gained < alignment.margin or (
            gain < 0 and gained < gained_by_turning + alignment.margin
        ):
            continue
        if gain > 0 and gained < gained_by_turning and gain > 0.1:
            continue
        if sensor == 0:
            return (
                f"The gyro reads {gain:.3g} times the rate at which the poses turn. Check its "
                "unit, sign and full-scale range (0.0175 is radians read as degrees)."
            )
        return (
            f"The accelerometer feels {gain:.3g} times the motion that the poses show. Check the "
            "poses' unit, camera.board.square, camera.position and the accelerometer's sign."
        )
    return None


def _other_reading(
    model: PlatformModel, imu: Floats, poses: Floats, alignment: CoarseAlignment
) -> str:
    """A sentence to add if the poses fit as they are mounted, once read another way."""
    inverse, scalar_first = poses.copy(), poses.copy()
    back = Rotation.from_quat(poses[:, 4:8]).inv()
    inverse[:, 1:4], inverse[:, 4:8] = -back.apply(poses[:, 1:4]), back.as_quat()
    scalar_first[:, 4:8] = poses[:, [5, 6, 7, 4]]
    for other, message in (
        (inverse, "the board's pose in the camera's frame, as solvePnP gives it: invert them"),
        (scalar_first, "written with the quaternion's w first: the order is qx, qy, qz, qw"),
    ):
        again = coarse_alignment(model, imu, other, float(np.median(alignment.lags)))
        limit = min(alignment.excess(model.mount) - alignment.margin, 2 * alignment.margin)
        if again and again.excess(model.mount) < limit and not unit_problem(again):
            return f" All fits as it is if the poses are {message}."
    return ""


def _rpy(mount: Rotation) -> str:
    return str([round(angle) for angle in rpy_deg(mount)])
