"""One channel's samples, and the steps that the filter takes through them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.errors import InputError
from shm_fusion.core.structured import Structured, dtype_of
from shm_fusion.fusion.point.state import (
    AIDS,
    BAND,
    LONGEST_STEP_S,
    NOTHING,
    STILL,
    PointStep,
    PointTuning,
)
from shm_fusion.fusion.time_offset.clock import AidClock, AidClocks

# Columns of an aid's samples.
TIME, VALUE, SIGMA = range(3)

_GNSS_AXES = 3
_COMPASS = {  # with the codes of seismic channels
    "east": {"east", "e", "ew", "hne", "hhe"},
    "north": {"north", "n", "ns", "hnn", "hhn"},
    "up": {"up", "u", "ud", "vertical", "hnz", "hhz"},
}
# NumPy sorts and joins plain rows far faster than structured ones.
_STEP = dtype_of(PointStep)
_T, _KIND, _Y, _WEIGHT, _SINCE, _JUMP = map(
    list(PointStep.__annotations__).index, ("t", "kind", "y", "weight", "since", "aid_jump")
)


@dataclass
class PointMeasurements:
    """Times are s from the accelerometer's first stamp, each by its own sensor's clock."""

    accel: Floats  # as `preintegration.condition` fills it
    aids: dict[str, Floats] = field(default_factory=dict)  # finite values, sorted in time

    @property
    def span_s(self) -> tuple[float, float]:
        """The first and last accelerometer times."""
        return float(self.accel[0, TIME]), float(self.accel[-1, TIME])

    @property
    def anchored(self) -> bool:
        """Whether an aid measures position."""
        return "displacement" in self.aids or "gnss" in self.aids

    def window(self, start_s: float, end_s: float) -> "PointMeasurements":
        """The accelerometer between two times, and all of the aids."""
        return PointMeasurements(self.accel[rows_within(self.accel, start_s, end_s)], self.aids)

    def aid_rows(self, aid: str, clock: AidClock, start_s: float, end_s: float) -> Floats:
        """A view of an aid's samples between two true times, on its own clock."""
        samples = self.aids[aid]
        return samples[rows_within(samples, clock.stamp_s(start_s), clock.stamp_s(end_s))]

    def aid_within(self, aid: str, clock: AidClock, start_s: float, end_s: float) -> Floats:
        """An aid's samples after `start_s` and up to `end_s`, at their true times."""
        samples = self.aids[aid]
        near = rows_within(samples, clock.stamp_s(start_s) - 1e-5, clock.stamp_s(end_s) + 1e-5)
        rows = samples[near].copy()
        rows[:, TIME] = clock.true_s(rows[:, TIME])
        return rows[rows_within(rows, start_s, end_s)]

    def steps(
        self,
        clocks: AidClocks,
        tuning: PointTuning,
        after_s: float,
        end_s: float,
        *,
        close: bool = False,
    ) -> Structured[PointStep]:
        """The epochs after one time and up to another, not yet integrated.

        Epochs that only shorten a step lie on a fixed grid, so they do not depend on how the
        record is cut. With `close`, the last epoch is at `end_s`.
        """
        parts = []
        for aid in self.aids:
            rows = self.aid_within(aid, clocks[aid], after_s, end_s)
            weight = np.ones(len(rows))
            if aid in tuning.usual_sigma:
                stated = (rows[:, SIGMA] / tuning.usual_sigma[aid]) ** 2
                weight = np.where(stated > 0, np.maximum(stated, 0.25), 1.0)
            own = _epochs(
                AIDS.index(aid),
                rows[:, TIME],
                rows[:, VALUE] - tuning.typical.get(aid, 0.0),
                weight,
            )
            if len(rows):
                self._describe(aid, clocks[aid], tuning, own)
            parts.append(own)
            if aid == "velocity":
                for start_s, stop_s in tuning.still:
                    still = (rows[:, TIME] >= start_s) & (rows[:, TIME] <= stop_s)
                    parts.append(_epochs(STILL, rows[still, TIME]))
        parts.append(self._grid(clocks, tuning, after_s, end_s))
        if close:
            parts.append(_epochs(NOTHING, np.array([end_s])))
        epochs = np.concatenate(parts)
        ordered = epochs[np.argsort(epochs[:, _T], kind="stable")]
        return cast("Structured[PointStep]", ordered.view(_STEP).ravel())

    def _describe(self, aid: str, clock: AidClock, tuning: PointTuning, epochs: Floats) -> None:
        """Give an aid's epochs the time since its last sample, and the jumps that were found."""
        time_s, stamps_s = epochs[:, _T], self.aids[aid][:, TIME]
        before = int(stamps_s.searchsorted(clock.stamp_s(time_s[0]) - 1e-7)) - 1
        epochs[1:, _SINCE] = time_s[1:] - time_s[:-1]
        epochs[0, _SINCE] = time_s[0] - clock.true_s(stamps_s[before]) if before >= 0 else 1.0
        for jumper, stamp_s, size_m in tuning.aid_jumps:
            if jumper == aid:
                epochs[np.abs(time_s - clock.true_s(stamp_s)) < 1e-7, _JUMP] = size_m

    def _grid(self, clocks: AidClocks, tuning: PointTuning, after_s: float, end_s: float) -> Floats:
        step_s = LONGEST_STEP_S
        while step_s * tuning.low_hz > 0.02:
            step_s /= 2
        grid_s = step_s * np.arange(
            math.floor(after_s / step_s) + 1, math.floor(end_s / step_s) + 1
        )
        if tuning.low_hz:
            return _epochs(BAND, grid_s, 0.0, 1 / step_s)
        for aid, samples in self.aids.items():
            if len(grid_s):  # drop those that closely follow a sample
                stamps_s = clocks[aid].stamp_s(grid_s)
                ends = np.searchsorted(samples[:, TIME], [stamps_s - step_s, stamps_s], "right")
                grid_s = grid_s[ends[0] == ends[1]]
        return _epochs(NOTHING, grid_s)


