"""The mode tracker, and the beam model that can give its shapes."""

from typing import Literal

from pydantic import Field, PositiveFloat, model_validator

from shm_fusion.core.settings.section import PathText, Section


class Segment(Section):
    """A length of beam with one rectangular section."""

    length: float = Field(gt=0, description="m.")
    width: float = Field(gt=0, description="m.")
    thickness: float = Field(gt=0, description="m, in the direction of the motion.")
    modulus: float = Field(gt=0, description="Young's modulus, Pa.")
    density: float = Field(gt=0, description="kg/m^3.")
    spring: float | None = Field(
        None, gt=0, description="Rotational spring to the next segment, N m/rad. Default: rigid."
    )


class End(Section):
    """How one end of the beam is held."""

    support: Literal["clamped", "pinned", "free"] = Field(description="The kind of support.")
    spring: float | None = Field(
        None, gt=0, description="Rotational stiffness of a clamp, N m/rad. Default: rigid."
    )

    @model_validator(mode="after")
    def _only_clamps_give(self) -> "End":
        if self.spring is not None and self.support != "clamped":
            raise ValueError("only a clamped end takes a spring")
        return self


class Beam(Section):
    """An Euler-Bernoulli beam."""

    segments: tuple[Segment, ...] = Field(
        min_length=1,
        max_length=20,
        description="From the start: each with length, width, thickness, modulus, density and, "
        "for a joint that gives, the rotational spring to the next. SI.",
    )
    start: End = Field(description="The support at position 0.")
    end: End = Field(description="The support at the other end.")
    modes: int = Field(3, ge=1, le=12, description="How many bending modes to follow.")

    @model_validator(mode="after")
    def _no_loose_spring(self) -> "Beam":
        if self.segments[-1].spring is not None:
            raise ValueError("the last segment has no next one; give that spring to `end`")
        return self


class Modal(Section):
    """The mode tracker."""

    source: PathText | None = Field(
        None, description="The record. Default: the rig's displacement, accel, velocity or camera."
    )
    unit: str | None = Field(None, description="Unit of that record; overrides the file's.")
    rate: float | None = Field(None, gt=0, description="Hz. Replaces that record's time column.")
    time_unit: Literal["s", "ms", "us", "ns"] | None = Field(
        None, description="Unit of that record's time column; overrides the file's."
    )
    layout: Literal["columns", "wrapped"] | None = Field(None, description="As for a sensor.")
    response: PathText | None = Field(None, description="StationXML, as for a sensor.")
    method: Literal["auto", "ksami"] = Field(
        "auto", description="`ksami` is the paper's own filter: three states a mode, forward only."
    )
    frequencies: tuple[PositiveFloat, ...] = Field(
        (), description="Hz, roughly: the modes to report. Default: all that are found."
    )
    shapes: PathText | None = Field(
        None, description="CSV with a header, a row per channel and a column per mode."
    )
    beam: Beam | None = Field(None, description="A beam model that gives the shapes.")
    positions: tuple[float, ...] = Field((), description="Each channel's place along the beam, m.")

    @model_validator(mode="after")
    def _distinct(self) -> "Modal":
        if not (self.shapes or self.beam) and len(set(self.frequencies)) < len(self.frequencies):
            raise ValueError("a frequency is given twice; only shapes can tell such modes apart")
        return self
