"""Dates and times of day in their common spellings, as nanoseconds."""

import datetime
import re

import numpy as np
import polars as pl

from shm_fusion.core import blocks
from shm_fusion.core.arrays import NS_PER_S, Bools, Ints
from shm_fusion.core.out_of_core import DiskBuffer, zeros

DAY_NS = 86_400 * NS_PER_S

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_DATE_TIME = (
    r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
    r"(?P<date>[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}"
    r"|[0-9]{1,2}[-/.][0-9]{1,2}[-/.](?:[0-9]{2}){1,2}"
    rf"|[0-9]{{1,2}}[ -]{_MONTH}[ ,-]{{1,2}}(?:[0-9]{{2}}){{1,2}}"
    rf"|{_MONTH} [0-9]{{1,2}},? [0-9]{{4}}"
    r"|(?:19|20)[0-9]{6})?"
    r"(?:(?:^|[T _]|, |  )(?P<a>[0-9]{1,3}):(?P<b>[0-9]{1,2})(?::(?P<c>[0-9]{1,2}))?"
    r"(?:(?P<mark>[.,:])(?P<fraction>[0-9]{1,25}))?\s?(?P<half>[ap]m)?"
    r" ?(?:Z|UTC|GMT|(?P<zone>[a-z]{1,3}t))?"
    r"(?:(?P<sign>[-+])(?P<zone_h>[0-9]{2}):?(?P<zone_m>[0-9]{2})?)?)?$"
)
# Rarer spellings, each with the groups that put it in a common one.
_REWRITES = (
    (r"^([0-9-]{8,10})[T_ ]([0-9]{2})-?([0-9]{2})-?([0-9]{2})\b", "{1} {2}:{3}:{4}"),
    (r"^[A-Za-z]{3} ([A-Za-z]{3}) +([0-9]+) ([0-9:.]+) ([0-9]{4})$", "{2} {1} {4} {3}"),
    (r"^0 days ()", "{1}"),
)
_ISO = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}:[0-9]{2}(?:\.[0-9]{1,9})?Z?$"
_NO_DATE = -1
_NO_TIME = np.iinfo(np.int64).min


def match_date_time(cell: str) -> re.Match[str] | None:
    for pattern, order in _REWRITES:
        if match := re.match(pattern, cell):
            cell = order.format("", *match.groups()) + cell[match.end() :]
    return re.match(_DATE_TIME, cell)


