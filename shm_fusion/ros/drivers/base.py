"""What all driver nodes share: a thread that reads the device, and its diagnostics."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from shm_fusion.core import units
from shm_fusion.core.settings.rig import QUANTITIES
from shm_fusion.core.settings.sensor import Sensor
from shm_fusion.devices.plan import sensors_of
from shm_fusion.devices.playback import PacedReader
from shm_fusion.devices.protocol import Sample, device_of
from shm_fusion.devices.reader import Reader
from shm_fusion.ros.base.health import ERROR, OK, WARN, Faults, Status
from shm_fusion.ros.base.node import RigNode
from shm_fusion.ros.drivers.outlets import BatchOutlet, Outlet

_SILENCE_S = 3.0  # an Arduino takes two seconds to boot
_PATIENCE_S = 180.0  # for listeners that compile their kernels on a first run
_JOIN_S = 2.0  # a camera that hangs must not hold up the end


class ReaderNode(RigNode):
    """Publishes what a `Reader` gives. It reads in a thread, so arrival times are exact."""

    def start(self, reader: Reader, outlets: Sequence[Outlet]) -> None:
        self._reader = reader
        self._outlets = {outlet.key: outlet for outlet in outlets}
        self._samples = 0
        self._heard_s = time.monotonic()
        self._faults = Faults()
        self._logged = ""
        self.watch(" and ".join(self._outlets), self._status)
        self.in_thread(self._read, _JOIN_S)

    def play(self, streams: Sequence[Iterator[Sample]], outlets: Sequence[Outlet]) -> None:
        """In place of `start`: play these once, as soon as every topic is listened to."""
        playback, deadline_s = PacedReader(streams), time.monotonic() + _PATIENCE_S

        def look() -> None:
            if playback.ended:
                self.finished.set()
            elif not playback.started:
                self._heard_s = time.monotonic()  # waiting for listeners is no fault of the source
                names = [outlet.publisher.topic_name for outlet in outlets]
                if self._heard_s > deadline_s or all(map(self.is_heard, names)):
                    playback.start()

        self.start(playback, outlets)
        self.every(0.25, look)

    def _read(self) -> None:
        try:
            while not self.ending.is_set():
                self._publish(self._reader.poll())
        finally:
            self._publish(self._reader.close())
            self._publish([])

    def _publish(self, samples: list[Sample]) -> None:
        for sample in samples:
            self._outlets[sample.sensor].put(sample)
        now_s = time.monotonic()
        if samples:
            self._samples, self._heard_s = self._samples + len(samples), now_s
        elif self.ending.is_set() or now_s - self._heard_s > 0.04:
            for outlet in self._outlets.values():
                outlet.flush()

    def _status(self) -> Status:
        reader = self._reader
        counts = dict(reader.counts)
        gauges, news = reader.gauges(), self._faults.news(counts)
        level, text = WARN, reader.problem()
        if reader.fault:
            level, text = ERROR, reader.fault
        elif time.monotonic() - self._heard_s > _SILENCE_S:
            noise = gauges.get("bytes_since_sample", 0) > 0
            cause = "bytes arrive, but no samples (check baud and driver)" if noise else "silent"
            level, text = ERROR, f"{cause}; {text}" if text else cause
        if text and text != self._logged:
            self.get_logger().warning(text)
        self._logged = text
        if not (text or news):
            level, text = OK, "reading" if self._samples else "starting"
        return Status(level, text or news, {"samples": self._samples, **counts, **gauges})


class DriverNode(ReaderNode):
    """Serves the sensors of one port. The node's default name is its executable's."""

    def __init__(self, executable: str, **options: Any) -> None:
        super().__init__(executable, **options)
        chosen = self.parameter("sensor", "", "The rig key to serve, if several use this driver.")
        self.sensors: Mapping[str, Sensor] = {
            key: self.rig.sensor(key) for key in sensors_of(self.rig, executable, chosen)
        }

    def batch_outlet(self, key: str) -> Outlet:
        """For a sensor with one channel for each of its columns."""
        count = len(device_of(self.sensors[key]).columns)
        names = [f"{key}{number + 1}" for number in range(count)] if count > 1 else [key]
        return BatchOutlet(self, key, names, units.SI[QUANTITIES[key]])
