"""What the point estimator yields, live or offline."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import Floats, Ints, Stamps
from shm_fusion.core.stream import Diagnostics
from shm_fusion.fusion.point.checks import PointFaults
from shm_fusion.fusion.point.state import PointTuning
from shm_fusion.fusion.time_offset.clock import AidClocks


class PointEstimates(NamedTuple):
    """A row for each accelerometer sample and a column for each channel, in m and m/s."""

    stamp_ns: Stamps
    reset_count: Ints
    displacement: Floats
    sigma: Floats
    velocity: Floats
    velocity_sigma: Floats

    @classmethod
    def of(cls, stamp_ns: Stamps, out: Floats, reset_count: int = 0) -> "PointEstimates":
        """From an array of channels x rows x `interpolate.COLUMNS`."""
        resets = np.broadcast_to(np.int64(reset_count), stamp_ns.shape)
        return cls(stamp_ns, resets, *out.transpose(2, 1, 0))

    @classmethod
    def joined(cls, parts: Sequence["PointEstimates"]) -> "PointEstimates":
        """The rows of one or more parts, in order."""
        filled = [part for part in parts if len(part.stamp_ns)] or parts[:1]
        if len(filled) == 1:
            return filled[0]
        return cls._make(np.concatenate(columns) for columns in zip(*filled, strict=True))


@dataclass
class PointSummary:
    """What was learned on the way to the estimates."""

    origin_ns: int = 0  # the stamp that times and clocks count from
    clocks: AidClocks = field(default_factory=dict)
    tunings: list[PointTuning] = field(default_factory=list)  # one a channel
    innovations: list[Floats] = field(default_factory=list)  # as `checks.innovations` gives them
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    # By channel: a gain between the sensors that no calibration explains, and its warning.
    contradictions: dict[int, tuple[float, str]] = field(default_factory=dict)
    heading: tuple[float, bool] | None = None  # as `accel.heading_deg` and `accel.mirrored`

    def __post_init__(self) -> None:
        self.faults = PointFaults(self.diagnostics.counts)

    def keep_innovations(self, channel: int, rows: Floats, most: int) -> None:
        """Add to a channel's innovations, keeping the latest."""
        self.innovations += [np.empty((0, 3))] * (channel + 1 - len(self.innovations))
        self.innovations[channel] = np.concatenate([self.innovations[channel][-most:], rows])
