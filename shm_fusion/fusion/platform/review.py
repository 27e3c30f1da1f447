"""The live filter's start: the first samples are checked, fitted, and filtered again.

The filter needs start values that only data can give. So after 2, 4 and 8 s, and later while the
lag is poorly known, the samples so far are reviewed, and a new run replaces the old one.
"""

import math
from collections import Counter

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.buffer import Buffer
from shm_fusion.fusion.platform import pose_noise, problems
from shm_fusion.fusion.platform.alignment import coarse_alignment
from shm_fusion.fusion.platform.forward import PlatformRun
from shm_fusion.fusion.platform.initialize import fit_start, start_run
from shm_fusion.fusion.platform.state import (
    FEWEST_POSES,
    LAG,
    LONGEST_GAP_S,
    ROUGH_LAG_S,
    SCALE,
    SCENE_WARM_UP_S,
    SEARCH_S,
    WARM_UP_S,
    PlatformModel,
)

LIVE_REACH_S = 3 * SEARCH_S  # usb_cam stamps up to 1 s early, anew at each start
_REVIEW_S = 8.0  # enough to find a lag that is far off, or a mistake in the rig
_LONGEST_REFIT_S = 28.0  # a longer fit would delay the output for too long
_SHARP_LAG_S, _UNKNOWN_LAG_S = 0.0015, 0.05  # sigmas at which a refit has nothing to add


