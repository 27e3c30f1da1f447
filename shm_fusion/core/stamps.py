"""One outcome for each fault of a stream's stamps, in every job, live and offline.

| Counted as    | The row                                    | Outcome                            |
|---------------|--------------------------------------------|------------------------------------|
| `missing`     | has no valid value                         | Left out                           |
| `duplicates`  | repeats a stamp                            | Left out                           |
| `stray`       | is far from the rows before and after it   | Left out                           |
| `late`        | is behind the newest                       | Used at its own time               |
| `too_late`    | is late, and a live filter has passed it   | Left out; also counted as `late`   |
| `gaps`        | follows a pause                            | Bridged by the estimator           |
| `clock_jumps` | and those after it stay behind the newest  | All are moved to follow on         |
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shm_fusion.core import blocks, out_of_core
from shm_fusion.core.arrays import Bools, Floats, Ints, Stamps
from shm_fusion.core.errors import InputError
from shm_fusion.core.sensor_clock import LATE, TIMELY, SensorClock, Verdicts
from shm_fusion.core.series import Series

FAULTS = {
    "missing": "rows have no valid value and were left out",
    "duplicates": "rows repeat a time and were left out",
    "stray": "rows have a time far from their neighbours' and were left out",
    "late": "rows are out of order and were used at their own time",
    "too_late": "rows came too late and were left out",
    "gaps": "gaps were bridged, with a wider sigma",
    "clock_jumps": "time(s) the clock jumps, and the later rows were moved to follow on",
}
_SHUFFLED = 0.1  # of the steps fall: the file is not in the order of arrival
_MOST_REPEATS = 0.2  # of the rows share a stamp but not a value: the clock is too coarse


class Rows(NamedTuple):
    """One sensor's samples, in the order of `Estimator.push`'s arguments."""

    stamp_ns: Stamps
    values: Floats
    sigma: Floats | None = None

    def at(self, index: slice | Bools) -> "Rows":
        """The chosen rows."""
        sigma = None if self.sigma is None else self.sigma[index]
        return Rows(self.stamp_ns[index], self.values[index], sigma)


class StampValidator:
    """Lets through each sensor's valid rows with stamps that rise, and counts the others.

    `reference` is the sensor whose clock the estimates are on. The late rows of the sensors in
    `keep_late` pass too, for an estimator that can go back to them.
    """

    def __init__(
        self, counts: Counter[str], reference: str, keep_late: tuple[str, ...] = ()
    ) -> None:
        self._counts, self._reference, self._keep_late = counts, reference, keep_late
        self._clocks: dict[str, SensorClock] = {}
        self._held: dict[str, Rows] = {}

    def admit(self, sensor: str, rows: Rows, valid: Bools | None = None) -> Rows:
        """The rows to use. A row is `valid` if it has a finite value, unless told otherwise.

        The first row, and those after a step that may be a fault, wait for the next few.
        """
        valid = has_value(rows.values) if valid is None else valid
        if not valid.all():
            self._counts[f"{sensor}.missing"] += int((~valid).sum())
            rows = rows.at(valid)
        clock = self._clock(sensor)
        if sensor in self._held:
            rows = _joined(self._held.pop(sensor), rows)
        elif len(rows.stamp_ns) == 1 and clock.accept_one(rows.stamp_ns, _totals(rows.values)[0]):
            return rows._replace(stamp_ns=rows.stamp_ns + clock.offset_ns)
        return self._judged(sensor, rows, final=False)

    def flush(self) -> list[tuple[str, Rows]]:
        """The rows that still wait, by sensor: no more will come to judge them by."""
        held, self._held = self._held, {}
        return [(sensor, self._judged(sensor, rows, final=True)) for sensor, rows in held.items()]

    def as_stamped(self, steady_ns: Stamps) -> Stamps:
        """Estimates' stamps as the reference sensor's clock read, which is how nodes publish."""
        jumps = self._clock(self._reference).jumps
        if not jumps:
            return steady_ns
        first_ns, offset_ns = np.array(jumps).T
        latest = first_ns.searchsorted(steady_ns, side="right")
        return np.asarray(steady_ns - np.append(0, offset_ns)[latest])

    def _clock(self, sensor: str) -> SensorClock:
        if sensor not in self._clocks:
            self._clocks[sensor] = SensorClock(sensor, self._counts, self._clocks.values())
        return self._clocks[sensor]

    def _judged(self, sensor: str, rows: Rows, *, final: bool) -> Rows:
        kind, steady_ns = self._clock(sensor).judge(
            rows.stamp_ns, _totals(rows.values), final=final
        )
        if len(kind) < len(rows.stamp_ns):
            self._held[sensor] = rows.at(np.arange(len(rows.stamp_ns)) >= len(kind))  # a copy
        rows = rows.at(slice(len(kind)))._replace(stamp_ns=steady_ns)
        if not kind.any():
            return rows
        if sensor in self._keep_late:
            return rows.at(kind <= LATE)
        if late := int((kind == LATE).sum()):
            self._counts[f"{sensor}.too_late"] += late
        return rows.at(kind == TIMELY)


def has_value(values: Floats) -> Bools:
    """Which rows have a finite value."""
    return np.asarray(np.isfinite(values).any(axis=1))


def in_order(
    sensors: Mapping[str, Series], counts: Counter[str], valid: Mapping[str, Bools] | None = None
) -> dict[str, Series]:
    """Whole records as `StampValidator` passes them, with the late rows sorted in."""
    usable = {}
    for key, series in sensors.items():
        known = (valid or {}).get(key)
        known = blocks.mapped(has_value, series.values) if known is None else known
        if not known.all():
            counts[f"{key}.missing"] += len(known) - int(known.sum())
        usable[key] = unshuffled(key, series.rows(known), counts)
    for key, (kind, steady_ns) in verdicts(usable, counts).items():
        _refuse_coarse(key, usable[key], counts[f"{key}.duplicates"])
        series = replace(usable[key], stamp_ns=steady_ns)
        series = series.rows(blocks.mapped(lambda part: part <= LATE, kind))
        if counts[f"{key}.late"]:
            series = series.rows(_sorting(series.stamp_ns))
            repeats = blocks.rows_where(np.equal, series.stamp_ns[1:], series.stamp_ns[:-1])
            series = series.rows(_all_but(len(series), repeats + 1))
        usable[key] = series
    return usable


def verdicts(sensors: Mapping[str, Series], counts: Counter[str]) -> dict[str, Verdicts]:
    """For all rows of whole records. The fastest sensor goes first: it sizes a jump best."""
    clocks: dict[str, SensorClock] = {}
    found = {}
    for key, series in sorted(sensors.items(), key=lambda item: -len(item[1])):
        clocks[key] = SensorClock(key, counts, clocks.values())
        found[key] = Verdicts(*blocks.joined_fields(_in_blocks(clocks[key], series)))
        for first_ns, size_ns in reversed(clocks[key].false_gaps):
            for rows in blocks.slices(len(series)):
                steady_ns = found[key].steady_ns[rows]
                steady_ns[steady_ns >= first_ns] -= size_ns
    return {key: found[key] for key in sensors}


def unshuffled(key: str, series: Series, counts: Counter[str]) -> Series:
    """A record that was saved newest first, or sorted by another column, sorted by time."""
    falls = int(blocks.total(np.less, series.stamp_ns[1:], series.stamp_ns[:-1]))
    if falls <= max(_SHUFFLED * len(series), 1):
        return series
    counts[f"{key}.late"] += falls
    return series.rows(_sorting(series.stamp_ns))


def stamp_warnings(counts: Mapping[str, float], labels: Mapping[str, str]) -> list[str]:
    """A sentence for each sensor with faults. `labels` name the sensors' inputs."""
    warnings = []
    for key, label in labels.items():
        found = {fault: int(counts.get(f"{key}.{fault}", 0)) for fault in FAULTS}
        found["late"] -= found["too_late"]
        if texts := [f"{count} {FAULTS[fault]}" for fault, count in found.items() if count > 0]:
            warnings.append(f"{label or key}: {'; '.join(texts)}.")
    return warnings


