"""A camera's JPEG frames as grey images, without those that were damaged on the way."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray


def grey_jpeg(content: bytes) -> NDArray[np.uint8] | None:
    """None if bytes were lost or altered, as far as the entropy coding shows it.

    OpenCV's decoder fills in for such a frame without a word, which shifts all blocks after the
    damage. FFmpeg's can be told to stop.
    """
    import av

    if not content.startswith(b"\xff\xd8"):  # FFmpeg would search on for a start
        return None
    decoder: Any = av.CodecContext.create("mjpeg", "r")
    decoder.options = {"err_detect": "explode+bitstream+buffer"}
    decoder.thread_count = 1
    try:
        (frame,) = decoder.decode(av.Packet(content))
    except (av.FFmpegError, ValueError):
        return None
    if not frame.format.name.startswith("yuvj"):
        return np.asarray(frame.to_ndarray(format="gray"))
    rows = np.frombuffer(frame.planes[0], np.uint8).reshape(-1, frame.planes[0].line_size)
    return rows[: frame.height, : frame.width].copy()
