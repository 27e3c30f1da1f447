"""Samples from a file or a simulation, released in real time as if from a device."""

from __future__ import annotations

import heapq
import time
from collections import Counter
from collections.abc import Iterator, Sequence

from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.devices.protocol import Sample

_SHORTEST_WAIT_S, _LONGEST_WAIT_S = 0.002, 0.05
_BEHIND_NS = NS_PER_S


class PacedReader:
    """A `Reader` that, on a slow machine, falls behind and drops nothing."""

    def __init__(self, streams: Sequence[Iterator[Sample]]) -> None:
        """The streams' stamps count from `start`."""
        self.counts: Counter[str] = Counter()
        self.fault = ""
        self._samples = heapq.merge(*streams, key=lambda sample: sample.stamp_ns)
        self._next = next(self._samples, None)  # the first frame is slow: get it before the start
        self._start_ns: int | None = None
        self._behind_ns = 0

    @property
    def started(self) -> bool:
        return self._start_ns is not None

    @property
    def ended(self) -> bool:
        return self._next is None

    def start(self) -> None:
        self._start_ns = time.time_ns()

    def poll(self) -> list[Sample]:
        if self._start_ns is None or self._next is None:
            time.sleep(_LONGEST_WAIT_S)
            return []
        sample = self._next._replace(stamp_ns=self._start_ns + self._next.stamp_ns)
        self._behind_ns = time.time_ns() - sample.stamp_ns
        if self._behind_ns < 0:
            time.sleep(min(max(-self._behind_ns / NS_PER_S, _SHORTEST_WAIT_S), _LONGEST_WAIT_S))
            return []
        self._next = next(self._samples, None)
        return [sample]

    def close(self) -> list[Sample]:
        return []

    def problem(self) -> str:
        return "this machine cannot play it in real time" if self._behind_ns > _BEHIND_NS else ""

    def gauges(self) -> dict[str, float]:
        return {}
