"""Frames in. Out: the camera's pose against a board, or else the targets' displacement."""

import threading
from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np
from sensor_msgs.msg import Image

from shm_fusion.core import topics
from shm_fusion.core.errors import InputError
from shm_fusion.io.rig.calibration import message_lens, read_calibration
from shm_fusion.io.video.images import message_image
from shm_fusion.ros import graph
from shm_fusion.ros.base import encode
from shm_fusion.ros.base.estimator_node import EstimatorNode
from shm_fusion.ros.base.ports import Input
from shm_fusion.ros.nodes.camera_poses import CameraPoses
from shm_fusion.ros.web.viewfinder import Viewfinder
from shm_fusion.vision.lens_check import example_warnings

if TYPE_CHECKING:
    from shm_fusion.ros.nodes.target_tracks import TargetTracks

_WAITING_FRAMES = 4
_CHECKSUM_STRIDE = 1009  # bytes; enough of them to tell a repeated frame from a new one


class VisionNode(EstimatorNode):
    """A thread works through the frames, so that a slow one delays no other node in the process."""

    def __init__(self, name: str = "vision", **options: Any) -> None:
        super().__init__(name, **options)
        camera = self.rig.camera
        self.work = self._choose_work()
        topic = graph.feed(self.rig, "camera").topic
        self._rectified, self._lens = topics.is_rectified(topic), None
        if camera.calibration:
            self._lens = read_calibration(camera.calibration, rectified=self._rectified)
        self._viewfinder = Viewfinder(self)
        self._annotated = self.create_publisher(Image, topics.ANNOTATED, 1)

        self._frames: deque[tuple[int, Any]] = deque(maxlen=_WAITING_FRAMES)
        self._changed = threading.Condition()
        self._busy = False
        self._dropped = 0
        self._failure: Exception | None = None  # of the latest frame
        if self._lens is None:
            beside, types = topics.camera_info_beside(topic), [graph.CAMERA_INFO]
            self.inputs["camera_info"] = Input(self, None, beside, self._take_lens, types)
        self.inputs["camera"] = Input(self, "camera", topic, self._take_frame, topics.IMAGE_TYPES)
        self.in_thread(self._run)
        self.cleanup.callback(self._wake)

    def settle(self) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: not (self._frames or self._busy))
        return False

    def health(self) -> dict[str, float]:
        tracker = self.work.tracker
        return {**(tracker.health() if tracker else {}), "frames_dropped": self._dropped}

    def problem(self) -> str | None:
        failure = self._failure
        if failure is None:
            return next(iter(example_warnings(self._lens)), self.work.problem)
        if isinstance(failure, InputError):
            return str(failure)
        raise failure  # from the executor, so that the process ends and says why

    def _choose_work(self) -> "CameraPoses | TargetTracks":
        if self.rig.camera.has_reference:
            return CameraPoses(self)
        from shm_fusion.ros.nodes.target_tracks import TargetTracks  # it loads much of SciPy

        return TargetTracks(self)

    def _take_lens(self, info: Any) -> None:
        if self._lens is None:
            label = f"The calibration on {self.inputs['camera_info'].link.topic}"
            self._lens = lens = message_lens(info, label, rectified=self._rectified)
            if lens:
                self.get_logger().info(f"{label} is used: focal length {lens.focal_px:.1f} px.")

    def _take_frame(self, message: Any) -> None:
        port = self.inputs["camera"]
        stamp_ns = port.stamp(message)
        checksum = np.frombuffer(message.data, np.uint8)[::_CHECKSUM_STRIDE].sum(dtype=float)
        port.stamps.add(np.array([stamp_ns]), np.array([[checksum]]))
        if not port.stamps.judge():  # a late or repeated frame
            return
        self._viewfinder.see(message, self._lens)
        with self._changed:
            self._dropped += len(self._frames) == _WAITING_FRAMES  # the deque drops the oldest
            self._frames.append((stamp_ns, message))
            self._changed.notify_all()

    def _wake(self) -> None:
        with self._changed:
            self._changed.notify_all()

    def _run(self) -> None:
        while True:
            with self._changed:
                self._busy = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._frames or self.ending.is_set())
                if self.ending.is_set():
                    return
                (stamp_ns, message), self._busy = self._frames.popleft(), True
            try:
                frame = message_image(message)
                self.work.push(stamp_ns, frame, self._lens)
                if self._annotated.get_subscription_count():
                    drawn = self.work.annotated(frame)
                    self._annotated.publish(encode.image(stamp_ns, message.header.frame_id, drawn))
                self._failure = None
            except Exception as error:
                self._failure = error
