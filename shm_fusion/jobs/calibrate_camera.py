"""`calibrate camera`: intrinsics from photos or video of a board."""

import os

import cv2
import numpy as np

from shm_fusion.io.rig.calibration import calibration_yaml
from shm_fusion.io.rig.file import RigSource
from shm_fusion.jobs.arguments import Settings, resolve_rig
from shm_fusion.jobs.footage import open_footage
from shm_fusion.jobs.result import Folder, Result, check_output, deliver
from shm_fusion.report.vision_setup import calibration_report
from shm_fusion.vision.board import BoardFinder, board_of
from shm_fusion.vision.calibrate import Calibration, calibrate
from shm_fusion.vision.image import check_same_size

_MOST_SEARCHES = 150
_FILE = "calibration.yaml"


def calibrate_camera(
    video: str | os.PathLike[str] | None = None,
    *,
    rig: RigSource = None,
    settings: Settings = None,
    output: Folder | None = None,
    force: bool = False,
) -> Result:
    """Calibrate from views of `camera.board`. Writes `calibration.yaml`, as ROS's camera_info."""
    resolved = resolve_rig(rig, settings, {"camera.source": video})
    check_output(output, force=force)
    board = board_of(resolved.camera)
    footage, finder = open_footage(resolved.camera, None, timed=False), BoardFinder(board)
    every = (footage.count or 0) // _MOST_SEARCHES + 1
    first, searches = None, []
    for index, (_, image) in enumerate(footage.with_progress("Finding the board")):
        first = image if first is None else first
        check_same_size(image, first)
        if index % every == 0:
            searches.append(finder.find(image))
    sightings = [sighting for sighting in searches if sighting is not None]
    if first is None or not sightings:
        raise finder.failure(f"{len(searches)} images of {footage.label}")
    fit = calibrate(board, sightings, (first.shape[1], first.shape[0]))
    corners = np.vstack([view.pixels for view in fit.views]).astype(np.float32)
    summary = {
        "images": len(searches),
        "images_with_board": len(sightings),
        "views_used": len(fit.views),
        "image_size": fit.lens.size,
        "focal_px": fit.lens.matrix.diagonal()[:2],
        "focal_sigma_px": fit.focal_sigma_px,
        "centre_px": fit.lens.matrix[:2, 2],
        "distortion_model": fit.lens.model,
        "distortion": fit.lens.distortion,
        "reprojection_px": np.sqrt(np.mean(fit.errors_px**2)),
        "coverage": cv2.contourArea(cv2.convexHull(corners)) / first.size,
    }
    told = [text for text in footage.warnings if "camera.rate" not in text]  # time is of no concern
    warnings = (*told, *_doubts(fit, summary["coverage"], summary["reprojection_px"]))
    files = {_FILE: calibration_yaml(fit.lens).encode()}
    report = calibration_report(fit, summary)
    keys = {"camera.calibration": _FILE}
    result = Result("calibrate camera", summary, {}, resolved, warnings, report, files, keys)
    return deliver(result, output, force=force)


def _doubts(fit: Calibration, coverage: float, error_px: float) -> list[str]:
    doubts = []
    if (share := fit.focal_sigma_px / fit.lens.focal_px) > 0.005:
        doubts.append(
            f"The focal length is uncertain by {share:.1%}, and so is every distance from the "
            "camera. Add views that are closer and more tilted."
        )
    if coverage < 0.5:
        doubts.append(
            f"The corners cover {coverage:.0%} of the image, and the distortion beyond them is a "
            "guess. Add views with the board at the image's borders."
        )
    if error_px > 1:
        doubts.append(
            f"The corners miss the fit by {error_px:.1f} px; under 1 is usual. Keep the board flat "
            "and still, and turn off autofocus and stabilisation."
        )
    return doubts
