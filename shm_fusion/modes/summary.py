"""Each reported mode, summed up for the result files."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import Floats, Ints, seconds_since
from shm_fusion.modes.backbone import Backbone, Damping, ModeTrack, backbone, damping, stiffness_fit
from shm_fusion.modes.model import ModalModel, Mode, ModeEstimates, Pole

_MOST_ROWS = 400_000
_PIECES = 8
_LEAST_DAMPING = 3e-4
_ROWS_A_CYCLE = 4
_DERIVATIVES = {"m/s": 1, "m/s^2": 2}


@dataclass(frozen=True, eq=False)
class ModeSummary:
    """One mode. Without a track, it never stood out of the noise."""

    name: str
    unit: str
    shape: Floats | None = None
    share: float = 0.0  # of the rows, in which it was tracked
    track: ModeTrack | None = None
    backbone: Backbone | None = None
    damping: Damping | None = None
    stiffness: Floats | None = None
    peak_amplitude: float = 0.0
    tracked_s: float = 0.0
    forced: bool = False  # a machine, the mains or footfall
    stochastic: bool = False  # driven by random forces
    pole: Pole | None = None  # if it was identified over the whole record

    @property
    def frequency_hz(self) -> float:
        """The pole's, or else the median while tracked."""
        if self.pole:
            return float(self.pole.frequency_hz)
        return float(np.median(self.track.frequency_hz)) if self.track else float("nan")

    @property
    def frequency_sigma_hz(self) -> float:
        """The pole's, or else the median while tracked."""
        if self.pole:
            return float(self.pole.frequency_sigma_hz)
        return float(np.median(self.track.frequency_sigma_hz)) if self.track else float("nan")

    @property
    def range_hz(self) -> tuple[float, float]:
        """The frequencies that it surely spanned."""
        assert self.track is not None
        f, margin = self.track.frequency_hz, 2 * self.track.frequency_sigma_hz
        low, high = np.quantile(f + margin, 0.002), np.quantile(f - margin, 0.998)
        return float(min(low, self.frequency_hz)), float(max(high, self.frequency_hz))

    @property
    def displacement_unit(self) -> str:
        """The unit of the backbone's displacement."""
        return "m" if self.unit in _DERIVATIVES else self.unit

    @property
    def rigid(self) -> bool:
        """Whether many channels move alike, as when the camera sways."""
        shape = self.shape
        return shape is not None and len(shape) > 4 and bool(np.ptp(shape) < 0.05 * abs(shape[0]))

    def as_dict(self) -> dict[str, Any]:
        """For `summary.json`."""
        common = {
            "name": self.name,
            "kind": "forced" if self.forced else "mode",
            "tracked_share": self.share,
            "frequency_hz": self.frequency_hz,
            "frequency_sigma_hz": self.frequency_sigma_hz,
        }
        if self.track is None:
            return common
        return common | {
            "frequency_range_hz": self.range_hz,
            "peak_amplitude": self.peak_amplitude,
            "amplitude_unit": self.unit,
            "damping_ratio": self.damping.ratio if self.damping else None,
            "damping_ratio_sigma": self.damping.sigma if self.damping else None,
            "stiffness_coefficients": self.stiffness,
            "rigid_body": self.rigid,
            "shape": self.shape,
        }


def summarize(
    estimates: ModeEstimates, model: ModalModel, units: tuple[str, ...]
) -> list[ModeSummary]:
    """A summary for each column of the estimates."""
    found = []
    for column, index in enumerate(model.reported):
        name, mode = f"mode{column + 1}", model.modes[index]
        if index < 0:
            found.append(ModeSummary(name, units[0]))
        else:
            bare = ModeSummary(name, units[int(np.abs(mode.shape).argmax())], mode.shape)
            own = ModeEstimates._make([estimates.stamp_ns, *(f[:, column] for f in estimates[1:])])
            found.append(_summary(bare, own, mode, model.step_s))
    return found


