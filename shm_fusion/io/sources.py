"""Any source of samples, as a series in SI with the sensor's gain applied."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from shm_fusion.core.arrays import Floats, to_stamps
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Sensor
from shm_fusion.core.units import SI, Quantity
from shm_fusion.io import formats
from shm_fusion.io.channels import roles
from shm_fusion.io.channels.assemble import assemble
from shm_fusion.io.channels.choose import choose, describe, has_values
from shm_fusion.io.channels.names import hinted_quantity, is_auxiliary, sigma_subject, words
from shm_fusion.io.channels.scaling import UnitScale, scales
from shm_fusion.io.locator import split_source
from shm_fusion.io.recording import Channel, Clock, listing
from shm_fusion.io.request import Request
from shm_fusion.io.stretch import Stretch, TimeWindow

Source = str | os.PathLike[str] | Series | tuple[ArrayLike, ArrayLike]
"""A path, `FILE:COLUMN,...`, `BAG:/topic`, a series, or a pair of times in s and values in SI."""

_ROW_LABELS = frozenset(
    {"channel", "ch", "sensor", "node", "point", "dof", "name", "target", "marker", "location"}
    | {"position", "x", "station", "floor"}
)


def load_series(
    source: Source,
    sensor: Sensor,
    *,
    key: str,
    quantity: Quantity | None,
    stretch: Stretch | None = None,
) -> Series:
    """The named channels, else all that measure `quantity`. The lag is not applied."""
    request = _request(key, sensor, quantity, stretch)
    return _cut(_load_series(source, sensor, quantity, request), request)


def _request(
    key: str, sensor: Sensor, quantity: Quantity | None, stretch: Stretch | None
) -> Request:
    window = TimeWindow(stretch, sensor, quantity) if stretch else None
    return Request(key, layout=sensor.layout, window=window)


def _cut(series: Series, request: Request) -> Series:
    return request.window.cut(series) if request.window else series


def _load_series(
    source: Source, sensor: Sensor, quantity: Quantity | None, request: Request
) -> Series:
    key = request.key
    if not isinstance(source, str | os.PathLike):
        series = _from_arrays(source, key, SI[quantity] if quantity else "")
        if series.sigma is None and any(sigma_subject(name) is not None for name in series.names):
            series = _as_from_its_file(series, quantity, key)
        channels = _channels_of(series, SI[quantity] if quantity else "")
        return _rescaled(
            series, *scales(channels, [], sensor, quantity, key=key, label=series.label)
        )

    path, selector = split_source(source)
    narrow = partial(choose, columns=selector, quantity=quantity, key=key, label=str(path))
    request = request._replace(narrow=narrow)
    recording, columns, sensor, label = formats.open_source(
        path, selector, sensor, quantity, request
    )
    if sensor.response:
        from shm_fusion.io.seismic.response import calibrate

        calibrate(recording.channels, sensor.response)
    chosen = choose(recording.channels, columns, quantity, key=key, label=label)
    factors, warnings = scales(chosen, recording.channels, sensor, quantity, key=key, label=label)
    others = [c for c in recording.channels if not (c in chosen or c.auxiliary) and has_values(c)]
    if others and not (columns or quantity) and all(c.sigma is None for c in chosen):
        warnings.append(
            f"{label}: read {listing([c.name for c in chosen])}; left out {describe(others)}, "
            "as being of another kind. To choose, name columns as FILE:COLUMN,COLUMN."
        )
    if origin := getattr(sensor, "origin", None):
        from shm_fusion.io.gnss.origin import from_origin

        chosen = from_origin(chosen, recording.channels, origin, label)
    warnings = recording.warnings + warnings
    return assemble(chosen, factors, sensor, quantity, warnings, key=key, label=label)


def load_imu(source: Source, sensor: Sensor, stretch: Stretch | None = None) -> Series:
    """Channels ax, ay, az in m/s^2 and gx, gy, gz in rad/s."""
    request = _request("imu", sensor, "acceleration", stretch)
    if isinstance(source, str | os.PathLike):
        path, selector = split_source(source)
        recording, columns, sensor, label = formats.open_source(
            path, selector, sensor, "acceleration", request
        )
        chosen, warnings = roles.imu_channels(recording.channels, columns, label)
        factors, notes = roles.imu_scales(chosen, sensor, label)
        warnings = recording.warnings + warnings + notes
        series = assemble(chosen, factors, sensor, "acceleration", warnings, key="imu", label=label)
    else:
        series = _with_layout(_from_arrays(source, "imu", ""), roles.IMU, roles.IMU_UNITS, (6,))
        series = _rescaled(
            series, *roles.imu_scales(_channels_of(series, ""), sensor, series.label)
        )
    return replace(_cut(series, request), names=roles.IMU, sigma=None)


def load_poses(source: Source, sensor: Sensor, stretch: Stretch | None = None) -> Series:
    """Channels x, y, z in m and qx, qy, qz, qw; then cov_00 .. cov_55 if the source has them."""
    request = _request("camera", sensor, None, stretch)
    if isinstance(source, str | os.PathLike):
        path, selector = split_source(source)
        recording, columns, sensor, label = formats.open_source(
            path, selector, sensor, "displacement", request
        )
        chosen, warnings = roles.pose_channels(recording.channels, columns, label)
        factors, notes = roles.pose_scales(chosen, sensor, label)
        warnings = recording.warnings + warnings + notes
        series = assemble(chosen, factors, sensor, None, warnings, key="camera", label=label)
    else:
        series = _from_arrays(source, "poses", "")
        series = _with_layout(series, roles.POSE, roles.POSE_UNITS, (7, 28))
        series = _rescaled(
            series, *roles.pose_scales(_channels_of(series, ""), sensor, series.label)
        )
    lengths = np.linalg.norm(series.values[:, 3:7], axis=1)
    lengths = lengths[np.isfinite(lengths)]
    if not len(lengths) or abs(np.median(lengths) - 1) > 0.01:
        raise InputError(
            f"{series.label}: {listing(series.names[3:7])} are not unit quaternions: their "
            f"length is {np.median(lengths) if len(lengths) else 0:.4g}, not 1. Name the "
            "columns in the order FILE:x,y,z,qx,qy,qz,qw."
        )
    return replace(_cut(series, request), names=roles.POSE[: len(series.names)], sigma=None)


def load_matrix(path: str | os.PathLike[str]) -> tuple[tuple[str, ...], Floats]:
    """Column names and numbers of a table without time, less a first column that labels rows."""
    file, selector = split_source(path)
    recording = formats.read(file, Request("modal", timed=False))
    channels = [c for c in recording.channels if has_values(c) or c.warnings]
    if selector:
        channels = choose(recording.channels, selector, None, key="modal", label=str(file))
    elif len(channels) > 1:
        channels = [c for c in channels if not _labels_rows(c)] or channels
    problems = [*recording.warnings, *(warning for c in channels for warning in c.warnings)]
    problems += [f"{c.name} has an empty cell." for c in channels if np.isnan(c.values).any()]
    if problems or len({len(c.values) for c in channels}) != 1:
        raise InputError(
            f"{file} must be a full table of numbers. {' '.join(problems[:2])}".strip()
        )
    return tuple(c.name for c in channels), np.column_stack([c.values for c in channels])


def _labels_rows(channel: Channel) -> bool:
    counts = np.array_equal(np.diff(channel.values), np.ones(len(channel.values) - 1))
    by_name = words(channel.name) in _ROW_LABELS or hinted_quantity(channel.name) == "displacement"
    is_mode = words(channel.name).startswith(("mode", "phi", "shape"))
    return not is_mode and (by_name or (counts and channel.auxiliary))


def _from_arrays(source: Series | tuple[ArrayLike, ArrayLike], key: str, unit: str) -> Series:
    label = f"the {key} arrays"
    if isinstance(source, Series):
        series = replace(source, label=source.label or label)
    else:
        try:
            time_s, values = (np.asarray(part, dtype=np.float64) for part in source)
        except (TypeError, ValueError):
            raise InputError(
                f"The {key} source must be a path, a Series or a pair (time_s, values) of numbers, "
                f"not this {type(source).__name__}."
            ) from None
        if time_s.ndim != 1 or values.ndim not in (1, 2) or len(values) != len(time_s):
            raise InputError(
                f"The {key} times have shape {time_s.shape} and the values {values.shape}; "
                "they must be (n,) and (n,) or (n, channels)."
            )
        if not (np.abs(time_s) < 4.6e9).all():
            raise InputError(f"The {key} times must be finite, and in seconds: below 4.6e9.")
        values = values if values.ndim == 2 else values[:, None]
        count = values.shape[1]
        names = (key,) if count == 1 else tuple(f"{key}{n + 1}" for n in range(count))
        series = Series(to_stamps(time_s), values, names, (unit,) * count, label=label)
    if not np.isfinite(series.values).any():
        raise InputError(f"There are no numbers in {series.label}: it is empty or all NaN.")
    return series


def _as_from_its_file(table: Series, quantity: Quantity | None, key: str) -> Series:
    """Of a job's table, the channels that its CSV file would give, each with its sigma."""
    from shm_fusion.io.table.conventions import attach_sigmas

    channels = _channels_of(table, "")
    for channel in channels:
        channel.auxiliary = is_auxiliary(channel.name, channel.unit)
    attach_sigmas(channels)
    chosen = choose(channels, "", quantity, key=key, label=table.label)
    sigmas = [np.full(len(table), np.nan) if c.sigma is None else c.sigma for c in chosen]
    return replace(
        table.channels([channels.index(channel) for channel in chosen]),
        names=tuple(channel.name.removesuffix(".displacement") for channel in chosen),
        sigma=np.column_stack(sigmas) if np.isfinite(sigmas).any() else None,
    )


