"""What `live` shows: a table on a terminal, or errors and a summary now and then in a log."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from shm_fusion.report.page import mm
from shm_fusion.ros.base.discovery import reach
from shm_fusion.ros.base.health import ERROR, OK, OLD_S, Status

_LEVELS = (("ok", "green"), ("warning", "yellow"), ("error", "bold red"))
_MOST_CHANNELS = 8
_LOG_EVERY = 10  # periods

_Draw = Callable[[Mapping[str, Status], list[str]], None]


class TerminalReadout:
    """Call it once a period."""

    period_s = 1.0

    def __init__(self, nodes: Mapping[str, Any], draw: _Draw | None) -> None:
        self._nodes, self._draw = nodes, draw
        self._failing: dict[str, bool] = {}
        self._calls = 0

    def __call__(self) -> None:
        statuses = {
            f"{name}: {label}": status
            for name, node in self._nodes.items()
            for label, status in node.statuses.items()
        }
        if self._draw is not None:
            self._draw(statuses, self._results())
            return
        self._calls += 1
        summary = self._calls % _LOG_EVERY == 0
        for name, status in statuses.items():
            failing = status.level >= ERROR
            if self._failing.get(name) != failing or (summary and status.level != OK):
                rate = f" ({_rate(status)})" if _rate(status) else ""
                print(f"{name}: {_LEVELS[status.level][0]}, {status.text}{rate}", flush=True)
            self._failing[name] = failing
        for line in self._results() if summary else []:
            print(line, flush=True)

    def _results(self) -> list[str]:
        """The latest estimate of each channel and mode."""
        lines = []
        for node in self._nodes.values():
            for output in getattr(node, "outputs", ()):
                message = output.latest
                if hasattr(message, "valid"):
                    shown = range(min(len(message.name), _MOST_CHANNELS))
                    age = f" ({output.age_s:.0f} s old)" if output.age_s > OLD_S else ""
                    lines += [
                        f"{node.get_name()}: {message.name[c]} {_value(message, c)}{age}"
                        for c in shown
                    ]
        return lines


@contextmanager
def readout(nodes: Mapping[str, Any]) -> Iterator[TerminalReadout]:
    """The readout for these nodes, by name."""
    print(f"Running {', '.join(nodes)}. {reach()} Ctrl-C ends it.", flush=True)
    if sys.stdout.isatty():
        from rich.live import Live

        with Live(auto_refresh=False) as screen:
            yield TerminalReadout(nodes, partial(_draw, screen))
    else:
        yield TerminalReadout(nodes, None)


def _draw(screen: Any, statuses: Mapping[str, Status], results: list[str]) -> None:
    from rich.console import Group
    from rich.table import Table
    from rich.text import Text

    table = Table("Part", "Rate", "Health", "", box=None)
    for name, status in statuses.items():
        table.add_row(Text(name), _rate(status), Text(*_LEVELS[status.level]), Text(status.text))
    screen.update(Group(table, *map(Text, results)), refresh=True)


def _rate(status: Status) -> str:
    return f"{status.values['rate_hz']:.0f} Hz" if status.values.get("rate_hz") else ""


def _value(message: Any, c: int) -> str:
    if not message.valid[c]:
        return "lost"
    if hasattr(message, "displacement"):
        return f"{1e3 * message.displacement[c]:+.2f} ± {mm(message.sigma[c], 2)}"
    return (
        f"{message.frequency[c]:.3f} ± {message.frequency_sigma[c]:.3f} Hz, "
        f"{message.amplitude[c]:.3g} {message.amplitude_unit}"
    )
