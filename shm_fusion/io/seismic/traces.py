"""Evenly sampled traces as channels. Those of one name join, unless they overlap."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Floats
from shm_fusion.core.units import Quantity
from shm_fusion.io.instruments.common import even_clock
from shm_fusion.io.recording import Channel, Clock, numbered

# By the second letter of a SEED channel code.
_INSTRUMENTS: dict[str, Quantity] = {
    "N": "acceleration",
    "H": "velocity",
    "L": "velocity",
    "P": "velocity",
}


class SeismicTrace(NamedTuple):
    name: str  # NETWORK.STATION.LOCATION.CHANNEL, where the format has those
    unit: str
    start_ns: int
    rate_hz: float
    values: Floats

    @property
    def end_ns(self) -> int:
        return self.start_ns + round((len(self.values) - 1) * NS_PER_S / self.rate_hz)


def as_channels(traces: Sequence[SeismicTrace]) -> list[Channel]:
    clock_of, channels = cache(even_clock), []
    by_name: dict[str, list[SeismicTrace]] = {}
    for trace in traces:
        by_name.setdefault(trace.name, []).append(trace)
    for name, own in by_name.items():
        code, lanes = name.rpartition(".")[2], _lanes(own)
        for number, lane in enumerate(lanes, 1):
            clocks = [clock_of(t.start_ns, 1 / t.rate_hz, len(t.values)) for t in lane]
            stamps = [clock.whole for clock in clocks if clock.whole is not None]
            clock = clocks[0] if len(clocks) == 1 else Clock.of_stamps(np.concatenate(stamps))
            values = np.concatenate([trace.values for trace in lane]).astype(np.float64)
            channel = Channel(name, lane[0].unit, values, clock, alias=code)
            channel.measures = _INSTRUMENTS.get(code[1:2]) if len(code) == 3 else None
            if len(lanes) > 1:
                channel.name, channel.alias = f"{name}#{number}", f"{code}#{number}"
                channel.conflict = (
                    f"{name} has {len(lanes)} overlapping traces, which are never merged."
                )
            channels.append(channel)
    return numbered(channels)


def _lanes(traces: Sequence[SeismicTrace]) -> list[list[SeismicTrace]]:
    """Traces that follow one another share a lane; one that overlaps starts another."""
    lanes: list[list[SeismicTrace]] = []
    for trace in traces:
        free = (
            lane
            for lane in lanes
            if lane[-1].end_ns < trace.start_ns and abs(lane[-1].rate_hz / trace.rate_hz - 1) < 0.01
        )
        if lane := next(free, None):
            lane.append(trace)
        else:
            lanes.append([trace])
    return lanes
