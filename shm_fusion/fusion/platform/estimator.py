"""The platform filter, streaming: IMU samples and camera poses in, the platform's motion out."""

import math
from collections import Counter, deque

import numpy as np

from shm_fusion.core.arrays import Bools, Floats, Stamps
from shm_fusion.core.buffer import Buffer
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Rig
from shm_fusion.core.stamps import Rows, StampValidator
from shm_fusion.core.stream import Diagnostics
from shm_fusion.fusion.platform import problems, samples
from shm_fusion.fusion.platform.estimates import (
    PlatformEstimates,
    add_scale_variance,
    replace_by_camera,
)
from shm_fusion.fusion.platform.forward import HISTORY_FULL, LOST, NO_WAIT, PlatformRun
from shm_fusion.fusion.platform.records import ROW_LAG
from shm_fusion.fusion.platform.review import ReviewedRun
from shm_fusion.fusion.platform.state import FEWEST_POSES, LAG, UNIT_SIGMA, PlatformModel

_DELAYS_KEPT, _DELAY_MARGIN_S = 120, 0.015
_MOST_POSES = 1 << 16  # kept while the IMU is silent


class PlatformEstimator:
    """Sanei's adaptive EKF. Push "imu" (ax ay az gx gy gz) and "camera" (a pose, in 7 or 28).

    Nothing is given while `problem` says that IMU and camera disagree.
    """

    def __init__(self, rig: Rig, counts: Counter[str] | None = None) -> None:
        self._diagnostics = Diagnostics(Counter() if counts is None else counts)
        self._diagnostics.counts.update(
            dict.fromkeys(("imu.gaps", "camera.used", "camera.noisy", "camera.rejected"), 0)
        )
        self._run_counts: Counter[str] = Counter()  # the runs' share of those counts
        self.stamps = StampValidator(self._diagnostics.counts, reference="imu")
        self._model = PlatformModel.of(rig)
        self._imu, self._poses = Buffer(6), Buffer(samples.POSE_COLUMNS)
        self._reviewed = ReviewedRun(self._model, self._imu, self._poses)
        self._wait_s = self._longest_wait_s = rig.platform.wait
        self._delays_s: deque[float] = deque(maxlen=_DELAYS_KEPT)
        self._origin_ns: int | None = None
        self._given_s = -math.inf

    def push(
        self, sensor: str, stamp_ns: Stamps, values: Floats, sigma: Floats | None = None
    ) -> PlatformEstimates:
        """Add samples; get the states that no later pose can change. `sigma` is not used."""
        valid = self._valid(sensor, values)
        if sensor == "camera":
            values = samples.pose_columns(values)
        self._append(sensor, self.stamps.admit(sensor, Rows(stamp_ns, values), valid))
        return self._advance(self._wait_s)

    def flush(self) -> PlatformEstimates:
        """Stop waiting for the camera."""
        for sensor, rows in self.stamps.flush():
            self._append(sensor, rows)
        return self._advance(NO_WAIT)

    @property
    def problem(self) -> str | None:
        """Why there is no estimate."""
        return self._reviewed.problem

    @property
    def diagnostics(self) -> Diagnostics:
        """Counts of faults, and what the filter has learned."""
        diagnostics, run = self._diagnostics, self._reviewed.run
        diagnostics.counts.subtract(self._run_counts)  # a review filters the same poses again
        self._run_counts = self._reviewed.ended.copy()
        diagnostics.gauges, diagnostics.problem = {}, self.problem
        if run is not None:
            self._run_counts.update(run.counts())
            lag_s = float(run.now.x[LAG]) + self._model.given_lag_s
            diagnostics.gauges = {
                "camera.lag": lag_s,
                **run.gauges(self._reviewed.coarse_scale_sigma),
            }
        diagnostics.counts.update(self._run_counts)
        return diagnostics

    def _advance(self, wait_s: float) -> PlatformEstimates:
        """Filter as far as the samples allow."""
        reviewed, ready = self._reviewed, []
        while True:
            if (run := reviewed.run) is None:
                if (warm_s := reviewed.warm_up()) is None:
                    break
                # A scene's first warm-up is given, since the laser needs all of the rest.
                if not self._model.scale_free or self._given_s > -math.inf:
                    self._given_s = max(self._given_s, warm_s)
                continue
            first = run.now.steps
            status = run.forward(self._imu.rows, self._poses.rows, wait_s, reviewed.due_s)
            following = run.now.next_imu
            ready += self._new_estimates(run, first, following)
            if status == HISTORY_FULL:
                run.adapt(run.evidence())  # eq. 15
                if reviewed.due_s == math.inf:
                    reviewed.forget(run, keep_s=1.0)
            elif status == LOST:
                reviewed.stop()
            elif following < len(self._imu) and self._imu.rows[following, 0] > reviewed.due_s:
                reviewed.review(following, run.now.next_pose)
            else:
                break
        if len(self._poses) > _MOST_POSES:
            reviewed.stop()
            self._poses.drop(len(self._poses) - _MOST_POSES // 2)
        return PlatformEstimates.joined(ready)

    def _new_estimates(self, run: PlatformRun, first: int, end: int) -> list[PlatformEstimates]:
        """The history from step `first` up to IMU row `end`, unless it was given before."""
        steps = run.now.steps
        count = steps - first
        if count and self._imu.rows[end - count, 0] <= self._given_s:
            count = max(end - self._imu.count_until(self._given_s), 0)
        if not count:
            return []
        rows = run.rows[steps - count : steps].copy()
        stamps, time_s = self._imu.stamp_ns[end - count : end], self._imu.rows[end - count : end, 0]
        self._given_s = time_s[-1]
        if self._model.camera_only:
            scatter = self._reviewed.pose_scatter
            seen = replace_by_camera(
                self._model, time_s, rows, self._poses.rows, scatter, run.now.unit
            )
            stamps, rows = stamps[seen], rows[seen]
        rows[:, ROW_LAG] += self._model.given_lag_s
        if self._model.scale_free:
            add_scale_variance(rows, UNIT_SIGMA**2)
        return [PlatformEstimates.from_rows(stamps.copy(), rows)]

    def _valid(self, sensor: str, values: Floats) -> Bools:
        if sensor == "imu" and values.shape[1] == 6:
            return samples.valid_imu(values)
        if sensor != "camera" or values.shape[1] not in (7, samples.POSE_COLUMNS):
            raise InputError(
                f"The platform filter takes imu (6 columns) and camera (7 or 28), not {sensor} "
                f"with {values.shape[1]}."
            )
        valid, reviewed = samples.unit_quaternions(values), self._reviewed
        if reviewed.run is None and not valid.any() and np.nan_to_num(values[:, 3:7]).any():
            reviewed.problem = reviewed.problem or problems.quaternion_problem(values)
        return valid

    def _append(self, sensor: str, rows: Rows) -> None:
        if not len(rows.stamp_ns):
            return
        stamp_ns = rows.stamp_ns if sensor == "imu" else rows.stamp_ns - self._model.lag_ns
        if self._origin_ns is None:
            self._origin_ns = samples.origin_of(int(stamp_ns[0]))
        if sensor == "imu":
            self._imu.append(stamp_ns, rows.values, self._origin_ns)
        else:
            self._learn_wait(self._poses.append(stamp_ns, rows.values, self._origin_ns)[0, 0])

    def _learn_wait(self, pose_s: float) -> None:
        """Wait little longer than poses have lately taken, so that a lost board stalls nothing."""
        if len(self._imu):
            self._delays_s.append(max(self._imu.rows[-1, 0] - pose_s, 0.0))
        if len(self._delays_s) == FEWEST_POSES and min(self._delays_s) > self._longest_wait_s:
            self._reviewed.seed_lag(min(self._delays_s))
        if len(self._delays_s) == _DELAYS_KEPT:
            self._wait_s = min(1.5 * max(self._delays_s) + _DELAY_MARGIN_S, self._longest_wait_s)
