"""What each stamp of one sensor is: timely, repeated, late, stray, or after a gap or a jump.

A stamp that breaks the order is judged by the rows after it. The verdicts therefore come up to a
few rows late, but do not depend on how the stream is cut into chunks.
"""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Floats, Ints, Stamps
from shm_fusion.core.buffer import Buffer

TIMELY, LATE, DUPLICATE, STRAY = range(4)
GAP_STEPS = 2.5  # longer than two rows that swapped places leave

_FAR_NS = NS_PER_S  # a longer step, and of over `_FAR_STEPS`, may be one corrupt stamp
_FAR_STEPS = 5
_LATE_NS = 2 * NS_PER_S  # a lone row further back is stray, unless it fills a gap
_JUMP_ROWS = 5  # that must stay behind for a step back to be the clock's
# One corrupt header misplaces a whole batch of samples, so a step is believed only once the rows
# after it span this share of it. Estimators bridge a short gap, and need those rows soon.
_CONFIRMING_SHARE, _LONGEST_CONFIRMING_NS = 0.05, 2 * NS_PER_S
_MOST_HELD = 2**13  # rows; reached by a clock that stands still
_REMEMBERED = 2**14  # rows, against which repeats are recognised
_STEPS_FOR_USUAL = 8, 64  # fewest and most


class Verdicts(NamedTuple):
    """For the leading rows that could be judged."""

    kind: Ints
    steady_ns: Stamps  # with the clock's jumps back taken out


