"""The folder in which a station keeps its zero, and what a restart would lose without one."""

import json
import os
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Rig
from shm_fusion.core.settings.zero import Zero

_ZERO, _FRAME = "zero.json", "frame.png"
# With another value of one of these, the same place would read differently.
_DEFINING = {
    "camera": {"gain", "direction", "scale", "target_size", "length", "plane", "targets", "fixed"},
    "displacement": {"gain", "unit"},
    "gnss": {"gain", "origin"},
}


def position_sensor(rig: Rig) -> str | None:
    """The rig key of the sensor whose zero the displacement has."""
    if rig.imu.present:
        return "laser" if rig.laser.present else None
    return next((key for key in _DEFINING if rig.sensor(key).present), None)


def keeps_zero(rig: Rig) -> bool:
    """Whether `zero.keep` has effect. A platform is elsewhere after a restart, so not for it."""
    return rig.zero.folder is not None and position_sensor(rig) in _DEFINING


def without_overruled_rest(rig: Rig) -> Rig:
    """The rig without `rest`, if a surveyed or a kept zero takes its place."""
    surveyed = position_sensor(rig) == "gnss" and rig.gnss.origin is not None
    kept = keeps_zero(rig) and bool(rig.zero.history)
    return rig.updated({"rest": ()}) if rig.rest and (surveyed or kept) else rig


def restart_warning(rig: Rig) -> str | None:
    """A sentence, if the displacement limit counts from a zero that a restart would lose."""
    key = position_sensor(rig)
    if not rig.limits.displacement or (key in _DEFINING and rig.zero.keep):
        return None
    lasting = {"displacement": not rig.rest, "gnss": rig.gnss.origin is not None}
    if lasting.get(key or "") or not (key or rig.velocity.present):
        return None
    mend = "Set zero.keep to a folder" + (", or give gnss.origin" if key == "gnss" else "")
    return (
        "limits.displacement counts from a zero that a restart would lose, with any permanent "
        f"displacement until then. {mend if key in _DEFINING else 'This rig cannot keep one'}."
    )


def with_kept_zero(rig: Rig) -> Rig:
    """The rig with the zero, GNSS origin and camera frame that an earlier run has kept."""
    if not keeps_zero(rig):
        return rig
    folder, changes = _folder(rig), dict[str, Any]()
    if rig.camera.present and rig.zero.frame is None and (folder / _FRAME).is_file():
        changes["zero.frame"] = str(folder / _FRAME)
    if (folder / _ZERO).is_file():
        changes |= _read(folder / _ZERO, rig)
    return rig.updated(changes)


def keep_zero(rig: Rig, zero: Zero, origin: tuple[float, float, float] | None) -> None:
    """Store a zero. `origin` is that of the GNSS positions from which it was measured."""
    content = {"offset": zero.offset, "sigma": zero.sigma, "origin": origin, "for": _settings(rig)}
    write_whole(_folder(rig) / _ZERO, json.dumps(content, indent=1).encode())


def keep_frame(rig: Rig, frame: NDArray[Any]) -> None:
    """Store the picture that a fixed camera measures from."""
    import cv2

    write_whole(_folder(rig) / _FRAME, cv2.imencode(".png", frame)[1].tobytes())


def failure_to_keep(rig: Rig, error: OSError) -> str:
    """A sentence for the diagnostics. Measuring goes on."""
    return f"The zero was not kept in {rig.zero.keep}: {error.strerror}. A restart would lose it."


def reference_frame(rig: Rig, first: NDArray[Any]) -> NDArray[Any]:
    """The picture in `zero.frame`, or else the camera's first."""
    if rig.zero.frame is None:
        return first
    from shm_fusion.io.video.images import decode_picture

    path = Path(rig.zero.frame)
    frame = decode_picture(path.read_bytes(), str(path)) if path.is_file() else None
    if frame is None or (frame.shape, frame.dtype) != (first.shape, first.dtype):
        raise InputError(
            f"{path}, the picture of the zero, is no readable frame of this camera's "
            f"{first.shape[1]}×{first.shape[0]} px and {8 * first.itemsize} bits. Remove it and "
            "any kept zero beside it, to measure from the present position."
        )
    return frame


def _folder(rig: Rig) -> Path:
    return Path(rig.zero.folder or "").expanduser()


def _settings(rig: Rig) -> dict[str, Any]:
    key = position_sensor(rig) or ""
    values = rig.sensor(key).model_dump(mode="json", include=_DEFINING[key])
    return {f"{key}.{name}": value for name, value in values.items()}


def _read(path: Path, rig: Rig) -> dict[str, Any]:
    mend = f"To measure from the present position instead, delete the folder {path.parent}."
    try:
        kept = json.loads(path.read_bytes())
        zero = Zero(start=0, end=0, offset=kept["offset"], sigma=kept["sigma"])
        changed = [
            key for key, value in _settings(rig).items() if kept["for"].get(key, ...) != value
        ]
        origin = {"gnss.origin": kept["origin"]} if kept["origin"] else {}
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged, so the zero is not known. {mend}") from None
    if changed:
        raise InputError(f"{path} holds the zero of a rig with another {changed[0]}. {mend}")
    return {"zero.history": [zero.model_dump()], **origin}


def write_whole(path: Path, content: bytes) -> None:
    """Whole or not at all, also in a power cut."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}")
    with draft.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
