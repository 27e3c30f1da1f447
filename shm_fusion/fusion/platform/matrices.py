"""Matrix algebra in place, so that no kernel allocates.

Callers pass `field[:]`: Numba would compile a helper again for each shape of a record's field.
"""

import math

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel, vector_kernel


@kernel
def invert_root(matrix: Floats, inverse: Floats) -> bool:
    """The inverse of the Cholesky factor, from the lower triangle, which the factor replaces.

    False, with `inverse` untouched, when the matrix is not positive definite.
    """
    for i in range(6):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = rest * matrix[j, j]
            elif rest > 0:
                matrix[i, i] = 1 / math.sqrt(rest)  # kept inverted: division is slow
            else:
                return False
    for i in range(6):
        for j in range(6):
            rest = 1.0 if i == j else 0.0
            for k in range(j, i):
                rest -= matrix[i, k] * inverse[k, j]
            inverse[i, j] = rest * matrix[i, i]
    return True


@vector_kernel
def add_product(out: Floats, weights: Floats, rows: Floats, width: int, factor: float) -> None:
    """out += factor * weights @ rows, in the first `width` columns. Nearly all the time goes here.

    The weights are taken in blocks of 3 x 3, most of which are zero and are passed over.
    """
    for i in range(0, weights.shape[0], 3):
        for k in range(0, weights.shape[1], 3):
            a0, a1, a2 = weights[i, k], weights[i, k + 1], weights[i, k + 2]
            b0, b1, b2 = weights[i + 1, k], weights[i + 1, k + 1], weights[i + 1, k + 2]
            c0, c1, c2 = weights[i + 2, k], weights[i + 2, k + 1], weights[i + 2, k + 2]
            size = abs(a0) + abs(a1) + abs(a2) + abs(b0) + abs(b1) + abs(b2)
            if size + abs(c0) + abs(c1) + abs(c2) != 0:
                for j in range(width):
                    x, y, z = factor * rows[k, j], factor * rows[k + 1, j], factor * rows[k + 2, j]
                    out[i, j] += a0 * x + a1 * y + a2 * z
                    out[i + 1, j] += b0 * x + b1 * y + b2 * z
                    out[i + 2, j] += c0 * x + c1 * y + c2 * z


@vector_kernel
def dot(a: Floats, b: Floats) -> float:
    """a . b."""
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@kernel
def copy_rows(out: Floats, rows: Floats, count: int) -> None:
    """out = rows, in the first `count` rows."""
    for i in range(count):
        for j in range(out.shape[1]):
            out[i, j] = rows[i, j]


@kernel
def transpose(out: Floats, rows: Floats) -> None:
    """out = the first rows, transposed."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = rows[j, i]


@kernel
def clear(out: Floats) -> None:
    """out = 0."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = 0.0
