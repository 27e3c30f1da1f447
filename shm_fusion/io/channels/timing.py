"""The stamp of each sample: from the file's clock where it is usable, else from a rate."""

from typing import NamedTuple

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import NS_PER_S, Bools, Floats, Ints, Stamps, usual_step
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Sensor
from shm_fusion.core.units import Quantity, parse_unit
from shm_fusion.io.channels.time_unit import SPREADSHEET_DAYS, infer_unit, ticks_since_first
from shm_fusion.io.recording import Clock

_SPREADSHEET_EPOCH_NS = 25_569 * 86_400 * NS_PER_S
_MOST_REPEATS = 0.2  # beyond this share, stamps are too coarse to place the samples
_RATE_TOLERANCE = 0.03


class Timing(NamedTuple):
    rows: Bools  # the rows that have both a value and a time
    stamp_ns: Stamps  # of those rows
    warnings: list[str]


def place(
    clock: Clock, filled: Bools, sensor: Sensor, quantity: Quantity | None, *, key: str, label: str
) -> Timing:
    """Stamp the `filled` rows."""
    if clock.whole is None:
        return _place_by_rate(clock, filled, sensor.rate, key, label)
    warnings = []
    rows = filled
    if clock.fraction is not None:
        rows = blocks.mapped(lambda known, part: known & np.isfinite(part), filled, clock.fraction)
    if untimed := int(filled.sum() - rows.sum()):
        if not rows.any():
            raise InputError(f"{label}: no row has both a value and a time in {clock.name}.")
        warnings.append(f"{label}: left out {untimed} row(s) without a readable time.")
    whole = blocks.taken(clock.whole, rows)
    fraction = None if clock.fraction is None else blocks.taken(clock.fraction, rows)

    unit = (sensor.time_unit if clock.plain_numbers else None) or clock.unit
    if not parse_unit(unit):
        rate_hz = sensor.rate or clock.row_rate_hz
        ticks = ticks_since_first(whole, fraction)
        unit = "" if unit else infer_unit(clock, blocks.median(whole), ticks, rate_hz, quantity)
        if not unit and rate_hz:
            warnings.append(
                f"{label}: {clock.name} has no known unit, so the rate is used instead."
            )
            timing = _place_by_rate(clock, filled, sensor.rate, key, label)
            return timing._replace(warnings=warnings[-1:] + timing.warnings)
        if not unit:
            raise InputError(
                f"{label}: the time column {clock.name} has no known unit, and steps by "
                f"{usual_step(ticks):.6g}. Add --set {key}.time_unit=s (or ms, us, ns), "
                f"or --set {key}.rate=HZ if it only counts samples."
            )
        warnings.append(
            f"{label} states no unit for {clock.name}: taken as {unit}, which gives "
            f"{1 / (usual_step(ticks) * _seconds_in(unit)):.6g} Hz. "
            f"If that is wrong, add --set {key}.time_unit=UNIT."
        )
    stamp_ns = _to_stamps(whole, fraction, unit, label)
    repeats = blocks.total(np.equal, stamp_ns[1:], stamp_ns[:-1])
    if len(stamp_ns) > 10 and repeats > _MOST_REPEATS * (len(stamp_ns) - 1):
        return _replace_coarse(clock, Timing(rows, stamp_ns, warnings), sensor.rate, key, label)
    if sensor.rate and len(stamp_ns) > 1:
        rate_hz = NS_PER_S / usual_step(stamp_ns)
        if abs(rate_hz / sensor.rate - 1) > _RATE_TOLERANCE:
            warnings.append(
                f"{key}.rate is {sensor.rate:g} Hz, but the times in {label} give "
                f"{rate_hz:.6g} Hz. The file's times are used."
            )
    return Timing(rows, stamp_ns, warnings)


def _seconds_in(unit: str) -> float:
    parsed = parse_unit(unit)
    return parsed.scale if parsed else 1.0


def _to_stamps(whole: Ints, fraction: Floats | None, unit: str, label: str) -> Stamps:
    factor = round(_seconds_in(unit) * NS_PER_S)
    largest = max(abs(int(whole.min())), abs(int(whole.max())))
    if (largest + 1) * factor > 2**62:
        raise InputError(
            f"{label}: a time of {largest:.6g} {unit} is out of range: the limit is 146 years. "
            "Is the unit right?"
        )
    from_spreadsheet = factor == 86_400 * NS_PER_S and whole.min() > SPREADSHEET_DAYS[0]

    def block(rows: slice) -> Stamps:
        stamp_ns = whole[rows] * factor
        if fraction is not None:
            stamp_ns += np.rint(fraction[rows] * factor).astype(np.int64)
        if from_spreadsheet:  # such a number of days resolves about a microsecond
            stamp_ns = (stamp_ns - _SPREADSHEET_EPOCH_NS + 5000) // 10_000 * 10_000
        return stamp_ns

    return blocks.built(len(whole), block)


