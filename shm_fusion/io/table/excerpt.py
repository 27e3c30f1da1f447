"""Of a long table, only the part that holds a window of time.

An index is read first: the table's head, then one line from each of its later parts.
"""

import io
import itertools
import shutil
from collections.abc import Sequence
from typing import IO

import numpy as np

from shm_fusion.core.errors import InputError
from shm_fusion.io.recording import Clock
from shm_fusion.io.request import Request

_HEAD_BYTES = 150_000
PART_BYTES = 1_000_000
_LONGEST_LINE = 20_000


def copy_excerpt(file: IO[bytes], copy: IO[bytes], label: str, request: Request) -> bool:
    """Write the head, the wanted parts and the index's other lines; False if all must be read."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    head = file.read(_HEAD_BYTES) + file.readline(_LONGEST_LINE)
    if size < 4 * PART_BYTES or b"\0" in head or not head.endswith(b"\n"):
        return False
    starts, probes = [], []
    for offset in range(len(head) - 1, size - 2 * _LONGEST_LINE, PART_BYTES):
        file.seek(offset)
        file.readline(_LONGEST_LINE)
        starts.append(file.tell())
        probes.append(file.readline(_LONGEST_LINE))
    if not (around := probes_around(head, probes, label, request)):
        return False
    first, last = around
    copy.write(head + b"".join(probes[:first]))
    file.seek(starts[first])
    for start, end in itertools.pairwise(starts[first : last + 1]):
        copy.write(file.read(end - start))
    if last == len(probes) - 1:
        shutil.copyfileobj(file, copy)
    else:
        copy.write(b"".join(probes[last:]))
    copy.seek(0)
    return True


def probes_around(
    head: bytes, probes: Sequence[bytes], label: str, request: Request
) -> tuple[int, int] | None:
    """The last probe before the window and the first after it; None if the index cannot tell."""
    assert request.window is not None
    try:
        alone, index = (_clock(text, label, request) for text in (head, head + b"".join(probes)))
    except InputError:
        return None
    if alone is None or index is None or alone.whole is None or index.whole is None:
        return None
    rows = len(alone.whole)
    if len(index.whole) != rows + len(probes) or (index.whole[:rows] != alone.whole).any():
        return None
    time = index.whole - index.whole[0] + (0 if index.fraction is None else index.fraction)
    # Each part is longer than the head, so a clock that shows otherwise has started again.
    if not (np.diff(time[rows:]) > time[rows - 1]).all() or not time[rows] >= time[rows - 1] > 0:
        return None
    wanted = request.window.rows(index)
    start, stop, _ = wanted.indices(len(time))
    return max(start - rows, 0), max(stop - rows - 1, 0)


def _clock(text: bytes, label: str, request: Request) -> Clock | None:
    from shm_fusion.io.table.reader import read_stream

    channels = read_stream(io.BytesIO(text), label, request._replace(narrow=None)).channels
    clocks = {channel.clock for channel in channels}
    return clocks.pop() if len(clocks) == 1 else None