class DateColumn:
    """Takes a column block by block, since only all its dates can tell day from month."""

    def __init__(self, sample: list[str]) -> None:
        found = [match for cell in sample if (match := match_date_time(cell))]
        self.has_date = any(match["date"] for match in found)
        self.has_time = any(match["a"] for match in found)
        # `10:00.5` is minutes and seconds; `10:00` is hours and minutes.
        short = self.has_time and not self.has_date and not any(match["c"] for match in found)
        self._minutes_first = short and any(match["fraction"] for match in found)
        self._doubtful_hours = short and not self._minutes_first
        self._named_zone = next((match["zone"] for match in found if match["zone"]), "")
        self._twelve_hours = any(match["half"] for match in found)
        # Some phone apps write `12:00:00:5` and `12:00:00:0005` for 5 ms.
        after_colon = [match["fraction"] for match in found if match["mark"] == ":"]
        self._counts_ms = {len(digits) for digits in after_colon} != {2} and all(
            int(digits) < 1000 for digits in after_colon
        )
        self._dates: dict[str, int] = {}
        self._date_codes, self._time_ns = DiskBuffer(), DiskBuffer()

    def feed(self, cells: pl.Series) -> None:
        text = cells.str.strip_chars().str.strip_chars_end(",;")
        date, time_ns = self._iso(text) if text.str.contains(_ISO).all() else self._any(text)
        for spelt in date.drop_nulls().unique(maintain_order=True):
            self._dates.setdefault(spelt, len(self._dates))
        codes = date.replace_strict(self._dates, default=_NO_DATE, return_dtype=pl.Int32)
        self._date_codes.extend(codes.fill_null(_NO_DATE).to_numpy().astype(np.int32))
        self._time_ns.extend(time_ns.fill_null(_NO_TIME).to_numpy())

    @staticmethod
    def _iso(text: pl.Series) -> tuple[pl.Series, pl.Series]:
        time = text.str.slice(11).str.strip_suffix("Z").str.to_time("%H:%M:%S%.f", strict=False)
        return text.str.slice(0, 10), time.cast(pl.Int64)

    def _any(self, text: pl.Series) -> tuple[pl.Series, pl.Series]:
        for pattern, order in _REWRITES:
            text = text.str.replace(pattern, order.replace("{", "${"))
        parts = text.str.extract_groups(_DATE_TIME).struct.unnest()
        a, b, c, zone_h, zone_m = (
            pl.col(name).cast(pl.Int64) for name in ("a", "b", "c", "zone_h", "zone_m")
        )
        digits, half = pl.col("fraction"), pl.col("half").str.to_lowercase()
        nanos = digits.str.slice(0, 9).str.pad_end(9, "0").cast(pl.Int64)
        if self._counts_ms:
            counted = digits.str.slice(0, 6).cast(pl.Int64) * 1_000_000
            nanos = pl.when(pl.col("mark") == ":").then(counted).otherwise(nanos)
        hours = pl.when(half.is_null()).then(a).otherwise(a % 12 + 12 * (half == "pm").cast(int))
        seconds = a * 60 + b if self._minutes_first else hours * 3600 + b * 60 + c.fill_null(0)
        zone_s = (zone_h * 3600 + zone_m.fill_null(0) * 60).fill_null(0)
        seconds -= pl.when(pl.col("sign") == "-").then(-zone_s).otherwise(zone_s)
        valid = (b < 60) & (c.fill_null(0) <= 60)
        time_ns = pl.when(valid).then(seconds * NS_PER_S + nanos.fill_null(0))
        # A spreadsheet writes midnight as the date alone.
        midnight = a.is_null() & pl.col("date").is_not_null()
        return parts["date"], parts.select(
            time_ns.when(midnight).then(0).cast(pl.Int64)
        ).to_series()

    def finish(self, label: str, warnings: list[str]) -> tuple[Ints, Bools]:
        """Nanoseconds since 1970, or since midnight without a date; and which rows have them."""
        if self._doubtful_hours:
            warnings.append(f"{label}: times such as 10:30 are taken as hours and minutes.")
        if self._named_zone:
            warnings.append(f"{label}: the time zone {self._named_zone} is not applied.")
        days = np.array([*self._days(label, warnings), np.nan]) if self.has_date else None
        all_ns, codes = self._time_ns.array(), self._date_codes.array()

        def block(rows: slice) -> tuple[Ints, Bools]:
            valid = all_ns[rows] != _NO_TIME
            time_ns = np.where(valid, all_ns[rows], 0)
            if days is not None:
                valid &= np.isfinite(days[codes[rows]])
                time_ns += np.where(valid, days[codes[rows]], 0).astype(np.int64) * DAY_NS
            return time_ns, valid

        stamp_ns, valid = blocks.joined_fields(map(block, blocks.slices(len(codes))))
        return stamp_ns, valid

    def roll_over(self, time_ns: Ints, valid: Bools) -> Ints:
        """Carry a clock without a date past midnight, past the hour, or past 12:59."""
        hour_ns, times = 3600 * NS_PER_S, blocks.taken(time_ns, valid)
        period = hour_ns if self._minutes_first else DAY_NS
        half_days = len(times) and times.max() < 13 * hour_ns and not self._minutes_first

        def turns(steps: Ints) -> Ints:
            turn_ns: Ints = -np.rint(steps / period).astype(np.int64) * period
            turn_ns[(steps > 0) & (steps < 0.95 * period)] = 0  # a long pause
            if half_days:
                turn_ns[np.abs(steps + 12 * hour_ns) < hour_ns // 60] = 12 * hour_ns
            return turn_ns

        return counted_on(time_ns, valid, blocks.mapped(turns, blocks.diff(times)))

    def _days(self, label: str, warnings: list[str]) -> list[float]:
        """Each date in days since 1970: by the order that reads most dates, closest together."""
        texts = list(self._dates)
        day_first, month_first = ([_day(text, order) for text in texts] for order in (True, False))
        scores = [_disorder(days) for days in (day_first, month_first)]
        if texts and re.fullmatch(r"\d\d-\d\d-\d\d", texts[0]):
            warnings.append(f"{label}: the date {texts[0]} is taken as having its year last.")
        if scores[0] != scores[1] or np.array_equal(day_first, month_first, equal_nan=True):
            return day_first if scores[0] <= scores[1] else month_first
        if "." in texts[0]:
            return day_first
        american = self._twelve_hours or bool(re.match(r"\d/|\d\d/\d/", texts[0]))
        warnings.append(
            f"{label}: the date {texts[0]} is taken as "
            f"{'month first' if american else 'day first'}. That matters only beside another "
            "file's dates; write dates as YYYY-MM-DD to be sure."
        )
        return month_first if american else day_first


def counted_on(ticks: Ints, valid: Bools, turns: Ints) -> Ints:
    """A clock that starts again, with what it lost at each step between valid rows added back."""
    added = blocks.accumulated(np.add, blocks.joined([np.zeros(1, np.int64), turns]))
    spread = zeros(ticks.shape, np.int64)
    spread[valid] = added[: valid.sum()]
    return blocks.mapped(np.add, ticks, spread)


def _disorder(days: list[float]) -> tuple[int, float]:
    known = [day for day in days if day == day]
    return len(days) - len(known), max(known) - min(known) if known else 0


def _day(text: str, day_first: bool) -> float:
    numbers = re.findall(r"\d+", text)
    named = [index + 1 for index, month in enumerate(_MONTHS) if month in text.lower()]
    if len(numbers) == 1:
        year, month, day = int(text[:4]), int(text[4:6]), int(text[6:])
    elif len(numbers) == 2:
        year, month, day = int(numbers[1]), named[0] if named else 0, int(numbers[0])
    elif len(numbers[0]) == 4:
        year, month, day = map(int, numbers)
    else:
        day, month, year = map(int, numbers)
        day, month = (day, month) if day_first else (month, day)
    if (year, month) == (1899, 12):  # a spreadsheet's time of day
        return 0
    year += 2000 if year < 100 else 0
    try:
        date = datetime.date(year, month, day)
    except ValueError:
        return np.nan
    return (date - datetime.date(1970, 1, 1)).days if 1900 <= year < 2110 else np.nan
