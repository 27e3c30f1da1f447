"""The platform filter: Imu and camera poses in, Odometry out."""

from collections.abc import Iterator
from typing import Any

from nav_msgs.msg import Odometry

from shm_fusion.core import topics
from shm_fusion.core.released_names import uav_health
from shm_fusion.core.settings import Sensor
from shm_fusion.fusion.platform.estimates import PlatformEstimates
from shm_fusion.fusion.platform.estimator import PlatformEstimator
from shm_fusion.ros import graph
from shm_fusion.ros.base.display import broadcast_frames
from shm_fusion.ros.base.odometry import BOARD_FRAME, IMU_FRAME, fill_odometry
from shm_fusion.ros.base.stream_node import StreamNode
from shm_fusion.ros.base.zeroing import ZeroService


class PlatformNode(StreamNode):
    def __init__(self, name: str = "platform", **options: Any) -> None:
        super().__init__(name, **options)
        rig = self.rig
        self.estimator: PlatformEstimator = PlatformEstimator(rig)
        self._odometry = self.output(Odometry, topics.PLATFORM, BOARD_FRAME)
        self._odometry.message.child_frame_id = IMU_FRAME
        broadcast_frames(self, self._odometry)
        camera = Sensor() if graph.has_vision(rig) else rig.camera
        self.listen("imu", graph.feed(rig, "imu"), rig.imu, None)
        self.listen("camera", graph.pose_feed(rig), camera, None)
        if rig.imu.present and graph.zero_node(rig) == "platform":
            self.zero = ZeroService(self, lambda: "Without a laser, the board is the only zero.")

    def health(self) -> dict[str, float]:
        return uav_health(self.estimator.diagnostics, ("imu", "camera"))

    def send(self, estimates: PlatformEstimates) -> Iterator[None]:
        for stamp_ns, row in zip(estimates.stamp_ns.tolist(), estimates.rows(), strict=True):
            fill_odometry(self._odometry.message, row)
            self._odometry.send(stamp_ns)
            yield
