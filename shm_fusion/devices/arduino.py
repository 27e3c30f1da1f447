"""The frames of firmware/imu_laser: an MPU-9250 and an analog laser on an Arduino."""

from __future__ import annotations

import binascii
import math
import re
import struct
from collections import Counter
from collections.abc import Mapping

from shm_fusion.core.errors import InputError
from shm_fusion.core.settings.sensor import Sensor
from shm_fusion.core.units import STANDARD_GRAVITY
from shm_fusion.devices.clock import UNTRIMMED_TOLERANCE, DeviceClock
from shm_fusion.devices.protocol import Protocol, Sample, device_of

IMU, LASER, NO_IMU, IMU_RESET = 1, 2, 3, 4
SYNC = b"\xa5\x5a"
HEAD = struct.Struct("<BHIH")  # kind, sequence, time sent in µs, age of the measurement in µs
PAYLOADS = {
    IMU: struct.Struct("<6hB"),  # ax ay az gx gy gz, clipped
    LASER: struct.Struct("<H"),  # 64ths of an ADC count; 0 and 65535 mean that a rail was hit
    NO_IMU: struct.Struct("<B"),  # what WHO_AM_I read
    IMU_RESET: struct.Struct("<B"),  # what ACCEL_CONFIG read
}
ACCEL_PER_COUNT = STANDARD_GRAVITY / 8192  # ±4 g
GYRO_PER_COUNT = math.radians(1 / 65.5)  # ±500 °/s
LASER_FULL_SCALE = 65536
_OLDEST_NS = 2**16 * 1000
_START = re.compile(re.escape(SYNC) + b"[\x01-\x04]")


class ArduinoProtocol(Protocol):
    """Gives `imu` samples (ax ay az gx gy gz) and `laser` distances."""

    def __init__(self, sensors: Mapping[str, Sensor], counts: Counter[str]) -> None:
        super().__init__(counts)
        self._clock = DeviceClock(
            counts, tolerance=UNTRIMMED_TOLERANCE, tick_ns=1000, regular=False
        )
        self._gains = {key: sensor.gain for key, sensor in sensors.items()}
        self._span = _laser_span(sensors["laser"]) if "laser" in sensors else (0.0, 0.0)
        self._rest = b""
        self._last: tuple[int, int] | None = None
        self._stamps_ns: dict[str, int] = {}
        self._imu_problem = ""

    def feed(self, data: bytes, arrival_ns: int) -> list[Sample]:
        return self._backdated(self._clock.push(self._decode(data), arrival_ns))

    def flush(self) -> list[Sample]:
        return self._backdated(self._clock.flush())

    def problem(self) -> str:
        return self._imu_problem or self._clock.problem()

    def gauges(self) -> dict[str, float]:
        return self._clock.gauges()

    def _decode(self, data: bytes) -> list[Sample]:
        samples = []
        for frame in self._frames(data):
            kind, sequence, time_us, age_us = HEAD.unpack_from(frame)
            fields = PAYLOADS[kind].unpack_from(frame, HEAD.size)
            self._count_lost(sequence, time_us)
            key = "laser" if kind == LASER else "imu"
            if key not in self._gains:
                continue
            if kind == IMU_RESET:
                self.counts["imu_resets"] += 1
                continue
            if kind == NO_IMU:
                self._imu_problem = (
                    f"the Arduino finds no MPU-9250 (WHO_AM_I is {fields[0]:#04x}, not 0x71): "
                    "check its power, SDA on A4 and SCL on A5"
                )
                continue
            values = self._imu(fields) if kind == IMU else (self._distance(fields[0]),)
            values = tuple(value * self._gains[key] for value in values)
            samples.append(Sample(key, time_us * 1000, (age_us * 1000, values)))
        return samples

    def _backdated(self, samples: list[Sample]) -> list[Sample]:
        """From the time a frame was sent to the middle of the window that it averages."""
        kept = []
        for key, sent_ns, (age_ns, values) in samples:
            stamp_ns = sent_ns - age_ns
            # A longer step back is the host's clock being set.
            if key in self._stamps_ns and 0 <= self._stamps_ns[key] - stamp_ns < _OLDEST_NS:
                self.counts["duplicates"] += 1
            else:
                self._stamps_ns[key] = stamp_ns
                kept.append(Sample(key, stamp_ns, values))
        return kept

    def _frames(self, data: bytes) -> list[bytes]:
        """The frames with a good checksum, without it and the sync bytes."""
        buffer, position = self._rest + data, 0
        frames: list[bytes] = []
        while start := _START.search(buffer, position):
            body = start.start() + len(SYNC)
            end = body + HEAD.size + PAYLOADS[buffer[body]].size + 2
            if end > len(buffer):
                self._rest = buffer[start.start() :]
                return frames
            # A CRC that is appended high byte first brings the running CRC to zero.
            if binascii.crc_hqx(buffer[body:end], 0xFFFF) == 0:
                frames.append(buffer[body : end - 2])
                position = end
            else:
                self.counts["corrupt"] += 1
                position = body
        self._rest = buffer[max(position, len(buffer) - len(SYNC)) :]
        return frames

    def _count_lost(self, sequence: int, time_us: int) -> None:
        if self._last is not None:
            missing = (sequence - self._last[0] - 1) % 2**16
            elapsed_us = (time_us - self._last[1]) % 2**32
            # Otherwise the board was reset, and its sequence with it.
            if missing * 1000 <= elapsed_us < 400e6:
                self.counts["lost"] += missing
        self._last = (sequence, time_us)

    def _imu(self, fields: tuple[int, ...]) -> tuple[float, ...]:
        self._imu_problem = ""
        self.counts["clipped"] += fields[6] != 0
        accel = (count * ACCEL_PER_COUNT for count in fields[:3])
        return (*accel, *(count * GYRO_PER_COUNT for count in fields[3:6]))

    def _distance(self, level: int) -> float:
        at_zero, at_full = self._span
        if 0 < level < LASER_FULL_SCALE - 1:
            return at_zero + (at_full - at_zero) * level / LASER_FULL_SCALE
        self.counts["out_of_range"] += 1
        # The amplifier signals an error with 5.5 V, which reads the same as full scale.
        return math.nan if level else math.copysign(math.inf, at_zero - at_full)


def _laser_span(laser: Sensor) -> tuple[float, float]:
    span = device_of(laser).span
    if span is None:
        raise InputError(
            "The Arduino measures the laser's voltage, not its distance. Set laser.device.span "
            "to the distances in m at 0 V and at full scale, such as [1.45, 1.25]."
        )
    return span