class SensorClock:
    """Judges one sensor's stamps, and counts the faults as `sensor.fault`."""

    def __init__(self, sensor: str, counts: Counter[str], others: Iterable["SensorClock"]) -> None:
        self.offset_ns = 0  # from the sensor's stamps to steady ones
        self.jumps: list[tuple[int, int]] = []  # the first steady stamp after each, and the offset
        # Gaps that a later jump back undid: the steady stamp after each, and its size.
        self.false_gaps: list[tuple[int, int]] = []
        self._sensor, self._counts, self._others = sensor, counts, others
        self._past = Buffer(1)  # the timely rows, with the sum of their values
        self._oldest_ns = self._newest_ns = self._latest_late_ns = 0
        self._usual_ns = self._gap_ns = 0  # unknown at first, so every step is looked at

    def accept_one(self, stamp_ns: Stamps, total: float) -> bool:
        """Take a single row if it plainly follows the last: the quick way of `judge`."""
        steady_ns = int(stamp_ns[0]) + self.offset_ns
        if not 0 < steady_ns - self._newest_ns <= self._gap_ns:
            return False
        self._remember(stamp_ns + self.offset_ns if self.offset_ns else stamp_ns, total)
        return True

    def judge(self, stamp_ns: Stamps, totals: Floats, *, final: bool) -> Verdicts:
        """Rows left without a verdict must come first in the next call. `final` judges all.

        `totals` are the sums of the rows' values, which tell a repeated row from a new one.
        """
        kind, steady_ns = np.full(len(stamp_ns), TIMELY), np.empty(len(stamp_ns), np.int64)
        row, window = 0, len(stamp_ns)
        while row < len(stamp_ns):
            ahead_ns = stamp_ns[row : row + window] + self.offset_ns
            steps_ns = ahead_ns - np.append(self._newest_ns, ahead_ns[:-1])
            odd = (steps_ns <= 0) | (steps_ns > self._gap_ns)
            count = int(odd.argmax()) if odd.any() else len(odd)
            if count:
                steady_ns[row : row + count] = ahead_ns[:count]
                self._remember(ahead_ns[:count], totals[row : row + count, None])
                row += count
            window = 2 * count + 16
            if count < len(odd):
                verdict = self._judge_first(stamp_ns[row : row + _MOST_HELD], totals[row], final)
                if verdict is None:
                    break
                kind[row], steady_ns[row] = verdict, stamp_ns[row] + self.offset_ns
                if verdict == TIMELY:
                    self._remember(steady_ns[row : row + 1], totals[row])
                else:
                    self._count(("late", "duplicates", "stray")[verdict - 1])
                row += 1
        return Verdicts(kind[:row], steady_ns[:row])

    def _judge_first(self, stamp_ns: Stamps, total: float, final: bool) -> int | None:
        """The verdict on the first of these rows; None to wait for more."""
        final = final or len(stamp_ns) == _MOST_HELD
        if not len(self._past):
            return _judge_start(stamp_ns[:3].tolist(), final)
        step_ns = int(stamp_ns[0]) + self.offset_ns - self._newest_ns
        if step_ns == 0:
            return DUPLICATE
        recent_ns = np.diff(self._past.stamp_ns[-_STEPS_FOR_USUAL[1] :])
        self._usual_ns = int(np.sort(recent_ns)[len(recent_ns) // 2]) if len(recent_ns) else 0
        if len(recent_ns) >= _STEPS_FOR_USUAL[0]:
            self._gap_ns = int(GAP_STEPS * self._usual_ns)
        if step_ns > 0:
            return self._judge_ahead(stamp_ns, step_ns, final)
        return self._judge_behind(stamp_ns, step_ns, total, final)

    def _judge_ahead(self, stamp_ns: Stamps, step_ns: int, final: bool) -> int | None:
        # After an outage that another sensor ran through, its time vouches for this stamp.
        steady_ns = self._newest_ns + step_ns
        vouched = any(abs(other._newest_ns - steady_ns) < _FAR_NS for other in self._others)
        if step_ns > max(_FAR_NS, _FAR_STEPS * self._usual_ns) and not vouched:
            since_ns = stamp_ns - stamp_ns[0]
            returned = since_ns < -step_ns // 2
            telling = returned | (since_ns >= _confirming_ns(step_ns))
            if not telling.any() and not final:
                return None
            alone = len(stamp_ns) == 1 and step_ns > 2 * (self._newest_ns - self._oldest_ns)
            if alone or returned[telling.argmax()]:
                return STRAY
        if step_ns > self._gap_ns > 0:
            self._count("gaps")
        return TIMELY

    def _judge_behind(
        self, stamp_ns: Stamps, step_ns: int, total: float, final: bool
    ) -> int | None:
        past_ns, steady_ns = self._past.stamp_ns[-_REMEMBERED:], self._newest_ns + step_ns
        after = int(past_ns.searchsorted(steady_ns))
        known = past_ns[after] == steady_ns
        if known and self._past.rows[after - len(past_ns), 1] == total:
            return DUPLICATE
        if after and not known and past_ns[after] - past_ns[after - 1] > 1.75 * self._usual_ns:
            # Late rows fill a gap from its start. A clock that ran ahead comes back further in.
            filled_ns = max(int(past_ns[after - 1]), min(self._latest_late_ns, steady_ns))
            if steady_ns - filled_ns <= GAP_STEPS * self._usual_ns or -step_ns <= _LATE_NS:
                self._latest_late_ns = steady_ns
                return LATE
        since_ns = stamp_ns - stamp_ns[0]
        returned = (since_ns >= -step_ns) | (since_ns < step_ns // 2)
        lasting = since_ns >= _confirming_ns(-step_ns)
        lasting[: _JUMP_ROWS - 1] = False
        telling = returned | lasting
        if not telling.any() and not final:
            return None
        if telling.any() and not returned[telling.argmax()]:
            self._follow_on(int(stamp_ns[0]))
            return TIMELY
        return DUPLICATE if known else LATE if -step_ns <= _LATE_NS else STRAY

    def _follow_on(self, stamp_ns: int) -> None:
        """Sensors on one clock jump together, and stay together only with one offset."""
        others, before_ns = [other for other in self._others if other is not self], self.offset_ns
        self.offset_ns = self._newest_ns + max(self._usual_ns, 1) - stamp_ns
        for other in others:
            near = abs(other.offset_ns - self.offset_ns) < _FAR_NS
            if len(other.jumps) > len(self.jumps) and near:
                self.offset_ns = max(other.offset_ns, self._newest_ns + 1 - stamp_ns)
        self.jumps.append((stamp_ns + self.offset_ns, self.offset_ns))
        self._count("clock_jumps")

        size_ns, past_ns = self.offset_ns - before_ns, self._past.stamp_ns
        undone = np.abs(np.diff(past_ns) - self._usual_ns - size_ns) <= 2 * self._usual_ns
        if size_ns > _FAR_NS and undone.any():
            self.false_gaps.append((int(past_ns[1:][undone][-1]), size_ns))
            for other in others:  # this clock ran ahead alone, and its time cannot be taken back
                if abs(other._newest_ns + size_ns - self._newest_ns) < size_ns // 2:
                    other.offset_ns += size_ns
                    other.jumps.append((other._newest_ns + 1, other.offset_ns))

    def _remember(self, steady_ns: Stamps, totals: Floats | float) -> None:
        if not len(self._past):
            self._oldest_ns = int(steady_ns[0])
        self._past.append(steady_ns, totals, 0)
        self._past.drop(len(self._past) - _REMEMBERED)
        self._newest_ns = int(steady_ns[-1])

    def _count(self, fault: str) -> None:
        self._counts[f"{self._sensor}.{fault}"] += 1


def _judge_start(stamps_ns: list[int], final: bool) -> int | None:
    """A first stamp is stray if the next two follow each other, but not it."""
    if len(stamps_ns) > 1 and abs(stamps_ns[1] - stamps_ns[0]) <= _FAR_NS:
        return TIMELY
    if len(stamps_ns) < 3:
        return TIMELY if final else None
    first, second, third = stamps_ns
    ahead, behind = second < third < first, 0 < 100 * (third - second) < second - first
    return STRAY if ahead or behind else TIMELY


def _confirming_ns(step_ns: int) -> int:
    return min(int(_CONFIRMING_SHARE * step_ns), _LONGEST_CONFIRMING_NS)
