"""The mode tracker: displacements, velocities or accelerations in, ModalState out."""

from collections.abc import Iterator
from typing import Any

from shm_fusion.core import topics
from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.released_names import modal_health
from shm_fusion.core.settings import Sensor
from shm_fusion.core.settings.zero import Zero
from shm_fusion.io.messages import Converted, header_stamp_ns
from shm_fusion.jobs.modal import build_estimator
from shm_fusion.modes.model import ModeEstimates
from shm_fusion.msg import ModalState
from shm_fusion.ros import graph
from shm_fusion.ros.base import encode
from shm_fusion.ros.base.stream_node import StreamNode
from shm_fusion.ros.base.zeroing import ZeroService


class ModalNode(StreamNode):
    def __init__(self, name: str = "modal", **options: Any) -> None:
        super().__init__(name, **options)
        self._modes = self.output(ModalState, topics.MODES)
        key, feed = graph.modal_input(self.rig)
        self._key = key or "modal"
        self.estimator = build_estimator(self.rig, self._key)
        self.listen(self._key, feed, self.rig.sensor(key) if key else Sensor(), None)
        if graph.sensors(self.rig) and graph.zero_node(self.rig) == "modal":
            self.zero = ZeroService(self, self._begin_zero)

    def _begin_zero(self) -> str:
        """Modes have no position, so the limits node takes new reference frequencies."""
        if self.zero and self._modes.latest:
            now_s = header_stamp_ns(self._modes.latest) / NS_PER_S
            self.zero.announce(Zero(start=now_s, end=now_s + 1e-3))
        return "Each mode's next reliable frequency is its reference, unless the rig gives them."

    def push(self, key: str, rows: Converted) -> None:
        self._modes.message.amplitude_unit = rows.units[0]
        super().push(key, rows)

    def health(self) -> dict[str, float]:
        return modal_health(self.estimator.diagnostics, self._key)

    def send(self, estimates: ModeEstimates) -> Iterator[None]:
        message = self._modes.message
        message.name = [f"mode{number + 1}" for number in range(estimates.tracked.shape[1])]
        for row, stamp_ns in enumerate(estimates.stamp_ns.tolist()):
            message.valid = estimates.tracked[row].tolist()
            message.frequency = encode.doubles(estimates.frequency_hz[row])
            message.frequency_sigma = encode.doubles(estimates.frequency_sigma_hz[row])
            message.amplitude = encode.doubles(estimates.amplitude[row])
            message.amplitude_sigma = encode.doubles(estimates.amplitude_sigma[row])
            self._modes.send(stamp_ns)
            yield
