"""Each reported mode, summed up for the result files."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import Floats, Ints, seconds_since
from shm_fusion.modes.backbone import Backbone, Damping, ModeTrack, backbone, damping, stiffness_fit
from shm_fusion.modes.model import ModalModel, ModeEstimates

_MOST_ROWS = 400_000
_PIECES = 8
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

    @property
    def frequency_hz(self) -> float:
        """The median while tracked."""
        return float(np.median(self.track.frequency_hz)) if self.track else float("nan")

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
        common = {"name": self.name, "tracked_share": self.share, "frequency_hz": self.frequency_hz}
        if self.track is None:
            return common
        return common | {
            "frequency_sigma_hz": np.median(self.track.frequency_sigma_hz),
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
    stride = len(estimates.stamp_ns) // _MOST_ROWS + 1
    found = []
    for column, index in enumerate(model.reported):
        name, tracked = f"mode{column + 1}", estimates.tracked[:, column]
        shape = model.modes[index].shape if index >= 0 else None
        unit = units[0 if shape is None else int(np.abs(shape).argmax())]
        if not (count := int(tracked.sum())):
            found.append(ModeSummary(name, unit, shape))
            continue
        amplitude = blocks.mapped(np.multiply, estimates.amplitude[:, column], tracked)
        lively = _liveliest(amplitude, stride, model.modes[index].frequency_hz * model.step_s)
        track = _track(estimates, column, np.arange(0, len(tracked), stride))
        decays = track if lively is None else _track(estimates, column, lively)
        if len(track.time_s) < min(len(decays.time_s), _MOST_ROWS / 100):  # it is seldom excited
            track = decays
        if len(track.time_s) < 2:
            found.append(ModeSummary(name, unit, shape))
            continue
        derivative = _DERIVATIVES.get(unit, 0)
        curve, decay = backbone(track, derivative), damping(decays, derivative)
        fit, peak = stiffness_fit(curve), float(amplitude.max())
        found.append(
            ModeSummary(
                name,
                unit,
                shape,
                count / len(tracked),
                track,
                curve,
                decay,
                fit,
                peak,
                count * model.step_s,
            )
        )
    return found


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


def _track(estimates: ModeEstimates, column: int, rows: Ints) -> ModeTrack:
    own = (
        rows[slice(*np.searchsorted(rows, [part.start, part.stop]))]
        for part in blocks.slices(len(estimates.stamp_ns))
    )
    columns = [estimates.stamp_ns, *(field[:, column] for field in estimates[1:])]
    stamp_ns, *fields, tracked = blocks.joined_fields([c[part] for c in columns] for part in own)
    time_s = seconds_since(stamp_ns, int(estimates.stamp_ns[0]))
    return ModeTrack(time_s[tracked], *(field[tracked] for field in fields))
