"""Arrays to messages."""

from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from numpy.typing import NDArray
from sensor_msgs.msg import Image
from std_msgs.msg import Header

from shm_fusion.core.arrays import NS_PER_S, Floats, Stamps
from shm_fusion.msg import Samples


def time(stamp_ns: int) -> Any:
    """A builtin_interfaces/Time."""
    seconds, nanoseconds = divmod(int(stamp_ns), NS_PER_S)
    return Time(sec=seconds, nanosec=nanoseconds)


def header(stamp_ns: int, frame: str = "") -> Any:
    """A std_msgs/Header."""
    return Header(stamp=time(stamp_ns), frame_id=frame)


def stamped(message_type: Any, stamp_ns: int, frame: str) -> Any:
    """A new message. It makes a header anyway, so filling that is faster than giving it one."""
    message = message_type()
    message.header.frame_id, stamp = frame, message.header.stamp
    stamp.sec, stamp.nanosec = divmod(int(stamp_ns), NS_PER_S)
    return message


def image(stamp_ns: int, frame: str, pixels: NDArray[Any]) -> Any:
    """A sensor_msgs/Image of grey pixels of 8 or 16 bits, or of BGR ones."""
    message = stamped(Image, stamp_ns, frame)
    message.height, message.width = pixels.shape[:2]
    message.encoding = "bgr8" if pixels.ndim == 3 else f"mono{8 * pixels.itemsize}"
    message.step = pixels[0].nbytes
    message.data.frombytes(np.ascontiguousarray(pixels).reshape(-1).view(np.uint8))
    return message


def doubles(values: Floats) -> "array[float]":
    """A float64[] field, row by row, in the one form that rclpy does not copy item by item."""
    return array("d", np.asarray(values, dtype=np.float64).tobytes())


def samples(
    stamp_ns: Stamps,
    values: Floats,
    names: Sequence[str],
    units: Sequence[str],
    frame: str = "",
    sigma: Floats | None = None,
) -> Any:
    """One or more rows as a Samples message. A missing value goes as 0 with an infinite sigma."""
    message = Samples(header=header(stamp_ns[0], frame), name=list(names), unit=list(units))
    message.offset_ns = array("q", (stamp_ns - stamp_ns[0]).astype(np.int64).tobytes())
    if sigma is not None:
        known = np.isfinite(values) & np.isfinite(sigma)
        values = np.where(known, values, 0.0)
        message.sigma = doubles(np.where(known, sigma, np.inf))
    message.values = doubles(values)
    return message
