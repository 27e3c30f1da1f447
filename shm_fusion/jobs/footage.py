"""What the jobs on footage share."""

import numpy as np

from shm_fusion.core.arrays import Stamps
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings.camera import Camera
from shm_fusion.io.rig.calibration import read_calibration
from shm_fusion.io.stretch import Stretch
from shm_fusion.io.video.footage import Video
from shm_fusion.vision.lens import Lens
from shm_fusion.vision.lens_check import example_warnings


def open_footage(camera: Camera, stretch: Stretch | None, *, timed: bool = True) -> Video:
    """The footage that `camera.source` names."""
    if camera.source is None:
        raise InputError("No footage was given. Name a video, a folder of images or BAG:/topic.")
    return Video(camera.source, camera.rate, timed=timed, stretch=stretch, lag_s=camera.lag)


def lens_of(camera: Camera, video: Video) -> Lens | None:
    """The rig's calibration, else the one recorded beside the images."""
    lens = video.lens
    if camera.calibration is not None:
        lens = read_calibration(camera.calibration, rectified=video.rectified)
    video.warnings += example_warnings(lens)
    return lens


def timing_warnings(stamp_ns: Stamps, label: str) -> list[str]:
    """Whether any frame's time fails to advance."""
    stuck = int((np.diff(stamp_ns) <= 0).sum())
    text = f"In {label}, {stuck} frames are stamped no later than the frame before."
    return [text] if stuck else []
