"""The alarms that wait for one address: the rate limit, and retries after a lost link."""

import math
from collections import Counter
from collections.abc import Callable, Hashable
from typing import NamedTuple

from shm_fusion.ros.base.health import OK

Send = Callable[[str, str, int], bool]  # headline, body, level; True if it was delivered

HEARTBEAT = "heartbeat"
_MOST_LINES = 6  # of one subject
_SPACING_S = 10.0  # between messages: many channels that pass a limit in turn share a few
_FIRST_RETRY_S, _LONGEST_RETRY_S = 1.0, 30.0


class Notice(NamedTuple):
    """A change for the worse, or at the level OK for the better."""

    subject: Hashable  # such as one limit of one channel
    level: int
    headline: str
    text: str
    size: float = 0.0  # of a limit event; a subject's largest is never left out


class Outbox:
    """Joins all that is due into one message, and keeps it until it has been delivered.

    Bad news after good is due at once, so nobody is left with a false all-clear. Anything else
    waits until its subject's last message is `interval_s` old.
    """

    def __init__(self, send: Send, interval_s: float) -> None:
        self.sent = 0
        self.failures = 0  # since the last delivery
        self._send, self._interval_s = send, interval_s
        self._waiting: dict[Hashable, list[Notice]] = {}
        self._left_out: Counter[Hashable] = Counter()
        self._told: dict[Hashable, tuple[float, int]] = {}  # when, and the last level
        self._next_try_s, self._retry_s = -math.inf, _FIRST_RETRY_S

    @property
    def waiting(self) -> int:
        """The number of subjects with news."""
        return len(self._waiting)

    def put(self, alarm: Notice) -> None:
        """Of many changes of a subject, the first, the last and the largest are kept."""
        alarms = self._waiting.setdefault(alarm.subject, [])
        if alarm.subject == HEARTBEAT:
            alarms.clear()
        alarms.append(alarm)
        if len(alarms) > _MOST_LINES:
            del alarms[min(range(1, _MOST_LINES), key=lambda k: alarms[k].size)]
            self._left_out[alarm.subject] += 1

    def deliver(self, now_s: float, *, last: bool = False) -> None:
        """Try to send what is due. The `last` try sends all that waits."""
        if now_s < self._next_try_s and not last:
            return
        due = [subject for subject in self._waiting if last or self._is_due(subject, now_s)]
        if not due:
            return
        due.sort(key=self._urgency, reverse=True)  # for the headline, and an SMS is cut short
        lines = [line for subject in due for line in self._lines(subject)]
        worst = max(reversed(self._waiting[due[0]]), key=lambda alarm: alarm.level)
        if not self._send(worst.headline, "\n".join(lines), worst.level):
            self.failures += 1
            self._next_try_s = now_s + self._retry_s
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)
            return
        self.sent, self.failures, self._retry_s = self.sent + 1, 0, _FIRST_RETRY_S
        if due != [HEARTBEAT]:
            self._next_try_s = now_s + min(_SPACING_S, self._interval_s)
        for subject in due:
            self._told[subject] = now_s, self._waiting.pop(subject)[-1].level
            del self._left_out[subject]

    def _is_due(self, subject: Hashable, now_s: float) -> bool:
        told_s, told_level = self._told.get(subject, (-math.inf, OK))
        worse = self._waiting[subject][-1].level > told_level
        return worse or subject == HEARTBEAT or now_s - told_s >= self._interval_s

    def _urgency(self, subject: Hashable) -> tuple[int, bool, int, bool]:
        """Errors first; among them limits before faults, and those that last before the ended."""
        alarms = self._waiting[subject]
        level = max(alarm.level for alarm in alarms)
        return level, alarms[0].size > 0, alarms[-1].level, subject != HEARTBEAT

    def _lines(self, subject: Hashable) -> list[str]:
        lines = [alarm.text for alarm in self._waiting[subject]]
        if count := self._left_out[subject]:
            lines.insert(-1, f"({count} smaller changes are left out.)")
        return lines
