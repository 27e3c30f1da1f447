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
from shm_fusion.fusion.platform.state import ATTITUDE, LAG, LEVER, POSITION, SIZE, VELOCITY


@kernel
def observe(f: PlatformState, step: PlatformStep, pose: Floats, offset: float) -> None:
    """Eq. 9: y = z - h(x), and its Jacobian H, in the board's frame.

    The pose was taken `offset` seconds after the state, which is carried there along its last step.
    """
    rate = plus(vector(f.rate[:]), vector(f.spin_up[:]), offset / 2)
    attitude = quat_product(quaternion(f.q[:]), quat_exp(scaled(rate, offset)))
    arm = rotate(attitude, vector(f.x[LEVER:]))
    angle = boxminus(quaternion(pose[3:]), quat_product(attitude, quaternion(f.mount[:])))
    jacobian, change, share = f.jacobian, step.change, offset / step.dt
    for j in range(SIZE):
        turned = scaled(vector(change[ATTITUDE:, j]), share)
        if ATTITUDE <= j < ATTITUDE + 3:
            turned = AXES[j - ATTITUDE]
        swing = rotate(attitude, AXES[j - LEVER]) if j >= LEVER else cross(turned, arm)
        for k in range(3):
            jacobian[k, j] = swing[k] + change[VELOCITY + k, j] * share * offset / 2
            jacobian[3 + k, j] = turned[k]
    pending = f.x[LAG] - f.lag_in_use
    for k in range(3):
        jacobian[k, POSITION + k], jacobian[k, VELOCITY + k] = 1.0, offset
        travel = (f.x[VELOCITY + k] + f.acceleration[k] * offset / 2) * offset
        f.residual[k] = pose[k] - f.x[POSITION + k] - travel - arm[k] - jacobian[k, LAG] * pending
        f.residual[3 + k] = angle[k] - jacobian[3 + k, LAG] * pending


@kernel
def project(f: PlatformState) -> None:
    """Eq. 10's H P and H P H', with y and H taken into the frame in which R is kept."""
    for i in range(6):
        f.innovation[i] = dot(f.to_noise_frame[i], f.residual)
    clear(f.h[:])
    add_product(f.h[:], f.to_noise_frame[:], f.jacobian[:], SIZE, 1.0)
    clear(f.hp[:])
    add_product(f.hp[:], f.h[:], f.cov[:], SIZE, 1.0)
    for i in range(6):
        for j in range(i + 1):
            f.hph[i, j] = dot(f.hp[i], f.h[j])


@kernel
def whiten(f: PlatformState, level: float) -> tuple[float, float]:
    """Eq. 10's S = H P H' + level R = L L'. Returns y' S^-1 y, and log det L^-1."""
    root = f.inverse_root
    for i in range(6):
        for j in range(i + 1):
            f.innovation_covariance[i, j] = f.hph[i, j] + level * f.pose_noise[i, j]
    if not invert_root(f.innovation_covariance[:], root[:]):
        return math.inf, 0.0
    nis, determinant = 0.0, 1.0
    for i in range(6):
        white = 0.0
        for k in range(i + 1):
            white += root[i, k] * f.innovation[k]
        f.whitened[i] = white
        nis += white * white
        determinant *= root[i, i]
    return nis, math.log(determinant)


@kernel
def correct(f: PlatformState, kept: PoseUpdate) -> None:
    """Eq. 10 to 12, with the gain whitened to keep P symmetric. `kept` is for the smoother."""
    # Eq. 10: K = W' L^-1, with W = L^-1 H P.
    clear(kept.gain[:])
    add_product(kept.gain[:], f.inverse_root[:], f.hp[:], SIZE, 1.0)
    transpose(f.gain[:], kept.gain[:])
    # Eq. 11: x += K y.
    for i in range(SIZE):
        f.correction[i] = dot(f.gain[i], f.whitened)
        f.x[i] += f.correction[i]
    inject_error(f.q[:], vector(f.correction[ATTITUDE:]))
    # Eq. 12: P -= K H P, which is W' W.
    add_product(f.cov[:], f.gain[:], kept.gain[:], SIZE, -1.0)

    clear(kept.jacobian[:])
    add_product(kept.jacobian[:], f.inverse_root[:], f.h[:], SIZE, 1.0)
    for i in range(6):
        kept.innovation[i] = f.whitened[i]
