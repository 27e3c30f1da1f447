"""The camera's place on the IMU, from a recording in which the rig is waved about.

This is the platform filter with the mounting among its states, run again until that settles.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from shm_fusion.core.arrays import NS_PER_S, Floats
from shm_fusion.core.stream import Diagnostics
from shm_fusion.fusion.platform import pose_noise, problems
from shm_fusion.fusion.platform import state as at
from shm_fusion.fusion.platform.alignment import CoarseAlignment, coarse_alignment, rate_signals
from shm_fusion.fusion.platform.offline import smooth_recording
from shm_fusion.fusion.platform.recording import PlatformRecording
from shm_fusion.fusion.time_offset.correlation import best_matches

# Beyond these standard deviations, a value is not determined.
ROTATION_LIMIT, POSITION_LIMIT, LAG_LIMIT = math.radians(0.5), 0.005, 0.005
_LEAST_SWING = math.radians(1.5)  # rms, about the axes across a direction of the lever arm


@dataclass(frozen=True, eq=False)
class Mounting:
    """In the IMU's frame. Along an undetermined direction, the rig's own value is kept."""

    rotation: Rotation
    position: Floats
    lag_s: float
    rotation_sigma: Floats  # about each axis; infinite if undetermined
    position_sigma: Floats
    lag_sigma: float
    unknown_axes: Floats  # rows: axes of rotation that the motion did not determine,
    unknown_directions: Floats  # and directions of the position
    diagnostics: Diagnostics


def find_mounting(recording: PlatformRecording) -> Mounting:
    """`recording.model` must have a free mounting. Its values need not be near the truth."""
    given = recording.model
    recording, alignment = _on_one_clock(recording)
    mount = alignment.best_mount(given.mount)
    recording = replace(
        recording, model=replace(recording.model, mount=mount), lag=alignment.best_lag(mount)[0]
    )
    unswung = _unswung(recording.poses)
    for _ in range(6):
        _, diagnostics, final = smooth_recording(recording)
        x, model = final.x, recording.model
        angles, lever = slice(at.MISALIGNMENT, at.MISALIGNMENT + 3), slice(at.LEVER, at.LEVER + 3)
        still = model.mount.apply(unswung).reshape(-1, 3)
        angle_cov, lever_cov = final.cov[angles, angles], final.cov[lever, lever] + still.T @ still
        axes, directions = _unknown(angle_cov, ROTATION_LIMIT), _unknown(lever_cov, POSITION_LIMIT)
        back = Rotation.from_rotvec(-_without(x[angles], axes))
        position = given.lever + _without(back.apply(x[lever]) - given.lever, directions)
        recording = replace(
            recording, model=replace(model, mount=back * model.mount, lever=position)
        )
        if back.magnitude() < 3e-4 and np.linalg.norm(position - model.lever) < 5e-4:
            break
    model = recording.model
    again = coarse_alignment(model, recording.imu, recording.poses, recording.lag) or alignment
    problem = problems.motion_problem(model, recording.imu, recording.poses, again)
    if problem:
        raise recording.refusal(problem)
    mount = model.mount
    if len(axes):
        towards = (given.mount * mount.inv()).as_quat()
        twist = np.append(towards[:3] - _without(towards[:3], axes), towards[3] + 1e-12)
        mount = Rotation.from_quat(twist) * mount
    return Mounting(
        rotation=mount,
        position=model.lever,
        lag_s=diagnostics.gauges["camera.lag"],
        rotation_sigma=_sigma(angle_cov, axes),
        position_sigma=_sigma(lever_cov, directions),
        lag_sigma=diagnostics.gauges["camera.lag_sigma"],
        unknown_axes=axes,
        unknown_directions=directions,
        diagnostics=diagnostics,
    )


def _on_one_clock(recording: PlatformRecording) -> tuple[PlatformRecording, CoarseAlignment]:
    """Clocks far apart are matched on the speed of turning, which no mounting changes."""
    if not recording.model.lag_known:
        imu_s, gyro, pose_s, rate = rate_signals(recording.imu, recording.poses)
        speeds = (np.linalg.norm(r - r.mean(axis=0), axis=1)[:, None] for r in (gyro, rate))
        matches = best_matches(imu_s, next(speeds), pose_s, next(speeds))
        if len(matches) == 1 and abs(matches[0].lag_s) > 0.8 * at.SEARCH_S:
            recording = recording.shifted(matches[0].lag_s)
    alignment = coarse_alignment(recording.model, recording.imu, recording.poses, 0.0)
    if alignment is None or alignment.duration_s < 3:
        offset_s = recording.model.lag_ns / NS_PER_S
        raise recording.refusal(
            "The IMU and the poses share too little time, or their clocks could not be matched "
            f"(the offset taken is {offset_s:.3f} s). Wave the rig about for "
            "half a minute with the board in view, or give camera.lag."
        )
    problem = problems.unit_problem(alignment)
    if problem:
        raise recording.refusal(problem)
    return recording, alignment


def _unswung(poses: Floats) -> Floats:
    """Directions in the camera's frame that hardly swing, so that no lever along them shows."""
    matrices = Rotation.from_quat(poses[pose_noise.steady(poses), 4:8]).as_matrix()
    mean = matrices.mean(axis=0)
    swing, directions = np.linalg.eigh(np.eye(3) - mean.T @ mean)
    return np.asarray(directions.T[swing < _LEAST_SWING**2])


def _unknown(covariance: Floats, limit: float) -> Floats:
    variances, directions = np.linalg.eigh(covariance)
    return np.asarray(directions.T[variances > limit**2])


def _without(vector: Floats, directions: Floats) -> Floats:
    return np.asarray(vector - directions.T @ (directions @ vector))


def _sigma(covariance: Floats, unknown: Floats) -> Floats:
    known = np.eye(3) - unknown.T @ unknown
    sigma = np.sqrt(np.abs(np.diag(known @ covariance @ known)))
    return np.where(np.diag(known) < 0.99, np.inf, sigma)
