"""The backward pass over the filter's history, in the modified Bryson-Frazier form.

The paper has no smoother. This one equals Rauch, Tung and Striebel's but inverts nothing, so states
may be held fixed. It also sums the smoothed corrections from which eq. 15 adapts Q.

With S = L Lᵀ, the history holds G = L⁻¹ H, W = L⁻¹ H P and z = L⁻¹ y. Let A = I - Wᵀ G.

    S1  Back over an update:     adjoint = Aᵀ adjoint + Gᵀ z, information = Aᵀ information A + Gᵀ G
    S2  Back over a prediction:  adjoint = Fᵀ adjoint, information = Fᵀ information F
    S3  The smoothed state:      x += P adjoint
    S4  Its covariance:          P -= P information P
"""

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.core.structured import Structured
from shm_fusion.fusion.platform.matrices import add_product, clear, copy_rows, dot, transpose
from shm_fusion.fusion.platform.records import (
    ROW_BIASES,
    ROW_COVARIANCE,
    ROW_LAG,
    ROW_POSITION,
    ROW_QUATERNION,
    ROW_RATE,
    ROW_VELOCITY,
    PlatformAdjoint,
    PlatformState,
    PlatformStep,
    PoseUpdate,
)
from shm_fusion.fusion.platform.so3 import (
    inject_error,
    vector,
)
from shm_fusion.fusion.platform.state import (
    ATTITUDE,
    DRIVEN,
    GYRO_BIAS,
    LAG,
    MOVING,
    POSITION,
    SHOWN,
    SIZE,
    VELOCITY,
)

_POSE = (POSITION, POSITION + 1, POSITION + 2, ATTITUDE, ATTITUDE + 1, ATTITUDE + 2)


@kernel
def backward(
    states: Structured[PlatformState],
    steps: Structured[PlatformStep],
    updates: Structured[PoseUpdate],
    adjoint: Structured[PlatformAdjoint],
    smooth: bool,
) -> None:
    """Carry the adjoint from the history's end to its start; with `smooth`, correct its rows."""
    state: PlatformState = states[0]
    a: PlatformAdjoint = adjoint[0]
    end = state.updates
    for k in range(state.steps - 1, -1, -1):
        step: PlatformStep = steps[k]
        if smooth:
            _smooth_covariance(a, step)
            _smooth_state(a, step)
        for n in range(end - 1, step.updates - 1, -1):
            _before_update(a, updates[n])
        end = step.updates
        for n in range(4):
            for i in range(DRIVEN[n], DRIVEN[n] + 3):
                a.observed[n] += state.density[n] * step.dt * a.adjoint[i] ** 2
                a.expected[n] += state.density[n] * step.dt * a.information[i, i]
        _before_prediction(a, step)


@kernel
def _before_update(a: PlatformAdjoint, kept: PoseUpdate) -> None:
    """S1."""
    jacobian, gain, part = kept.jacobian, kept.gain, a.product
    clear(part[:])
    add_product(part[:], gain[:], a.information[:], SIZE, -1.0)
    for i in range(6):
        a.vector[i] = kept.innovation[i] - dot(gain[i], a.adjoint)
        for j in range(i + 1):
            a.pose_block[i, j] = a.pose_block[j, i] = ((i == j) - dot(part[i], gain[j])) / 2
    add_product(part[:], a.pose_block[:], jacobian[:], SIZE, 1.0)
    transpose(a.jacobian_transposed[:], jacobian[:])
    _add_both_ways(a, a.jacobian_transposed[:], part[:])


@kernel
def _before_prediction(a: PlatformAdjoint, step: PlatformStep) -> None:
    """S2."""
    copy_rows(a.product, a.information, MOVING)
    copy_rows(a.moving_block, a.information, MOVING)
    add_product(a.product[:], a.moving_block[:], step.change[:], SIZE, 0.5)
    for i in range(MOVING):
        a.vector[i] = a.adjoint[i]
    transpose(a.change_transposed[:], step.change[:])
    _add_both_ways(a, a.change_transposed[:], a.product[:])


@kernel
def _add_both_ways(a: PlatformAdjoint, left: Floats, right: Floats) -> None:
    """adjoint += left @ vector, and information += left @ right and its transpose."""
    information = a.information
    add_product(information[:], left, right, SIZE, 2.0)
    for i in range(SIZE):
        a.adjoint[i] += dot(left[i], a.vector)
        for j in range(i):
            information[i, j] = information[j, i] = (information[i, j] + information[j, i]) / 2


@kernel
def _smooth_state(a: PlatformAdjoint, step: PlatformStep) -> None:
    """S3."""
    error, row = a.vector, step.row
    for i in range(SHOWN):
        error[i] = dot(step.cross[i], a.adjoint)
    for i in range(3):
        row[ROW_POSITION + i] += error[POSITION + i]
        row[ROW_VELOCITY + i] += error[VELOCITY + i]
        row[ROW_RATE + i] -= error[GYRO_BIAS + i]
    inject_error(row[ROW_QUATERNION:], vector(error[ATTITUDE:]))
    for i in range(6):
        row[ROW_BIASES + i] += error[GYRO_BIAS + i]
    row[ROW_LAG] += error[LAG]


@kernel
def _smooth_covariance(a: PlatformAdjoint, step: PlatformStep) -> None:
    """S4, for the pose."""
    for i in range(6):
        for k in range(SIZE):
            a.pose_rows[i, k] = step.cross[_POSE[i], k]
    clear(a.product[:])
    add_product(a.product[:], a.pose_rows[:], a.information[:], SIZE, 1.0)
    for i in range(6):
        for j in range(i + 1):
            left = step.row[ROW_COVARIANCE + 6 * i + j] - dot(a.product[i], a.pose_rows[j])
            step.row[ROW_COVARIANCE + 6 * i + j] = step.row[ROW_COVARIANCE + 6 * j + i] = left
