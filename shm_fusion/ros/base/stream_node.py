"""The node around a streaming estimator: rows in, a message for each estimate out."""

from collections import deque
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Sensor
from shm_fusion.core.stream import Estimator
from shm_fusion.core.units import Quantity
from shm_fusion.io.messages import Converted, Converter
from shm_fusion.ros.base.estimator_node import EstimatorNode
from shm_fusion.ros.base.ports import SampleInput
from shm_fusion.ros.graph import Feed

_BURST, _BURST_PERIOD_S = 500, 0.1


class StreamNode(EstimatorNode):
    """Subclasses set `estimator`, `listen` to its sensors, and give `send` and `health`."""

    estimator: Estimator[Any]

    def __init__(self, name: str, **options: Any) -> None:
        super().__init__(name, **options)
        self._backlog: deque[Iterator[None]] = deque()
        self._bursts = self.every(_BURST_PERIOD_S, self._next_burst)

    def send(self, estimates: Any) -> Iterator[None]:
        """A generator that publishes one of these rows at each step."""
        raise NotImplementedError

    def listen(self, key: str, feed: Feed, sensor: Sensor, quantity: Quantity | None) -> None:
        """Push the rows of a sensor's topic, converted as those of a bag would be."""
        if self.full_name(feed.topic) in {o.publisher.topic_name for o in self.outputs}:
            raise InputError(
                f"{key} is read from {feed.topic}, where the result is published. "
                "Run the graph in a namespace, or rename that topic."
            )
        converter = partial(
            Converter, sensor=sensor, key=key, quantity=quantity, columns=feed.columns
        )
        self.inputs[key] = SampleInput(self, key, feed.topic, converter, partial(self._take, key))

    def push(self, key: str, rows: Converted) -> None:
        """Estimate from these rows, and publish what is ready."""
        self.emit(self.estimator.push(key, rows.stamp_ns, rows.values))

    def flush(self) -> None:
        self.emit(self.estimator.flush())

    def problem(self) -> str | None:
        return self.estimator.diagnostics.problem

    def settle(self) -> bool:
        waiting = bool(self._backlog)
        self._pump(_BURST)
        return waiting

    def emit(self, estimates: Any) -> None:
        """Publish these rows.

        An estimator may give many thousands at once when it starts. They go out in portions, so
        that they do not overflow a subscriber's queue.
        """
        if count := len(estimates.stamp_ns):
            self.tap("estimates", estimates)
            stamp_ns = self.estimator.stamps.as_stamped(estimates.stamp_ns)
            self._backlog.append(self.send(estimates._replace(stamp_ns=stamp_ns)))
            self._pump(_BURST if len(self._backlog) == 1 else min(count, _BURST))
            if self._backlog and self._bursts.is_canceled():
                self._bursts.reset()

    def _take(self, key: str, rows: Converted) -> None:
        self.push(key, rows)
        self.tap(key, rows)

    def _next_burst(self) -> None:
        self._pump(_BURST)
        if not self._backlog:
            self._bursts.cancel()

    def _pump(self, most: int) -> None:
        while self._backlog and most:
            most -= sum(1 for _ in islice(self._backlog[0], most))
            if most:
                self._backlog.popleft()