def footfall_summaries(model: ModalModel) -> list[ModeSummary]:
    """The walkers' pace, which has no track."""
    return [ModeSummary("footfall", "", pace.shape, forced=True, pole=pace) for pace in model.paces]


def _summary(bare: ModeSummary, own: ModeEstimates, mode: Mode, step_s: float) -> ModeSummary:
    rows, pole = len(own.stamp_ns), mode.pole
    if pole and pole.forced and not own.tracked.any():  # live, a line is never flagged as a mode
        own = own._replace(tracked=blocks.mapped(lambda part: part > 0, own.amplitude))
    if not (count := int(own.tracked.sum())):
        return bare
    stride = rows // _MOST_ROWS + 1
    amplitude = blocks.mapped(np.multiply, own.amplitude, own.tracked)
    lively = _liveliest(amplitude, stride, mode.frequency_hz * step_s)
    track = _track(own, np.arange(0, rows, stride))
    decays = track if lively is None else _track(own, lively)
    if len(track.time_s) < min(len(decays.time_s), _MOST_ROWS / 100):  # it is seldom excited
        track = decays
    if len(track.time_s) < 2:
        return bare
    derivative = _DERIVATIVES.get(bare.unit, 0)
    curve = backbone(track, derivative)
    found = replace(
        bare,
        share=count / rows,
        track=track,
        backbone=curve,
        peak_amplitude=float(amplitude.max()),
        tracked_s=count * step_s,
    )
    if pole is None:
        decay = damping(decays, derivative)
        forced = decay is None and _steady(track)
        return replace(found, damping=decay, stiffness=stiffness_fit(curve), forced=forced)
    whole = pole.duration_s > 0.9 * rows * step_s
    return replace(
        found,
        damping=None if pole.forced else _pole_damping(pole, track),
        forced=pole.forced,
        stochastic=True,
        pole=pole if whole else None,
    )


def _pole_damping(pole: Pole, track: ModeTrack) -> Damping:
    """A frequency that moves within the record widens the peak, so that goes into the sigma."""
    within = track.frequency_hz[track.time_s < track.time_s[0] + pole.duration_s]
    moved = max(within.var() - np.median(track.frequency_sigma_hz) ** 2, 0.0) ** 0.5
    omega = 2 * np.pi * pole.frequency_hz
    return Damping(pole.decay / omega, np.hypot(pole.decay_sigma, np.pi * moved) / omega, 0)


def _steady(track: ModeTrack) -> bool:
    """Whether the amplitude changes less than any structure's damping would make it."""
    low, high = np.quantile(track.amplitude, [0.1, 0.9])
    angle = 2 * np.pi * np.median(track.frequency_hz) * np.ptp(track.time_s)
    return bool(np.log(high / low) < min(0.3, _LEAST_DAMPING * angle))


def _liveliest(amplitude: Floats, stride: int, cycles_a_row: float) -> Ints | None:
    """Rows close enough to follow a decay, where the mode is largest; None if `stride` will do."""
    step = max(int(1 / cycles_a_row / _ROWS_A_CYCLE), 1)
    if stride <= step:
        return None
    length = step * _MOST_ROWS // _PIECES
    starts = np.arange(0, len(amplitude), length)
    chosen = np.sort(starts[np.argsort(np.maximum.reduceat(amplitude, starts))[-_PIECES:]])
    rows = (chosen[:, None] + np.arange(0, length, step)).ravel()
    return np.asarray(rows[rows < len(amplitude)])


def _track(estimates: ModeEstimates, rows: Ints) -> ModeTrack:
    own = (
        rows[slice(*np.searchsorted(rows, [part.start, part.stop]))]
        for part in blocks.slices(len(estimates.stamp_ns))
    )
    stamp_ns, *fields, tracked = blocks.joined_fields([c[part] for c in estimates] for part in own)
    time_s = seconds_since(stamp_ns, int(estimates.stamp_ns[0]))
    return ModeTrack(time_s[tracked], *(field[tracked] for field in fields))
