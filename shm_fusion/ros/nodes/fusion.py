"""The point estimator: an accelerometer and its slower aids in, Displacement out."""

from collections import deque
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from shm_fusion.core import topics
from shm_fusion.core.released_names import fuse_health
from shm_fusion.core.settings.rig import QUANTITIES
from shm_fusion.fusion.point.estimates import PointEstimates
from shm_fusion.fusion.point.estimator import PointEstimator
from shm_fusion.fusion.point.measurements import named_columns
from shm_fusion.io.messages import Converted
from shm_fusion.msg import Displacement
from shm_fusion.ros import graph
from shm_fusion.ros.base.display import show_displacement
from shm_fusion.ros.base.estimator_node import send_displacements
from shm_fusion.ros.base.stream_node import StreamNode
from shm_fusion.ros.base.zeroing import OffsetZero

_named_columns = lru_cache(maxsize=8)(named_columns)
_MOST_EARLY = 1000
_VELOCITY = ("velocity", "velocity_sigma")


class FusionNode(StreamNode):
    """With a rig that names no sensor, it fuses sensors/accel and sensors/displacement."""

    def __init__(self, name: str = "fusion", **options: Any) -> None:
        super().__init__(name, **options)
        self._displacement = self.output(Displacement, topics.DISPLACEMENT)
        self.zero: OffsetZero = OffsetZero(self, self._displacement)
        self.zero.origin, rig = self._origin, self.zero.rig
        if rig.camera.present:
            rig = graph.camera_as_displacement(rig, topics.SENSORS["displacement"])
        aids = graph.aids(rig) if graph.sensors(rig) else ("displacement",)
        aids = () if rig.fusion.method == "fir" else aids
        self.aided_rig = rig
        self.estimator = PointEstimator(rig, aids=aids)
        show_displacement(self, self._displacement)
        self._names: tuple[str, ...] = ()
        self._early: deque[tuple[str, Converted]] = deque(maxlen=_MOST_EARLY)
        for key in ("accel", *aids):
            self.listen(key, graph.feed(rig, key), rig.sensor(key), QUANTITIES[key])

    def push(self, key: str, rows: Converted) -> None:
        if not self._names and key != "accel":
            self._early.append((key, rows))  # until the accelerometer has named the channels
            return
        self._names = self._names or rows.names
        while self._early:
            self._push(*self._early.popleft())
        self._push(key, rows)

    def _push(self, key: str, rows: Converted) -> None:
        values, sigma = rows.values, rows.sigma
        if rows.names != self._names and (order := _named_columns(self._names, rows.names)):
            values, sigma = values[:, order], None if sigma is None else sigma[:, order]
        self.emit(self.estimator.push(key, rows.stamp_ns, values, sigma))

    def health(self) -> dict[str, float]:
        return fuse_health(self.estimator.diagnostics)

    def send(self, estimates: PointEstimates) -> Iterator[None]:
        names = self._names if len(self._names) > 1 else ["displacement"]
        stamp_ns = estimates.stamp_ns
        for rows, moved, sigma in self.zero.apply(
            stamp_ns, estimates.displacement, estimates.sigma
        ):
            fields = {name: getattr(estimates, name)[rows] for name in _VELOCITY}
            yield from send_displacements(
                self._displacement, stamp_ns[rows], names, displacement=moved, sigma=sigma, **fields
            )

    def _origin(self) -> tuple[float, float, float] | None:
        converter = getattr(self.inputs.get("gnss"), "convert", None)
        return converter.frame.origin if converter else None
