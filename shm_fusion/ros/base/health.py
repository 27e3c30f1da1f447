"""What a sensor or a filter says about itself on /diagnostics."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

OK, WARN, ERROR = range(3)  # as in diagnostic_msgs/DiagnosticStatus
OLD_S = 3.0  # an estimate that is older is shown with its age


@dataclass(frozen=True)
class Status:
    """A level, a sentence for people, and figures for programs."""

    level: int
    text: str
    values: Mapping[str, float] = field(default_factory=dict)

    @property
    def known(self) -> dict[str, float]:
        """The figures that have a value yet."""
        return {name: value for name, value in self.values.items() if math.isfinite(value)}


class Faults:
    """Tells which counters rose since it was last asked."""

    def __init__(self) -> None:
        self._seen: dict[str, float] = {}

    def news(self, counters: Mapping[str, float]) -> str:
        """Such as `3 late, 1 clock jumps`; empty when nothing rose."""
        risen = {name: count - self._seen.get(name, 0) for name, count in counters.items()}
        self._seen = dict(counters)
        return ", ".join(
            f"{count:.0f} {name.replace('_', ' ')}" for name, count in risen.items() if count > 0
        )
