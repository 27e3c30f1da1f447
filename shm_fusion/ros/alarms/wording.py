"""Limit events and times in words, for alarms and the page."""

from datetime import datetime, timezone
from typing import Any

from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.io.messages import header_stamp_ns

_FIRST_DATE_NS = 10**18  # in 2001: an earlier stamp counts from a device's start
_UNITS = {"m": (1e3, "mm"), "1": (100.0, "%")}


def time_text(stamp_ns: int) -> str:
    """Such as `2026-03-01 14:05:09 UTC`."""
    if stamp_ns < _FIRST_DATE_NS:
        return f"{stamp_ns / NS_PER_S:.1f} s on the sensor's clock"
    return f"{datetime.fromtimestamp(stamp_ns // NS_PER_S, timezone.utc):%Y-%m-%d %H:%M:%S} UTC"


def event_text(event: Any) -> str:
    """A LimitEvent as a sentence, with its value, its limit and its time."""
    factor, unit = _UNITS.get(event.unit, (1.0, event.unit))
    what = event.quantity.replace("_", " ").capitalize()
    what += "" if event.channel == "displacement" else f" of {event.channel}"
    value = f"{factor * event.value:.2f} ± {factor * event.sigma:.2g} {unit}"
    limit, when = f"{factor * event.limit:g} {unit}", time_text(header_stamp_ns(event))
    if event.exceeded:
        return f"{what} is {value}, over the limit of {limit}, at {when}."
    peak = f"{factor * event.peak:.2f} {unit}"
    return f"{what} is back to {value}, within the limit of {limit}, at {when}. Its peak: {peak}."
