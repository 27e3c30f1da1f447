"""Which of the nodes' statuses are alarms."""

from collections.abc import Mapping

from shm_fusion.ros.alarms.outbox import Notice
from shm_fusion.ros.base.health import ERROR, OK, WARN, Status

# Their warnings mean that a limit cannot be judged, or that the recording will soon stop.
_WARNINGS_OF = ("limits: filter", "recorder: recording")
_WARNING_DELAYS = 6  # a limit is unknown at each start, and while a zero is taken


class FaultAlarms:
    """An alarm for each fault that lasts, and another when it has ended."""

    def __init__(self, delay_s: float) -> None:
        self._delay_s = delay_s
        self._since_s: dict[tuple[str, int], float] = {}  # by part, and least level
        self._raised: dict[str, int] = {}

    def update(self, statuses: Mapping[str, Status], now_s: float, when: str) -> list[Notice]:
        """The news in the statuses of this moment, which `when` gives in words."""
        levels = {part: _fault_level(part, status) for part, status in statuses.items()}
        self._since_s = {
            (part, least): self._since_s.get((part, least), now_s)
            for part, level in levels.items()
            for least in range(WARN, level + 1)
        }
        alarms = []
        for part, level in levels.items():
            delay_s = self._delay_s * (_WARNING_DELAYS if level == WARN else 1)
            lasted_s = now_s - self._since_s.get((part, level), now_s)
            if level > self._raised.get(part, OK) and lasted_s >= delay_s:
                self._raised[part] = level
                headline = "fault" if level == ERROR else "warning"
                text = f"{part}: {statuses[part].text.rstrip('.')}, at {when}."
                alarms.append(Notice((part, level), level, headline, text))
            elif level == WARN and self._raised.get(part) == ERROR:
                self._raised[part] = WARN
                text = f"{part} is down to a warning: {statuses[part].text.rstrip('.')}, at {when}."
                alarms.append(Notice((part, ERROR), OK, "fault ended", text))
        for part in [part for part in self._raised if levels.get(part, OK) == OK]:
            text = f"{part} works again, at {when}."
            alarms.append(Notice((part, self._raised.pop(part)), OK, "fault ended", text))
        return alarms


def _fault_level(part: str, status: Status) -> int:
    if part.startswith("alarms:"):
        return OK
    if status.values.get("exceeded"):  # its events are the alarm
        return WARN if status.values.get("unknown") else OK
    return status.level if status.level == ERROR or part in _WARNINGS_OF else OK
