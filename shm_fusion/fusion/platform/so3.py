"""Vectors and rotations as tuples, so that no kernel allocates."""

import math

from scipy.spatial.transform import Rotation

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel

Vec3 = tuple[float, float, float]
Quat = tuple[float, float, float, float]

AXES = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


@kernel
def vector(values: Floats) -> Vec3:
    """The first three numbers of an array."""
    return values[0], values[1], values[2]


@kernel
def quaternion(values: Floats) -> Quat:
    """The first four."""
    return values[0], values[1], values[2], values[3]


@kernel
def scaled(a: Vec3, factor: float) -> Vec3:
    """a * factor."""
    return a[0] * factor, a[1] * factor, a[2] * factor


@kernel
def plus(a: Vec3, b: Vec3, factor: float) -> Vec3:
    """a + b * factor."""
    return a[0] + b[0] * factor, a[1] + b[1] * factor, a[2] + b[2] * factor


@kernel
def cross(a: Vec3, b: Vec3) -> Vec3:
    """a x b."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def rotate(q: Quat, a: Vec3) -> Vec3:
    """The vector, turned by a unit quaternion."""
    axis = q[0], q[1], q[2]
    across = cross(axis, a)
    return plus(plus(a, across, 2 * q[3]), cross(axis, across), 2.0)


@kernel
def quat_product(a: Quat, b: Quat) -> Quat:
    """Eq. 6: the Hamilton product, of unit length."""
    x = a[3] * b[0] + a[0] * b[3] + a[1] * b[2] - a[2] * b[1]
    y = a[3] * b[1] - a[0] * b[2] + a[1] * b[3] + a[2] * b[0]
    z = a[3] * b[2] + a[0] * b[1] - a[1] * b[0] + a[2] * b[3]
    w = a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2]
    factor = 1 / math.sqrt(x * x + y * y + z * z + w * w)
    return x * factor, y * factor, z * factor, w * factor


@kernel
def quat_exp(a: Vec3) -> Quat:
    """Eq. 5's exponential map: the quaternion of a rotation vector."""
    angle = math.sqrt(a[0] * a[0] + a[1] * a[1] + a[2] * a[2])
    factor = math.sin(angle / 2) / angle if angle > 1e-9 else 0.5
    return a[0] * factor, a[1] * factor, a[2] * factor, math.cos(angle / 2)


@kernel
def boxminus(b: Quat, a: Quat) -> Vec3:
    """The shortest rotation vector, about fixed axes, that takes `a` to `b`."""
    x, y, z, w = quat_product(b, (-a[0], -a[1], -a[2], a[3]))
    sine = math.sqrt(x * x + y * y + z * z)
    factor = 2 * math.atan2(sine, abs(w)) / sine if sine > 1e-9 else 2.0
    return scaled((x, y, z), factor if w >= 0 else -factor)


@kernel
def inject_error(q: Floats, angle: Vec3) -> None:
    """Rotate a quaternion, in place, by a rotation vector about fixed axes."""
    q[0], q[1], q[2], q[3] = quat_product(quat_exp(angle), quaternion(q))


def rpy_deg(mount: Rotation) -> list[float]:
    """Roll, pitch and yaw about fixed axes. Looking along the IMU's x, the roll is taken as 0."""
    matrix = mount.as_matrix()
    level = math.hypot(matrix[0, 0], matrix[1, 0])
    pitch = math.atan2(-matrix[2, 0], level)
    if level < 1e-9:
        return [0.0, math.degrees(pitch), math.degrees(math.atan2(-matrix[0, 1], matrix[1, 1]))]
    roll, yaw = math.atan2(matrix[2, 1], matrix[2, 2]), math.atan2(matrix[1, 0], matrix[0, 0])
    return [math.degrees(angle) for angle in (roll, pitch, yaw)]
