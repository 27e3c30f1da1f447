"""A whole recording, made ready for the smoother: screened, on one clock, and checked."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Bools, Floats, Stamps
from shm_fusion.core.errors import InputError
from shm_fusion.core.screen import Screen
from shm_fusion.core.series import Series
from shm_fusion.fusion.platform import checks, samples
from shm_fusion.fusion.platform.model import Model
from shm_fusion.fusion.platform.survey import SEARCH_S, motion_signals, survey
from shm_fusion.fusion.time_offset.correlation import best_matches

_EQUAL_COST = 1.5
_FEWEST = {"imu": 30, "camera": 15}


@dataclass(frozen=True, eq=False)
class Recording:
    """Rows led by their time in s since the IMU's first sample."""

    model: Model
    stamp_ns: Stamps  # the IMU's
    imu: Floats
    poses: Floats  # their stamps less `model.lag_ns`
    counts: Counter[str]
    label: str
    lag: float = 0.0  # coarse, and beyond `model.lag_ns`

    def shifted(self, lag: float) -> "Recording":
        """With this lag taken from the poses' stamps."""
        lag_ns = round(lag * NS_PER_S)
        poses = self.poses.copy()
        poses[:, 0] -= lag_ns / NS_PER_S
        return replace(
            self, model=replace(self.model, lag_ns=self.model.lag_ns + lag_ns), poses=poses
        )

    def refusal(self, problem: str) -> InputError:
        """The error that names both inputs."""
        return InputError(f"{problem} ({self.label})")


def screened(series: Series, key: str, valid: Bools, counts: Counter[str]) -> tuple[Stamps, Floats]:
    """The valid samples in rising order. One recording has one clock."""
    pieces = list(Screen(key, counts).pieces(series.stamp_ns, series.values, valid))
    if len(pieces) > 1:
        before, after = pieces[0][1][-1], pieces[1][1][0]
        raise InputError(
            f"The clock of {series.label or key} jumps back by {(before - after) / NS_PER_S:.3g} s "
            f"after {len(pieces[0][1])} samples. Split the recording there."
        )
    stamps, values = pieces[0][1:] if pieces else (series.stamp_ns[:0], series.values[:0])
    if len(stamps) < _FEWEST.get(key, 1):
        raise InputError(
            f"{series.label or key} has {len(stamps)} valid samples at distinct times; at least "
            f"{_FEWEST.get(key, 1)} are needed."
        )
    return stamps, values


def recording(model: Model, imu: Series, poses: Series) -> Recording:
    """Both series as rows. Refuses what is wrong with either alone."""
    counts: Counter[str] = Counter()
    label = f"IMU: {imu.label or 'arrays'}; poses: {poses.label or 'arrays'}"
    unit = samples.unit_quaternions(poses.values)
    stated = np.isfinite(poses.values[:, :7]).all(axis=1) & poses.values[:, 3:7].any(axis=1)
    if (stated & ~unit).sum() > 0.1 * stated.sum():
        raise InputError(f"{checks.quaternion_problem(poses.values[stated])} ({label})")
    imu_ns, imu_values = screened(imu, "imu", samples.valid_imu(imu.values), counts)
    pose_ns, pose_values = screened(poses, "camera", unit, counts)
    origin_ns = int(imu_ns[0])
    record = Recording(
        model,
        imu_ns,
        samples.timed_rows(imu_ns, origin_ns, imu_values),
        samples.timed_rows(pose_ns, origin_ns + model.lag_ns, samples.pose_columns(pose_values)),
        counts,
        label,
    )
    problem = checks.gravity_problem(record.imu)
    if problem:
        raise record.refusal(problem)
    return record


def aligned(record: Recording) -> Recording:
    """With a coarse lag, found in the motion. Refuses an IMU and poses that do not move alike."""
    near, _, problem = _tried(record)
    if problem is None:
        return near
    if not record.model.lag_known:
        matches = best_matches(*motion_signals(record.model, record.imu, record.poses))
        trials = [_tried(record.shifted(m.lag_s)) for m in matches[:12] if abs(m.lag_s) > SEARCH_S]
        fits = sorted((t for t in trials if t[2] is None), key=lambda trial: trial[1])
        equal = [far for far, cost, _ in fits if cost < fits[0][1] + _EQUAL_COST]
        if len(equal) == 1:
            return equal[0]
        if equal and not _overlaps(record):
            lags = ", ".join(f"{far.model.lag_ns / NS_PER_S + far.lag:.3f}" for far in equal[:4])
            problem = (
                "The camera's clock is not the IMU's, and the motion repeats, so several offsets "
                f"fit: {lags} s. Give the right one as camera.lag."
            )
    raise record.refusal(problem)


def _overlaps(record: Recording) -> bool:
    imu_s, pose_s = record.imu[:, 0], record.poses[:, 0]
    return bool(min(imu_s[-1], pose_s[-1]) - max(imu_s[0], pose_s[0]) > 1)


def _tried(record: Recording) -> tuple[Recording, float, str | None]:
    """The recording with its best lag nearby, the misfit there, and what is wrong."""
    model = record.model
    seen = survey(model, record.imu, record.poses, 0.0)
    if seen is None:
        first, last = record.poses[[0, -1], 0]
        message = (
            "The IMU and the poses share too little time: from the IMU's first sample, it runs to "
            f"{record.imu[-1, 0]:.4g} s, and the poses from {first:.4g} to {last:.4g} s. They need "
            "4 s in common without a gap. If the clocks differ, give camera.lag."
        )
        return record, 0.0, message
    problem = checks.motion_problem(model, record.imu, record.poses, seen)
    cost = seen.excess(model.mount)
    return replace(record, lag=seen.best_lag(model.mount)[0]), cost, problem
