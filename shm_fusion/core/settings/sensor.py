"""The keys that every sensor takes."""

from typing import Literal

from pydantic import Field, field_validator

from shm_fusion.core.settings.device import Device
from shm_fusion.core.settings.section import PathText, Section


class Sensor(Section):
    """Where a sensor's samples come from, and what is known about them."""

    source: PathText | None = Field(None, description="`FILE`, `FILE:COLUMN,...` or `BAG:/topic`.")
    topic: str | None = Field(None, description="Live: an existing topic to read.")
    device: Device | None = Field(None, description="Live: the device to open.")
    unit: str | None = Field(None, description="Unit of the values; overrides the file's.")
    time_unit: Literal["s", "ms", "us", "ns"] | None = Field(
        None, description="Unit of the time column; overrides the file's."
    )
    gain: float = Field(1.0, description="Multiplies the values. -1 reverses the sensor.")
    rate: float | None = Field(None, gt=0, description="Hz, for a file without usable times.")
    layout: Literal["columns", "wrapped"] | None = Field(
        None,
        description="A table without times holds a channel a column, or one channel that runs "
        "along its lines. Told from the data unless given.",
    )
    response: PathText | None = Field(
        None, description="StationXML with the gain of each channel that is in counts."
    )
    noise: float | None = Field(
        None, gt=0, description="Standard deviation of one sample, SI. Estimated unless given."
    )
    lag: float | None = Field(
        None, description="s; true time = stamp - lag. Estimated unless given."
    )

    @field_validator("gain")
    @classmethod
    def _nonzero(cls, gain: float) -> float:
        if gain == 0:
            raise ValueError("a gain of 0 would erase the signal")
        return gain

    @property
    def present(self) -> bool:
        """Whether the rig has this sensor."""
        return not (self.source is None and self.topic is None and self.device is None)
