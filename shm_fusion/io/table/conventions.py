"""What a table means beyond its cells: sigma columns, frame counters, well-known exports."""

import re
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.geodesy import LocalFrame
from shm_fusion.core.units import parse_unit, quantity_of
from shm_fusion.io.channels import names
from shm_fusion.io.recording import Channel
from shm_fusion.io.table.fillers import blank_markers, thin_held_values
from shm_fusion.io.table.header import Header

# Columns whose name is that of a ROS message's field or a phone app's, and so implies the unit.
_IMPLIED_UNITS = (
    (r"(.*[./])?linear_acceleration[./][xyz]", "m/s^2"),
    (r"(.*[./])?angular_velocity[./][xyz]", "rad/s"),
    (r"(.*[./])?pose[./]position[./][xyz]|field\.range", "m"),
    (r"gF[xyz]|TgF", "g"),
)
_SENSOR_LOGGER_UNITS = {
    "Accelerometer": "m/s^2",
    "TotalAcceleration": "m/s^2",
    "Gravity": "m/s^2",
    "Gyroscope": "rad/s",
}
_GEODETIC = (r"lat(itude)?", r"lon(g|gitude)?|lng", r"h|height|alt(itude)?|elev(ation)?|hae")


def apply(
    channels: list[Channel], header: Header, label: str, warnings: list[str]
) -> list[Channel]:
    _imply_units(channels, header, label)
    _count_frames(channels, header)
    blank_markers(channels, label)
    thin_held_values(channels, label)
    _oldest_first(channels, label, warnings)
    column = max(len(header.names), *(channel.column for channel in channels))
    for derived in (
        *local_position(channels),
        *(_vicon_quaternion(channels) if header.vicon else ()),
    ):
        derived.column = column = column + 1
        channels.append(derived)
    attach_sigmas(channels)
    return channels


def _imply_units(channels: list[Channel], header: Header, label: str) -> None:
    from_app = (
        _SENSOR_LOGGER_UNITS.get(PurePath(label).stem)
        if "seconds_elapsed" in header.names
        else None
    )
    for channel in channels:
        implied = [unit for pattern, unit in _IMPLIED_UNITS if re.fullmatch(pattern, channel.name)]
        implied += [from_app] if from_app and channel.name in ("x", "y", "z") else []
        if implied and not channel.unit:
            channel.unit = implied[0]
            channel.warnings += (
                f"{label} states no unit: taken as {implied[0]}, as in all such exports.",
            )


def _count_frames(channels: list[Channel], header: Header) -> None:
    """Without a time column, a frame counter shows where rows were lost."""
    in_order = sorted(channels, key=lambda c: c.name.lower().startswith("sub"))
    counters = [c.values for c in in_order if c.auxiliary and names.is_counter(c.name)]
    if channels[0].clock.whole is not None or not counters or len(counters[0]) < 2:
        return
    number = counters[0] - (1 if header.vicon else np.fmin.reduce(counters[0]))
    if header.vicon and len(counters) > 1:
        number = number * (np.fmax.reduce(counters[1]) + 1) + counters[1]
    known = np.abs(number) < 1e12
    steps = np.diff(number[known])
    if len(steps) and (steps > 0).all() and np.median(steps) == 1:
        rows = np.arange(len(number))
        whole = np.rint(np.interp(rows, rows[known], number[known])).astype(np.int64)
        clock = replace(channels[0].clock, row_number=whole)
        for channel in channels:
            channel.clock = clock


def _oldest_first(channels: list[Channel], label: str, warnings: list[str]) -> None:
    for clock in dict.fromkeys(channel.clock for channel in channels):
        if clock.whole is None or clock.fraction is None or len(clock.whole) < 3:
            continue
        if clock.whole[-1] > clock.whole[0]:
            continue
        steps = blocks.mapped(np.add, blocks.diff(clock.whole), blocks.diff(clock.fraction))
        if blocks.total(lambda step: step < 0, steps) > 1 and not np.fmax.reduce(steps) > 0:
            warnings.append(f"{label} lists the newest row first; it is read from the end.")
            turned = replace(clock, whole=clock.whole[::-1], fraction=clock.fraction[::-1])
            for channel in channels:
                if channel.clock is clock:
                    channel.clock, channel.values = turned, channel.values[::-1]


