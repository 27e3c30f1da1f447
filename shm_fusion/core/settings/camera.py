"""The camera, and what it looks at."""

import re
from typing import Annotated, Literal

from pydantic import Field, field_validator, model_validator

from shm_fusion.core.settings.section import PathText, Section, Vector3
from shm_fusion.core.settings.sensor import Sensor

Point = tuple[float, float]
Box = tuple[int, int, int, int]  # x, y, width, height in pixels
_CornerCount = Annotated[int, Field(ge=3, le=100)]
_Degrees = Annotated[float, Field(ge=-360, le=360)]


class Board(Section):
    """The printed board."""

    corners: tuple[_CornerCount, _CornerCount] = Field(
        description="Inner corners along and across: one fewer than the squares."
    )
    square: float = Field(gt=0, le=2, description="Side of a square, m.")
    marker: float | None = Field(None, gt=0, description="ChArUco only: side of a marker, m.")
    dictionary: str = Field("4X4_250", description="ChArUco only: OpenCV's marker dictionary.")

    @model_validator(mode="after")
    def _marker_fits(self) -> "Board":
        if self.marker is not None and self.marker >= self.square:
            raise ValueError("a marker must be smaller than its square")
        return self


class Length(Section):
    """A known length in the plane of the motion."""

    pixels: tuple[Point, Point] = Field(description="Its two ends in the first frame.")
    metres: float = Field(gt=0, description="The distance between them.")


class Plane(Section):
    """Surveyed points in the plane of the motion."""

    pixels: tuple[Point, ...] = Field(description="Four or more points in the first frame.")
    metres: tuple[Point, ...] = Field(description="The same points in the plane: right, up.")

    @model_validator(mode="after")
    def _paired(self) -> "Plane":
        if not 4 <= len(self.pixels) == len(self.metres):
            raise ValueError("pixels and metres must list the same points, four or more")
        return self


class Camera(Sensor):
    """A camera: its footage, or poses computed from it."""

    position: Vector3 = Field((0, 0, 0), description="m, in the IMU's frame.")
    rpy_deg: Vector3 = Field(
        (0, 0, 0), description="The optical frame in the IMU's frame, fixed axes as in URDF."
    )
    calibration: PathText | None = Field(None, description="ROS, OpenCV or Kalibr YAML.")
    board: Board | None = Field(None, description="The board that gives the pose.")
    reference: Literal["board", "scene"] = Field(
        "board", description="What gives the pose: `board`, or features of the still `scene`."
    )
    readout: float | None = Field(
        None,
        ge=-0.2,
        le=0.2,
        description="Rolling shutter: s from the top row to the bottom row; 0 for a global "
        "shutter. Estimated unless given.",
    )

    pattern: Literal["auto", "ring", "dot", "checker", "aruco", "natural"] = Field(
        "auto", description="The kind of target to look for; `natural` is any texture or edge."
    )
    points: int = Field(200, ge=1, le=2000, description="The most natural points to choose.")
    targets: dict[str, int | Box] = Field(
        default_factory=dict,
        description="What to track, by name: a found target's number, or a region [x, y, w, h]. "
        "Default: every target found.",
    )
    fixed: tuple[str, ...] = Field(
        (), description="Names of targets that stand still. They remove camera shake."
    )
    distances: dict[str, Annotated[float, Field(gt=0)]] = Field(
        default_factory=dict,
        description="Each target's distance from the camera, by name, m. Default: all alike.",
    )
    method: Literal["default", "klt"] = Field(
        "default", description="Alignment with the first frame, or the papers' frame-to-frame KLT."
    )
    direction: Literal["up", "down", "left", "right"] | _Degrees | None = Field(
        None,
        description="Positive displacement: a word, or degrees anticlockwise from right. "
        "Offline default: up or right, whichever moves.",
    )
    scale: float | None = Field(None, gt=0, description="Scale, m per pixel.")
    target_size: float | None = Field(
        None, gt=0, description="Scale from a ring's or dot's diameter, or a checker's square, m."
    )
    length: Length | None = Field(None, description="Scale from a known length.")
    plane: Plane | None = Field(None, description="Scale and perspective from surveyed points.")

    @field_validator("targets")
    @classmethod
    def _plain_names(cls, targets: dict[str, int | Box]) -> dict[str, int | Box]:
        for name in targets:
            if not re.fullmatch(r"\w[\w -]*", name):
                raise ValueError(f"the name {name!r} may hold only letters, digits, space, _ and -")
        return targets

    @model_validator(mode="after")
    def _one_scale(self) -> "Camera":
        if sum(way is not None for way in self._scales) > 1:
            raise ValueError("give only one of scale, target_size, length and plane")
        return self

    @property
    def has_reference(self) -> bool:
        """Whether frames can be turned into poses."""
        return self.board is not None or self.reference == "scene"

    @property
    def has_scale(self) -> bool:
        """Whether pixels can be turned into metres."""
        return any(way is not None for way in self._scales)

    @property
    def _scales(self) -> tuple[object, ...]:
        return self.scale, self.target_size, self.length, self.plane
