"""WAV, as recorders of vibration write it: counts, or bare numbers."""

import re
from pathlib import Path

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.errors import InputError
from shm_fusion.io import signatures
from shm_fusion.io.instruments.common import guarded
from shm_fusion.io.recording import Channel, Clock, Recording, numbered
from shm_fusion.io.request import Request

_ROWS_A_STEP = 4096  # of the index by which a window is found


def read(path: Path, request: Request) -> Recording:
    from scipy.io import wavfile

    with guarded(path, "WAV"):
        try:
            rate_hz, data = wavfile.read(path, mmap=True)
        except ValueError:  # samples of three bytes cannot be mapped, nor a file that is cut short
            rate_hz, data = wavfile.read(path)
    if not (len(data) and rate_hz):
        raise InputError(f"{path} is a WAV file without samples.")
    head = signatures.head_of(path)
    warnings = []
    if head.startswith(b"RIFF") and path.stat().st_size < int.from_bytes(head[4:8], "little"):
        warnings.append(f"{path} is cut short: {len(data)} samples are read.")
    data, clock = data.reshape(len(data), -1), Clock(row_rate_hz=rate_hz)
    if request.window:
        marks = np.append(np.arange(0, len(data) - 1, _ROWS_A_STEP), len(data) - 1)
        wanted = marks[request.window.rows(Clock(row_rate_hz=rate_hz, row_number=marks))]
        data = data[wanted[0] : wanted[-1] + 1]
        clock = Clock(row_rate_hz=rate_hz, row_number=wanted[0] + np.arange(len(data)))
    # Eight bits count from 128, and SciPy puts 24 bits at the top of 32.
    zero = 128.0 if data.dtype == np.uint8 else 0.0
    factor = 2.0**-8 if re.search(rb"fmt .{18}\x18\0", head, re.S) else 1.0
    unit = "" if data.dtype.kind == "f" else "counts"
    channels = [
        Channel(
            f"ch{number}",
            unit,
            blocks.mapped(lambda x: (x.astype(float) - zero) * factor, column),
            clock,
        )
        for number, column in enumerate(data.T, 1)
    ]
    return Recording("WAV", numbered(channels), warnings)
