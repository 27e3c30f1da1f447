"""`pose`: a moving camera's pose against a board or a scene."""

import os
from array import array
from dataclasses import dataclass, replace

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.io.rig.file import RigSource
from shm_fusion.io.stretch import Moment, Stretch
from shm_fusion.io.video.footage import Video
from shm_fusion.jobs.arguments import Settings, resolve_rig
from shm_fusion.jobs.footage import lens_of, open_footage, timing_warnings
from shm_fusion.jobs.result import Folder, Result, check_output, deliver
from shm_fusion.report.page import Picture
from shm_fusion.report.pose import pose_report
from shm_fusion.report.vision import picture
from shm_fusion.vision.board import board_of
from shm_fusion.vision.pnp import StampedPose
from shm_fusion.vision.poses import pose_tracker
from shm_fusion.vision.shutter import Readout

_UPPER = np.triu_indices(6)
_COVARIANCE_UNITS = ("m^2", "m*rad", "rad^2")
_COLUMNS = {
    **dict.fromkeys("xyz", "m"),
    **dict.fromkeys(("qx", "qy", "qz", "qw"), ""),
    **{f"cov_{i}{j}": _COVARIANCE_UNITS[i // 3 + j // 3] for i, j in zip(*_UPPER, strict=True)},
    "corners": "",
    "reprojection": "px",
}
_WITHOUT_METRES = {"m": "", "m^2": "", "m*rad": ""}


@dataclass(frozen=True)
class _Followed:
    table: Series  # a row for every frame, NaN without a pose
    first_view: Picture
    health: dict[str, float]
    readout: Readout


def pose(
    video: str | os.PathLike[str] | None = None,
    *,
    start: Moment = None,
    end: Moment = None,
    rig: RigSource = None,
    settings: Settings = None,
    output: Folder | None = None,
    force: bool = False,
) -> Result:
    """The camera's pose in the board's frame, with its covariance, wherever the board is seen.

    The rig gives `camera.board` and `camera.calibration`. With `camera.reference: scene` no board
    is needed; the frame is then the first view's, and lengths are in units of its median depth.
    """
    resolved = resolve_rig(rig, settings, {"camera.source": video}, start, end)
    check_output(output, force=force)
    followed = _follow(resolved, open_footage(resolved.camera, Stretch(resolved), timed=False))
    table = followed.table
    poses = table.rows(np.isfinite(table["x"]))
    scene = resolved.camera.reference == "scene"
    sigmas = [np.sqrt(np.median(poses[f"cov_{i}{i}"])) for i in range(3)]
    summary = {
        "frames": len(table),
        "poses": len(poses),
        "partial_views": followed.health.get("partial", 0),
        "ambiguous_views": followed.health.get("ambiguous", 0),
        "rate_hz": table.rate_hz,
        "readout_s": followed.readout.seconds,
        "median_reprojection_px": np.median(poses["reprojection"]),
        "median_sigma" if scene else "median_sigma_m": sigmas,
    }
    if scene:
        poses = replace(poses, units=tuple(_WITHOUT_METRES.get(u, u) for u in poses.units))
    report = pose_report(table, followed.first_view, followed.readout.seconds, scene=scene)
    result = Result("pose", summary, {"poses": poses}, resolved, table.warnings, report)
    return deliver(result, output, force=force)


def poses_from_video(rig: Rig, stretch: Stretch | None = None) -> Series:
    """What `load_poses` gives for a table, from the footage in `camera.source`."""
    return poses_and_readout(rig, stretch)[0]


def poses_and_readout(rig: Rig, stretch: Stretch | None = None) -> tuple[Series, Readout]:
    """The same, with the readout that they are corrected for."""
    followed = _follow(rig, open_footage(rig.camera, stretch or Stretch(rig)))
    table = followed.table
    return table.rows(np.isfinite(table["x"])).channels(range(len(_COLUMNS) - 2)), followed.readout


def _follow(rig: Rig, video: Video) -> _Followed:
    reference = rig.camera.reference
    if reference == "board":
        board_of(rig.camera)
    lens = lens_of(rig.camera, video)
    if lens is None:
        raise InputError(
            "A pose needs the camera's calibration. Add --set camera.calibration=FILE; "
            "`shm-fusion calibrate camera` makes one."
        )
    tracker = pose_tracker(rig.camera, lens, causal=rig.causal)
    stamps, poses, first_view = array("q"), [], None
    for stamp_ns, image in video.with_progress(f"Following the {reference}"):
        stamps.append(stamp_ns)
        poses += tracker.push(stamp_ns, image)
        if first_view is None and tracker.sees_reference:
            first_view = picture(tracker.annotated(image), f"What was found of the {reference}")
        if tracker.hopeless:
            break
    poses += tracker.flush()
    if first_view is None or not poses:
        raise tracker.failure(f"{len(stamps)} frames of {video.label}")
    values = _rows(stamps, poses)
    table = Series(np.array(stamps), values, (*_COLUMNS,), (*_COLUMNS.values(),), label=video.label)
    warnings = (
        *video.warnings,
        *timing_warnings(table.stamp_ns, video.label),
        *tracker.warnings(float(np.nanmedian(table["reprojection"]))),
    )
    table = replace(table, warnings=warnings)
    return _Followed(table, first_view, tracker.health(), tracker.readout)


def _rows(stamps: "array[int]", poses: list[StampedPose]) -> Floats:
    """A row for each frame. Stamps may repeat, so both lists are walked in order."""
    rows, row = np.full((len(stamps), len(_COLUMNS)), np.nan), -1
    for stamp_ns, fit in poses:
        row = stamps.index(stamp_ns, row + 1)
        rows[row] = *fit.values, *fit.covariance[_UPPER], len(fit.errors_px), fit.rms_px
    return rows
