"""The filter's loop: a prediction for each IMU sample, and an update for each pose up to it."""

import math

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.core.structured import Structured
from shm_fusion.fusion.platform.adapt import (
    OUTLIER,
    adapt_pose_noise,
    adapt_process_noise,
    gate,
    set_noise_frame,
)
from shm_fusion.fusion.platform.imu_signal import follow_signal, smoothed_signal, start_signal
from shm_fusion.fusion.platform.lag import slew_lag, write_output
from shm_fusion.fusion.platform.predict import predict
from shm_fusion.fusion.platform.records import (
    PlatformAdjoint,
    PlatformState,
    PlatformStep,
    PoseUpdate,
    allocate,
)
from shm_fusion.fusion.platform.smooth import backward
from shm_fusion.fusion.platform.state import (
    DISPUTED_POSES,
    LAG,
    LAMBDA,
    LONGEST_COAST_S,
    LONGEST_DISPUTE_S,
    LONGEST_GAP_S,
    REACH_S,
    SCALE,
    PlatformModel,
)
from shm_fusion.fusion.platform.update import correct, observe, project

WAITING, HISTORY_FULL, LOST = 0, 1, 2  # why the loop stopped
NO_WAIT = -1.0
_POSES_PER_STEP = 32
_LEAST_SCALE_SIGMA = 0.01  # relative: a map is stretched by as much as its focal length is wrong
_HISTORY_S, _HISTORY_STEPS = 4.0, 4000  # Q is adapted each time the history is full


@kernel
def forward(
    states: Structured[PlatformState],
    imu: Floats,
    smoothed: Floats,
    poses: Floats,
    steps: Structured[PlatformStep],
    updates: Structured[PoseUpdate],
    wait_s: float,
    until_s: float,
) -> int:
    """Run as far as the data and the history allow. Column 0 of `imu` and `poses` is the stamp.

    `smoothed` covers as many IMU samples as were known when the run began.
    """
    state: PlatformState = states[0]
    while state.next_imu < len(imu) and imu[state.next_imu, 0] <= until_s:
        time = imu[state.next_imu, 0]
        stamp = time + state.lag_in_use  # of a pose taken at this time
        if _must_wait(time, stamp, imu, poses, wait_s):
            break
        if _is_lost(state, time):
            return LOST
        if state.steps == len(steps) or state.updates + _POSES_PER_STEP > len(updates):
            return HISTORY_FULL

        step: PlatformStep = steps[state.steps]
        step.updates = state.updates
        signal = smoothed[state.next_imu] if state.next_imu < len(smoothed) else imu[0, :0]
        follow_signal(state, imu[state.next_imu, 1:], signal, time - state.time)
        predict(state, imu[state.next_imu, 1:], time, step)
        slew_lag(state, step)
        for _ in range(_POSES_PER_STEP):
            if state.next_pose == len(poses) or poses[state.next_pose, 0] > stamp:
                break
            offset = poses[state.next_pose, 0] - state.lag_in_use - time
            if _in_reach(state, step, offset):
                state.updates += update(
                    state, step, poses[state.next_pose, 1:], offset, updates[state.updates]
                )
            state.next_pose += 1
        write_output(state, step)
        state.steps += 1
        state.next_imu += 1
    return WAITING


@kernel
def update(
    state: PlatformState, step: PlatformStep, pose: Floats, offset: float, kept: PoseUpdate
) -> bool:
    """Correct the state with a pose taken `offset` seconds after it. False for an outlier."""
    observe(state, step, pose, offset)  # eq. 9
    set_noise_frame(state, pose)
    project(state)
    level = gate(state)
    if level == OUTLIER:
        return False
    correct(state, kept)  # eq. 10 to 12
    adapt_pose_noise(state, level)  # eq. 13 and 14
    return True


@kernel
def _must_wait(time: float, stamp: float, imu: Floats, poses: Floats, wait_s: float) -> bool:
    """A sample waits until a later pose has come, or the IMU is `wait_s` further."""
    passed = len(poses) > 0 and poses[-1, 0] > stamp
    return bool(wait_s != NO_WAIT and not passed and imu[-1, 0] <= max(time, stamp) + wait_s)


@kernel
def _is_lost(state: PlatformState, time: float) -> bool:
    coast = time - state.accepted_at
    persistently_rejected = coast > LONGEST_DISPUTE_S and state.rejected_in_a_row > DISPUTED_POSES
    return persistently_rejected or coast > LONGEST_COAST_S or time - state.time > LONGEST_GAP_S


