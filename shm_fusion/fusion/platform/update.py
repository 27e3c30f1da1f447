"""One camera pose: Sanei's eq. 9 to 12, with the camera's mounting and its lag."""

import math

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.fusion.platform.matrices import add_product, clear, dot, invert_root, transpose
from shm_fusion.fusion.platform.records import PlatformState, PlatformStep, PoseUpdate
from shm_fusion.fusion.platform.so3 import (
    AXES,
    boxminus,
    cross,
    inject_error,
    plus,
    quat_exp,
    quat_product,
    quaternion,
    rotate,
    scaled,
    vector,
)
from shm_fusion.fusion.platform.state import ATTITUDE, LAG, LEVER, POSITION, SCALE, SIZE, VELOCITY


@kernel
def observe(state: PlatformState, step: PlatformStep, pose: Floats, offset: float) -> None:
    """Eq. 9: y = z - h(x), and its Jacobian H, in the board's frame.

    The pose was taken `offset` seconds after the state, which is carried there along its last step.
    """
    rate = plus(vector(state.rate[:]), vector(state.angular_acceleration[:]), offset / 2)
    attitude = quat_product(quaternion(state.q[:]), quat_exp(scaled(rate, offset)))
    arm = rotate(attitude, vector(state.x[LEVER:]))
    angle = boxminus(quaternion(pose[3:]), quat_product(attitude, quaternion(state.mount[:])))
    jacobian, change, step_fraction = state.jacobian, step.change, offset / step.dt
    for j in range(SIZE):
        d_attitude = scaled(vector(change[ATTITUDE:, j]), step_fraction)
        if ATTITUDE <= j < ATTITUDE + 3:
            d_attitude = AXES[j - ATTITUDE]
        d_lever = rotate(attitude, AXES[j - LEVER]) if j >= LEVER else cross(d_attitude, arm)
        for k in range(3):
            jacobian[k, j] = d_lever[k] + change[VELOCITY + k, j] * step_fraction * offset / 2
            jacobian[3 + k, j] = d_attitude[k]
    # The part of the estimated lag by which the poses are not yet timed.
    unapplied_lag = state.x[LAG] - state.lag_in_use
    scale = state.x[SCALE]
    for k in range(3):
        jacobian[k, POSITION + k], jacobian[k, VELOCITY + k] = 1.0, offset
        travel = (state.x[VELOCITY + k] + state.acceleration[k] * offset / 2) * offset
        camera = state.x[POSITION + k] + travel + arm[k] + jacobian[k, LAG] * unapplied_lag
        for j in range(SIZE):
            jacobian[k, j] *= scale
        jacobian[k, SCALE] = camera
        state.residual[k] = pose[k] - scale * camera
        state.residual[3 + k] = angle[k] - jacobian[3 + k, LAG] * unapplied_lag


@kernel
def project(state: PlatformState) -> None:
    """Eq. 10's H P and H P Hᵀ, with y and H taken into the frame in which R is kept."""
    for i in range(6):
        state.innovation[i] = dot(state.to_noise_frame[i], state.residual)
    clear(state.h[:])
    add_product(state.h[:], state.to_noise_frame[:], state.jacobian[:], SIZE, 1.0)
    clear(state.hp[:])
    add_product(state.hp[:], state.h[:], state.cov[:], SIZE, 1.0)
    for i in range(6):
        for j in range(i + 1):
            state.hph[i, j] = dot(state.hp[i], state.h[j])


@kernel
def whiten(state: PlatformState, level: float) -> tuple[float, float]:
    """Eq. 10's S = H P Hᵀ + level R = L Lᵀ. Returns yᵀ S^-1 y, and log det L^-1."""
    root = state.inverse_root
    for i in range(6):
        for j in range(i + 1):
            state.innovation_covariance[i, j] = state.hph[i, j] + level * state.pose_noise[i, j]
    if not invert_root(state.innovation_covariance[:], root[:]):
        return math.inf, 0.0
    nis, determinant = 0.0, 1.0
    for i in range(6):
        white = 0.0
        for k in range(i + 1):
            white += root[i, k] * state.innovation[k]
        state.whitened[i] = white
        nis += white * white
        determinant *= root[i, i]
    return nis, math.log(determinant)


@kernel
def correct(state: PlatformState, kept: PoseUpdate) -> None:
    """Eq. 10 to 12, with the gain whitened to keep P symmetric. `kept` is for the smoother."""
    # Eq. 10: K = Wᵀ L^-1, with W = L^-1 H P.
    clear(kept.gain[:])
    add_product(kept.gain[:], state.inverse_root[:], state.hp[:], SIZE, 1.0)
    transpose(state.gain[:], kept.gain[:])
    # Eq. 11: x += K y.
    for i in range(SIZE):
        state.correction[i] = dot(state.gain[i], state.whitened)
        state.x[i] += state.correction[i]
    inject_error(state.q[:], vector(state.correction[ATTITUDE:]))
    # Eq. 12: P -= K H P, which is Wᵀ W.
    add_product(state.cov[:], state.gain[:], kept.gain[:], SIZE, -1.0)

    clear(kept.jacobian[:])
    add_product(kept.jacobian[:], state.inverse_root[:], state.h[:], SIZE, 1.0)
    for i in range(6):
        kept.innovation[i] = state.whitened[i]
