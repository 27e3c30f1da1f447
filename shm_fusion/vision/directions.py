"""Motion along a stated direction, also where only an edge is seen."""

import numpy as np

from shm_fusion.core.arrays import Floats

Direction = str | float  # a word, or degrees anticlockwise from right
_DEGREES = {"right": 0.0, "up": 90.0, "left": 180.0, "down": 270.0}
LEAST_COSINE = 0.2  # between an edge's normal and the direction; errors grow as its inverse


def unit_vector(direction: Direction) -> Floats:
    """Right and up."""
    angle = np.radians(_DEGREES[direction] if isinstance(direction, str) else direction)
    return np.round([np.cos(angle), np.sin(angle)], 15)


def across_and_along(along_edge: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """Each target's axes as rows, and the sigma on each: an edge's normal first, else x and y.

    Of an edge's sigmas in x and y, the one nearer its length stands for what is unknown.
    """
    edge = along_edge.any(axis=1)
    axes, own = np.tile(np.eye(2), (len(along_edge), 1, 1)), sigma.copy()
    axes[edge] = np.stack([along_edge[edge, ::-1] * (1, -1), along_edge[edge]], axis=1)
    for k in np.flatnonzero(edge):
        length = int(np.argmax(np.abs(along_edge[k])))
        own[..., k, 0] = sigma[..., k, 1 - length] / abs(along_edge[k, length])
        own[..., k, 1] = sigma[..., k, length]
    return axes, own


def along(
    direction: Direction, moved: Floats, sigma: Floats, along_edge: Floats
) -> tuple[Floats, Floats]:
    """Each target's motion in this direction, and its sigma; of a frame or a stack.

    An edge shows only the motion across itself. It is taken to move in the direction, by as much
    as explains that.
    """
    unit = unit_vector(direction)
    axes, own = across_and_along(along_edge, sigma)
    weights = axes @ unit
    usable = along_edge.any(axis=1) & (np.abs(weights[:, 0]) > LEAST_COSINE)
    weights[usable] = (1, 0) / weights[usable, :1]
    value = (moved * (weights[:, None] @ axes)[:, 0]).sum(axis=-1)
    return value, np.sqrt(((own * weights) ** 2).sum(axis=-1))
