"""Tables in which several sensors take turns, and a column says whose row it is."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from shm_fusion.io.channels.names import words
from shm_fusion.io.recording import Channel
from shm_fusion.io.table.cells import Kind
from shm_fusion.io.table.columns import LabelColumn

_SENSOR = r"sensor|channel|device|node|target|marker|point|station"
_LABEL = re.compile(rf"({_SENSOR})( (name|id|type))?|name|type|axis|tag|topic|source|variable|id")
_NUMBERED_LABEL = re.compile(rf"({_SENSOR}) id")
_UNIT = re.compile(r"units?|einheit")


def is_label(name: str, kind: Kind, column: int) -> bool:
    text = words(name)
    if kind is Kind.TEXT:
        return bool(_LABEL.fullmatch(text) or _UNIT.fullmatch(text) or (not name and column < 2))
    return kind is Kind.NUMBER and bool(_NUMBERED_LABEL.fullmatch(text))


def unstack(
    channels: list[Channel], labels: Mapping[str, LabelColumn], width: int
) -> list[Channel]:
    """One channel for each sensor and column, empty in the rows of the other sensors."""
    units = next((c for name, c in labels.items() if _UNIT.fullmatch(words(name))), None)
    keys = [c for c in labels.values() if c is not units and _takes_turns(c, channels[0])]
    if not keys and not units:
        return channels
    parts = [*keys, *([units] if units else [])]
    codes = np.column_stack([part.codes() for part in parts])
    codes[~np.any([np.isfinite(channel.values) for channel in channels], axis=0)] = -1
    kinds = [kind for kind in np.unique(codes, axis=0) if (kind >= 0).all()]
    if len(kinds) > LabelColumn.MOST_LABELS:
        return channels
    single = sum(not channel.auxiliary for channel in channels) == 1
    result: list[Channel] = []
    for kind in kinds:
        rows = (codes == kind).all(axis=1)
        texts = [list(part.labels)[code] for part, code in zip(parts, kind, strict=True)]
        for channel in channels:
            prefix = texts[: len(keys)]
            name = ".".join(
                prefix if single and prefix and not channel.auxiliary else [*prefix, channel.name]
            )
            values = np.where(rows, channel.values, np.nan)
            unit = channel.unit or (texts[-1] if units and not channel.auxiliary else "")
            column = channel.column if len(kinds) == 1 else width + len(result) + 1
            result.append(replace(channel, name=name, unit=unit, values=values, column=column))
    return result or channels


def _takes_turns(column: LabelColumn, channel: Channel) -> bool:
    """A label that marks the stages of one record, in order of time, does not split it."""
    if not 1 < len(set(column.labels) - {""}) <= LabelColumn.MOST_LABELS:
        return False
    changes = np.flatnonzero(np.diff(column.codes()))
    whole = channel.clock.whole
    restarts = whole is not None and bool((whole[changes + 1] < whole[changes]).all())
    return restarts or len(changes) > 2 * len(column.labels)
