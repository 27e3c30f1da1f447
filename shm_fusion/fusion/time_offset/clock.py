"""An aid's clock against the accelerometer's."""

from typing import NamedTuple, TypeVar

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Floats
from shm_fusion.core.settings import Rig

MAX_LAG_S = 0.5  # the filter's likelihood searches this far on either side of the stamps

_Time = TypeVar("_Time", float, Floats)


class AidClock(NamedTuple):
    """An aid's clock against the accelerometer's."""

    lag_s: float = 0.0
    drift: float = 0.0

    def stamp_s(self, true_s: _Time) -> _Time:
        """What the aid's clock reads at that time."""
        return true_s + self.lag_s + self.drift * true_s

    def true_s(self, stamp_s: _Time) -> _Time:
        """The inverse of `stamp_s`, in whole nanoseconds, so that equal times compare equal."""
        true_s: _Time = np.rint((stamp_s - self.lag_s) / (1 + self.drift) * NS_PER_S) / NS_PER_S
        return true_s


AidClocks = dict[str, AidClock]


def given_clocks(rig: Rig, aids: tuple[str, ...]) -> AidClocks:
    """Each aid's clock as the rig states it."""
    return {
        aid: AidClock(rig.sensor(aid).lag or 0.0, getattr(rig, aid).drift or 0.0) for aid in aids
    }
