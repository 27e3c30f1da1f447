"""The filter over a whole recording, forward and then back."""

import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Floats
from shm_fusion.core.stream import Diagnostics
from shm_fusion.fusion.platform import pose_noise
from shm_fusion.fusion.platform.estimates import PlatformEstimates, replace_by_camera
from shm_fusion.fusion.platform.forward import HISTORY_FULL, NO_WAIT, PlatformRun
from shm_fusion.fusion.platform.initialize import fit_start, start_run
from shm_fusion.fusion.platform.recording import PlatformRecording
from shm_fusion.fusion.platform.records import (
    ROW_LAG,
    ROW_SIZE,
    PlatformAdjoint,
    PlatformState,
    allocate,
)
from shm_fusion.fusion.platform.state import FEWEST_POSES, LONGEST_COAST_S, LONGEST_GAP_S, WARM_UP_S

_IN_STEP_S = 0.001
_FIT_S = 30.0  # the start values are fitted on this much


class SmoothedPlatform(NamedTuple):
    """The platform's motion, the diagnostics, and the state in which the longest run ended."""

    states: PlatformEstimates
    diagnostics: Diagnostics
    final: PlatformState


def smooth_recording(recording: PlatformRecording) -> SmoothedPlatform:
    """Each stretch that the filter can hold is smoothed on its own."""
    model, poses = recording.model, recording.poses
    counts = Counter(recording.counts)
    parts: list[PlatformEstimates] = []
    longest: tuple[int, PlatformRun] | None = None
    after_s, unit = -math.inf, 0.0
    while (first := _next_stretch(recording, after_s)) is not None:
        imu, fit_imu, fit_poses = first
        later_poses = poses[poses[:, 0].searchsorted(fit_poses[0, 0]) :]
        start = fit_start(model, fit_imu, fit_poses, recording.lag, recording.scale)
        # Sensors that seem to share a clock most likely do, and a fitted lag would only add noise.
        margin_s = np.clip(2 * _IN_STEP_S, 3 * start.lag_sigma, 5 * start.lag_sigma)
        if start.lag_sigma < _IN_STEP_S and abs(start.lag + model.lag_ns / NS_PER_S) < margin_s:
            start = replace(start, lag=-model.lag_ns / NS_PER_S, lag_sigma=0.0)
        run = start_run(model, start, imu, later_poses, unit)
        unit = run.now.unit
        time_s, rows = _both_ways(run, imu, later_poses)
        after_s = max(run.now.accepted_at, fit_poses[0, 0] - recording.lag + 0.2)
        if run.now.accepted < FEWEST_POSES:
            continue
        keep = time_s <= run.now.accepted_at
        if model.scale_free and parts:  # as live, a gap tells the laser that the map may be new
            keep &= time_s > time_s[0] + WARM_UP_S
        if not keep.any():
            continue
        if model.camera_only:
            keep &= replace_by_camera(
                model, time_s, rows, poses, pose_noise.scatter(fit_poses), unit
            )
        rows[:, ROW_LAG] += model.given_lag_s
        stamps = recording.sensors["imu"].stamp_ns[recording.imu[:, 0].searchsorted(time_s[keep])]
        parts.append(PlatformEstimates.from_rows(stamps, rows[keep]))
        counts.update(run.counts())
        if longest is None or len(stamps) > longest[0]:
            longest = len(stamps), run
    if longest is None:
        raise recording.refusal(
            f"The filter found no stretch in which {FEWEST_POSES} poses agree with the IMU."
        )
    counts["restarts"] = len(parts) - 1
    states = PlatformEstimates.joined(parts)
    gauges = longest[1].gauges(recording.scale_sigma) | {
        "camera.lag": float(np.median(states.camera_lag))
    }
    return SmoothedPlatform(states, Diagnostics(counts, gauges), longest[1].now)


def _next_stretch(
    recording: PlatformRecording, after_s: float
) -> tuple[Floats, Floats, Floats] | None:
    """The IMU's samples after this time, and the first unbroken samples and poses among them."""
    while True:
        imu = recording.imu[recording.imu[:, 0].searchsorted(after_s, side="right") :]
        if len(imu) < FEWEST_POSES:
            return None
        poses = recording.poses[recording.poses[:, 0].searchsorted(imu[0, 0] + recording.lag) :]
        if len(poses) < FEWEST_POSES:
            return None
        begin_s = poses[0, 0] - recording.lag
        imu = imu[max(int(imu[:, 0].searchsorted(begin_s - LONGEST_GAP_S / 2)) - 1, 0) :]
        fit_imu = _unbroken(imu, begin_s + _FIT_S, LONGEST_GAP_S)
        fit_poses = _unbroken(poses, fit_imu[-1, 0] + recording.lag, LONGEST_COAST_S)
        if min(len(fit_imu), len(fit_poses)) >= FEWEST_POSES:
            return imu, fit_imu, fit_poses
        after_s = max(begin_s, imu[0, 0])


def _unbroken(rows: Floats, end_s: float, longest_gap_s: float) -> Floats:
    rows = rows[: rows[:, 0].searchsorted(end_s, side="right")]
    return rows[: 1 + np.argmax(np.append(np.diff(rows[:, 0]) > longest_gap_s, True))]


def _both_ways(run: PlatformRun, imu: Floats, poses: Floats) -> tuple[Floats, Floats]:
    """Times and smoothed rows. Only the state at each history's start is kept, to save memory."""
    first, checkpoints = int(run.now.next_imu), [run.state.copy()]
    while run.forward(imu, poses, NO_WAIT, math.inf) == HISTORY_FULL:
        run.adapt(run.evidence())
        checkpoints.append(run.state.copy())
    final, adjoint = run.state.copy(), allocate(PlatformAdjoint)
    rows = np.empty((run.now.next_imu - first, ROW_SIZE))
    for checkpoint in reversed(checkpoints):
        if checkpoint is not checkpoints[-1]:
            run.restore(checkpoint)
            run.forward(imu, poses, NO_WAIT, math.inf)
        count, end = run.now.steps, run.now.next_imu - first
        run.backward(adjoint, smooth=True)
        rows[end - count : end] = run.rows[:count]
    run.restore(final)
    return imu[first : first + len(rows), 0], rows
