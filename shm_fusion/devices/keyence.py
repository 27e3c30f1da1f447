"""Keyence IL lasers, polled through the DL-RS1A serial unit."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Mapping

from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.settings.device import Device
from shm_fusion.core.settings.sensor import Sensor
from shm_fusion.devices.protocol import LineSplitter, Protocol, Sample, device_of

DEFAULT_BAUD = 9600
_DEFAULT_RATE_HZ = 45.0
_REQUEST = b"M0\r\n"
_TIMEOUT_NS = NS_PER_S // 2
# There is no checksum, so only the exact shape is accepted: a sign and six characters.
_REPLY = re.compile(rb"M0((?:,[+-](?=[\dE.]{6}(?:,|$))(?:\d+\.\d+|E+\.E+))+)$")
_ERROR = re.compile(rb"ER,\w\w,(\d\d)$")
# The decimal point moves with the head, so special values are known by their digits.
_SPECIAL = {b"+99999": math.inf, b"-99999": -math.inf, b"-99998": math.nan}


class KeyenceProtocol(Protocol):
    """Gives `laser` distances as in REP 117, or `displacement` toward the head.

    The unit has no clock. A reading is stamped with the moment its request has gone out,
    since the reply waits for an unknown time in the USB adapter.
    """

    def __init__(self, sensors: Mapping[str, Sensor], counts: Counter[str]) -> None:
        super().__init__(counts)
        self._sensors = dict(sensors)
        first = next(iter(sensors.values()))
        self._period_ns = round(NS_PER_S / (first.rate or _DEFAULT_RATE_HZ))
        self._sending_ns = len(_REQUEST) * 10 * NS_PER_S // (device_of(first).baud or DEFAULT_BAUD)
        self._lines = LineSplitter()
        self._asked_ns = 0
        self._waiting = False
        self._problem = ""

    def request(self, now_ns: int) -> bytes:
        if self.wait_s(now_ns) > 0:
            return b""
        if self._waiting:
            self.counts["lost"] += 1
            self._problem = "the DL-RS1A does not answer: check its power, the cable and baud"
            self._lines = LineSplitter()
        self._asked_ns, self._waiting = now_ns, True
        return _REQUEST

    def wait_s(self, now_ns: int) -> float:
        if not self._asked_ns or now_ns < self._asked_ns:
            return 0.0
        pause_ns = max(_TIMEOUT_NS * self._waiting, self._period_ns)
        return min(max(self._asked_ns + pause_ns - now_ns, 0) / NS_PER_S, 0.05)

    def feed(self, data: bytes, arrival_ns: int) -> list[Sample]:
        samples = []
        for line in self._lines.feed(data):
            waiting, self._waiting = self._waiting, False
            if error := _ERROR.search(line):
                self.counts["device_errors"] += 1
                self._problem = f"the DL-RS1A answers with error {error[1].decode()}"
            elif waiting and (reply := _REPLY.search(line)):
                samples += self._samples(reply[1].split(b",")[1:])
            else:
                self.counts["corrupt"] += 1
        return samples

    def problem(self) -> str:
        return self._problem

    def _samples(self, fields: list[bytes]) -> list[Sample]:
        self._problem = ""
        samples = []
        for key, sensor in self._sensors.items():
            device = device_of(sensor)
            columns = device.columns or (1,)
            if max(columns) > len(fields):
                self._problem = f"{key} asks for amplifier {max(columns)} of {len(fields)}"
                continue
            readings = [self._reading_m(fields[column - 1]) for column in columns]
            if key == "laser" and (problem := _other_head(fields, columns, device.reference)):
                self._problem = problem
                continue
            if key == "laser":  # a reading above the range is a target too near: -Inf
                values = tuple((device.reference - r) * sensor.gain for r in readings)
            else:
                values = tuple(r * sensor.gain if math.isfinite(r) else math.nan for r in readings)
            samples.append(Sample(key, self._asked_ns + self._sending_ns, values))
        return samples

    def _reading_m(self, field: bytes) -> float:
        if b"E" in field:
            self.counts["device_errors"] += 1
            self._problem = "the amplifier reports an error: see its display"
            return math.nan
        special = _SPECIAL.get(field.replace(b".", b""))
        if special is None:
            return float(field) / 1000
        self.counts["out_of_range"] += 1
        return special


def _other_head(fields: list[bytes], columns: tuple[int, ...], reference_m: float) -> str:
    """The IL-2000, whose reference distance is the default, prints one decimal."""
    finer = any(len(fields[column - 1].partition(b".")[2]) > 1 for column in columns)
    if not finer or reference_m != Device.model_fields["reference"].default:
        return ""
    return (
        "the readings' decimals are not those of an IL-2000. Set laser.device.reference to this "
        "head's reference distance in m, such as 0.6 for an IL-600"
    )