@kernel
def _in_reach(state: PlatformState, step: PlatformStep, offset: float) -> bool:
    """Whether the state can be carried back to this pose. The others are counted."""
    if abs(offset) <= REACH_S + state.period:
        return True
    if abs(offset) <= step.dt:
        state.in_imu_gap += 1
    else:
        state.too_late += 1
    return False


class PlatformRun:
    """One unbroken run of the filter from this state, with the history of its last steps."""

    def __init__(self, model: PlatformModel, state: Structured[PlatformState], imu: Floats) -> None:
        self.state = state
        self.now: PlatformState = state[0]
        length = int(np.clip(_HISTORY_S / self.now.period, 16, _HISTORY_STEPS))
        self._steps = allocate(PlatformStep, length)
        self._updates = allocate(PoseUpdate, length + _POSES_PER_STEP)
        self.rows: Floats = self._steps["row"]
        self._adaptive = np.array([*(n is None for n in model.sample_noise), True, True])
        self._smoothed = smoothed_signal(imu, self.now.period)
        start_signal(self.now, self._smoothed[self.now.next_imu - 1 :])

    def forward(self, imu: Floats, poses: Floats, wait_s: float, until_s: float) -> int:
        """Filter on, adding to the history. Returns why it stopped."""
        history = self._steps, self._updates
        return forward(self.state, imu, self._smoothed, poses, *history, wait_s, until_s)

    def backward(self, adjoint: Structured[PlatformAdjoint], *, smooth: bool) -> None:
        """Go back over the history, and leave it empty."""
        backward(self.state, self._steps, self._updates, adjoint, smooth)
        self.now.steps = self.now.updates = 0

    def evidence(self) -> Floats:
        """Per process noise, the history's squared corrections and their expectation."""
        adjoint = allocate(PlatformAdjoint)
        self.backward(adjoint, smooth=False)
        return np.vstack([adjoint["observed"], adjoint["expected"]])

    def adapt(self, evidence: Floats, memory: float = LAMBDA / (1 - LAMBDA)) -> Floats:
        """Apply eq. 15 to the densities that the rig does not give. Returns all four."""
        adapted = adapt_process_noise(self.now.density, evidence, memory)
        self.now.density = np.where(self._adaptive, adapted, self.now.density)
        return self.now.density.copy()

    def restore(self, checkpoint: Structured[PlatformState]) -> None:
        """Go on from a copy of an earlier `state`."""
        self.state = checkpoint.copy()
        self.now = self.state[0]

    def forget(self, imu_count: int, pose_count: int) -> None:
        """Allow for rows that were dropped from the start of the arrays."""
        self.now.next_imu -= imu_count
        self.now.next_pose -= pose_count
        self._smoothed = self._smoothed[imu_count:]

    @property
    def lag_sigma(self) -> float:
        """Of the camera's lag, in s."""
        return math.sqrt(max(self.now.cov[LAG, LAG], 0.0))

    def counts(self) -> dict[str, int]:
        """What became of the poses."""
        now = self.now
        return {
            "camera.used": int(now.accepted),
            "camera.noisy": int(now.noisy),
            "camera.rejected": int(now.rejected),
            "camera.late": int(now.too_late),
            "camera.too_late": int(now.too_late),
            "camera.in_imu_gap": int(now.in_imu_gap),
        }

    def gauges(self, coarse_scale_sigma: float) -> dict[str, float]:
        """The present noise, and the mean normalised innovation squared, which should be 1."""
        now = self.now
        accel_noise, gyro_noise = np.sqrt(now.density[:2] / now.period)
        scale = float(now.x[SCALE])
        # The filter's own sigma is too small: it linearises about a position that it estimates.
        own = math.sqrt(abs(now.cov[SCALE, SCALE])) / scale
        sigma = math.hypot(own, coarse_scale_sigma, _LEAST_SCALE_SIGMA)
        of_scene = {"camera.scale": 1 / scale, "camera.scale_sigma": sigma / scale}
        return (of_scene if now.unit else {}) | {
            "camera.lag_sigma": self.lag_sigma,
            "camera.nis": float(now.nis_sum / (6 * max(now.accepted, 1))),
            "imu.noise": float(accel_noise),
            "imu.gyro_noise": float(gyro_noise),
        }
