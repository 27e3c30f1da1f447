"""A whole recording, made ready for the smoother: in order, on one clock, and checked."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Floats
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.stamps import in_order
from shm_fusion.fusion.platform import problems, samples
from shm_fusion.fusion.platform.alignment import coarse_alignment, motion_signals
from shm_fusion.fusion.platform.state import SEARCH_S, PlatformModel
from shm_fusion.fusion.time_offset.correlation import best_matches

_EQUAL_COST = 1.5
_FEWEST = {"imu": 30, "camera": 15, "laser": 1}


@dataclass(frozen=True, eq=False)
class PlatformRecording:
    """Rows led by their time in s since the IMU's first sample."""

    model: PlatformModel
    sensors: Mapping[str, Series]  # by rig key, with stamps that rise
    imu: Floats
    poses: Floats  # their stamps less `model.lag_ns`
    counts: Counter[str]
    label: str
    lag: float = 0.0  # coarse, and beyond `model.lag_ns`
    scale: float = 1.0  # coarse: metres in one unit of the poses
    scale_sigma: float = 0.0  # relative

    def shifted(self, lag: float) -> "PlatformRecording":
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


def prepare(model: PlatformModel, sensors: Mapping[str, Series]) -> PlatformRecording:
    """Of "imu", "camera" and perhaps "laser". Refuses what is wrong with one of them alone."""
    imu, poses = sensors["imu"], sensors["camera"]
    label = f"IMU: {imu.label or 'arrays'}; poses: {poses.label or 'arrays'}"
    unit = samples.unit_quaternions(poses.values)
    stated = np.isfinite(poses.values[:, :7]).all(axis=1) & poses.values[:, 3:7].any(axis=1)
    if (stated & ~unit).sum() > 0.1 * stated.sum():
        raise InputError(f"{problems.quaternion_problem(poses.values[stated])} ({label})")
    valid = {"imu": samples.valid_imu(imu.values), "camera": unit}
    if "laser" in sensors:  # a reading without a value is out of range, which is counted later
        valid["laser"] = np.ones(len(sensors["laser"]), dtype=bool)
    counts = Counter({"imu.gaps": 0})
    sensors = in_order(sensors, counts, valid)
    for key, series in sensors.items():
        if (count := np.isfinite(series.values[:, 0]).sum()) < _FEWEST[key]:
            raise InputError(
                f"{series.label or key} has {count} valid samples at distinct times; at least "
                f"{_FEWEST[key]} are needed."
            )
    imu, poses = sensors["imu"], sensors["camera"]
    origin_ns = int(imu.stamp_ns[0])
    recording = PlatformRecording(
        model,
        sensors,
        samples.timed_rows(imu.stamp_ns, origin_ns, imu.values),
        samples.timed_rows(
            poses.stamp_ns, origin_ns + model.lag_ns, samples.pose_columns(poses.values)
        ),
        counts,
        label,
    )
    problem = problems.imu_problem(recording.imu)
    if problem:
        raise recording.refusal(problem)
    return recording


def aligned(recording: PlatformRecording) -> PlatformRecording:
    """With a coarse lag, found in the motion. Refuses an IMU and poses that do not move alike."""
    near, _, problem = _aligned_nearby(recording)
    if problem is None:
        return near
    if not recording.model.lag_known:
        matches = best_matches(*motion_signals(recording.model, recording.imu, recording.poses))
        far_lags = [match.lag_s for match in matches[:12] if abs(match.lag_s) > SEARCH_S]
        candidates = [_aligned_nearby(recording.shifted(lag_s)) for lag_s in far_lags]
        fits = sorted((t for t in candidates if t[2] is None), key=lambda candidate: candidate[1])
        equal = [far for far, cost, _ in fits if cost < fits[0][1] + _EQUAL_COST]
        if len(equal) == 1:
            return equal[0]
        if equal and not _overlaps(recording):
            lags = ", ".join(f"{far.model.lag_ns / NS_PER_S + far.lag:.3f}" for far in equal[:4])
            problem = (
                "The camera's clock is not the IMU's, and the motion repeats, so several offsets "
                f"fit: {lags} s. Give the right one as camera.lag."
            )
    raise recording.refusal(problem)


def _overlaps(recording: PlatformRecording) -> bool:
    imu_s, pose_s = recording.imu[:, 0], recording.poses[:, 0]
    return bool(min(imu_s[-1], pose_s[-1]) - max(imu_s[0], pose_s[0]) > 1)


def _aligned_nearby(recording: PlatformRecording) -> tuple[PlatformRecording, float, str | None]:
    """The recording with its best lag nearby, the misfit there, and what is wrong."""
    model = recording.model
    alignment = coarse_alignment(model, recording.imu, recording.poses, 0.0)
    if alignment is None:
        first, last = recording.poses[[0, -1], 0]
        message = (
            "The IMU and the poses share too little time: from the IMU's first sample, it runs to "
            f"{recording.imu[-1, 0]:.4g} s, and the poses from {first:.4g} to {last:.4g} s. They "
            "need 4 s in common without a gap. If the clocks differ, give camera.lag."
        )
        return recording, 0.0, message
    problem = problems.motion_problem(model, recording.imu, recording.poses, alignment)
    problem = problem or problems.scale_problem(alignment.scale_sigma / 2)  # the filter does better
    cost = alignment.excess(model.mount)
    return (
        replace(
            recording,
            lag=alignment.best_lag(model.mount)[0],
            scale=alignment.scale,
            scale_sigma=alignment.scale_sigma,
        ),
        cost,
        problem,
    )
