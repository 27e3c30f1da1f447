"""The latest estimates with their age, and the last half minute of displacement.

Callbacks write here and the server's thread reads, without a lock: what is stored is replaced,
never changed.
"""

import math
import time
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.io.messages import header_stamp_ns

WINDOW_S, STEP_S = 30.0, 0.05  # of the trace
_OLD_S = 3.0  # or three periods of a slower result
_SAME_CLOCK_S = 3600.0  # a stamp that is further behind its arrival is on another clock

_Span = tuple[float, float, float]  # least value, greatest value, greatest sigma


class _Reading(NamedTuple):
    stamp_ns: int
    heard_s: float
    values: list[float]


class Readings:
    """Each channel's last valid estimate, from messages with `name`, `valid` and `fields`."""

    def __init__(self, fields: Mapping[str, str]) -> None:
        """`fields` maps the message's arrays to their names in the status."""
        self._fields = fields
        self._run: tuple[int, list[str]] | None = None
        self._latest: dict[str, _Reading | None] = {}
        self._stamp_ns = 0
        self._periods_s: deque[float] = deque([0.0], maxlen=5)

    def add(self, message: Any) -> None:
        stamp_ns, now_s = header_stamp_ns(message), time.monotonic()
        if self._run != (message.reset_count, message.name) or stamp_ns < self._stamp_ns:
            self._run = message.reset_count, list(message.name)
            self._restart(message.name)
        else:
            self._periods_s.append((stamp_ns - self._stamp_ns) / NS_PER_S)
        columns = (getattr(message, field) for field in self._fields)
        for name, valid, *values in zip(message.name, message.valid, *columns, strict=False):
            if valid and math.isfinite(sum(values)):
                self._latest[name] = _Reading(stamp_ns, now_s, values)
        self._stamp_ns = stamp_ns

    def status(self, now_ns: int) -> list[dict[str, Any]]:
        """A row for each channel. One that was never measured has no figures."""
        periods_s, stamp_ns = sorted(self._periods_s), self._stamp_ns
        old_s = max(_OLD_S, 3 * periods_s[(len(periods_s) - 1) // 2])
        rows = []
        for name, reading in self._latest.copy().items():
            row: dict[str, Any] = {"name": name, "state": "lost"}
            row |= dict.fromkeys([*self._fields.values(), "time_s", "age_s"])
            if reading is not None:
                age_s = _age_s(reading, now_ns)
                row |= zip(self._fields.values(), reading.values, strict=True)
                row |= {"time_s": reading.stamp_ns / NS_PER_S, "age_s": round(age_s, 3)}
                if reading.stamp_ns >= stamp_ns:
                    row["state"] = "old" if age_s > old_s else "current"
            rows.append(row)
        return rows

    def _restart(self, names: list[str]) -> None:
        self._latest = dict.fromkeys(names)


class RecentDisplacements(Readings):
    """Also keeps each step's extremes, so that the trace misses no peak."""

    def __init__(self) -> None:
        super().__init__({"displacement": "displacement_m", "sigma": "sigma_m"})
        self._steps: deque[tuple[int, list[_Span | None]]] = deque(maxlen=round(WINDOW_S / STEP_S))
        self._epoch = 0

    def add(self, message: Any) -> None:
        super().add(message)
        step, steps = self._stamp_ns // round(STEP_S * NS_PER_S), self._steps
        if not steps or steps[-1][0] != step:
            steps.append((step, [None] * len(self._latest)))
        spans = steps[-1][1]
        for k, reading in enumerate(self._latest.values()):
            if reading is not None and reading.stamp_ns == self._stamp_ns:
                value, sigma = reading.values
                low, high, widest = spans[k] or (value, value, sigma)
                spans[k] = min(low, value), max(high, value), max(widest, sigma)

    def trace(self, epoch: str, step: int) -> dict[str, Any]:
        """The steps from this one on; all of them, if a new zero or start ended that `epoch`."""
        now, steps = str(self._epoch), self._steps.copy()
        rows = [(k, spans.copy()) for k, spans in steps if k >= step or epoch != now]
        return {"epoch": now, "step_s": STEP_S, "window_s": WINDOW_S, "steps": rows}

    def _restart(self, names: list[str]) -> None:
        super()._restart(names)
        self._steps.clear()
        self._epoch = time.time_ns()


def _age_s(reading: _Reading, now_ns: int) -> float:
    """By the stamp, since an estimator that is behind sends old estimates."""
    waited_s = time.monotonic() - reading.heard_s
    stamped_s = (now_ns - reading.stamp_ns) / NS_PER_S
    return stamped_s if 0 < stamped_s - waited_s < _SAME_CLOCK_S else waited_s
