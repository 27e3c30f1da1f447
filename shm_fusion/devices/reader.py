"""Read a device for as long as it takes, through unplugging and plugging in again."""

from __future__ import annotations

import errno
import os
import shutil
import time
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import Protocol as Interface

from shm_fusion.core.settings.sensor import Sensor
from shm_fusion.devices import keyence
from shm_fusion.devices.arduino import ArduinoProtocol
from shm_fusion.devices.lines import LinesProtocol
from shm_fusion.devices.link import DeviceLink, tcp_address
from shm_fusion.devices.protocol import Protocol, Sample, device_of

RETRY_S = 0.2


def _gnss_protocol(sensors: Mapping[str, Sensor], counts: Counter[str]) -> Protocol:
    from shm_fusion.devices.receiver import GnssProtocol  # its parsers hold large tables

    return GnssProtocol(sensors, counts)


_DEFAULT_BAUD = 115_200
_PROTOCOLS: dict[str, Callable[[Mapping[str, Sensor], Counter[str]], Protocol]] = {
    "arduino": ArduinoProtocol,
    "keyence": keyence.KeyenceProtocol,
    "gnss": _gnss_protocol,
    "lines": LinesProtocol,
}
_ADVICE = {
    errno.ENOENT: "not there. Is it plugged in? See ls /dev/serial/by-id",
    errno.EACCES: "permission denied. Add this user to the group dialout",
    errno.EAGAIN: "in use by another program",
    errno.EBUSY: "in use by another program",
}


class Reader(Interface):
    """What a driver node needs of a device."""

    counts: Counter[str]  # faults so far
    fault: str  # why the device cannot be read; empty while it can

    def poll(self) -> list[Sample]:
        """Wait briefly for samples, connecting first if need be."""

    def close(self) -> list[Sample]:
        """Let go of the device, and return the samples still held."""

    def problem(self) -> str:
        """What is wrong with a device that can be read."""

    def gauges(self) -> dict[str, float]:
        """Present values for the diagnostics."""


class PortReader:
    """A `Reader` of the sensors on one serial or TCP port."""

    def __init__(self, sensors: Mapping[str, Sensor]) -> None:
        device = device_of(next(iter(sensors.values())))
        usual_baud = keyence.DEFAULT_BAUD if device.driver == "keyence" else _DEFAULT_BAUD
        self._port, self._baud = str(device.port), device.baud or usual_baud
        tcp_address(self._port)  # a malformed one is refused now, not retried for ever
        self.counts: Counter[str] = Counter()
        self.fault = ""
        self._new_protocol = partial(_PROTOCOLS[device.driver], sensors, self.counts)
        self._protocol = self._new_protocol()
        self._link: DeviceLink | None = None
        self._unused_bytes = 0

    def poll(self) -> list[Sample]:
        try:
            if self._link is None:
                self._link, self.fault = DeviceLink(self._port, self._baud), ""
            if request := self._protocol.request(time.time_ns()):
                self._link.write(request)
            data = self._link.read(self._protocol.wait_s(time.time_ns()))
        except OSError as error:
            reason = _ADVICE.get(error.errno or 0) or _reason(error)
            self.fault = f"{self._port}: {reason}{_taken_by_brltty(error)}"
            self.counts["disconnects"] += self._link is not None
            held = self.close()
            time.sleep(RETRY_S)
            return held
        samples = self._protocol.feed(data, time.time_ns())
        self._unused_bytes = 0 if samples else self._unused_bytes + len(data)
        return samples

    def close(self) -> list[Sample]:
        link, self._link = self._link, None
        if link is None:
            return []
        link.close()
        ended, self._protocol = self._protocol, self._new_protocol()
        return ended.flush()

    def problem(self) -> str:
        return self._protocol.problem()

    def gauges(self) -> dict[str, float]:
        return {**self._protocol.gauges(), "bytes_since_sample": self._unused_bytes}


def _reason(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)


def _taken_by_brltty(error: OSError) -> str:
    """Ubuntu 22.04 installs it, and it takes these adapters for Braille displays."""
    if error.errno != errno.ENOENT or not shutil.which("brltty"):
        return ""
    return ". brltty is installed, and removes CH340, FT232R and CP210x ports: apt remove brltty"
