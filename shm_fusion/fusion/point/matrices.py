"""Small dense matrix operations that allocate nothing."""

import math

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel


@kernel
def solve(a: Floats, b: Floats) -> None:
    """Replace `b` by A⁻¹ B, by Cholesky. A state that the others fix exactly is passed over."""
    n = len(a)
    for i in range(n):
        for j in range(i + 1):
            rest = a[i, j]
            for c in range(j):
                rest -= a[i, c] * a[j, c]
            if j < i:
                a[i, j] = rest * a[j, j]
            else:  # the diagonal holds the inverse
                a[i, i] = 1 / math.sqrt(rest) if rest > 1e-15 * a[i, i] else 0.0
    for i in range(n):
        for j in range(n):
            rest = b[i, j]
            for c in range(i):
                rest -= a[i, c] * b[c, j]
            b[i, j] = rest * a[i, i]
    for i in range(n - 1, -1, -1):
        for j in range(n):
            rest = b[i, j]
            for c in range(i + 1, n):
                rest -= a[c, i] * b[c, j]
            b[i, j] = rest * a[i, i]


@kernel
def add_sandwich(a: Floats, b: Floats, total: Floats, work: Floats) -> None:
    """Add Aᵀ B A to the lower triangle of `total`."""
    n = len(a)
    for i in range(n):
        for j in range(n):
            product = 0.0
            for c in range(n):
                product += b[i, c] * a[c, j]
            work[i, j] = product
    for i in range(n):
        for j in range(i + 1):
            product = 0.0
            for c in range(n):
                product += a[c, i] * work[c, j]
            total[i, j] += product
