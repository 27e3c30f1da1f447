"""The first frame to draw regions and a known length on."""

import json
import os
import shlex

from shm_fusion.core.settings import Rig
from shm_fusion.report.page import Chapter, Picker
from shm_fusion.report.vision import picture
from shm_fusion.vision.image import Image, stretched

_LONGEST_PX = 4096
_PICKED = {"source", "targets", "fixed", "distances", "length", "device", "topic"}


def picker_chapter(rig: Rig, first: Image) -> Chapter:
    """It starts from the rig's own regions, and carries the rig's other choices along."""
    camera = rig.camera
    kept = camera.model_dump(mode="json", exclude_defaults=True, exclude=_PICKED)
    if camera.calibration:
        kept["calibration"] = os.path.abspath(camera.calibration)
    source = os.path.abspath(camera.source or "VIDEO")
    stretch = rig.model_dump(mode="json", include={"start", "end"}, exclude_none=True)
    words = ["shm-fusion", "track", source, *(f"--{key}={value}" for key, value in stretch.items())]
    height, width = first.shape
    settings = {
        "size": [width, height],
        "command": shlex.join(words),
        "stretch": {key: json.dumps(value) for key, value in stretch.items()},
        "source": json.dumps(source, ensure_ascii=False),
        "kept": {key: json.dumps(value, ensure_ascii=False) for key, value in kept.items()},
        "regions": [
            {
                "name": name,
                "box": box,
                "fixed": name in camera.fixed,
                "distance": camera.distances.get(name),
            }
            for name, box in camera.targets.items()
            if not isinstance(box, int)
        ],
        "length": camera.length and camera.length.model_dump(mode="json"),
    }
    return Chapter(
        "Pick on the picture",
        "Drag to draw. Zoom with the buttons, or with Ctrl and the wheel. Keep each region on one "
        "part; fixed regions stand still and remove the camera's shake. Then copy the command or "
        "the rig.",
        [Picker(picture(stretched(first), "The first frame", _LONGEST_PX), settings)],
    )
