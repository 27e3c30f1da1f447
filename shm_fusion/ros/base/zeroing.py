"""A node's zero: the service that sets it, the topic that records it, the folder that keeps it."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from std_srvs.srv import Trigger

from shm_fusion.analysis.zeros import Zeros
from shm_fusion.core import topics
from shm_fusion.core.arrays import NS_PER_S, Floats, Stamps
from shm_fusion.core.settings import Rig
from shm_fusion.core.settings.zero import Zero
from shm_fusion.io import kept_zero
from shm_fusion.io.bag.zeros import Origin, zero_columns
from shm_fusion.msg import Samples
from shm_fusion.ros.base import encode
from shm_fusion.ros.base.health import ERROR, OK, WARN, Status
from shm_fusion.ros.base.node import RigNode
from shm_fusion.ros.base.ports import EstimateOutput

_DEFAULT_REST_S, _LONGEST_REST_S = 5.0, 60.0


class ZeroService:
    """Offers `zero`, and publishes each zero. `begin` starts one and returns the user's answer."""

    def __init__(
        self, node: RigNode, begin: Callable[[], str], resting: Callable[[], bool] = bool
    ) -> None:
        self.history: list[Zero] = []
        self.failure = ""  # why the zero is not kept
        start_s, end_s = node.rig.rest[0] if node.rig.rest else (0.0, _DEFAULT_REST_S)
        self.rest_s = min(end_s - start_s, _LONGEST_REST_S)
        self._node, self._begin, self._resting = node, begin, resting
        self._publisher = node.advertise(Samples, topics.ZEROS)
        self._warning = kept_zero.restart_warning(node.rig)
        if self._warning:
            node.get_logger().warning(self._warning)
        node.create_service(Trigger, topics.ZERO, self.serve)
        node.watch("zero", self._status)

    def serve(self, request: Any, response: Any) -> Any:
        """The service's callback."""
        with self._node.callback_lock:
            response.success, response.message = True, self._begin()
        return response

    def announce(self, zero: Zero, origin: Origin | None = None) -> None:
        """Publish a zero, for the recorder."""
        self.history.append(zero)
        names, units, values, sigma = zip(*zero_columns(zero, origin), strict=True)
        stamp_ns = np.array([round(zero.start * NS_PER_S)])
        self._publisher.publish(
            encode.samples(stamp_ns, np.array([values]), names, units, sigma=np.array([sigma]))
        )

    def resolved(self, rig: Rig) -> Rig:
        """The rig with which an offline job repeats this run."""
        history = [zero.model_dump() for zero in self.history]
        return rig.updated({"zero.history": history}) if history else rig

    def _status(self) -> Status:
        values = {"resting": float(self._resting()), "zeros": len(self.history)}
        if self.failure:
            return Status(ERROR, self.failure, values)
        if values["resting"]:
            return Status(WARN, "setting the zero: keep the structure still", values)
        return Status(WARN if self._warning else OK, self._warning or "set", values)


class OffsetZero(ZeroService):
    """For a displacement whose zero is an offset. The node's estimator must run on `rig`."""

    def __init__(self, node: RigNode, output: EstimateOutput) -> None:
        super().__init__(node, self._ask, lambda: self._zeros.resting)
        self.origin: Callable[[], Origin | None] = lambda: None  # of the GNSS positions
        rig = kept_zero.without_overruled_rest(kept_zero.with_kept_zero(node.rig))
        self._output, self._keeps = output, kept_zero.keeps_zero(rig)
        self._zeros = Zeros(rig.zero.history)
        # A station's first zero is found here, not by the estimator, so that it can be kept.
        first_fix = kept_zero.position_sensor(rig) == "gnss" and rig.gnss.origin is None
        self._first = self._keeps and not rig.zero.history and (first_fix or bool(rig.rest))
        if self._first:
            start_s = rig.rest[0][0] if rig.rest else 0.0
            self._zeros.ask(start_s, start_s + self.rest_s)
            rig = rig.updated({"rest": ()})
        self.rig = rig

    def apply(
        self, stamp_ns: Stamps, displacement: Floats, sigma: Floats
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Runs of rows to publish. Until the first zero of a station is found, there are none."""
        for rows, moved, moved_sigma, zero in self._zeros.push(stamp_ns, displacement, sigma):
            if zero is not None:
                self._adopt(zero)
            if not self._first:
                yield rows, moved, moved_sigma

    def resolved(self, rig: Rig) -> Rig:
        changes: dict[str, Any] = {"rest": ()} if rig.rest != self.rig.rest else {}
        if self._keeps:
            changes |= {"zero.frame": self.rig.zero.frame, "zero.keep": None}
            changes |= {"gnss.origin": self.origin()} if self.origin() else {}
        return super().resolved(rig.updated(changes))

    def _ask(self) -> str:
        self._zeros.ask(0.0, self.rest_s)
        lasts = "It is kept across restarts." if self._keeps else "A restart will lose it."
        return f"Keep the structure still for {self.rest_s:g} s: its mean is the zero. {lasts}"

    def _adopt(self, zero: Zero) -> None:
        origin = self.origin() if self._keeps else None
        if self._keeps and zero.end > zero.start:  # else it was read from the folder
            try:
                kept_zero.keep_zero(self._node.rig, zero, origin)
                self.failure = ""
            except OSError as error:
                self.failure = kept_zero.failure_to_keep(self.rig, error)
        if self._output.sent:
            self._output.reset()
        self.announce(
            zero.model_copy(update={"start": 0, "end": 0}) if self._first else zero, origin
        )
        self._first = False
