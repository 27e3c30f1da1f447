"""The vision node's side of the page: its latest picture, and a trial of picked regions on it.

Both are services, so they cost nothing while no page is open. Their names are hidden from ROS
tools, since only the page's node calls them.
"""

import base64
import json
import time
from typing import TYPE_CHECKING, Any

import cv2
from rcl_interfaces.srv import SetParametersAtomically
from std_srvs.srv import Trigger

from shm_fusion.core import topics
from shm_fusion.core.errors import InputError
from shm_fusion.io.video.images import message_image
from shm_fusion.ros.web.regions import with_regions
from shm_fusion.vision.image import Image, stretched
from shm_fusion.vision.lens import Lens

if TYPE_CHECKING:
    from shm_fusion.ros.nodes.vision import VisionNode

_LONGEST_SIDE_PX, _JPEG_QUALITY = 960, 70  # about 50 kB


class Viewfinder:
    """The node calls `see` as each frame arrives, so a slow search never freezes the picture."""

    def __init__(self, node: "VisionNode") -> None:
        self._node = node
        self._latest: tuple[Any, Lens | None, float] | None = None
        node.create_service(Trigger, topics.PICTURE, self._picture)
        node.create_service(SetParametersAtomically, topics.TRY_REGIONS, self._try_regions)

    def see(self, message: Any, lens: Lens | None) -> None:
        self._latest = message, lens, time.monotonic()

    def _frame(self) -> tuple[Image, Lens | None, float]:
        if self._latest is None:
            raise InputError("No frame has arrived yet.")
        message, lens, seen_s = self._latest
        return message_image(message), lens, time.monotonic() - seen_s

    def _picture(self, request: Any, response: Any) -> Any:
        try:
            (frame, _, age_s), work = self._frame(), self._node.work
            # The page draws a fixed camera's targets itself, so that their names stay legible.
            if hasattr(work, "boxes"):
                view = {"jpeg": _jpeg(frame), "targets": work.boxes()}
            else:
                drawn = work.annotated(frame) if work.tracker else frame
                view = {"jpeg": _jpeg(drawn), "targets": []}
            height, width = frame.shape
            view |= {"width": width, "height": height, "age_s": age_s}
            view["problem"] = self._node.problem()
        except Exception as error:  # a look must not end the measuring
            view = {"problem": str(error)}
        response.success, response.message = True, json.dumps(view)
        return response

    def _try_regions(self, request: Any, response: Any) -> Any:
        from shm_fusion.vision.target_tracker import TargetTracker

        try:
            frame, lens, _ = self._frame()
            regions = json.loads(request.parameters[0].value.string_value)
            TargetTracker(with_regions(self._node.rig, regions).camera, lens, frame)
            response.result.successful = True
        except Exception as error:  # nor must a trial
            response.result.reason = str(error)
        return response


def _jpeg(picture: Image) -> str:
    while (
        max(picture.shape) > _LONGEST_SIDE_PX
    ):  # halving is several times faster than other ratios
        picture = cv2.resize(picture, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    picture = picture if picture.itemsize == 1 else stretched(picture)
    encoded = cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1]
    return base64.b64encode(encoded.tobytes()).decode()
