"""miniSEED 2 and 3. The files hold counts or bare numbers, never a unit."""

from pathlib import Path
from typing import Any

import numpy as np

from shm_fusion.io.instruments.common import guarded, library
from shm_fusion.io.recording import Recording
from shm_fusion.io.request import Request
from shm_fusion.io.seismic.traces import SeismicTrace, as_channels
from shm_fusion.io.stretch import TimeWindow


def read(path: Path, request: Request) -> Recording:
    pymseed = library("pymseed", "pymseed", path)
    warnings: list[str] = []
    with guarded(path, "miniSEED"):
        stored = pymseed.MS3TraceList()
        stored.add_buffer(_records(pymseed, path, request.window, warnings), unpack_data=True)
        channels = as_channels(
            [
                SeismicTrace(
                    ".".join(pymseed.sourceid2nslc(trace.sourceid)),
                    "counts" if segment.sampletype == "i" else "",
                    segment.starttime,
                    segment.samprate,
                    segment.np_datasamples,
                )
                for trace in stored
                for segment in trace
                if segment.samprate > 0 and segment.sampletype != "t"
            ]
        )
    return Recording("miniSEED", channels, warnings)


def _records(pymseed: Any, path: Path, window: TimeWindow | None, warnings: list[str]) -> bytes:
    """As many whole records as can be read; only those within the window are unpacked."""
    data, index = path.read_bytes(), []
    try:
        for record in pymseed.MS3Record.from_buffer(data):
            index.append((record.starttime, record.endtime, record.reclen))
    except pymseed.MiniSEEDError:
        if not index:
            raise
    first_ns, last_ns, lengths = np.array(index, np.int64).reshape(-1, 3).T
    ends = np.cumsum(lengths)
    if (length := int(lengths.sum())) < len(data):
        warnings.append(f"{path} is cut short or damaged after {length} of its {len(data)} bytes.")
    if not (window and index):
        return data[:length]
    low_ns, high_ns = window.bounds(int(first_ns.min()), int(last_ns.max()))
    wanted = np.flatnonzero((last_ns >= low_ns) & (first_ns <= high_ns))
    if not len(wanted):
        raise window.nothing_in(str(path))
    return b"".join(data[ends[k] - lengths[k] : ends[k]] for k in wanted)
