"""The laser correction: Odometry and Range in, Displacement out, and a service to set the zero."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from std_srvs.srv import Trigger

from shm_fusion.core import topics
from shm_fusion.core.released_names import uav_health
from shm_fusion.fusion.laser.estimator import LaserEstimator
from shm_fusion.fusion.laser.spikes import Displacements
from shm_fusion.msg import Displacement
from shm_fusion.ros import graph
from shm_fusion.ros.base.estimator_node import send_displacements
from shm_fusion.ros.base.odometry import read_odometry
from shm_fusion.ros.base.ports import SampleInput
from shm_fusion.ros.base.stream_node import StreamNode


class LaserNode(StreamNode):
    def __init__(self, name: str = "laser", **options: Any) -> None:
        super().__init__(name, **options)
        self.estimator: LaserEstimator = LaserEstimator(self.rig)
        self._displacement = self.output(Displacement, topics.DISPLACEMENT)
        self.listen("laser", graph.feed(self.rig, "laser"), self.rig.laser, "displacement")
        self.inputs["platform"] = SampleInput(
            self,
            "platform",
            topics.PLATFORM,
            lambda _: read_odometry,
            partial(self.push, "platform"),
            ["nav_msgs/msg/Odometry"],
        )
        self.create_service(Trigger, "~/zero", self._zero)

    def health(self) -> dict[str, float]:
        return uav_health(self.estimator.diagnostics, ("platform", "laser"))

    def _zero(self, request: Any, response: Any) -> Any:
        with self.callback_lock:
            self.estimator.zero()
            while self.settle():  # what waits was measured from the old zero
                pass
            self._displacement.reset()
        response.success = True
        response.message = "Keep the structure at rest until the diagnostics show resting = 0."
        return response

    def send(self, estimates: Displacements) -> Iterator[None]:
        stamp_ns, moved, sigma = estimates
        fields = {"displacement": moved[:, None], "sigma": sigma[:, None]}
        return send_displacements(self._displacement, stamp_ns, ["displacement"], **fields)
