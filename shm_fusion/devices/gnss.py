"""NMEA and UBX bytes to one fix per epoch, at the finest precision that the receiver sends."""

from __future__ import annotations

import datetime
import math
from collections import Counter, deque
from typing import Any, NamedTuple

from shm_fusion.devices.gnss_epoch import DAY_MS, Epoch, Position, Quality, Triple
from shm_fusion.devices.gnss_frames import GnssFramer

__all__ = ["Fix", "GnssDecoder", "Quality"]

_NAN: Triple = (math.nan, math.nan, math.nan)
_NOWHERE = Position(*_NAN, _NAN, None)
_SAME_EPOCH_MS = 5  # NMEA rounds its time to 10 ms
_GST_LIFETIME_MS = 2000  # receivers often send GST more slowly than GGA
_BASELINE_STEP_M: Triple = (1e-4, 1e-4, 1e-4)
_BASE_MOVED_M = 0.05
# Horizontal error at a dilution of 1, for a receiver that states no accuracy.
_TYPICAL_SIGMA_M = {
    Quality.SINGLE: 3.0,
    Quality.DIFFERENTIAL: 0.7,
    Quality.RTK_FLOAT: 0.3,
    Quality.RTK_FIXED: 0.01,
}


class Fix(NamedTuple):
    """One epoch. Without a solution, position and sigma are NaN. Triples are east, north, up."""

    time_ns: int  # UTC, from the midnight before the first epoch
    arrival_ns: int  # of the epoch's first message
    quality: Quality
    latitude_deg: float
    longitude_deg: float
    height_m: float  # above the ellipsoid
    sigma_m: Triple  # includes the rounding to `step_m`
    sigma_stated: bool  # by the receiver; otherwise typical of the quality
    step_m: Triple
    satellites: int
    baseline_m: Triple | None  # from a fixed base; all there is if only RELPOSNED is sent


