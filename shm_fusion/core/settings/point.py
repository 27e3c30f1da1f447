"""The sensors and the filter of one point."""

from typing import Annotated, Literal

from pydantic import Field

from shm_fusion.core.settings.section import Section
from shm_fusion.core.settings.sensor import Sensor

_Positive = Annotated[float, Field(gt=0)]
_NotNegative = Annotated[float, Field(ge=0)]
_Latitude = Annotated[float, Field(ge=-90, le=90)]
_Longitude = Annotated[float, Field(ge=-180, le=360)]
# One number for all channels, or a list with one for each.
_Level = _Positive | tuple[_Positive, ...] | None
_LevelOrZero = _NotNegative | tuple[_NotNegative, ...] | None

Method = Literal["default", "multirate", "geophone", "closed-loop", "fir"]


class PointSensor(Sensor):
    """A sensor on the structure, with one or more channels."""

    noise: _Level = Field(  # type: ignore[assignment]
        None,
        description="Standard deviation of one sample, SI; or a list, one a channel. "
        "Estimated unless given.",
    )


class Accel(PointSensor):
    """The accelerometer that drives the point estimator."""

    bias_walk: _LevelOrZero = Field(
        None, description="Wander of the bias, m/s² per √s. Estimated unless given."
    )
    shake_noise: _LevelOrZero = Field(
        None,
        description="Noise density per unit of RMS acceleration, √s. Estimated unless given.",
    )
    shake_walk: _LevelOrZero = Field(
        None,
        description="Wander of the bias per unit of RMS acceleration, per √s. "
        "Estimated unless given.",
    )
    corner_hz: _LevelOrZero = Field(
        None, description="Corner of its AC coupling; 0 if it has none. Estimated unless given."
    )
    tilt: float | tuple[float, ...] | None = Field(
        None,
        description="rad per m: it reads g times this times the displacement. "
        "Estimated unless given.",
    )
    gain_correction: _Level = Field(
        None, description="Factor that brings it to the aid's scale. Estimated unless given."
    )
    heading_deg: float | None = Field(
        None,
        description="Angle from east to its first axis, toward north. "
        "Offline it is estimated unless given.",
    )
    mirrored: bool = Field(
        False, description="With `heading_deg`: its second axis lies clockwise of its first."
    )


class Aid(PointSensor):
    """A slower sensor that keeps the accelerometer from drifting."""

    drift: float | None = Field(
        None, gt=-0.05, lt=0.05, description="Growth of the lag, s per s. Estimated with the lag."
    )


class ColouredAid(Aid):
    """An aid whose error may have a Gauss-Markov part. For GNSS that is `multipath`."""

    coloured_noise: _LevelOrZero = Field(
        None, description="Standard deviation of the correlated error, SI. Estimated unless given."
    )
    coloured_time: _Level = Field(
        None, description="Correlation time of that error, s. Estimated unless given."
    )


class Displacement(ColouredAid):
    """A transducer, or a camera's measurement."""

    shake_noise: _LevelOrZero = Field(
        None, description="Further noise per unit of RMS acceleration, s². Estimated unless given."
    )


class Velocity(ColouredAid):
    """A geophone or, without `corner_hz`, an ideal velocity sensor."""

    corner_hz: float | None = Field(None, gt=0, description="The geophone's natural frequency.")
    damping: float = Field(0.7, gt=0, description="The geophone's damping ratio.")


class Gnss(Aid):
    """A GNSS receiver."""

    origin: tuple[_Latitude, _Longitude, float] | None = Field(
        None,
        description="A surveyed zero: latitude and longitude in degrees, and ellipsoidal height "
        "in m. Default: the first fix.",
    )
    multipath: _LevelOrZero = Field(
        None, description="Standard deviation of the slow error, m. Estimated unless given."
    )
    multipath_time: _Level = Field(
        None, description="Correlation time of the slow error, s. Estimated unless given."
    )
    float_noise: _Level = Field(
        None,
        description="Noise of a float solution, as a share of its stated sigma. "
        "Estimated unless given.",
    )
    float_walk: _Level = Field(
        None, description="Wander of its offset, as that share per √s. Estimated unless given."
    )
    wander: _LevelOrZero = Field(
        None, description="Wander against a displacement sensor, m per √s. Estimated unless given."
    )
    chebyshev_hz: float | None = Field(
        None, gt=0, description="Offline: remove all below this frequency first, as Meng et al. do."
    )


class Fusion(Section):
    """The point estimator."""

    method: Method = Field("default", description="A published preset, or this project's own.")
    low_hz: _Level = Field(
        None,
        description="Low end of the band when no sensor sees slow motion. Chosen unless given.",
    )
    wait: float = Field(
        0.25, ge=0, le=5, description="Live: s that an estimate waits for a slower sensor."
    )