def _numbers(filled: Bools) -> Ints:
    return blocks.rows_where(np.asarray, filled)


def _rows_per_sample(filled: Bools) -> float:
    """Above 1 for a slow sensor that fills only every so many rows."""
    gaps = blocks.diff(_numbers(filled))
    some = np.sort(blocks.thinned(gaps, len(gaps) // 100_000 + 1))
    median = some[len(some) // 2] if len(some) else 1
    return 1.0 if median == 1 else float(blocks.kept(lambda n: abs(n - median) <= 1, gaps).mean())


def _spread(number: Ints, row_rate_hz: float, label: str, first_ns: int = 0) -> Stamps:
    if not (row_rate_hz > 0 and abs(int(number[-1])) / row_rate_hz < 4e9):
        raise InputError(
            f"{label}: a rate of {row_rate_hz:g} Hz gives times that are out of range."
        )
    step_ns = NS_PER_S / row_rate_hz
    return blocks.mapped(lambda n: first_ns + np.rint(n * step_ns).astype(np.int64), number)


def _place_by_rate(
    clock: Clock, filled: Bools, rate_hz: float | None, key: str, label: str
) -> Timing:
    row_rate_hz, warnings = clock.row_rate_hz, []
    if rate_hz:
        stride = _rows_per_sample(filled)
        if row_rate_hz and abs(rate_hz * stride / row_rate_hz - 1) > 1e-3:
            warnings.append(
                f"{label} states {row_rate_hz / stride:g} Hz; read at {rate_hz:g} Hz, "
                f"as {key}.rate says."
            )
        elif stride > 1 and not row_rate_hz:
            warnings.append(
                f"{label} has a value in one row of {stride:.4g}: {key}.rate is taken as the rate "
                f"of those values, so the rows come at {rate_hz * stride:g} Hz."
            )
        row_rate_hz = rate_hz * stride
    if not row_rate_hz:
        problem = f"has unreadable times {clock.name}" if clock.name else "has no time column"
        stated = clock.question or "states no rate"
        raise InputError(f"{label} {problem} and {stated}. Add --set {key}.rate=HZ.")
    number = (
        _numbers(filled) if clock.row_number is None else blocks.taken(clock.row_number, filled)
    )
    return Timing(filled, _spread(number, row_rate_hz, label), warnings)


def _replace_coarse(
    clock: Clock, coarse: Timing, rate_hz: float | None, key: str, label: str
) -> Timing:
    """Stamps that repeat give the origin and a check on the rate, but cannot place a sample."""
    rows, stamp_ns, warnings = coarse
    number, stride = _numbers(rows), _rows_per_sample(rows)
    changes = blocks.rows_where(np.greater, stamp_ns[1:], stamp_ns[:-1])
    seen_hz = None  # rows a second
    if len(changes) > 1 and stamp_ns[changes[-1] + 1] > stamp_ns[changes[0] + 1]:
        ends = changes[[0, -1]] + 1
        seen_hz = float(np.diff(number[ends])[0] * NS_PER_S / np.diff(stamp_ns[ends])[0])
    row_rate_hz = rate_hz * stride if rate_hz else clock.row_rate_hz
    if not row_rate_hz:
        raise InputError(
            f"{label}: the time column {clock.name} repeats, with only {len(changes) + 1} "
            f"different times for {len(stamp_ns)} samples. Give the sampling rate: add "
            f"--set {key}.rate="
            + (f"{seen_hz / stride:.3g}, if that is right." if seen_hz else "HZ.")
        )
    if rate_hz and seen_hz and stride > 1 and abs(rate_hz / seen_hz - 1) < _RATE_TOLERANCE:
        row_rate_hz = rate_hz  # the user gave the rate of the table, not of this slower sensor
    warning = (
        f"{label}: the time column {clock.name} repeats, so the samples are spaced evenly at "
        f"{row_rate_hz / stride:g} Hz."
    )
    if seen_hz and abs(row_rate_hz / seen_hz - 1) > _RATE_TOLERANCE:
        warning += f" That column suggests {seen_hz / stride:.4g} Hz: check the rate, and for gaps."
    even_ns = _spread(number, row_rate_hz, label, int(stamp_ns[0]))
    return Timing(rows, even_ns, [*warnings, warning])
