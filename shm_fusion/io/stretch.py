"""The stretch of a recording that `start` and `end` choose, the same for all of a job's sensors."""

import datetime
import math
from dataclasses import replace

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import NS_PER_S, Bools, Stamps
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig, Sensor
from shm_fusion.core.units import Quantity
from shm_fusion.io.channels.timing import place
from shm_fusion.io.recording import Clock

Moment = float | str | datetime.datetime | None
"""Seconds from the first sample; or a date, in UTC unless it says otherwise."""

_DATED_NS = 10**17  # a smaller stamp counts from a start, not from 1970
_NEVER_NS = 2**62
_UNIX_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.timezone.utc)


class Stretch:
    """The first sensor to be read sets the clock; each later one is cut at the same instants."""

    def __init__(self, rig: Rig) -> None:
        self._start, self._end = rig.start, rig.end
        self._origin_ns: int | None = None  # the first sensor's first stamp
        self._origin_lag_s = 0.0

    def __bool__(self) -> bool:
        return self._start is not None or self._end is not None

    def bounds(self, first_ns: int, last_ns: int | None, lag_s: float | None) -> tuple[int, int]:
        """The stretch on the clock of a sensor whose record runs between these stamps."""
        if self._origin_ns is None:
            self._origin_ns, self._origin_lag_s = first_ns, lag_s or 0.0
        shift_ns = round(((lag_s or 0.0) - self._origin_lag_s) * NS_PER_S)
        if self._has_own_clock(first_ns, last_ns, lag_s):
            shift_ns = first_ns - self._origin_ns
        low_ns = self._stamp(self._start, "start", -_NEVER_NS)
        high_ns = self._stamp(self._end, "end", _NEVER_NS)
        if low_ns >= high_ns:
            raise InputError(f"end ({self._end}) must come after start ({self._start}).")
        return low_ns + shift_ns, high_ns + shift_ns

    def warnings(
        self, label: str, first_ns: int, last_ns: int | None, lag_s: float | None
    ) -> list[str]:
        text = (
            f"{label} has a clock of its own, so start and end count from its own first sample. "
            "If the sensors did not begin together, give its lag."
        )
        return [text] if self._has_own_clock(first_ns, last_ns, lag_s) else []

    def nothing_in(self, label: str, first_ns: int, last_ns: int | None) -> InputError:
        origin_ns = self._origin_ns or 0
        extent = f"It begins at {(first_ns - origin_ns) / NS_PER_S:.6g} s"
        if first_ns > _DATED_NS:
            extent += f" ({np.datetime64(first_ns // NS_PER_S, 's')} UTC)"
        if last_ns is not None:
            extent += f" and ends near {(last_ns - origin_ns) / NS_PER_S:.6g} s"
        given = zip(("start", "end"), (self._start, self._end), strict=True)
        asked = " and ".join(f"{name} {value}" for name, value in given if value is not None)
        return InputError(f"{label} has no samples within {asked}. {extent}.")

    def _has_own_clock(self, first_ns: int, last_ns: int | None, lag_s: float | None) -> bool:
        """Only one of the two is dated, or neither is and their stamps cannot meet."""
        assert self._origin_ns is not None
        if lag_s is not None or min(first_ns, self._origin_ns) > _DATED_NS:
            return False
        before = last_ns is not None and last_ns < self._origin_ns
        after = first_ns > max(self._stamp(self._end, "end", _NEVER_NS), self._origin_ns)
        return max(first_ns, self._origin_ns) > _DATED_NS or before or after

    def _stamp(self, moment: float | datetime.datetime | None, name: str, default: int) -> int:
        assert self._origin_ns is not None
        if moment is None:
            return default
        if isinstance(moment, datetime.datetime):
            aware = moment if moment.tzinfo else moment.replace(tzinfo=datetime.timezone.utc)
            stamp_ns = (aware - _UNIX_EPOCH) // datetime.timedelta(microseconds=1) * 1000
        elif moment * NS_PER_S > _DATED_NS:  # Unix time
            stamp_ns = math.floor(moment) * NS_PER_S + round(moment % 1 * 1e6) * 1000
        else:
            return self._origin_ns + round(moment * NS_PER_S)
        if self._origin_ns < _DATED_NS:
            raise InputError(
                f"{name} is a date, {moment}, but the record has no dates. "
                "Give seconds from its first sample."
            )
        return max(-_NEVER_NS, min(stamp_ns, _NEVER_NS))


class TimeWindow:
    """One sensor's part of a stretch. Its reader may ask for it, before the rest is cut off."""

    def __init__(self, stretch: Stretch, sensor: Sensor, quantity: Quantity | None = None) -> None:
        self._stretch, self._sensor, self._quantity = stretch, sensor, quantity
        self._extent: tuple[int, int | None] | None = None  # of the whole record

    def bounds(self, first_ns: int, last_ns: int | None) -> tuple[int, int]:
        """The window's stamps. The first call tells between which stamps the record runs."""
        self._extent = self._extent or (first_ns, last_ns)
        return self._stretch.bounds(*self._extent, self._sensor.lag)

    def rows(self, index: Clock) -> slice:
        """Of some rows from all over the record, those from before the window to after it."""
        times = index.row_number if index.whole is None else index.whole
        assert times is not None
        try:
            filled = np.ones(len(times), bool)
            rows, stamp_ns, _ = place(index, filled, self._sensor, self._quantity, key="", label="")
        except InputError:  # to be raised again, with the right names, when all has been read
            return slice(None)
        steps = np.diff(stamp_ns)
        respaced = index.whole is not None and self._sensor.rate and np.ptp(steps) <= 1
        if respaced or not rows.all() or (steps < 0).any():
            return slice(None)
        low_ns, high_ns = self.bounds(
            first_stamp(stamp_ns), None if len(times) < 2 else int(stamp_ns[-1] + steps[-1])
        )
        start = int(np.searchsorted(stamp_ns, low_ns)) - 1
        return slice(max(start, 0), int(np.searchsorted(stamp_ns, high_ns, "right")) + 1)

    def inside(self, stamp_ns: Stamps) -> Bools:
        low_ns, high_ns = self.bounds(first_stamp(stamp_ns), int(stamp_ns.max()))
        return blocks.mapped(lambda part: (part >= low_ns) & (part <= high_ns), stamp_ns)

    def cut(self, series: Series) -> Series:
        """The rows inside the window."""
        inside = self.inside(series.stamp_ns)
        if inside.sum() < 2:
            raise self.nothing_in(series.label)
        assert self._extent is not None
        notes = self._stretch.warnings(series.label, *self._extent, self._sensor.lag)
        return replace(series.rows(inside), warnings=(*series.warnings, *notes))

    def nothing_in(self, label: str) -> InputError:
        assert self._extent is not None
        return self._stretch.nothing_in(label, *self._extent)


def first_stamp(stamp_ns: Stamps) -> int:
    """The first stamp that is in line with those after it."""
    steps = np.diff(stamp_ns[:32])
    if not (steps > 0).any():
        return int(stamp_ns[0])
    return int(stamp_ns[np.argmax((steps >= 0) & (steps <= 1000 * np.median(steps[steps > 0])))])
