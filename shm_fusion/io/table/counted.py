"""Records that begin with their own length, and perhaps their time step."""

from dataclasses import replace

import numpy as np

from shm_fusion.io.recording import Channel
from shm_fusion.io.table.layout import Layout

_FEWEST_SAMPLES = 10


def apply(channels: list[Channel], layout: Layout, label: str, warnings: list[str]) -> None:
    """Use the step only where the count proves what the line is."""
    stated = layout.count_and_step or _leading_count(channels)
    if stated is None:
        return
    count, step_s = stated
    clock, rows = channels[0].clock, len(channels[0].values)
    if abs(count - rows) > 1:
        warnings.append(
            f"{label}: left out the first line of numbers. It looks like a count and a time step, "
            f"{count} and {step_s:g}, but there are {rows} samples."
        )
    elif step_s and clock.whole is None and not clock.row_rate_hz:
        warnings.append(f"{label} begins with a count and a step, taken as {step_s:g} s.")
        timed = replace(clock, row_rate_hz=1 / step_s)
        for channel in channels:
            channel.clock = timed


def _leading_count(channels: list[Channel]) -> tuple[int, float] | None:
    """In a lone column: the count on a line of its own, then perhaps the step. Takes them out."""
    channel, values = channels[0], channels[0].values
    if len(channels) > 1 or channel.clock.whole is not None or len(values) < _FEWEST_SAMPLES:
        return None
    lines = len(values) - values[0]
    if lines not in (1, 2) or (lines == 2 and not 1e-9 < values[1] < 1):
        return None
    rest = values[int(lines) :]
    if not values[0] > 2 * np.fmax.reduce(rest):  # it could be a sample
        return None
    channel.values = rest
    return len(rest), float(values[1]) if lines == 2 else 0.0
