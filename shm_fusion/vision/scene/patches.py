"""Many small patches, each aligned with its picture in the frame where it was first seen."""

import numpy as np

from shm_fusion.core.arrays import Floats, Ints
from shm_fusion.core.jit import vector_kernel
from shm_fusion.vision.image import Singles

RADIUS = 10
_SIDE = 2 * RADIUS + 1
TERMS = 10  # a shift, an affine warp, and the light's gain, offset and two slopes
_WARP_DAMPING = 0.02  # a corner looks alike at any zoom, so its warp must not run free
_LEAST_CORRELATION = 0.85
_SETTLED_PX = 0.03  # a step; what it leaves is a tenth of that
_STEPS = 8


def cut(image: Singles, pixels: Ints) -> tuple[Singles, Floats, Floats]:
    """Each patch's slopes and grey levels, its origin's offset, and its inverse normal matrix.

    The origin is the point that an error of the warp moves least, such as a corner's tip.
    """
    reach = np.arange(-RADIUS - 1, RADIUS + 2)
    wide = image[pixels[:, 1, None, None] + reach[:, None], pixels[:, 0, None, None] + reach]
    grey = wide[:, 1:-1, 1:-1] - wide.mean(axis=(1, 2), keepdims=True)
    dx = (wide[:, 1:-1, 2:] - wide[:, 1:-1, :-2]) / 2
    dy = (wide[:, 2:, 1:-1] - wide[:, :-2, 1:-1]) / 2
    x, y, one = np.broadcast_arrays(reach[1:-1], reach[1:-1, None], np.ones(grey.shape))
    basis = np.stack([dx, dy, x * dx, y * dx, x * dy, y * dy, grey, one, x, y], axis=1)
    basis = basis.reshape(len(pixels), TERMS, _SIDE**2)
    normal = basis @ basis.transpose(0, 2, 1) + 1e-3 * np.eye(TERMS)

    spread = np.linalg.inv(normal)
    of_warp = spread[:, 2:4, 2:4] + spread[:, 4:6, 4:6]
    with_shift = spread[:, 2:4, :1] + spread[:, 4:6, 1:2]
    origins = np.clip(-np.linalg.solve(of_warp, with_shift)[:, :, 0], -RADIUS, RADIUS)
    about = np.tile(np.eye(TERMS), (len(pixels), 1, 1))
    about[:, 2:4, 0] = about[:, 4:6, 1] = about[:, 8:, 7] = -origins
    normal = about @ normal @ about.transpose(0, 2, 1)
    warp = np.arange(2, 6)
    normal[:, warp, warp] += _WARP_DAMPING * normal[:, warp, warp].mean(axis=1, keepdims=True)
    return np.stack([dx, dy, grey], axis=1), origins, np.linalg.inv(normal)


@vector_kernel
def align(
    image: Singles,
    templates: Singles,
    origins: Floats,
    inverses: Floats,
    slots: Ints,
    pixels: Floats,
    warps: Floats,
    variances: Floats,
) -> None:
    """Inverse compositional alignment of these slots' patches, in place.

    Row k of the last three arrays belongs to `slots[k]`. A patch that is not found gets NaN for
    its variance.
    """
    sums, fit = np.empty(TERMS), np.empty(TERMS)
    for k in range(len(slots)):
        origin, inverse, warp = origins[slots[k]], inverses[slots[k]], warps[k]
        variances[k] = np.nan
        for _ in range(_STEPS):
            squares = _project(image, templates[slots[k]], origin, pixels[k], warp, sums)
            left = squares
            for i in range(TERMS):
                fit[i] = 0.0
                for j in range(TERMS):
                    fit[i] += inverse[i, j] * sums[j]
                left -= fit[i] * sums[i]
            gain = fit[6]
            if not (squares > 0 and gain > 0.05):
                break
            a, b, c, d = 1 + fit[2] / gain, fit[3] / gain, fit[4] / gain, 1 + fit[5] / gain
            area = a * d - b * c
            for i in range(2):
                along, across = warp[i, 0], warp[i, 1]
                warp[i, 0] = (along * d - across * c) / area
                warp[i, 1] = (across * a - along * b) / area
                pixels[k, i] -= (warp[i, 0] * fit[0] + warp[i, 1] * fit[1]) / gain
            if np.hypot(fit[0], fit[1]) < _SETTLED_PX * gain:
                if left < (1 / _LEAST_CORRELATION**2 - 1) * gain**2 / inverse[6, 6]:
                    spread = (inverse[0, 0] + inverse[1, 1]) / 2
                    variances[k] = max(left, 0.0) / _SIDE**2 * spread / gain**2
                break


@vector_kernel
def _project(
    image: Singles, template: Singles, origin: Floats, pixel: Floats, warp: Floats, sums: Floats
) -> float:
    """The warped patch's products with each term, and its sum of squares; 0 outside the image."""
    x = pixel[0] - warp[0, 0] * origin[0] - warp[0, 1] * origin[1]
    y = pixel[1] - warp[1, 0] * origin[0] - warp[1, 1] * origin[1]
    reach_x = RADIUS * (abs(warp[0, 0]) + abs(warp[0, 1]))
    reach_y = RADIUS * (abs(warp[1, 0]) + abs(warp[1, 1]))
    sums[:] = 0.0
    height, width = image.shape
    if not (reach_x < x < width - 1.01 - reach_x and reach_y < y < height - 1.01 - reach_y):
        return 0.0
    squares = 0.0
    for j in range(_SIDE):
        v = j - RADIUS - origin[1]
        row_x, row_y = pixel[0] + warp[0, 1] * v, pixel[1] + warp[1, 1] * v
        by_dx = by_dy = by_udx = by_udy = by_grey = by_one = by_u = 0.0
        for i in range(_SIDE):
            u = i - RADIUS - origin[0]
            at_x, at_y = row_x + warp[0, 0] * u, row_y + warp[1, 0] * u
            # Unsigned indices spare the test for negative ones.
            left, top, one = np.uint32(at_x), np.uint32(at_y), np.uint32(1)
            fx, fy = at_x - left, at_y - top
            upper = image[top, left] + fx * (image[top, left + one] - image[top, left])
            below = image[top + one, left]
            grey = upper + fy * (below + fx * (image[top + one, left + one] - below) - upper)
            dx, dy = grey * template[0, j, i], grey * template[1, j, i]
            by_dx, by_dy, by_udx, by_udy = by_dx + dx, by_dy + dy, by_udx + u * dx, by_udy + u * dy
            by_grey += grey * template[2, j, i]
            by_one, by_u, squares = by_one + grey, by_u + u * grey, squares + grey * grey
        row = (
            by_dx,
            by_dy,
            by_udx,
            v * by_dx,
            by_udy,
            v * by_dy,
            by_grey,
            by_one,
            by_u,
            v * by_one,
        )
        for term in range(TERMS):
            sums[term] += row[term]
    return squares
