"""The whole rig."""

import datetime
from typing import Literal

from pydantic import Field, field_validator

from shm_fusion.core.settings.alarms import Alarms
from shm_fusion.core.settings.camera import Camera
from shm_fusion.core.settings.compare import Compare
from shm_fusion.core.settings.limits import Limits
from shm_fusion.core.settings.modal import Modal
from shm_fusion.core.settings.platform import Imu, Laser, Platform
from shm_fusion.core.settings.point import Accel, Displacement, Fusion, Gnss, Velocity
from shm_fusion.core.settings.recording import RecordingSettings
from shm_fusion.core.settings.section import Section
from shm_fusion.core.settings.sensor import Sensor
from shm_fusion.core.settings.zero import ZeroSettings
from shm_fusion.core.units import Quantity

Periods = tuple[tuple[float, float], ...]

SENSORS = ("accel", "displacement", "velocity", "gnss", "imu", "camera", "laser")
# What each sensor measures, where that is one thing.
QUANTITIES: dict[str, Quantity] = {
    "accel": "acceleration",
    "displacement": "displacement",
    "gnss": "displacement",
    "velocity": "velocity",
    "laser": "displacement",
}


class Rig(Section):
    """The sensors, how they are mounted, and how their samples are processed."""

    format_version: Literal[1] = Field(1, description="The rig file's format.")
    rest: Periods = Field(
        (), description="Periods when the structure is still, in s from the start. Sets the zero."
    )
    start: float | datetime.datetime | None = Field(
        None,
        description="Offline: where to begin, in s from the first sample, or as a date in UTC.",
    )
    end: float | datetime.datetime | None = Field(None, description="Offline: where to stop.")
    causal: bool = Field(False, description="No smoothing: what the live node would publish.")

    accel: Accel = Field(default_factory=Accel, description="Accelerometer on the structure.")
    displacement: Displacement = Field(
        default_factory=Displacement, description="Slow displacement sensor."
    )
    velocity: Velocity = Field(default_factory=Velocity, description="Geophone or vibrometer.")
    gnss: Gnss = Field(default_factory=Gnss, description="GNSS receiver on the structure.")
    imu: Imu = Field(default_factory=Imu, description="IMU on the moving platform.")
    camera: Camera = Field(default_factory=Camera, description="Camera, fixed or on the platform.")
    laser: Laser = Field(default_factory=Laser, description="Range finder on the platform.")

    fusion: Fusion = Field(default_factory=Fusion, description="The point estimator.")
    platform: Platform = Field(default_factory=Platform, description="The platform filter.")
    modal: Modal = Field(default_factory=Modal, description="The mode tracker.")
    compare: Compare = Field(default_factory=Compare, description="The `compare` command.")
    zero: ZeroSettings = Field(default_factory=ZeroSettings, description="The zero of a station.")
    limits: Limits = Field(default_factory=Limits, description="Limits that raise an event.")
    alarms: Alarms = Field(default_factory=Alarms, description="Alarms of `live --alarms`.")
    recording: RecordingSettings = Field(
        default_factory=RecordingSettings, description="Recording of live runs."
    )

    @field_validator("rest")
    @classmethod
    def _forward(cls, rest: Periods) -> Periods:
        if not all(0 <= start < end for start, end in rest):
            raise ValueError("each period is [start, end] with 0 <= start < end")
        return tuple(sorted(rest))

    @field_validator("start", "end")
    @classmethod
    def _in_the_record(cls, moment: object) -> object:
        if isinstance(moment, float) and not 0 <= moment < 4e9:
            raise ValueError("give seconds from the first sample, or a date")
        return moment

    def sensor(self, key: str) -> Sensor:
        """The section of one of `SENSORS`."""
        section: Sensor = getattr(self, key)
        return section
