"""The unit of a time column that states none."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import Floats, Ints, usual_step
from shm_fusion.core.units import Quantity
from shm_fusion.io.recording import Channel, Clock

SPREADSHEET_DAYS = (36_000, 73_000)  # the years 2000 to 2100

_UNITS_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_EPOCH_S = (9.4e8, 4.1e9)  # the same years
_SLOWEST_HZ, _SLOWEST_MOTION_HZ, _FASTEST_HZ = 0.2, 4.5, 4500
_FASTEST_IN_NS_HZ = 52_000  # beside a slow channel that rules out the longer units
_SAME_SPAN = 30  # the spans of one record in two units differ by 1000


def ticks_since_first(whole: Ints, fraction: Floats | None) -> Floats:
    ticks = blocks.mapped(lambda part: (part - whole[0]).astype(np.float64), whole)
    return ticks if fraction is None else blocks.mapped(np.add, ticks, fraction)


def infer_unit(
    clock: Clock, size: float, ticks: Floats, rate_hz: float | None, quantity: Quantity | None
) -> str:
    """The only unit that gives a believable date or rate, or ''."""
    step = usual_step(ticks)
    for unit, seconds in _UNITS_S.items():
        if _EPOCH_S[0] < size * seconds < _EPOCH_S[1] and not step * seconds > 60:
            return unit
    if SPREADSHEET_DAYS[0] < size < SPREADSHEET_DAYS[1] and step < 2e-5:
        return "days"
    mean_step = ticks[-1] / max(len(ticks) - 1, 1)
    if rate_hz:
        ratios = {u: (step * s * rate_hz, mean_step * s * rate_hz) for u, s in _UNITS_S.items()}
        fitting = [u for u, pair in ratios.items() if any(0.5 < ratio < 2 for ratio in pair)]
        return fitting[0] if fitting else ""
    shortest, longest = clock.shared_steps or (step, step)
    if shortest < 0.9:
        return "s" if shortest > 1e-6 else ""
    if abs(shortest - 1) < 1e-9:  # it may only count the samples
        return ""
    slow = quantity in ("displacement", None) or longest > 2 * shortest
    slowest_hz = _SLOWEST_HZ if slow else _SLOWEST_MOTION_HZ
    possible = [u for u, seconds in _UNITS_S.items() if 1 / (longest * seconds) >= slowest_hz]
    fitting = [u for u in possible if 1 / (shortest * _UNITS_S[u]) <= _FASTEST_HZ]
    if possible == ["ns"] and clock.shared_steps and 1e9 / shortest <= _FASTEST_IN_NS_HZ:
        return "ns"
    return fitting[0] if len(fitting) == 1 else ""


def share_time_unit(channels: Sequence[Channel]) -> None:
    """Time columns whose numbers span alike are one clock's: all take one unit, or one guess."""
    clocks = [c for c in dict.fromkeys(c.clock for c in channels) if c.plain_numbers]
    if len(clocks) < 2 or all(clock.unit for clock in clocks):
        return
    measured = {clock: found for clock in clocks if (found := _span_and_step(clock))}
    shared = {}
    for clock, (span, _) in measured.items():
        kin = [c for c, (own, _) in measured.items() if 1 / _SAME_SPAN < own / span < _SAME_SPAN]
        units, steps = {c.unit for c in kin} - {""}, [measured[c][1] for c in kin]
        if not clock.unit and len(units) == 1:
            shared[clock] = replace(clock, unit=units.pop())
        elif not clock.unit and len(kin) > 1:
            shared[clock] = replace(clock, shared_steps=(min(steps), max(steps)))
    for channel in channels:
        channel.clock = shared.get(channel.clock, channel.clock)


def _span_and_step(clock: Clock) -> tuple[float, float] | None:
    assert clock.whole is not None and clock.fraction is not None
    rows = blocks.mapped(np.isfinite, clock.fraction)
    if rows.sum() < 2:
        return None
    ticks = ticks_since_first(blocks.taken(clock.whole, rows), blocks.taken(clock.fraction, rows))
    step = usual_step(ticks)
    return (float(np.ptp(ticks)), step) if step > 0 else None
