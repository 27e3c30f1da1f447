"""The platform filter: Imu and camera poses in, Odometry out."""

from collections.abc import Iterator
from typing import Any

from nav_msgs.msg import Odometry

from shm_fusion.core import topics
from shm_fusion.core.settings import Sensor
from shm_fusion.fusion.platform.filter import PlatformFilter
from shm_fusion.fusion.platform.states import PlatformStates
from shm_fusion.ros import graph
from shm_fusion.ros.base.odometry import BOARD_FRAME, IMU_FRAME, fill_odometry
from shm_fusion.ros.base.stream_node import StreamNode


class PlatformNode(StreamNode):
    def __init__(self, name: str = "platform", **options: Any) -> None:
        super().__init__(name, **options)
        rig = self.rig
        self.estimator: PlatformFilter = PlatformFilter(rig)
        self._odometry = self.output(Odometry, topics.PLATFORM, BOARD_FRAME)
        self._odometry.message.child_frame_id = IMU_FRAME
        camera = Sensor() if graph.has_vision(rig) else rig.camera
        self.listen("imu", graph.feed(rig, "imu"), rig.imu, None)
        self.listen("camera", graph.pose_feed(rig), camera, None)

    def problem(self) -> str | None:
        return self.estimator.problem

    def send(self, estimates: PlatformStates) -> Iterator[None]:
        for stamp_ns, row in zip(estimates.stamp_ns.tolist(), estimates.rows(), strict=True):
            fill_odometry(self._odometry.message, row)
            self._odometry.send(stamp_ns)
            yield
