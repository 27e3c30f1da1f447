"""The laser correction: Odometry and Range in, Displacement out, and a service to set the zero."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from std_srvs.srv import Trigger

from shm_fusion.core import topics
from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.released_names import uav_health
from shm_fusion.core.settings.zero import Zero
from shm_fusion.fusion.laser.estimator import LaserEstimator
from shm_fusion.fusion.laser.spikes import Displacements
from shm_fusion.io.messages import Converted
from shm_fusion.msg import Displacement
from shm_fusion.ros import graph
from shm_fusion.ros.base.display import show_displacement
from shm_fusion.ros.base.estimator_node import send_displacements
from shm_fusion.ros.base.odometry import read_odometry
from shm_fusion.ros.base.ports import SampleInput
from shm_fusion.ros.base.stream_node import StreamNode
from shm_fusion.ros.base.zeroing import ZeroService

_ROUNDING_NS = 1000  # a stamp in s since 1970 is only this exact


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
        self.zero: ZeroService = ZeroService(
            self, self._begin_zero, lambda: bool(self.estimator.diagnostics.gauges["resting"])
        )
        self._rest_enough = False
        self.create_service(Trigger, "~/zero", self.zero.serve)
        self._range_m = 0.0
        show_displacement(self, self._displacement, lambda: self._range_m)

    def push(self, key: str, rows: Converted) -> None:
        if key == "laser":
            self._range_m = float(rows.values[-1, 0])
        super().push(key, rows)

    def emit(self, estimates: Any) -> None:
        for stamp_ns in self.estimator.zeros_ns[len(self.zero.history) :]:
            start_s = (stamp_ns - _ROUNDING_NS) / NS_PER_S
            self.zero.announce(Zero(start=start_s, end=start_s + self.zero.rest_s))
        super().emit(estimates)

    def health(self) -> dict[str, float]:
        health = uav_health(self.estimator.diagnostics, ("platform", "laser"))
        if health["rest_enough"] and not self._rest_enough:
            self.get_logger().info("The rest has been long enough to calibrate the rig.")
        self._rest_enough = bool(health["rest_enough"])
        return health

    def _begin_zero(self) -> str:
        self.estimator.zero()
        while self.settle():  # what waits was measured from the old zero
            pass
        self._displacement.reset()
        return f"Keep the structure at rest for {self.zero.rest_s:g} s, until `resting` is 0."

    def send(self, estimates: Displacements) -> Iterator[None]:
        stamp_ns, moved, sigma = estimates
        fields = {"displacement": moved[:, None], "sigma": sigma[:, None]}
        return send_displacements(self._displacement, stamp_ns, ["displacement"], **fields)