class ReviewedRun:
    """The live filter's samples, the run over them, and when they are next reviewed."""

    def __init__(self, model: PlatformModel, imu: Buffer, poses: Buffer) -> None:
        self.run: PlatformRun | None = None
        self.problem: str | None = None
        self.due_s = -math.inf
        self.coarse_scale_sigma = 0.0  # relative, of a scene's scale at the last review
        self.pose_scatter: Floats = np.zeros((6, 6))  # for `camera-only`
        self.ended: Counter[str] = Counter(restarts=0)  # the counts of the runs that stopped
        self._model, self._imu, self._poses = model, imu, poses
        self._shortest_s = SCENE_WARM_UP_S if model.scale_free else WARM_UP_S
        self._lag_s, self._warm_up_s, self._begun_s = 0.0, self._shortest_s, -math.inf
        self._unit = 0.0  # of a scene's poses in the output, once the first run has set it

    def warm_up(self) -> float | None:
        """Start a run on the first stretch with both sensors throughout, and return its end.

        None to wait for more samples. The stretch may fail its review, which leaves no run.
        """
        imu, poses, lag = self._imu, self._poses, self._lag_s
        while len(imu):
            poses.drop(poses.count_until(imu.rows[0, 0] + lag - 1e-6))
            newest = imu.rows[-1, 0]
            if not len(poses):
                imu.drop(imu.count_until(newest - 2 * _REVIEW_S))
                return None
            begin = poses.rows[0, 0] - lag
            imu.drop(min(imu.count_until(begin - SEARCH_S), max(imu.count_until(begin) - 1, 0)))
            end = begin + self._warm_up_s
            if len(poses) > FEWEST_POSES:
                end = max(end, poses.rows[FEWEST_POSES, 0] - lag)
            complete = len(poses) > FEWEST_POSES and poses.rows[-1, 0] - lag > end
            if end > begin + 1.01 * _REVIEW_S or (not complete and newest > begin + 3 * _REVIEW_S):
                poses.drop(1)
                continue
            if not complete or newest <= end:
                return None
            count = imu.count_until(end)
            gaps = np.flatnonzero(np.diff(imu.rows[: count + 1, 0]) > LONGEST_GAP_S)
            if len(gaps) or count < FEWEST_POSES:
                imu.drop(int(gaps[-1]) + 1 if len(gaps) else 1)
                continue
            self._begun_s, self.due_s = begin, end
            self.review(count, poses.count_until(end + lag))
            return float(end)
        return None

    def review(self, imu_count: int, pose_count: int) -> None:
        """Check these first samples, and start again from values that suit them."""
        model, imu, poses = self._model, self._imu.rows[:imu_count], self._poses.rows[:pose_count]
        age_s = self.due_s - self._begun_s
        lag = self._lag_s if self.run is None else float(self.run.now.x[LAG])
        alignment = coarse_alignment(model, imu, poses, self._lag_s)
        self.problem = problems.imu_problem(imu)
        if alignment and not self.problem:
            self.problem = problems.motion_problem(model, imu, poses, alignment)
            if self.problem and self._try_far_lags(imu, poses):
                return
        if alignment:
            self.coarse_scale_sigma = min(alignment.scale_sigma, 1.0)
        coarse, clear = alignment.best_lag(model.mount) if alignment else (lag, False)
        lag_sigma = self.run.lag_sigma if self.run else math.inf
        moved = clear and (abs(coarse - lag) > 0.05 or lag_sigma > ROUGH_LAG_S)
        early = age_s < (_LONGEST_REFIT_S if lag_sigma < _UNKNOWN_LAG_S else 1.2 * _REVIEW_S)
        if not self.problem and len(poses) >= FEWEST_POSES and (moved or early):
            scale = self._unit or (alignment.scale if alignment else 1.0)
            if self.run is not None:
                scale = 1 / float(self.run.now.x[SCALE])
            start = fit_start(model, imu, poses, coarse if moved else lag, scale)
            unscaled = None if self._unit else problems.scale_problem(start.scale_sigma)
            # A fit that wanders off beyond the search has found a repeat of the motion.
            near = abs(start.lag - (coarse if moved else lag)) < SEARCH_S
            if start.holds and near and not unscaled:
                self.problem = problems.misalignment_problem(model, start.misalignment)
                self.run = start_run(model, start, imu, poses, self._unit)
                lag_sigma, self._unit = start.lag_sigma, self.run.now.unit
                if model.camera_only:
                    self.pose_scatter = pose_noise.scatter(poses)
            elif self.run is None and age_s < 0.9 * _REVIEW_S:
                self._warm_up_s = _REVIEW_S  # a longer stretch finds a lag that is far off
                return
            else:
                self.problem = unscaled
        if self.problem or self.run is None:
            self.stop()
            self._imu.drop(self._imu.count_until(self.due_s))
            self._warm_up_s = _REVIEW_S  # a short one might pass only for want of evidence
        else:
            self._warm_up_s = self._shortest_s
            self._plan(self.run, age_s, lag_sigma, clear or model.lag_known)

    def seed_lag(self, delay_s: float) -> None:
        """Before the first run: poses that always seem too late to use are likely stamped early."""
        first = self._begun_s == -math.inf and not self._model.lag_known
        if first and delay_s < LIVE_REACH_S:
            self._lag_s = -delay_s

    def _try_far_lags(self, imu: Floats, poses: Floats) -> bool:
        """Warm up again at a lag beside the usual search, if the motion agrees there."""
        model = self._model
        centres_s = () if model.lag_known else (-2 * SEARCH_S, 0.0, 2 * SEARCH_S)
        tried = [coarse_alignment(model, imu, poses, centre_s) for centre_s in centres_s]
        fits = [far for far in tried if far and not problems.motion_problem(model, imu, poses, far)]
        if not fits:
            return False
        lag_s, clear = min(fits, key=lambda far: far.excess(model.mount)).best_lag(model.mount)
        if not clear or abs(lag_s - self._lag_s) < 0.8 * SEARCH_S:
            return False
        self.stop()
        self.problem, self._lag_s, self._warm_up_s = None, lag_s, self._shortest_s
        self._imu.drop(self._imu.count_until(self.due_s - self._shortest_s))
        return True

    def stop(self) -> None:
        """End the run; the next begins with a warm-up."""
        run, self.run = self.run, None
        if run is not None:
            self.ended.update(run.counts(), restarts=1)
            self._imu.drop(int(run.now.next_imu))
            self._poses.drop(int(run.now.next_pose))
            if run.lag_sigma < ROUGH_LAG_S and not self.problem:
                self._lag_s = float(run.now.x[LAG])

    def forget(self, run: PlatformRun, keep_s: float) -> None:
        """Drop samples that the filter has passed."""
        time_s = run.now.time - keep_s
        imu_count = self._imu.count_until(time_s)
        pose_count = min(self._poses.count_until(time_s), max(int(run.now.next_pose) - 2, 0))
        self._imu.drop(imu_count)
        self._poses.drop(pose_count)
        run.forget(imu_count, pose_count)

    def _plan(self, run: PlatformRun, age_s: float, lag_sigma: float, lag_seen: bool) -> None:
        """Reviews go on while they can sharpen the lag, or until the platform has moved at all."""
        young = age_s + _REVIEW_S < _LONGEST_REFIT_S
        if age_s < 0.9 * _REVIEW_S:
            self.due_s += age_s
        elif lag_sigma < (_SHARP_LAG_S if young else ROUGH_LAG_S) and (young or lag_seen):
            self.due_s = math.inf
        elif young and lag_sigma < _UNKNOWN_LAG_S:
            self.due_s += _REVIEW_S
        else:
            self.due_s += WARM_UP_S
            self.forget(run, keep_s=_REVIEW_S)
