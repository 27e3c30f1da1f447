"""The faults in one topic's stamps, for its status on /diagnostics."""

from collections import Counter

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Floats, Stamps
from shm_fusion.core.sensor_clock import TIMELY, SensorClock

# From the names on /diagnostics to those of `SensorClock`.
_FAULTS = {
    "duplicate": "duplicates",
    "late": "late",
    "stray": "stray",
    "gaps": "gaps",
    "clock_jumps": "clock_jumps",
}
_BATCH = 256  # messages judged in one call, which costs little more than judging one
_STEPS_FOR_PERIOD = 20, 64  # fewest and most
_JITTER = 0.2  # of a period, by which the step over a dropped sample may fall short
_LONGEST_DROP_S = 10.0  # a longer step that the arrival times do not show is the clock's


class TopicStamps:
    """Counts with the estimators' `SensorClock`, and adds how many samples the gaps lack."""

    def __init__(self) -> None:
        self.samples = 0
        self.period_s = 0.0  # the median of the recent steps
        self.longest_pause_s = 0.0  # between the arrivals of the rows that are not judged yet
        self._counts: Counter[str] = Counter()
        self._clock = SensorClock("topic", self._counts, ())
        self._new: list[tuple[Stamps, Floats]] = []
        self._held_ns, self._held_totals = np.empty(0, np.int64), np.empty(0)
        self._recent_ns = np.empty(0, np.int64)
        self._dropped = 0

    def add(self, stamp_ns: Stamps, values: Floats) -> None:
        """Take a message's rows. The values tell a repeated row from a new one."""
        self.samples += len(stamp_ns)
        self._new.append((stamp_ns, values))
        if len(self._new) >= _BATCH:
            self.judge()

    def judge(self) -> bool:
        """Count the faults of the rows so far. False if the last row is known to be one."""
        if not self._new:
            return True
        stamps, values = zip(*self._new, strict=True)
        self._new = []
        stamp_ns = np.concatenate([self._held_ns, *stamps])
        totals = np.concatenate([self._held_totals, np.nansum(np.concatenate(values), axis=1)])
        kind, steady_ns = self._clock.judge(stamp_ns, totals, final=False)
        self._held_ns, self._held_totals = stamp_ns[len(kind) :], totals[len(kind) :]
        self._count_dropped(steady_ns[kind == TIMELY])
        if len(self._held_ns):
            return True
        self.longest_pause_s = 0.0
        return bool(kind[-1] == TIMELY)

    def counts(self) -> dict[str, int]:
        """By their names on /diagnostics."""
        self.judge()
        faults = {name: self._counts[f"topic.{fault}"] for name, fault in _FAULTS.items()}
        return {"dropped": self._dropped, **faults}

    def _count_dropped(self, timely_ns: Stamps) -> None:
        fewest, most = _STEPS_FOR_PERIOD
        known_ns = np.concatenate([self._recent_ns, timely_ns])
        steps_s, self._recent_ns = np.diff(known_ns) / NS_PER_S, known_ns[-most:]
        if not len(steps_s) or not len(timely_ns):
            return
        self.period_s = float(np.sort(steps_s)[len(steps_s) // 2])
        if len(steps_s) >= fewest:
            new_s = steps_s[-len(timely_ns) :]
            jumps = new_s > max(_LONGEST_DROP_S, 2 * self.longest_pause_s)
            self._counts["topic.clock_jumps"] += int(jumps.sum())
            new_s = new_s[~jumps]
            self._dropped += int(np.maximum(np.floor(new_s / self.period_s + _JITTER) - 1, 0).sum())
