"""What the mode tracker knows at its start, and what it yields."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shm_fusion.core import blocks, out_of_core
from shm_fusion.core.arrays import NS_PER_S, Bools, Floats, Ints, Stamps

SAME_SHAPE = 0.9  # modal assurance criterion
LEAST_CLUTTER = 20.0  # the least variance, over the noise's, that is cancelled along each shape


class ModeEstimates(NamedTuple):
    """A row per sample and a column per mode. All values are finite.

    Where `tracked` is false the frequency is the last one known, or 0 if there never was one.
    """

    stamp_ns: Stamps
    frequency_hz: Floats
    frequency_sigma_hz: Floats
    amplitude: Floats  # of the modal coordinate, in the input's unit
    amplitude_sigma: Floats
    tracked: Bools


def blank(stamp_ns: Stamps, modes: int) -> ModeEstimates:
    """Rows in which no mode is known."""
    shape = (len(stamp_ns), modes)
    frequency, frequency_sigma, amplitude, amplitude_sigma = (
        out_of_core.zeros(shape) for _ in range(4)
    )
    tracked = out_of_core.zeros(shape, np.bool_)
    return ModeEstimates(stamp_ns, frequency, frequency_sigma, amplitude, amplitude_sigma, tracked)


def joined(parts: Sequence[ModeEstimates]) -> ModeEstimates:
    """The parts, one after another. A mode that was found late is 0 in the rows before."""
    parts = [part for part in parts if len(part.stamp_ns)] or parts[-1:]
    if len(parts) == 1:
        return parts[0]
    if parts[0].tracked.shape[1] == parts[-1].tracked.shape[1]:
        return ModeEstimates._make(np.concatenate(field) for field in zip(*parts, strict=True))
    whole = blank(blocks.joined(part.stamp_ns for part in parts), parts[-1].tracked.shape[1])
    start = 0
    for part in parts:
        rows, columns = part.tracked.shape
        for field, own in zip(whole[1:], part[1:], strict=True):
            field[start : start + rows, :columns] = own
        start += rows
    return whole


def gathered(parts: Iterable[ModeEstimates]) -> ModeEstimates:
    """As `joined`, for more rows than memory holds."""
    alike = groupby(parts, key=lambda part: part.tracked.shape[1])
    return joined([ModeEstimates._make(blocks.joined_fields(run)) for _, run in alike])


@dataclass(frozen=True, eq=False)
class Pole:
    """A mode under random forces, or forced motion, as identified over a record."""

    frequency_hz: float
    frequency_sigma_hz: float
    decay: float  # 1/s; of forced motion, the width of its line
    decay_sigma: float
    shape: Floats
    mean_square: float  # of the amplitude
    contrast: float  # its peak over the spectrum's floor
    duration_s: float  # of the record that showed it
    forced: bool = False
    duty: float = 1.0  # the share of the record in which it was excited
    bias: float = 0.0  # rad/s: of the filter's measurements against this frequency
    bias_sigma: float = 0.0


@dataclass(frozen=True, eq=False)
class Mode:
    """Where a mode starts."""

    frequency_hz: float
    spread_hz: float  # how far off that may be
    band_hz: tuple[float, float]  # the frequencies that it was seen to take
    shape: Floats
    fixed_shape: bool = False  # given by the user, so never refitted
    # How the channels really move with the phasor's real part and, as the imaginary part here,
    # with its imaginary part. Other modes subtract this, so a rough or real shape leaks nothing.
    motion: NDArray[np.complex128] | None = None
    opening: float = 0.0  # RMS of its coordinate over the first cycles
    amplitude_rises: float = 0.0  # how often it grew without an impact: a sign of random excitation
    scale_sigma: float = 3e-4  # of the amplitude: the error of the shape's scale
    pole: Pole | None = None  # under random forces


@dataclass(frozen=True, eq=False)
class ModalModel:
    """The modes to follow, and the channels' noise."""

    modes: tuple[Mode, ...]
    reported: Ints  # each result column's index in `modes`; -1 for a shape that never moved
    step_s: float
    offset: Floats  # of each channel
    noise: Floats  # of each channel; infinite for one that tells nothing
    size: Floats  # each mode's amplitude, roughly
    # Channels x directions, in units of the noise: motion that is not the modes', such as sway.
    clutter: Floats
    named: bool  # whether the user chose the reported modes
    evident: bool  # whether the data showed a reported mode, rather than the user naming it
    # "coherent", or "unsure" if it is taken for that only for want of poles; with poles, "ambient",
    # "footfall" or "event".
    excitation: str = "coherent"
    diagram: Floats | None = None  # of stabilisation: Hz, model order, and whether stable
    paces: tuple[Pole, ...] = ()  # of walkers: forced motion that has no track

    @property
    def random(self) -> bool:
        """Whether the modes are poles, which `AmbientFilter` follows."""
        return self.excitation not in ("coherent", "unsure")

    def only(self, keep: Bools) -> "ModalModel":
        """The model with just these modes."""
        place = np.cumsum(keep) - 1
        return replace(
            self,
            modes=tuple(self.modes[i] for i in np.flatnonzero(keep)),
            reported=np.array(
                [place[i] if i >= 0 else -1 for i in self.reported if i < 0 or keep[i]]
            ),
            size=self.size[keep],
        )

    @property
    def shapes(self) -> Floats:
        """Channels x modes."""
        return np.column_stack([mode.shape for mode in self.modes])


def mac(a: Floats, b: Floats) -> float:
    """The modal assurance criterion: 1 for shapes that are alike, 0 for orthogonal ones."""
    return float((a @ b) ** 2 / ((a @ a) * (b @ b) + 1e-300))


def real_shape(motions: NDArray[np.complex128]) -> Floats:
    """The unit vector along which these rows of complex amplitudes move most."""
    return np.asarray(np.linalg.svd(np.vstack([motions.real, motions.imag]), False)[2][0])


def spatial_filter(shape: Floats, omega: float, others: list[tuple[Floats, float]]) -> Floats:
    """Weights that give 1 for this shape, and cancel close modes whose shapes differ from it."""
    near = [
        s for s, other in others if abs(other / omega - 1) < 0.15 and mac(s, shape) < SAME_SHAPE
    ]
    units = np.array([s / np.linalg.norm(s) for s in near]).reshape(len(near), len(shape))
    parts = np.linalg.solve(units @ units.T + 0.01 * np.eye(len(near)), units @ shape)
    weights = shape - parts @ units
    return np.asarray(weights / (weights @ shape))


def steps_of(stamp_ns: Stamps, last_ns: int | None = None) -> Floats:
    """The time before each row, in s; 0 before the first of a stream."""
    steps_s = out_of_core.zeros(stamp_ns.shape)
    for rows in blocks.slices(len(stamp_ns)):
        part = stamp_ns[max(rows.start - 1, 0) : rows.stop]
        steps_s[max(rows.start, 1) : rows.stop] = (part[1:] - part[:-1]) / NS_PER_S
    if last_ns is not None and len(stamp_ns):
        steps_s[0] = (int(stamp_ns[0]) - last_ns) / NS_PER_S
    return steps_s
