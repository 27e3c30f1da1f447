"""Of a long bag, only the messages near a window of time: the others are not decoded."""

import struct
from collections.abc import Collection, Iterator
from contextlib import suppress

from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.errors import InputError
from shm_fusion.io.bag.reader import Bag, Message, header_stamp_ns
from shm_fusion.io.stretch import TimeWindow

_MARGIN_NS = 30 * NS_PER_S  # a message may hold a batch of samples
_PAST_THE_END = 100  # so many in a row are no stray stamps


def messages_near(bag: Bag, topics: Collection[str], window: TimeWindow) -> Iterator[Message]:
    """With each topic's first. A topic whose messages do not begin with a stamp is read whole."""
    bounds: dict[str, tuple[int, int] | None] = {}
    past, from_zero = dict.fromkeys(topics, 0), set[str]()
    for message in bag.messages(topics):
        stamp_ns = _leading_stamp(message)
        if message.topic not in bounds:
            stamped = False
            with suppress(InputError):
                stamped = stamp_ns == header_stamp_ns(bag.decode(message))
            if stamped and not stamp_ns and message.topic not in from_zero:
                from_zero.add(message.topic)  # a simulation's clock, or no stamps: the next tells
            elif stamped and stamp_ns:
                begun = message.topic in from_zero and stamp_ns < _MARGIN_NS
                bounds[message.topic] = window.bounds(0 if begun else stamp_ns, None)
            else:
                bounds[message.topic] = None
            yield message
            continue
        own = bounds[message.topic]
        late = own is not None and stamp_ns > own[1] + _MARGIN_NS
        past[message.topic] = past[message.topic] + 1 if late else 0
        if own is None or not (late or stamp_ns < own[0] - _MARGIN_NS):
            yield message
        elif min(past.values()) > _PAST_THE_END:
            return


def _leading_stamp(message: Message) -> int:
    """After the four bytes of ROS 2's encapsulation, or of ROS 1's sequence number."""
    if len(message.raw) < 12:
        return 0
    seconds, nanoseconds = struct.unpack_from("<iI", message.raw, 4)
    return int(seconds * NS_PER_S + nanoseconds)
