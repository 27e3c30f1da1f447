"""Writing footage as H.264 with each frame's own time."""

from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

_TICK_NS = 1000
# Near lossless and quick. The index goes first, so that a partial copy still plays.
_ENCODER = {"preset": "ultrafast", "crf": "12"}
_CONTAINER = {"movflags": "+faststart"}


def write_video(
    path: Path, frames: Iterable[tuple[int, NDArray[np.uint8]]], rate_hz: float
) -> None:
    """Write grey or BGR frames of even width and height. Time starts at the first frame."""
    import av

    with av.open(str(path), "w", options=_CONTAINER if path.suffix == ".mp4" else {}) as container:
        rate = Fraction(rate_hz).limit_denominator(1001)
        stream = container.add_stream("libx264", rate=rate, options=_ENCODER)
        tick = Fraction(_TICK_NS, 1_000_000_000)
        first_ns = None
        for stamp_ns, image in frames:
            height, width = image.shape[:2]
            if first_ns is None:
                first_ns = stamp_ns
                stream.width, stream.height, stream.pix_fmt = width, height, "yuv420p"
                stream.time_base = stream.codec_context.time_base = tick
                if image.ndim == 2:  # the full range: grey levels stay as they are
                    stream.codec_context.color_range = 2
                else:  # only to be looked at
                    stream.options = {"preset": "veryfast", "crf": "20"}
                planes = np.full((height * 3 // 2, width), 128, np.uint8)
            if image.ndim == 2:
                planes[:height] = image
                frame = av.VideoFrame.from_ndarray(planes, format="yuv420p")
            else:
                frame = av.VideoFrame.from_ndarray(image, format="bgr24")
            frame.pts, frame.time_base = round((stamp_ns - first_ns) / _TICK_NS), tick
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
