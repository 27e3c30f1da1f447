"""What the reports on footage share."""

import cv2
import numpy as np

from shm_fusion.core.arrays import Ints
from shm_fusion.report.page import Chapter, Picture, Table
from shm_fusion.vision.annotate import annotate_targets
from shm_fusion.vision.image import Bytes
from shm_fusion.vision.target_tracker import TargetTracker

_SHORTEST_PX, _LONGEST_PX = 1000, 2400


def picture(image: Bytes, description: str, longest_px: int = _LONGEST_PX) -> Picture:
    """An image as a JPEG of a size fit for a page."""
    shrink = min(1.0, longest_px / max(image.shape))
    small = cv2.resize(image, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
    return Picture(
        cv2.imencode(".jpg", small, [cv2.IMWRITE_JPEG_QUALITY, 85])[1].tobytes(), description
    )


def targets_chapter(tracker: TargetTracker, *more: Table, labelled: Ints | None = None) -> Chapter:
    """The first frame with each target's name; of natural points, only those `labelled`."""
    chosen = {tracker.names[k] for k in (() if labelled is None else labelled)}
    targets = {n: t for n, t in tracker.targets.items() if t.kind != "natural" or n in chosen}
    centres = np.array([target.centre for target in targets.values()])
    parts = {name: p.part for name, p in tracker.parts.items() if p.still_share}
    frame = annotate_targets(tracker.first, targets, centres, tracker.camera.fixed, parts)
    zoom = max(_SHORTEST_PX // max(frame.shape), 1)
    frame = frame.repeat(zoom, axis=0).repeat(zoom, axis=1)
    text = "The first frame; fixed targets are blue."
    text += " What is tinted red stands still, and was left out." * bool(parts)
    text += " Of the natural points, the liveliest are shown." * (len(targets) < len(tracker.names))
    return Chapter(
        "Targets",
        f"{text} To choose and name found targets, give their numbers in the rig, as in "
        "camera.targets: {deck: 3, pier: 1} and camera.fixed: [pier].",
        [picture(frame, "The first frame with its targets"), *more],
    )


def frames_text(count: int, rate_hz: float) -> str:
    """How many, and how fast if that is known."""
    return f"{count} at {rate_hz:.5g} Hz" if np.isfinite(rate_hz) else str(count)
