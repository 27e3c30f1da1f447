"""What a file holds, as it holds it: every reader returns a `Recording`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from shm_fusion.core.arrays import Floats, Ints, Stamps
from shm_fusion.core.units import Quantity


@dataclass(frozen=True, eq=False)
class Clock:
    """The time of each row, split in two so that an epoch time loses nothing.

    Without `whole` there is no time, and rows are placed by `row_rate_hz` or the rig's rate.
    """

    whole: Ints | None = None
    fraction: Floats | None = None  # NaN marks a row without a time
    unit: str = ""  # empty when the file does not say
    name: str = ""
    column: int = 0
    plain_numbers: bool = False  # not dates or stamps, so the rig's `time_unit` applies
    row_rate_hz: float | None = None
    row_number: Ints | None = None  # from a frame counter, which shows dropped rows
    question: str = ""  # why the file's own rate is not used
    shared_steps: tuple[float, float] | None = None  # shortest and longest, of its file's clocks

    @classmethod
    def of_stamps(cls, stamp_ns: Stamps) -> "Clock":
        return cls(stamp_ns, unit="ns", name="time")

    @classmethod
    def of_seconds(cls, time_s: Floats) -> "Clock":
        return cls(*split_number(time_s), unit="s", name="time")


@dataclass(eq=False)
class Channel:
    """One column of numbers in the file's own unit. NaN marks an empty cell."""

    name: str
    unit: str
    values: Floats
    clock: Clock
    column: int = 0  # from 1, as `FILE:COLUMN` counts
    alias: str = ""  # another name that selects it
    measures: Quantity | None = None  # where the format says so, but gives no unit
    sigma: Floats | None = None  # in `unit`
    sigma_unit: str = ""  # when it is not `unit`
    auxiliary: bool = False  # a counter, flag or accuracy: read only when named
    derived: bool = False  # computed from the file's other channels, and so no second sensor
    conflict: str = ""  # why it must be named to be read
    warnings: tuple[str, ...] = ()  # shown only when it is read


@dataclass(eq=False)
class Recording:
    kind: str
    channels: list[Channel]
    warnings: list[str] = field(default_factory=list)
    event: str = ""  # tells records apart that have no dates


def rate_among(stated: Mapping[str, float]) -> tuple[float | None, str]:
    """The rate on which all of a file's statements agree; else None, and what they say."""
    rates = list(stated.values())
    if rates and max(rates) > 1.01 * min(rates):
        each = listing([f"{rate:g} Hz ({name})" for name, rate in stated.items()], 4)
        return None, f"states rates that differ: {each}"
    return (rates[0] if rates else None), ""


def split_number(numbers: Floats) -> tuple[Ints, Floats]:
    """Whole part and fraction. The fraction is NaN for what cannot be a time."""
    usable = np.abs(numbers) < 9e18
    whole = np.floor(np.where(usable, numbers, 0))
    return whole.astype(np.int64), np.where(usable, numbers - whole, np.nan)


def numbered(channels: list[Channel]) -> list[Channel]:
    """The channels, numbered in order: for formats that have no columns of their own."""
    for column, channel in enumerate(channels, 1):
        channel.column = column
    return channels


def listing(names: Sequence[str], limit: int = 12) -> str:
    """Names for a message."""
    shown = ", ".join(name[:100] for name in names[:limit])
    return shown + (f" and {len(names) - limit} more" if len(names) > limit else "")
