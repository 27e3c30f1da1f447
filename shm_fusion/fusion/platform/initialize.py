"""The values from which a run of the filter starts, fitted to its first samples."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from shm_fusion.core.arrays import Floats
from shm_fusion.fusion.platform import pose_noise
from shm_fusion.fusion.platform import state as at
from shm_fusion.fusion.platform.forward import HISTORY_FULL, NO_WAIT, PlatformRun
from shm_fusion.fusion.platform.pose_noise import PoseNoise
from shm_fusion.fusion.platform.records import PlatformState, allocate
from shm_fusion.fusion.platform.state import STANDARD_GRAVITY, PlatformModel

_INFLATION = np.array(
    [25.0, 2500.0, 1.0, 1.0]
)  # of the process noise, while lag or scale is far off
_ALIASED_S = 0.1  # means over this long keep the vibration that aliased to a few Hz


@dataclass(frozen=True, eq=False)
class PlatformStart:
    """The values from which a run starts."""

    first_pose: int
    lag: float
    lag_sigma: float
    period: float
    usual: Floats  # the IMU's reading when the platform is still
    gravity: Floats
    density: Floats
    pose_noise: PoseNoise
    misalignment: Floats
    scale: float  # metres in one unit of the poses
    scale_sigma: float  # relative
    holds: bool = False  # whether a run from here accepted most poses


def fit_start(
    model: PlatformModel, imu: Floats, poses: Floats, lag: float, scale: float
) -> PlatformStart:
    """Start values that suit these samples: the filter is run on them until they settle."""
    start = _first_start(model, imu, poses, lag, scale)
    # With lag or scale far off, a filter that trusted its IMU would reject every pose.
    for _ in range(6):
        inflated = replace(start, density=start.density * _INFLATION, lag_sigma=math.inf)
        better, before = _refined(model, inflated, imu, poses), start
        start = replace(start, lag=better.lag, usual=better.usual, scale=better.scale)
        scaled = abs(math.log(start.scale / before.scale)) <= better.scale_sigma
        if scaled and abs(start.lag - before.lag) < 0.01 + better.lag_sigma:
            break
    for _ in range(8):
        start, before = _refined(model, start, imu, poses), start
        noise_change = np.abs(np.log(start.density / before.density)).max()
        scaled = abs(math.log(start.scale / before.scale)) <= start.scale_sigma
        if (
            scaled
            and noise_change < 0.25
            and abs(start.lag - before.lag) <= 5e-4 + start.lag_sigma / 3
        ):
            break
    return start


def _refined(
    model: PlatformModel, start: PlatformStart, imu: Floats, poses: Floats
) -> PlatformStart:
    """What one run from this start learns."""
    run, evidence, status = start_run(model, start, imu, poses), np.zeros((2, 4)), HISTORY_FULL
    while status == HISTORY_FULL:
        status = run.forward(imu, poses, NO_WAIT, poses[-1, 0] - start.lag + start.period)
        evidence += run.evidence()
    now, x = run.now, run.now.x
    drifted = x[at.DRIFT] * (now.time - poses[start.first_pose, 0] + start.lag)
    weight = max(start.pose_noise.weight, min(now.accepted / 2, at.SHAPE_MEMORY))
    density = run.adapt(evidence, memory=4.0)
    if now.noisy + now.rejected > now.accepted / 4:
        # Poses that were set aside say nothing of the IMU, whose vibration may be the cause.
        blocks = (1, max(round(_ALIASED_S / start.period), 1))
        roughness = np.max([_roughness(imu, start.period, block) for block in blocks], axis=0)
        more = np.maximum(density[:2], np.minimum(9 * start.density[:2], roughness))
        density[:2] = np.where([n is None for n in model.sample_noise], more, density[:2])
    learned = PoseNoise(now.pose_noise.copy(), start.pose_noise.frame, weight)
    return replace(
        start,
        lag=start.lag + float(np.clip(x[at.LAG] - drifted - start.lag, -0.15, 0.15)),
        lag_sigma=0.0 if model.lag_known else math.sqrt(abs(now.cov[at.LAG, at.LAG])),
        usual=np.append(start.usual[:3], x[at.GYRO_BIAS : at.GYRO_BIAS + 3]),
        density=density,
        # While Q is still too small, the learned R holds the IMU's error too.
        pose_noise=learned if (density < 2 * start.density).all() else start.pose_noise,
        misalignment=x[at.MISALIGNMENT : at.MISALIGNMENT + 3].copy(),
        scale=start.scale / float(np.clip(x[at.SCALE] * start.scale, 0.5, 2.0)),
        scale_sigma=math.sqrt(abs(now.cov[at.SCALE, at.SCALE])) * start.scale,
        holds=now.accepted > now.rejected,
    )


def _first_start(
    model: PlatformModel, imu: Floats, poses: Floats, lag: float, scale: float
) -> PlatformStart:
    period = float(np.median(np.diff(imu[:, 0])))
    steady = pose_noise.steady(poses)
    usable = np.flatnonzero(steady & (poses[:, 0] - lag >= imu[0, 0] - period))
    first = int(usable[0]) if len(usable) else len(poses) - 1
    early = poses[usable[:60]] if len(usable) else poses[-1:]
    force = imu[imu[:, 0].searchsorted(early[:, 0] - lag).clip(max=len(imu) - 1), 1:4]
    attitude = Rotation.from_quat(early[:, 4:8]) * model.mount.inv()

    density = np.clip(_roughness(imu, period), at.LEAST_DENSITY[:2], at.GREATEST_DENSITY_AT_START)
    for i, given in enumerate(model.sample_noise):
        if given is not None:
            density[i] = given**2 * period
    return PlatformStart(
        first_pose=first,
        lag=lag,
        lag_sigma=math.inf,
        scale=scale,
        scale_sigma=math.inf,
        misalignment=np.zeros(3),
        period=period,
        gravity=_of_standard_length(-attitude.apply(force).mean(axis=0)),
        usual=np.append(imu[:, 1:4].mean(axis=0), np.zeros(3)),
        density=np.append(density, at.BIAS_DENSITY_AT_START),
        pose_noise=pose_noise.first_guess(
            poses[steady] if steady.sum() > 7 else poses, trust_stated=not model.as_published
        ),
    )


def _roughness(imu: Floats, period: float, block: int = 1) -> Floats:
    """Accelerometer's and gyro's squared density, if the jitter of these means were all noise."""
    block = min(block, max(len(imu) // 3, 1))
    means = imu[: len(imu) // block * block, 1:].reshape(-1, block, 6).mean(axis=1)
    variance = np.square(np.diff(means, 2, axis=0)).mean(axis=0) / 6
    return np.asarray(variance.reshape(2, 3).mean(axis=1) * period * block)


def _of_standard_length(gravity: Floats) -> Floats:
    return np.asarray(gravity * STANDARD_GRAVITY / max(float(np.linalg.norm(gravity)), 1e-9))


def start_run(
    model: PlatformModel, start: PlatformStart, imu: Floats, poses: Floats, unit: float = 0.0
) -> PlatformRun:
    """Place the state at a pose, knowing nothing of its velocity.

    `unit` is that of an earlier run over the same scene.
    """
    states = allocate(PlatformState)
    state: PlatformState = states[0]
    reached = int(poses[:, 0].searchsorted(imu[0, 0] + start.lag - start.period))
    first_pose = min(max(start.first_pose, reached), len(poses) - 1)
    pose = poses[first_pose]
    first = int(np.clip(imu[:, 0].searchsorted(pose[0] - start.lag) - 1, 0, len(imu) - 1))
    attitude = Rotation.from_quat(pose[4:8]) * model.mount.inv()
    x = state.x
    x[at.POSITION : at.POSITION + 3] = pose[1:4] * start.scale - attitude.apply(model.lever)
    x[at.LAG] = state.lag_in_use = start.lag
    x[at.GYRO_BIAS : at.GYRO_BIAS + 3] = start.usual[3:]
    x[at.GRAVITY : at.GRAVITY + 3] = start.gravity
    x[at.SCALE] = 1 / start.scale
    x[at.LEVER : at.LEVER + 3] = model.lever
    state.q, state.mount = attitude.as_quat(), model.mount.as_quat()

    state.cov = np.diag(np.square(model.prior_sigma))
    # Wide enough not to count the samples twice, and narrow enough to stay linear.
    lag_sigma = max(8 * start.lag_sigma, 0.005) if start.lag_sigma else 0.0
    state.cov[at.LAG, at.LAG] = min(lag_sigma, model.prior_sigma[at.LAG]) ** 2
    if model.scale_free:
        state.unit = unit or start.scale
        state.cov[at.SCALE, at.SCALE] = (min(3 * start.scale_sigma, 0.2) / start.scale) ** 2
    down = np.outer(start.gravity, start.gravity) / STANDARD_GRAVITY**2
    gravity = slice(at.GRAVITY, at.GRAVITY + 3)
    state.cov[gravity, gravity] = 1.5**2 * (np.eye(3) - down) + 0.02**2 * down

    state.time = state.accepted_at = imu[first, 0]
    state.next_imu, state.next_pose = first + 1, first_pose
    state.period, state.density = start.period, start.density
    state.sample = imu[first, 1:]
    state.usual = start.usual
    state.pose_noise, state.noise_frame, state.pose_noise_weight = start.pose_noise
    state.pose_noise_memory = 1 / (1 - at.GAMMA) if model.as_published else at.SHAPE_MEMORY
    state.to_noise_frame = np.eye(6)
    state.level_probability[0] = 1.0
    return PlatformRun(model, states, imu)
