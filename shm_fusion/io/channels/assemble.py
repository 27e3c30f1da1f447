"""Chosen channels, joined into one series in SI."""

from collections.abc import Callable, Sequence

import numpy as np

from shm_fusion.core import blocks, out_of_core
from shm_fusion.core.arrays import Bools, Floats, Stamps, usual_step
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Sensor
from shm_fusion.core.units import Quantity, parse_unit
from shm_fusion.io.channels.scaling import UnitScale
from shm_fusion.io.channels.timing import Timing, place
from shm_fusion.io.recording import Channel, Clock, listing

_LARGEST = 1e30  # beyond this a number is a logger's mark for "no value"
_SAME_INSTANT = 0.02  # of a step


def assemble(
    channels: Sequence[Channel],
    scales: Sequence[UnitScale],
    sensor: Sensor,
    quantity: Quantity | None,
    warnings: Sequence[str],
    *,
    key: str,
    label: str,
) -> Series:
    """Rows stay in the file's order. A row without any value is left out."""
    timings: dict[Clock, Timing] = {}
    notes = [*warnings, *(warning for c in channels for warning in c.warnings)]
    for clock in dict.fromkeys(c.clock for c in channels):
        group = [c for c in channels if c.clock is clock]
        filled = _filled_rows(group, label)
        timings[clock] = timing = place(clock, filled, sensor, quantity, key=key, label=label)
        notes += [*timing.warnings, *_missing_values(group, timing, label)]
    first = next(iter(timings.values())).stamp_ns
    timings = {c: t._replace(stamp_ns=_snapped(t.stamp_ns, first)) for c, t in timings.items()}
    stamp_ns = _common_stamps([timing.stamp_ns for timing in timings.values()], label)

    def column(channel: Channel, values: Floats | None, factor: float) -> Callable[[slice], Floats]:
        rows, own_ns, _ = timings[channel.clock]
        own = None if values is None else blocks.taken(values, rows)
        if own is not None and len(own_ns) < len(stamp_ns):
            spread = out_of_core.full(stamp_ns.shape, np.nan)
            spread[blocks.mapped(stamp_ns.searchsorted, own_ns)] = own
            own = spread

        def block(part: slice) -> Floats:
            if own is None:
                return np.full(part.stop - part.start, np.nan)
            return np.where(_is_value(own[part]), own[part], np.nan) * factor

        return block

    pairs = list(zip(channels, scales, strict=True))
    columns = [column(c, c.values, scale.factor) for c, scale in pairs]
    values = blocks.built(len(stamp_ns), lambda part: np.column_stack([c(part) for c in columns]))
    sigma = None
    if any(c.sigma is not None for c in channels):
        sigmas = [column(c, c.sigma, abs(scale.factor) * _sigma_ratio(c)) for c, scale in pairs]
        stated = blocks.built(
            len(stamp_ns), lambda part: _positive(np.column_stack([c(part) for c in sigmas]))
        )
        sigma = stated if blocks.total(np.isfinite, stated).any() else None
    names, units = series_names(channels), tuple(scale.unit for scale in scales)
    return Series(stamp_ns, values, names, units, sigma, label, tuple(dict.fromkeys(notes)))


def series_names(channels: Sequence[Channel]) -> tuple[str, ...]:
    """Distinct names. A result's `NAME.displacement` reads back as `NAME`."""
    names = [c.name.removesuffix(".displacement") or c.name for c in channels]
    return tuple(
        f"{name} {c.column}" if names.count(name) > 1 else name
        for name, c in zip(names, channels, strict=True)
    )


def _is_value(numbers: Floats) -> Bools:
    return np.abs(numbers) < _LARGEST


def _positive(sigma: Floats) -> Floats:
    return np.where(sigma > 0, sigma, np.nan)


def _sigma_ratio(channel: Channel) -> float:
    own, subject = parse_unit(channel.sigma_unit), parse_unit(channel.unit)
    return own.scale / subject.scale if own and subject else 1.0


def _filled_rows(group: Sequence[Channel], label: str) -> Bools:
    filled = blocks.mapped(
        lambda *columns: np.any([_is_value(c) for c in columns], axis=0), *(c.values for c in group)
    )
    if not filled.any():
        reasons = dict.fromkeys(warning for c in group for warning in c.warnings)
        names = listing([c.name for c in group])
        raise InputError(
            " ".join([f"{label} has no numbers in {names}: every value is empty or NaN.", *reasons])
        )
    return filled


def _missing_values(group: Sequence[Channel], timing: Timing, label: str) -> list[str]:
    """Empty cells are how a slow sensor shares a table; in a full column they are losses."""
    warnings = []
    for channel in group:
        rows = len(channel.values)
        count = rows - blocks.total(_is_value, channel.values)
        if not 0 < count < 0.5 * rows or channel.warnings:
            continue
        if (
            count < 0.05 * rows
            or count > rows - len(timing.stamp_ns)
            or blocks.diff(timing.stamp_ns).max(initial=0) > 1.5 * usual_step(timing.stamp_ns)
        ):
            warnings.append(f"{label}: {channel.name} has no value in {count} of {rows} rows.")
    return warnings if len(warnings) < 4 else [f"{warnings[0]} Other channels have gaps too."]


def _snapped(stamp_ns: Stamps, to_ns: Stamps) -> Stamps:
    """The components of one recorder may start microseconds apart, yet share their rows."""
    if stamp_ns is to_ns or len(to_ns) < 2 or blocks.total(np.less_equal, to_ns[1:], to_ns[:-1]):
        return stamp_ns
    near_ns = int(_SAME_INSTANT * np.nanmin([usual_step(to_ns), usual_step(stamp_ns)]))

    def block(own_ns: Stamps) -> Stamps:
        next_ns = to_ns[np.searchsorted(to_ns, own_ns - near_ns).clip(max=len(to_ns) - 1)]
        return np.where(np.abs(next_ns - own_ns) <= near_ns, next_ns, own_ns)

    return blocks.mapped(block, stamp_ns)


def _common_stamps(clocks: list[Stamps], label: str) -> Stamps:
    if all(np.array_equal(stamp_ns, clocks[0]) for stamp_ns in clocks[1:]):
        return clocks[0]
    if any((np.diff(stamp_ns) <= 0).any() for stamp_ns in clocks):
        raise InputError(
            f"{label}: the channels have different clocks, and one of them repeats or steps back. "
            "Name the columns of one sensor, as FILE:COLUMN."
        )
    return np.unique(np.concatenate(clocks))
