"""Cut the NMEA and UBX messages that we use out of a receiver's byte stream."""

from __future__ import annotations

import re
import struct
from collections import Counter
from functools import reduce
from operator import xor
from typing import Any

from pynmeagps import VALNONE, NMEAParseError, NMEAReader, NMEATypeError
from pyubx2 import UBXMessageError, UBXParseError, UBXReader, UBXTypeError

# Only these NAV messages are framed, each by its exact payload length. So a corrupt length
# never makes us wait for kilobytes, and RTCM or any other traffic needs no parser.
_UBX_ID_AND_LENGTH = (
    (0x02, 28),  # POSLLH
    (0x03, 16),  # STATUS
    (0x07, 84),  # PVT of u-blox 7
    (0x07, 92),  # PVT
    (0x14, 36),  # HPPOSLLH
    (0x21, 20),  # TIMEUTC
    (0x3C, 40),  # RELPOSNED version 0
    (0x3C, 64),  # RELPOSNED version 1
)
_UBX_HEADERS = [b"\xb5\x62\x01" + struct.pack("<BH", *pair) for pair in _UBX_ID_AND_LENGTH]
_START = re.compile(b"|".join([rb"\$[A-Z]{2}(?:GGA|GST|RMC|ZDA),", *map(re.escape, _UBX_HEADERS)]))
_LONGEST_START = 7
_GGA_FIELDS = 14
_SENTENCE = re.compile(rb"\$[\w,.+\- ]{6,200}\*[0-9A-Fa-f]{2}")
_UNFINISHED_SENTENCE = re.compile(rb"\$[\w,.+\- ]{6,200}(?:\*[0-9A-Fa-f]?)?\Z")
_PARSE_ERRORS = (
    NMEAParseError,
    NMEATypeError,
    UBXMessageError,
    UBXParseError,
    UBXTypeError,
    ValueError,
)


class GnssFramer:
    """Bytes in, in pieces of any size; pynmeagps and pyubx2 messages with a good checksum out."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._rest = b""

    def feed(self, data: bytes) -> list[Any]:
        buffer, position = self._rest + data, 0
        messages: list[Any] = []
        while start := _START.search(buffer, position):
            end = _frame_end(buffer, start.start())
            if end is None:
                self._rest = buffer[start.start() :]
                return messages
            message = _parse(buffer[start.start() : end])
            if message is None:
                # A frame that was cut short has swallowed the start of the next one.
                self._counts["corrupt"] += 1
                position = start.end()
            else:
                messages.append(message)
                position = end
        self._rest = buffer[max(position, len(buffer) - _LONGEST_START) :]
        return messages


def _frame_end(buffer: bytes, start: int) -> int | None:
    """Where the frame ends: None if more bytes are needed, `start` if it is broken."""
    if buffer[start] == ord("$"):
        if sentence := _SENTENCE.match(buffer, start):
            return sentence.end()
        return None if _UNFINISHED_SENTENCE.match(buffer, start) else start
    end = start + 8 + buffer[start + 4]
    return end if end <= len(buffer) else None


def _parse(frame: bytes) -> Any:
    if not frame:
        return None
    try:
        return _sentence(frame) if frame.startswith(b"$") else UBXReader.parse(frame)
    except _PARSE_ERRORS:
        return None


def _sentence(frame: bytes) -> Any:
    """Some receivers name the base station in letters, where pynmeagps takes only a number."""
    if reduce(xor, frame[1:-3]) != int(frame[-2:], 16):
        return None
    if frame[3:6] == b"GGA" and frame.count(b",") == _GGA_FIELDS:
        frame = frame[: frame.rindex(b",") + 1] + frame[-3:]
    return NMEAReader.parse(frame, validate=VALNONE)