def attach_sigmas(channels: list[Channel]) -> None:
    """`sigma` belongs to the displacement, `NAME.sigma` to NAME, and `sigma_x` to x."""
    subjects = {c: s for c in channels if (s := names.sigma_subject(c.name)) is not None}
    others = {
        c: names.without_unit(c.name) for c in channels if c not in subjects and not c.auxiliary
    }
    if not others or len(subjects) * len(others) > 100_000:
        return
    for sigma, subject in subjects.items():
        sigma.auxiliary = True
        kin = {
            c: name
            for c, name in others.items()
            if c.clock is sigma.clock and (not sigma.unit or _same_kind(c.unit, sigma.unit))
        }
        subject = (
            {"e": "east", "n": "north", "u": "up"}.get(subject, subject)
            if subject not in kin.values()
            else subject
        )
        exact = [
            c for c, name in kin.items() if name in (subject, f"{subject} displacement".strip())
        ]
        axes = [c for c, name in kin.items() if name in (f"{subject} x", f"{subject} y")]
        alone = list(kin) if not subject and len(kin) == 1 else []
        for channel in exact or axes or alone:
            channel.sigma, channel.sigma_unit = sigma.values, sigma.unit


def _same_kind(one: str, other: str) -> bool:
    return one == other or (quantity_of(one) is not None and quantity_of(one) == quantity_of(other))


def geodetic_channels(channels: list[Channel]) -> tuple[Channel, Channel, Channel] | None:
    """Latitude, longitude and height, if all three are there."""
    latitude, longitude, height = (
        next(
            (c for c in channels if re.fullmatch(rf"(\w+ )?({p})", names.without_unit(c.name))),
            None,
        )
        for p in _GEODETIC
    )
    if not (latitude and longitude and height) or latitude.clock is not height.clock:
        return None
    return latitude, longitude, height


def local_position(channels: list[Channel]) -> list[Channel]:
    """East, north and up, if the table has latitude, longitude and height."""
    if (found := geodetic_channels(channels)) is None:
        return []
    latitude, longitude, height = found
    unit = parse_unit(height.unit or "m")
    in_degrees = all(parse_unit(c.unit) in (None, parse_unit("deg")) for c in (latitude, longitude))
    if not (unit and unit.quantity == "displacement" and in_degrees):
        return []
    geodetic = np.column_stack([latitude.values, longitude.values, height.values * unit.scale])
    geodetic[(geodetic[:, :2] == 0).all(axis=1) | (np.abs(geodetic) > 1e7).any(axis=1)] = np.nan
    enu = LocalFrame().to_enu(geodetic)
    if np.isnan(enu).all():
        return []
    latitude.auxiliary = longitude.auxiliary = height.auxiliary = True
    for channel in channels:  # a second height, above another datum
        channel.auxiliary |= bool(
            re.search(r"\b(alt(itude)?|geoid\w*)\b", names.words(channel.name))
        )
    taken = {channel.name for channel in channels}
    axes = zip(("east", "north", "up"), enu.T, strict=True)
    return [Channel(name, "m", values, height.clock) for name, values in axes if name not in taken]


def _vicon_quaternion(channels: list[Channel]) -> list[Channel]:
    """Tracker's RX, RY, RZ are a rotation vector; as a quaternion they can be used as a pose."""
    parts = [c for c in channels if c.name in ("RX", "RY", "RZ")]
    unit = parse_unit(parts[0].unit) if len(parts) == 3 else None
    if not unit:
        return []
    vector = np.clip(np.column_stack([part.values for part in parts]), -1e9, 1e9) * unit.scale
    half = np.linalg.norm(vector, axis=1) / 2
    quaternion = [*(vector.T * np.sinc(half / np.pi) / 2), np.cos(half)]
    return [
        Channel(f"q{a}", "", q, parts[0].clock) for a, q in zip("xyzw", quaternion, strict=True)
    ]