def _in_blocks(clock: SensorClock, series: Series) -> Iterator[tuple[blocks.Array, Stamps]]:
    done = 0
    for block in blocks.slices(len(series)):
        rows, last = slice(done, block.stop), block.stop == len(series)
        kind, steady_ns = clock.judge(
            series.stamp_ns[rows], _totals(series.values[rows]), final=last
        )
        done += len(kind)
        yield kind.astype(np.int8), steady_ns


def _refuse_coarse(key: str, series: Series, duplicates: int) -> None:
    if duplicates <= _MOST_REPEATS * len(series):
        return
    stamp_ns, values = series.stamp_ns, series.values
    repeats = blocks.rows_where(np.equal, stamp_ns[1:], stamp_ns[:-1])
    differing = blocks.total(lambda r: _totals(values[r + 1]) != _totals(values[r]), repeats)
    if differing > _MOST_REPEATS * len(series):
        raise InputError(
            f"{series.label}: {differing} of {len(series)} rows repeat a time with another "
            f"value, so the time column is too coarse. Give the rate: --set {key}.rate=HZ."
        )


def _totals(values: Floats) -> Floats:
    return np.asarray(values.sum(axis=1, where=np.isfinite(values)))


def _joined(held: Rows, new: Rows) -> Rows:
    sigma = None
    if held.sigma is not None or new.sigma is not None:
        sigma = np.concatenate(
            [np.full(r.values.shape, np.nan) if r.sigma is None else r.sigma for r in (held, new)]
        )
    stamp_ns = np.concatenate([held.stamp_ns, new.stamp_ns])
    return Rows(stamp_ns, np.concatenate([held.values, new.values]), sigma)


def _sorting(stamp_ns: Stamps) -> Ints:
    """A stable `argsort` that holds only the late rows in memory."""
    newest_ns = blocks.accumulated(np.maximum, stamp_ns)
    late = blocks.rows_where(np.less, stamp_ns, newest_ns)
    late = late[np.argsort(stamp_ns[late], kind="stable")]
    timely = blocks.rows_where(np.equal, stamp_ns, newest_ns)
    places = np.searchsorted(blocks.taken(stamp_ns, timely), stamp_ns[late], "right")
    places += np.arange(len(late))
    order = out_of_core.zeros(stamp_ns.shape, np.int64)
    order[places], order[_all_but(len(order), places)] = late, timely
    return order


def _all_but(count: int, rows: Ints) -> Bools:
    mask = out_of_core.full((count,), value=True)
    mask[rows] = False
    return mask