def rows_within(samples: Floats, after_s: float, end_s: float) -> slice:
    """The rows with a time after `after_s` and up to `end_s`."""
    return slice(*np.searchsorted(samples[:, TIME], (after_s, end_s), "right"))


def _epochs(
    kind: int, time_s: Floats, y: Floats | float = 0.0, weight: Floats | float = 1.0
) -> Floats:
    epochs = np.zeros((len(time_s), _STEP.itemsize // 8))
    epochs[:, _T], epochs[:, _Y], epochs[:, _WEIGHT] = time_s, y, weight
    epochs.view(np.int64)[:, _KIND] = kind
    return epochs


def compass(name: str) -> str:
    """`east`, `north` or `up` if a channel's name says so; else empty."""
    words = set(re.findall(r"[a-z]+", name.lower()))
    said = [axis for axis, spellings in _COMPASS.items() if words & spellings]
    return said[0] if len(said) == 1 else ""


def named_columns(accel: Sequence[str], aid: Sequence[str]) -> list[int] | None:
    """The aid's column for each of the accelerometer's, if their names or directions match."""
    if len(set(aid)) > 1 and sorted(aid) == sorted(accel):
        return [aid.index(name) for name in accel]
    wanted, offered = [compass(name) for name in accel], [compass(name) for name in aid]
    if all(axis and wanted.count(axis) == offered.count(axis) == 1 for axis in wanted):
        return [offered.index(axis) for axis in wanted]
    return None


def paired_columns(aid: str, aid_channels: int, accel_channels: int) -> slice:
    """Channels pair in order. One accelerometer with east, north and up goes with up."""
    if aid_channels == accel_channels:
        return slice(None)
    if aid == "gnss" and (aid_channels, accel_channels) == (_GNSS_AXES, 1):
        return slice(2, 3)
    raise InputError(
        f"The accelerometer has {accel_channels} channel(s) but the {aid} sensor has "
        f"{aid_channels}, and they pair in order. Choose columns with FILE:COLUMN,COLUMN."
    )
