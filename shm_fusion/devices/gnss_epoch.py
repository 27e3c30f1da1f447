"""What a receiver's messages say about one instant, gathered from NMEA and UBX alike."""

from __future__ import annotations

import datetime
import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

Triple = tuple[float, float, float]

DAY_MS = 86_400_000
_METRES_PER_DEGREE = 111_200.0


class Quality(IntEnum):
    """The kind of solution, numbered as in GGA."""

    NONE = 0
    SINGLE = 1
    DIFFERENTIAL = 2
    RTK_FIXED = 4
    RTK_FLOAT = 5


# Dead reckoning (6), manual input (7) and simulation (8) measure nothing; 9 is SBAS.
_GGA_QUALITY = {
    1: Quality.SINGLE,
    2: Quality.DIFFERENTIAL,
    3: Quality.SINGLE,
    4: Quality.RTK_FIXED,
    5: Quality.RTK_FLOAT,
    9: Quality.DIFFERENTIAL,
}


class Position(NamedTuple):
    latitude_deg: float
    longitude_deg: float
    height_m: float  # above the ellipsoid
    step_m: Triple  # east, north, up: the message's last digit
    sigma_m: Triple | None  # as the message states it


@dataclass
class Epoch:
    time_of_day_ms: int  # UTC
    arrival_ns: int
    kinds: set[str] = field(default_factory=set)
    time_valid: bool = True
    date: datetime.date | None = None
    quality: Quality | None = None
    satellites: int = 0
    hdop: float = 0.0
    gst_sigma_m: Triple | None = None
    positions: list[Position] = field(default_factory=list)
    baseline_m: Triple | None = None  # east, north, up from the base station
    baseline_sigma_m: Triple | None = None

    def add(self, kind: str, message: Any) -> None:
        """Take in one message. A missing or malformed field raises an error."""
        _READERS[kind](self, message)
        self.kinds.add(kind)


def _add_position(
    epoch: Epoch, message: Any, height_m: float, steps: tuple[float, float], sigma: Triple | None
) -> None:
    latitude, longitude = float(message.lat), float(message.lon)
    if not (abs(latitude) <= 90 and abs(longitude) <= 180 and abs(height_m) < 1e5):
        raise ValueError("not a place on Earth")
    north = steps[0] * _METRES_PER_DEGREE
    step = (north * math.cos(math.radians(latitude)), north, steps[1])
    epoch.positions.append(Position(latitude, longitude, height_m, step, sigma))


def _last_digit(text: str) -> float:
    return 10.0 ** -len(text.partition(".")[2])


def _sigma(*values: Any, scale: float = 1.0) -> Triple | None:
    east, north, up = (float(value or 0) * scale for value in values)
    return (east, north, up) if all(0 < value < 1e7 for value in (east, north, up)) else None


def _gga(epoch: Epoch, message: Any) -> None:
    quality = _GGA_QUALITY.get(message.quality, Quality.NONE)
    if quality:
        if message.NS not in ("N", "S") or message.EW not in ("E", "W"):
            raise ValueError("no hemisphere")
        steps = (_last_digit(message.payload[1]) / 60, _last_digit(message.payload[8]))
        _add_position(epoch, message, float(message.alt) + float(message.sep or 0), steps, None)
        epoch.hdop = float(message.HDOP or 0)
    epoch.quality, epoch.satellites = quality, int(message.numSV or 0)


def _gst(epoch: Epoch, message: Any) -> None:
    epoch.gst_sigma_m = _sigma(message.stdLong, message.stdLat, message.stdAlt)


def _rmc(epoch: Epoch, message: Any) -> None:
    if message.status == "A" and message.date:
        epoch.date = message.date


def _zda(epoch: Epoch, message: Any) -> None:
    if message.year:
        epoch.date = datetime.date(message.year, message.month, message.day)


def _ubx_quality(fix_ok: bool, differential: bool, carrier: int) -> Quality:
    if not fix_ok:
        return Quality.NONE
    if carrier in (1, 2):
        return Quality.RTK_FLOAT if carrier == 1 else Quality.RTK_FIXED
    return Quality.DIFFERENTIAL if differential else Quality.SINGLE


def _ubx_date(epoch: Epoch, message: Any) -> None:
    # The calendar fields are rounded to the second, so they may lie across midnight.
    clock = datetime.datetime(message.year, message.month, message.day, message.hour, message.min)
    midnight = clock - datetime.timedelta(milliseconds=epoch.time_of_day_ms)
    epoch.date = (midnight + datetime.timedelta(hours=12)).date()


def _posllh(epoch: Epoch, message: Any, steps: tuple[float, float] = (1e-7, 1e-3)) -> None:
    # Before its first fix a receiver sends 0°, 0°, and NAV-POSLLH has no flag to say so.
    if not getattr(message, "invalidLlh", False) and (message.lat or message.lon):
        sigma = _sigma(message.hAcc, message.hAcc, message.vAcc, scale=1e-3)
        _add_position(epoch, message, message.height * 1e-3, steps, sigma)


def _hpposllh(epoch: Epoch, message: Any) -> None:
    _posllh(epoch, message, (1e-9, 1e-4))


def _pvt(epoch: Epoch, message: Any) -> None:
    fix_ok = message.gnssFixOk and message.fixType in (3, 4)
    epoch.quality = _ubx_quality(fix_ok, message.diffSoln, message.carrSoln)
    epoch.satellites = message.numSV
    _posllh(epoch, message)
    if message.validDate:
        _ubx_date(epoch, message)


def _status(epoch: Epoch, message: Any) -> None:
    if epoch.quality is None:  # older firmware leaves the carrier solution out of this message
        fix_ok = message.gpsFixOk and message.gpsFix in (3, 4)
        epoch.quality = _ubx_quality(fix_ok, message.diffSoln, message.carrSoln)


def _timeutc(epoch: Epoch, message: Any) -> None:
    if message.validUTC:
        _ubx_date(epoch, message)


def _relposned(epoch: Epoch, message: Any) -> None:
    if message.relPosValid and not message.isMoving:
        epoch.quality = _ubx_quality(message.gnssFixOK, message.diffSoln, message.carrSoln)
        epoch.baseline_m = (message.relPosE / 100, message.relPosN / 100, -message.relPosD / 100)
        epoch.baseline_sigma_m = _sigma(message.accE, message.accN, message.accD, scale=1e-3)


_READERS = {
    "GGA": _gga,
    "GST": _gst,
    "RMC": _rmc,
    "ZDA": _zda,
    "NAV-PVT": _pvt,
    "NAV-POSLLH": _posllh,
    "NAV-HPPOSLLH": _hpposllh,
    "NAV-STATUS": _status,
    "NAV-TIMEUTC": _timeutc,
    "NAV-RELPOSNED": _relposned,
}
