"""What the nodes around an estimator share."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from shm_fusion.core.arrays import Floats, Stamps
from shm_fusion.ros.base import encode
from shm_fusion.ros.base.health import ERROR, OK, OLD_S, WARN, Faults, Status
from shm_fusion.ros.base.node import RigNode
from shm_fusion.ros.base.other_rigs import OtherRigs
from shm_fusion.ros.base.ports import EstimateOutput, Input
from shm_fusion.ros.base.zeroing import ZeroService

_FAULT = re.compile(
    r"(invalid|duplicates?|late|stray|jumps|gaps|rejected|restarts|delayed|missing|lost|dropped)$"
)
_CONSISTENT_NIS = 4.0  # errors twice as large as the filter expects


class EstimatorNode(RigNode):
    """Subclasses fill `inputs`, give `health`, and publish through `output`."""

    def __init__(self, name: str, **options: Any) -> None:
        super().__init__(name, **options)
        self.inputs: dict[str, Input] = {}
        self.outputs: list[EstimateOutput] = []
        # Called with each input's rows under its key, and with the results under "estimates".
        self.tap: Callable[[str, Any], None] = lambda stream, rows: None
        self.zero: ZeroService | None = None  # in the one node of a graph that sets it
        self._faults, self._other_rigs = Faults(), OtherRigs(self)
        self.watch("filter", self._status)

    def publish_diagnostics(self) -> None:
        self._other_rigs.check([output.publisher.topic_name for output in self.outputs])
        super().publish_diagnostics()

    def flush(self) -> None:
        """Publish what is still held back: the input has ended."""

    def settle(self) -> bool:
        """Work on what was received. True if something was published and more may follow."""
        return False

    def health(self) -> dict[str, float]:
        """The estimator's counters and gauges."""
        raise NotImplementedError

    def problem(self) -> str | None:
        """Why the estimator gives nothing, if it knows."""
        return None

    def output(self, message_type: Any, topic: str, frame: str = "") -> EstimateOutput:
        """A new publisher of estimates."""
        self.outputs.append(EstimateOutput(self, message_type, topic, frame))
        return self.outputs[-1]

    def _status(self) -> Status:
        health = self.health()
        news = self._faults.news({k: count for k, count in health.items() if _FAULT.search(k)})
        age_s = self.outputs[0].age_s
        values = {**health, "published": self.outputs[0].sent, "age_s": age_s}
        if problem := self.problem():
            return Status(ERROR, problem, values)
        for name, value in health.items():
            if name.endswith("nis") and value > _CONSISTENT_NIS:
                news = f"{name} is {value:.1f}, not about 1: sigma may be too small. {news}".strip()
        if not self.outputs[0].sent:
            return Status(WARN, news or "starting", values)
        if age_s > OLD_S:
            return Status(WARN, f"no estimate for {age_s:.0f} s, {news}".rstrip(", "), values)
        return Status(WARN if news else OK, news or "estimating", values)


def send_displacements(
    output: EstimateOutput, stamp_ns: Stamps, names: Sequence[str], **fields: Floats
) -> Iterator[None]:
    """A Displacement for each row in which some channel is valid. NaN marks the others."""
    message = output.message
    message.name = list(names)
    valid = np.isfinite(sum(fields.values()))
    if not valid.all():
        fields = {k: np.where(valid, v, np.inf if "sigma" in k else 0) for k, v in fields.items()}
    for row, (now_ns, row_valid) in enumerate(zip(stamp_ns.tolist(), valid.tolist(), strict=True)):
        if any(row_valid):
            message.valid = row_valid
            for name, values in fields.items():
                setattr(message, name, encode.doubles(values[row]))
            output.send(now_ns)
            yield