class GnssDecoder:
    """Feed bytes in pieces of any size; the fixes do not depend on where they were cut."""

    def __init__(self, counts: Counter[str] | None = None) -> None:
        self.counts: Counter[str] = Counter() if counts is None else counts
        self.first_midnight_ns: int | None = None  # Unix time of `Fix.time_ns` 0, once known
        self._framer = GnssFramer(self.counts)
        self._epoch: Epoch | None = None
        self._sent = False
        self._recent_kinds: deque[set[str]] = deque(maxlen=5)
        self._leap_ms = 18_000
        # After a cold start, the receiver's UTC may be whole seconds off for some minutes.
        self._leap_unknown = self._time_unresolved = False
        self._time_ms: int | None = None
        self._quality = Quality.SINGLE
        self._gst: tuple[int, Quality, Triple] | None = None
        self._anchor: tuple[Position, Triple] | None = None

    def feed(self, data: bytes, arrival_ns: int = 0) -> list[Fix]:
        fixes = []
        for message in self._framer.feed(data):
            try:
                kind, time_of_day_ms = self._time_of(message)
                if time_of_day_ms is None:
                    self.counts["untimed"] += kind == "GGA"
                    continue
                if self._epoch is None or _apart_ms(self._epoch, time_of_day_ms) > _SAME_EPOCH_MS:
                    fixes += self.flush()
                    self._epoch, self._sent = Epoch(time_of_day_ms, arrival_ns), False
                self._epoch.add(kind, message)
                self._epoch.time_valid = not (self._leap_unknown or self._time_unresolved)
            except (ValueError, TypeError, AttributeError, IndexError, OverflowError):
                self.counts["corrupt"] += 1
                continue
            # Waiting for the next epoch would add a whole period of delay.
            if self._recent_kinds and all(k <= self._epoch.kinds for k in self._recent_kinds):
                fixes += self._send(self._epoch)
        return fixes

    def flush(self) -> list[Fix]:
        """End the open epoch, as at the end of a file."""
        epoch, self._epoch = self._epoch, None
        if epoch is None:
            return []
        fixes = self._send(epoch)
        self._note_time_and_accuracy(epoch)  # for messages that came after the fix was sent
        if self._sent:
            self._recent_kinds.append(epoch.kinds)
        return fixes

    def _time_of(self, message: Any) -> tuple[str, int | None]:
        """The message's kind and its UTC time of day in ms."""
        if not hasattr(message, "iTOW"):
            time = message.time
            if not isinstance(time, datetime.time):
                return message.msgID, None
            seconds = time.hour * 3600 + time.minute * 60 + time.second
            return message.msgID, seconds * 1000 + round(time.microsecond / 1000)
        if message.identity == "NAV-TIMEUTC":
            self._leap_unknown = not message.validUTC
        if message.identity == "NAV-PVT":
            self._time_unresolved = not (message.validTime and message.fullyResolved)
        if message.identity == "NAV-PVT" and not self._time_unresolved:
            utc_s = message.hour * 3600 + message.min * 60 + message.second + message.nano * 1e-9
            self._leap_ms = round(message.iTOW / 1000 - utc_s) * 1000 % DAY_MS
        return message.identity, (message.iTOW - self._leap_ms) % DAY_MS

    def _note_time_and_accuracy(self, epoch: Epoch) -> int:
        """The epoch's time in ms from the first midnight."""
        time_ms = epoch.time_of_day_ms
        if self._time_ms is not None:
            time_ms += round((self._time_ms - time_ms) / DAY_MS) * DAY_MS
        if epoch.date is not None:
            unix_ms = (epoch.date - datetime.date(1970, 1, 1)).days * DAY_MS + epoch.time_of_day_ms
            if self.first_midnight_ns is None:
                self.first_midnight_ns = (unix_ms - time_ms) * 1_000_000
            time_ms = unix_ms - self.first_midnight_ns // 1_000_000
        self._time_ms = time_ms
        if epoch.quality is not None:
            self._quality = epoch.quality
        if epoch.gst_sigma_m is not None:
            self._gst = (time_ms, self._quality, epoch.gst_sigma_m)
        return time_ms

    def _send(self, epoch: Epoch) -> list[Fix]:
        if self._sent or not (epoch.positions or epoch.baseline_m or epoch.quality == Quality.NONE):
            return []
        self._sent = True
        if not epoch.time_valid and epoch.quality != Quality.NONE:
            self.counts["untimed"] += 1
            return []
        time_ms = self._note_time_and_accuracy(epoch)
        quality = self._quality
        position, sigma, stated = _NOWHERE, _NAN, False
        if quality:
            position = self._finest_position(epoch)
            stated_sigma = position.sigma_m or self._stated_sigma(epoch, time_ms)
            stated = stated_sigma is not None
            sigma = _with_rounding(stated_sigma or _typical_sigma(quality, epoch.hdop), position)
        else:
            self.counts["no_fix"] += 1
        fix = Fix(
            time_ns=time_ms * 1_000_000,
            arrival_ns=epoch.arrival_ns,
            quality=quality,
            latitude_deg=position.latitude_deg,
            longitude_deg=position.longitude_deg,
            height_m=position.height_m,
            sigma_m=sigma,
            sigma_stated=stated,
            step_m=position.step_m,
            satellites=epoch.satellites,
            baseline_m=epoch.baseline_m if quality else None,
        )
        return [fix]

    def _stated_sigma(self, epoch: Epoch, time_ms: int) -> Triple | None:
        if self._gst is not None:
            gst_ms, quality, sigma = self._gst
            if quality == self._quality and abs(time_ms - gst_ms) <= _GST_LIFETIME_MS:
                return sigma
        return next((p.sigma_m for p in epoch.positions if p.sigma_m), None)

    def _finest_position(self, epoch: Epoch) -> Position:
        best = min(epoch.positions, key=lambda position: sum(position.step_m), default=None)
        if epoch.baseline_m is None or (best is not None and max(best.step_m) < 2e-4):
            return best or _NOWHERE
        if best is None:
            return Position(*_NAN, _BASELINE_STEP_M, epoch.baseline_sigma_m)
        place = self._follow_baseline(best, epoch.baseline_m)
        return Position(*place, _BASELINE_STEP_M, epoch.baseline_sigma_m or best.sigma_m)

    def _follow_baseline(self, coarse: Position, baseline_m: Triple) -> Triple:
        """The first coarse position plus the baseline's change since, which has 0.1 mm steps."""
        import pymap3d

        if self._anchor is not None:
            origin, first = self._anchor
            moved = [now - then for now, then in zip(baseline_m, first, strict=True)]
            seen = pymap3d.geodetic2enu(*coarse[:3], *origin[:3])
            if math.dist(moved, seen) < _BASE_MOVED_M + 2 * max(coarse.step_m):
                latitude, longitude, height = pymap3d.enu2geodetic(*moved, *origin[:3])
                return float(latitude), float(longitude), float(height)
        self._anchor = (coarse, baseline_m)
        return coarse[:3]


def _apart_ms(epoch: Epoch, time_of_day_ms: int) -> int:
    return abs((time_of_day_ms - epoch.time_of_day_ms + DAY_MS // 2) % DAY_MS - DAY_MS // 2)


def _typical_sigma(quality: Quality, hdop: float) -> Triple:
    horizontal = _TYPICAL_SIGMA_M[quality] * (hdop if 0.3 < hdop < 100 else 1.0)
    return horizontal, horizontal, 2 * horizontal


def _with_rounding(sigma_m: Triple, position: Position) -> Triple:
    east, north, up = (
        math.hypot(sigma, step / math.sqrt(12))
        for sigma, step in zip(sigma_m, position.step_m, strict=True)
    )
    return east, north, up
