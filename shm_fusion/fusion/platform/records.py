"""The filter's memory, as structured records that NumPy and the kernels share.

Each class declares a record's fields, their types and their shapes. None is ever instantiated.
"""

from typing import Annotated, TypeVar, cast

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.structured import Structured, dtype_of
from shm_fusion.fusion.platform.state import MOVING, NOISE_LEVELS, SHOWN, SIZE

_Record = TypeVar("_Record")

# An output row. Its first 49 numbers are what nav_msgs/Odometry carries.
ROW_POSITION, ROW_QUATERNION, ROW_VELOCITY, ROW_RATE, ROW_COVARIANCE = 0, 3, 7, 10, 13
ROW_BIASES, ROW_LAG, ROW_SIZE = 49, 55, 56

# The coordinates in which the poses' noise is learned.
AS_MEASURED, ABOUT_BOARD, WHITENED = 0, 1, 2


class PlatformState:
    """All that the filter carries from one step to the next."""

    x: Annotated[Floats, SIZE]  # nominal values; the attitude's are unused, since it is in `q`
    q: Annotated[Floats, 4]
    cov: Annotated[Floats, (SIZE, SIZE)]  # P
    time: float
    lag_in_use: float  # by which the poses are timed; it follows the estimate in small steps
    mount: Annotated[Floats, 4]  # the camera's attitude in the IMU's frame
    unit: float  # the output's metres in one unit of the poses; 0 with a board
    period: float  # the IMU's usual step
    density: Annotated[Floats, 4]  # of each process noise, squared

    # The IMU.
    sample: Annotated[Floats, 6]  # the last one
    usual: Annotated[Floats, 6]  # the reading when the platform is still
    rate: Annotated[Floats, 3]  # calibrated, in the IMU's frame
    angular_acceleration: Annotated[Floats, 3]  # its derivative
    acceleration: Annotated[Floats, 3]  # over the last step, in the board's frame

    # The IMU's signal with less noise, for the Jacobians.
    signal: Annotated[Floats, 6]
    signal_step: Annotated[Floats, 6]
    last_smoothed: Annotated[Floats, 6]
    fast: Annotated[Floats, 6]  # an alpha-beta tracker's value,
    trend: Annotated[Floats, 6]  # its slope,
    jitter: Annotated[Floats, 6]  # and its mean squared innovation
    middle: Annotated[Floats, 6]  # two low-passes of that value,
    slow: Annotated[Floats, 6]
    band_power: Annotated[Floats, 6]  # and the mean square of their difference

    # The poses' noise.
    pose_noise: Annotated[Floats, (6, 6)]  # R, in the noise frame
    pose_noise_weight: float  # how many poses it rests on,
    pose_noise_memory: float  # at most
    noise_frame: int
    to_noise_frame: Annotated[Floats, (6, 6)]
    level_probability: Annotated[Floats, NOISE_LEVELS]

    # The pose in hand: in the board's frame, then in the noise frame.
    residual: Annotated[Floats, 6]
    jacobian: Annotated[Floats, (6, SIZE)]
    innovation: Annotated[Floats, 6]  # y
    h: Annotated[Floats, (6, SIZE)]
    hp: Annotated[Floats, (6, SIZE)]
    hph: Annotated[Floats, (6, 6)]
    innovation_covariance: Annotated[Floats, (6, 6)]  # S, until its factor L replaces it
    inverse_root: Annotated[Floats, (6, 6)]  # L^-1
    whitened: Annotated[Floats, 6]  # L^-1 y

    # Scratch space.
    fp: Annotated[Floats, (MOVING, SIZE)]
    gain: Annotated[Floats, (SIZE, 6)]
    correction: Annotated[Floats, SIZE]
    stated_covariance: Annotated[Floats, (6, 6)]
    whitened_noise: Annotated[Floats, (6, 6)]
    noise_estimate: Annotated[Floats, 6]

    # Progress through the inputs and the history, and what became of the poses.
    next_imu: int
    next_pose: int
    steps: int
    updates: int
    accepted_at: float
    nis_sum: float
    accepted: int
    noisy: int
    rejected: int
    rejected_in_a_row: int
    too_late: int
    in_imu_gap: int


class PlatformStep:
    """One IMU step in the history."""

    change: Annotated[Floats, (MOVING, SIZE)]  # F - I
    dt: float
    row: Annotated[Floats, ROW_SIZE]
    cross: Annotated[Floats, (SHOWN, SIZE)]  # covariance of the output with the state
    updates: int  # in the history before this step's own


class PoseUpdate:
    """One update in the history: H, H P and y, each multiplied by L^-1."""

    jacobian: Annotated[Floats, (6, SIZE)]
    gain: Annotated[Floats, (6, SIZE)]
    innovation: Annotated[Floats, 6]


class PlatformAdjoint:
    """What later poses say about the state, in Bryson and Frazier's form."""

    adjoint: Annotated[Floats, SIZE]
    information: Annotated[Floats, (SIZE, SIZE)]
    observed: Annotated[Floats, 4]  # per process noise: the squared corrections that it explains,
    expected: Annotated[Floats, 4]  # and their expectation

    # Scratch space.
    vector: Annotated[Floats, SHOWN]
    product: Annotated[Floats, (MOVING, SIZE)]
    pose_rows: Annotated[Floats, (6, SIZE)]
    change_transposed: Annotated[Floats, (SIZE, MOVING)]
    jacobian_transposed: Annotated[Floats, (SIZE, 6)]
    moving_block: Annotated[Floats, (MOVING, MOVING)]
    pose_block: Annotated[Floats, (6, 6)]


def allocate(record: type[_Record], count: int = 1) -> Structured[_Record]:
    """Zeroed records, whose fields are attributes in Python as they are in a kernel."""
    dtype = np.dtype((np.record, dtype_of(cast(type, record))))
    return cast("Structured[_Record]", np.zeros(count, dtype))
