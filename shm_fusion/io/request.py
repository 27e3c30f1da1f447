"""What a job tells a reader about the samples that it wants."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from shm_fusion.io.recording import Channel
from shm_fusion.io.stretch import TimeWindow

Narrow = Callable[[Sequence[Channel]], Sequence[Channel]]
"""Names the channels that will be used, so that a reader of a large file can skip the rest."""


class Request(NamedTuple):
    key: str = "accel"  # the section of the rig that a message's advice names
    timed: bool = True  # if not, no column is taken as the time
    layout: str | None = None  # the rig's answer to whether a table's samples are wrapped
    narrow: Narrow | None = None
    window: TimeWindow | None = None  # a reader may leave out what lies outside it