def _channels_of(series: Series, default_unit: str) -> list[Channel]:
    clock = Clock.of_stamps(series.stamp_ns)
    columns = zip(series.names, series.units, series.values.T, strict=True)
    return [Channel(name, unit or default_unit, values, clock) for name, unit, values in columns]


def _with_layout(
    series: Series, names: tuple[str, ...], units: tuple[str, ...], widths: tuple[int, ...]
) -> Series:
    """The series with the given channels: found by name, or else taken in order."""
    for width in reversed(widths):
        if set(names[:width]) <= set(series.names):
            series = series.channels([series.names.index(name) for name in names[:width]])
            break
    if len(series.names) not in widths:
        raise InputError(
            f"There are {len(series.names)} channels in {series.label}, but "
            f"{', '.join(names[: widths[0]])} are needed."
        )
    stated = tuple(own or unit for own, unit in zip(series.units, units, strict=False))
    return replace(series, units=stated)


def _rescaled(series: Series, factors: Sequence[UnitScale], warnings: Sequence[str]) -> Series:
    by_channel = np.array([scale.factor for scale in factors])
    values = np.ascontiguousarray(series.values * by_channel, dtype=np.float64)
    values[np.isinf(values)] = np.nan
    return replace(
        series,
        values=values,
        units=tuple(scale.unit for scale in factors),
        sigma=None if series.sigma is None else series.sigma * np.abs(by_channel),
        warnings=(*series.warnings, *warnings),
    )
