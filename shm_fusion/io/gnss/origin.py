"""Positions from a surveyed origin, in place of the first fix."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.errors import InputError
from shm_fusion.core.geodesy import LocalFrame, check_near
from shm_fusion.core.units import parse_unit
from shm_fusion.io.recording import Channel
from shm_fusion.io.table.conventions import geodetic_channels

_AXES = ("east", "north", "up")


def from_origin(
    chosen: Sequence[Channel],
    channels: list[Channel],
    origin: tuple[float, float, float],
    label: str,
) -> list[Channel]:
    """The chosen east, north or up, computed anew from the recording's geodetic `channels`."""
    geodetic = geodetic_channels(channels)
    if geodetic is None or any(channel.name not in _AXES for channel in chosen):
        raise InputError(
            f"gnss.origin applies to the east, north and up that come from latitude, longitude "
            f"and ellipsoidal height. {label} gives {', '.join(c.name for c in chosen)}"
            f"{'' if geodetic else ' without them'}: remove gnss.origin."
        )
    unit, frame = parse_unit(geodetic[2].unit or "m"), LocalFrame(origin)
    scale = np.array([1, 1, unit.scale if unit else 1])

    def local(first: blocks.Array, *parts: blocks.Array) -> blocks.Array:
        enu = frame.to_enu(np.column_stack(parts) * scale)
        return np.where(np.isfinite(first)[:, None], enu, np.nan)

    enu = blocks.mapped(local, chosen[0].values, *(channel.values for channel in geodetic))
    check_near(np.nanmedian(enu[:: len(enu) // 10_000 + 1], axis=0), label)
    return [replace(c, values=enu[:, _AXES.index(c.name)], unit="m") for c in chosen]
