"""Which of a file's channels a source means."""

import difflib
import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.errors import InputError
from shm_fusion.core.units import RAW_SYMBOLS, Quantity, parse_unit, quantity_of
from shm_fusion.io.channels.names import (
    axis_of,
    hinted_quantity,
    is_size,
    split_heading,
    without_unit,
    words,
)
from shm_fusion.io.recording import Channel, listing

# Where one table holds several sensors of one quantity.
_OWN_NAMES = {
    "gnss": r"\b(gps|gnss|rtk|east\w*|north\w*|up)\b",
    "laser": r"\b(laser|range|dist\w*)\b",
}


def choose(
    channels: Sequence[Channel], columns: str, quantity: Quantity | None, *, key: str, label: str
) -> list[Channel]:
    """The channels that `columns` names or, if it is empty, those that measure `quantity`."""
    if columns:
        return named(channels, columns, quantity, label)
    chosen = measuring(channels, quantity) if quantity else _main_kind(channels)
    if not chosen and not any(map(has_values, channels)):
        return list(channels)  # refused later, with the reason why they are empty
    if not chosen:
        raise InputError(
            f"{label} has no channel of {quantity or 'measurements'}. It has {describe(channels)}. "
            f"To use one of them, name it as FILE:COLUMN and give --set {key}.unit=UNIT."
        )
    for owner, pattern in _OWN_NAMES.items():
        owned = [c for c in chosen if re.search(pattern, words(c.name))]
        if quantity and owned and (owner == key or owner == "gnss"):
            chosen = owned if owner == key else [c for c in chosen if c not in owned] or chosen
    if conflict := next((c.conflict for c in chosen if c.conflict), ""):
        raise InputError(
            f"{label}: {conflict} Choose among {listing([c.name for c in chosen])}, "
            f"as in {label}:{chosen[0].column}."
        )
    return chosen


def measuring(channels: Sequence[Channel], quantity: Quantity) -> list[Channel]:
    """Channels whose unit, else whose name, says `quantity`; else those that say nothing."""
    main = [c for c in channels if not c.auxiliary and has_values(c)]
    declared = [c for c in main if quantity_of(c.unit) == quantity]
    open_ended = [c for c in main if _could_be_anything(c.unit)]
    hinted = [c for c in open_ended if (c.measures or hinted_quantity(c.name)) == quantity]
    silent = [c for c in open_ended if not (c.measures or hinted_quantity(c.name))]
    if declared:  # a header may give the unit once: `ax [g], ay, az`
        return [c for c in main if c in declared or (c in hinted and not c.unit)]
    sizes = [c for c in channels if is_size(c.name) and quantity_of(c.unit) == quantity]
    return hinted or sizes or silent or (main if len(main) == 1 else [])


def _could_be_anything(unit_text: str) -> bool:
    unit = parse_unit(unit_text)
    return unit is None or unit.symbol in RAW_SYMBOLS


def _main_kind(channels: Sequence[Channel]) -> list[Channel]:
    """The measurements of one kind: a displacement with its sigma, else the commonest."""
    main = [c for c in channels if not c.auxiliary and has_values(c)]
    results = [c for c in main if c.sigma is not None and quantity_of(c.unit) == "displacement"]
    main = main or [c for c in channels if is_size(c.name) and has_values(c)]
    kinds = [_kind(c) for c in main]
    stated = Counter(kind for kind in kinds if kind)
    if results or not stated:
        return results or main
    moving = ("displacement", "acceleration", "velocity", "px")
    best = max(stated, key=lambda kind: (kind in moving, stated[kind]))
    if best not in moving and "" in kinds:
        best = ""
    return [c for c, kind in zip(main, kinds, strict=True) if kind == best]


def _kind(channel: Channel) -> str:
    unit = parse_unit(channel.unit)
    if unit and unit.quantity:
        return unit.quantity
    return channel.measures or (unit.symbol if unit else channel.unit)


def has_values(channel: Channel) -> bool:
    return any(np.isfinite(channel.values[r]).any() for r in blocks.slices(len(channel.values)))


def named(
    channels: Sequence[Channel], columns: str, quantity: Quantity | None, label: str
) -> list[Channel]:
    """The channels of `NAME,NAME` or `2,3`, in that order. The time column may be among them."""
    whole = [c for c in channels if columns in (c.name, f"{c.name} [{c.unit}]")]
    if whole and "," in columns:
        return whole[:1]
    clocks = {text for c in channels for text in (c.clock.name.lower(), str(c.clock.column))}
    chosen: list[Channel] = []
    for column in filter(None, map(str.strip, columns.split(","))):
        found = _matches(channels, column, quantity, label)
        if not found and (column == "0" or split_heading(column)[0].lower() not in clocks):
            names = [c.name for c in channels]
            near = difflib.get_close_matches(column, names, 1)
            raise InputError(
                f"{label} has no column of numbers named {column}. "
                + (f"Did you mean {near[0]}? " if near else "")
                + f"It has {describe(channels)}."
            )
        chosen += [c for c in found if c not in chosen]
    if not chosen:
        raise InputError(
            f"{label}: column {columns} is the time. The others are {describe(channels)}."
        )
    return chosen


def _matches(
    channels: Sequence[Channel], column: str, quantity: Quantity | None, label: str
) -> list[Channel]:
    name, plain = split_heading(column)[0], words(column)
    exact: tuple[Callable[[Channel], bool], ...] = (
        lambda c: str(c.column) == column,
        lambda c: column in (c.name, c.alias, f"{c.name} [{c.unit}]", f"{c.name} ({c.unit})"),
        lambda c: c.name.casefold() in (column.casefold(), name.casefold()),
        lambda c: c.name == f"{column}.displacement",
        lambda c: bool(plain) and plain in (words(c.name), words(c.alias), without_unit(c.name)),
    )
    for test in exact:
        found = [c for c in channels if test(c)]
        if len(found) > 1:
            raise InputError(
                f"{label} has {len(found)} columns named {column}. "
                f"Give its number: {listing([str(c.column) for c in found])}."
            )
        if found:
            return found
    # A group such as `linear_acceleration`, or the last part of a name such as `z`.
    group = [c for c in channels if any(n.startswith(f"{column}.") for n in (c.name, c.alias))]
    if group or column.isdigit():
        return [c for c in group if not c.auxiliary] or group
    ending = [
        c
        for c in channels
        if axis_of(c.name) == column.lower() or re.search(rf"[./]{re.escape(column)}$", c.name)
    ]
    if len(ending) > 1 and quantity:
        ending = measuring(ending, quantity) or ending
    if len(ending) > 1:
        raise InputError(f"{label}: {column} could mean {describe(ending)}. Give the whole name.")
    return ending


def describe(channels: Sequence[Channel]) -> str:
    """Each channel's number, name and unit, for a message."""
    names = [f"{c.column}: {c.name}" + (f" [{c.unit}]" if c.unit else "") for c in channels]
    return listing(names, 16) or "no numbers"
