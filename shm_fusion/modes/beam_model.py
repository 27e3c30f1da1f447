"""Modes of an Euler-Bernoulli beam with segments and rotational springs, by Hermite elements."""

import numpy as np
from numpy.typing import ArrayLike

from shm_fusion.core.arrays import Floats, Ints
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings.modal import Beam, Segment

_ELEMENTS = 60
_STIFFNESS = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
_MASS = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) / 420


def beam_modes(beam: Beam, positions_m: ArrayLike) -> tuple[Floats, Floats]:
    """Frequencies in Hz, and shapes (positions x modes) whose largest value there is 1."""
    from scipy.linalg import eigh

    positions = np.asarray(positions_m, dtype=np.float64)
    length = sum(segment.length for segment in beam.segments)
    if not len(positions) or positions.min() < 0 or positions.max() > length * (1 + 1e-9):
        told = f"{positions.min():g} to {positions.max():g} m" if len(positions) else "not given"
        raise InputError(
            f"The beam is {length:g} m long, but modal.positions are {told}. "
            "Give each channel's distance from the beam's start, in m."
        )
    edges, freedoms, stiffness, mass = _assembled(beam, length)
    free = np.ones(len(mass), dtype=np.bool_)
    for end, (deflection, rotation) in (
        (beam.start, freedoms[0, :2]),
        (beam.end, freedoms[-1, 2:]),
    ):
        free[deflection] = end.support == "free"
        free[rotation] = end.support != "clamped" or end.spring is not None
        stiffness[rotation, rotation] += end.spring or 0.0
    # Solved for 1 / (ω² + shift): the low modes stay exact beside very stiff elements.
    shift = min(_bending(s) / _line_mass(s) for s in beam.segments) / length**4
    kept = np.ix_(free, free)
    inverses, vectors = eigh(mass[kept], stiffness[kept] + shift * mass[kept])
    rigid = max(2 - sum(_HOLDS[end.support] for end in (beam.start, beam.end)), 0)
    chosen = -1 - rigid - np.arange(beam.modes)
    nodal = np.zeros((len(mass), beam.modes))
    nodal[free] = vectors[:, chosen]
    shapes = _between_nodes(edges, nodal[freedoms], positions)
    peaks = shapes[np.abs(shapes).argmax(axis=0), np.arange(beam.modes)]
    seen = np.abs(peaks) > 1e-6 * np.abs(nodal[freedoms[:, 0]]).max(axis=0)
    shapes = np.divide(shapes, peaks, out=np.zeros_like(shapes), where=seen)
    return np.sqrt(1 / inverses[chosen] - shift) / (2 * np.pi), shapes


_HOLDS = {"clamped": 2, "pinned": 1, "free": 0}  # rigid-body motions that a support prevents


def _bending(segment: Segment) -> float:
    return segment.modulus * segment.width * segment.thickness**3 / 12


def _line_mass(segment: Segment) -> float:
    return segment.density * segment.width * segment.thickness


def _assembled(beam: Beam, length: float) -> tuple[Floats, Ints, Floats, Floats]:
    """Element edges, each element's four freedoms, and the stiffness and mass matrices."""
    counts = [max(round(_ELEMENTS * s.length / length), 4) for s in beam.segments]
    size = 2 + 2 * sum(counts) + sum(s.spring is not None for s in beam.segments)
    stiffness, mass = np.zeros((size, size)), np.zeros((size, size))
    edges, freedoms = [0.0], []
    deflection, rotation, used = 0, 1, 2
    for segment, count in zip(beam.segments, counts, strict=True):
        h = segment.length / count
        scale = np.outer([1, h, 1, h], [1, h, 1, h])
        for _ in range(count):
            own = [deflection, rotation, used, used + 1]
            stiffness[np.ix_(own, own)] += _bending(segment) / h**3 * _STIFFNESS * scale
            mass[np.ix_(own, own)] += _line_mass(segment) * h * _MASS * scale
            edges.append(edges[-1] + h)
            freedoms.append(own)
            deflection, rotation, used = used, used + 1, used + 2
        if segment.spring is not None:  # the next segment turns on its own
            joint = np.ix_([rotation, used], [rotation, used])
            stiffness[joint] += segment.spring * np.array([[1, -1], [-1, 1]])
            rotation, used = used, used + 1
    return np.array(edges), np.array(freedoms), stiffness, mass


def _between_nodes(edges: Floats, by_element: Floats, positions: Floats) -> Floats:
    element = np.clip(np.searchsorted(edges, positions) - 1, 0, len(edges) - 2)
    h = np.diff(edges)[element]
    u = (positions - edges[element]) / h
    hermite = [
        1 - u * u * (3 - 2 * u),
        h * u * (1 - u) ** 2,
        u * u * (3 - 2 * u),
        h * u * u * (u - 1),
    ]
    return np.asarray(np.einsum("fp,pfm->pm", np.array(hermite), by_element[element]))
