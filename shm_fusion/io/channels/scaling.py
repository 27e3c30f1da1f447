"""The factor from a channel's numbers to SI: by the rig, by the file, or by data beyond doubt."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import Floats
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Sensor
from shm_fusion.core.units import (
    RAW_SYMBOLS,
    SI,
    STANDARD_GRAVITY,
    Quantity,
    common_units,
    parse_unit,
    quantity_of,
    split_units,
)
from shm_fusion.io.channels.names import axis_of, hinted_quantity
from shm_fusion.io.recording import Channel, listing

ANY_SI = "SI"
"""The unit of a ROS vector: SI, of whichever quantity it is used as."""

_GRAVITY_TOLERANCE = 0.08  # the offset and scale error of a cheap accelerometer
_SAMPLE = 20_000


class UnitScale(NamedTuple):
    factor: float
    unit: str  # after the factor


def scales(
    chosen: Sequence[Channel],
    others: Sequence[Channel],
    sensor: Sensor,
    quantity: Quantity | None,
    *,
    key: str,
    label: str,
) -> tuple[list[UnitScale], list[str]]:
    """Each chosen channel's scale, gain included, and what the user should be told about it."""
    warnings: list[str] = []
    given = _given_unit(sensor, quantity, key)
    bare = [c for c in chosen if not c.unit]
    inferred = ""
    if bare and not given and quantity:
        inferred, why = _infer(bare, [*chosen, *others], quantity, key, sensor.gain)
        if inferred:
            warnings.append(
                f"{label} states no unit for {listing([c.name for c in bare])}: taken as "
                f"{inferred}, because {why}. If that is wrong, add --set {key}.unit=UNIT."
            )
    result = []
    for channel in chosen:
        text = given or channel.unit or inferred
        if text == ANY_SI:
            text = SI[quantity] if quantity else ""
        stated, wanted = parse_unit(channel.unit), parse_unit(given)
        if stated and wanted and stated.quantity and stated[1:] != wanted[1:]:
            warnings.append(f"{label} states {channel.unit}; read as {given}, as {key}.unit says.")
        unit = parse_unit(text)
        if unit and unit.quantity and quantity in (unit.quantity, None):
            result.append(UnitScale(unit.scale * sensor.gain, SI[unit.quantity]))
        elif quantity is None:
            result.append(UnitScale(sensor.gain, unit.symbol if unit else text))
        elif unit and unit.symbol in RAW_SYMBOLS and abs(sensor.gain) != 1:
            warnings.append(
                f"{label} is in {text}: {key}.gain is taken as {SI[quantity]} per {text}."
            )
            result.append(UnitScale(sensor.gain, SI[quantity]))
        else:
            raise InputError(_ask(channel, text, quantity, key, label))
    return result, list(dict.fromkeys(warnings))


def _given_unit(sensor: Sensor, quantity: Quantity | None, key: str) -> str:
    texts = split_units(sensor.unit)
    for text in texts:
        unit = parse_unit(text)
        if unit is None and quantity:
            raise InputError(
                f"{key}.unit is {text}, which is not a known unit. "
                f"For {quantity}, use one such as {', '.join(common_units(quantity))}."
            )
        if unit is None or quantity in (unit.quantity, None) or unit.symbol in RAW_SYMBOLS:
            return text
    # An IMU has two quantities, and the rig may name the unit of only one.
    if texts and quantity and {quantity_of(t) for t in texts} - _partners(quantity, key):
        raise InputError(
            f"{key}.unit is {sensor.unit}, which is not a unit of {quantity}. "
            f"Use one such as {', '.join(common_units(quantity))}."
        )
    return ""


def _partners(quantity: Quantity, key: str) -> set[Quantity | None]:
    return {"acceleration", "angular rate"} if key == "imu" else {quantity}


def _ask(channel: Channel, text: str, quantity: Quantity, key: str, label: str) -> str:
    first, *more = common_units(quantity)
    setting = f"--set {key}.unit={first} (or {', '.join(more)})"
    if key == "imu":
        setting = "--set imu.unit=m/s^2,rad/s (or g,deg/s: the accelerometer's, then the gyro's)"
    subject, unit = f"{label}: {channel.name}", parse_unit(text)
    if unit and unit.symbol in RAW_SYMBOLS:
        return (
            f"{subject} is in {text}, not in a unit of {quantity}. Give the sensor's calibration: "
            f"--set {key}.gain=<{SI[quantity]} per {unit.symbol}>. If the numbers are already "
            f"calibrated, add {setting}."
        )
    if unit:
        return (
            f"{subject} is in {text}, but {quantity} is needed. Name another column as "
            f"FILE:COLUMN or, if the file's unit is wrong, add {setting}."
        )
    values = _filled(channel)
    span = f" Its values run from {values.min():.4g} to {values.max():.4g}." if len(values) else ""
    problem = f"is in {text}, which is not a known unit" if text else "has no unit"
    return f"{subject} {problem}.{span} Add {setting}."


def _infer(
    bare: Sequence[Channel],
    everything: Sequence[Channel],
    quantity: Quantity,
    key: str,
    gain: float,
) -> tuple[str, str]:
    """The unit that the data leave no doubt about and the reason, or two empty texts."""
    kin = {c.unit for c in everything if quantity_of(c.unit) == quantity and axis_of(c.name)}
    if len(kin) == 1 and all(hinted_quantity(c.name) == quantity and axis_of(c.name) for c in bare):
        return kin.pop(), "the other axes have that unit"
    if quantity == "acceleration":
        axes = [c for c in dict.fromkeys(everything) if not c.unit and _same_sensor(c, bare[0])]
        for group in (axes if len(axes) == 3 else [], bare if len(bare) <= 3 else []):
            if unit := _unit_of_gravity(group, gain):
                return unit, f"the values show gravity at about {1 if unit == 'g' else 9.8}"
    if key == "gnss":
        # No receiver is quieter than 0.1 mm, so such small steps can only be metres.
        steps = [np.abs(np.diff(_filled(c)[:_SAMPLE])) * abs(gain) for c in bare]
        if all(len(s) > 20 and 1e-4 < s.mean() < 0.02 for s in steps):
            return "m", "GNSS noise of this size is possible in no other unit"
    return "", ""


def _same_sensor(one: Channel, other: Channel) -> bool:
    stems = {re.sub("[xyz]", "", c.name.lower()) for c in (one, other)}
    return bool(axis_of(one.name) and axis_of(other.name)) and len(stems) == 1


def _filled(channel: Channel) -> Floats:
    return blocks.kept(np.isfinite, channel.values)


def _unit_of_gravity(axes: Sequence[Channel], gain: float) -> str:
    if not axes or len({len(c.values) for c in axes}) > 1:
        return ""
    stride = len(axes[0].values) // _SAMPLE + 1
    rows = np.column_stack([blocks.thinned(c.values, stride) for c in axes]) * gain
    rows = rows[(np.abs(rows) < 1e6).all(axis=1)]
    if len(rows) < 10:
        return ""
    size = float(np.median(np.linalg.norm(rows, axis=1)))
    # Gravity is a steady pull; a vibration of the same size has a mean near zero.
    if np.linalg.norm(rows.mean(axis=0)) < 0.8 * size:
        return ""
    known = (("g", 1.0), ("m/s^2", STANDARD_GRAVITY))
    return next((unit for unit, g in known if abs(size / g - 1) < _GRAVITY_TOLERANCE), "")
