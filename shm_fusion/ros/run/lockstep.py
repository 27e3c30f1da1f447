"""Flow control: the next message goes out only when every node has dealt with the last."""

import time
from collections.abc import Callable, Sequence

from shm_fusion.ros.base.estimator_node import EstimatorNode
from shm_fusion.ros.base.ports import Input
from shm_fusion.ros.run.session import Session

_PATIENCE_S = 20.0


class Lockstep:
    """Nodes of one session, upstream first, fed by a source that counts what it sends."""

    def __init__(
        self, session: Session, nodes: Sequence[EstimatorNode], sent: Callable[[str], int]
    ) -> None:
        self._session, self._nodes = session, nodes
        outputs = {out.publisher.topic_name: out for node in nodes for out in node.outputs}

        def count_of(topic: str) -> Callable[[], int]:
            return (lambda: outputs[topic].sent) if topic in outputs else (lambda: sent(topic))

        self._links = []  # each input, what was sent on its topic, and how much before it joined
        for node in nodes:
            node.check_links()
            for port in node.inputs.values():
                count = count_of(port.link.topic)
                self._links.append((port, count, count() - port.received))

    def catch_up(self) -> None:
        """Run the nodes until nothing is on its way or being worked on."""
        for node in self._nodes:
            self._receive_all()
            while node.settle():
                self._receive_all()

    def flush(self) -> None:
        """The input has ended: each node publishes what it still holds."""
        for node in self._nodes:
            self.catch_up()
            node.flush()
        self.catch_up()

    def _behind(self) -> Input | None:
        for port, count, past in self._links:
            if port.received + past < count():
                return port
        return None

    def _receive_all(self) -> None:
        heard, since_s = -1, 0.0
        while behind := self._behind():
            if heard != (total := sum(port.received for port, _, _ in self._links)):
                heard, since_s = total, time.monotonic()
            elif time.monotonic() - since_s > _PATIENCE_S:
                raise TimeoutError(f"DDS did not deliver a message on {behind.link.topic}.")
            self._session.spin_once()
