"""`pose`: a moving camera's pose against a board."""

import os
from array import array
from dataclasses import dataclass, replace

import numpy as np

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
from shm_fusion.report.vision import picture, pose_report
from shm_fusion.vision.annotate import annotate_board
from shm_fusion.vision.board import board_of
from shm_fusion.vision.board_tracker import BoardTracker

_UPPER = np.triu_indices(6)
_COVARIANCE_UNITS = ("m^2", "m*rad", "rad^2")
_COLUMNS = {
    **dict.fromkeys("xyz", "m"),
    **dict.fromkeys(("qx", "qy", "qz", "qw"), ""),
    **{f"cov_{i}{j}": _COVARIANCE_UNITS[i // 3 + j // 3] for i, j in zip(*_UPPER, strict=True)},
    "corners": "",
    "reprojection": "px",
}
_POOR_FIT_PX = 1.0


@dataclass(frozen=True)
class _Followed:
    table: Series  # a row for every frame, NaN without a pose
    first_view: Picture
    health: dict[str, float]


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

    The rig gives `camera.board` and `camera.calibration`.
    """
    resolved = resolve_rig(rig, settings, {"camera.source": video}, start, end)
    check_output(output, force=force)
    followed = _follow(resolved, open_footage(resolved.camera, Stretch(resolved), timed=False))
    table = followed.table
    poses = table.rows(np.isfinite(table["x"]))
    summary = {
        "frames": len(table),
        "poses": len(poses),
        "partial_views": followed.health["partial"],
        "ambiguous_views": followed.health["ambiguous"],
        "rate_hz": table.rate_hz,
        "median_reprojection_px": np.median(poses["reprojection"]),
        "median_sigma_m": [np.sqrt(np.median(poses[f"cov_{i}{i}"])) for i in range(3)],
    }
    report = pose_report(table, followed.first_view)
    result = Result("pose", summary, {"poses": poses}, resolved, table.warnings, report)
    return deliver(result, output, force=force)


def poses_from_video(rig: Rig, stretch: Stretch | None = None) -> Series:
    """What `load_poses` gives for a table, from the footage in `camera.source`."""
    table = _follow(rig, open_footage(rig.camera, stretch or Stretch(rig))).table
    return table.rows(np.isfinite(table["x"])).channels(range(len(_COLUMNS) - 2))


def _follow(rig: Rig, video: Video) -> _Followed:
    board_of(rig.camera)
    lens = lens_of(rig.camera, video)
    if lens is None:
        raise InputError(
            "A pose needs the camera's calibration. Add --set camera.calibration=FILE; "
            "`shm-fusion calibrate camera` makes one."
        )
    tracker = BoardTracker(rig.camera, lens)
    stamps, rows, first_view = array("q"), bytearray(), None
    for stamp_ns, image in video.with_progress("Following the board"):
        view = tracker.push(stamp_ns, image)
        row = np.full(len(_COLUMNS), np.nan)
        if view is not None:
            fit = view.pose
            row[:] = *fit.values, *fit.covariance[_UPPER], len(fit.errors_px), fit.rms_px
            first_view = first_view or picture(annotate_board(image, view), "The board's corners")
        stamps.append(stamp_ns)
        rows += row.tobytes()
        if first_view is None and tracker.finder.sees_larger_board:
            break
    if first_view is None:
        raise tracker.failure(f"{len(stamps)} frames of {video.label}")
    values = np.frombuffer(rows).reshape(len(stamps), -1)
    table = Series(np.array(stamps), values, (*_COLUMNS,), (*_COLUMNS.values(),), label=video.label)
    health = tracker.health()
    warnings = (*video.warnings, *timing_warnings(table.stamp_ns, video.label))
    warnings += (*tracker.lens_check.warnings(),)
    return _Followed(
        replace(table, warnings=(*warnings, *_doubts(table, health))), first_view, health
    )


def _doubts(table: Series, health: dict[str, float]) -> list[str]:
    doubts = []
    if health["lost"]:
        doubts.append(
            f"The board was not found in {health['lost']} of {len(table)} frames, which are gaps."
        )
    if (error_px := np.nanmedian(table["reprojection"])) > _POOR_FIT_PX:
        doubts.append(
            f"The corners miss the fitted pose by {error_px:.1f} px; under {_POOR_FIT_PX:g} is "
            "usual. Check that the calibration is this camera's at this zoom, and the board flat."
        )
    if health["ambiguous"]:
        doubts.append(
            f"In {health['ambiguous']} frames the board also fits a mirrored pose. The one nearer "
            "the frame before was kept, with a wider covariance. Move closer or use a larger board."
        )
    return doubts
