"""Single grey frames, from encoded pictures and from ROS image messages."""

import io
import warnings
from typing import Any

import cv2
import numpy as np

from shm_fusion.core.errors import InputError
from shm_fusion.vision.image import Image
from shm_fusion.vision.lens import Lens

MAX_PIXELS = 1 << 26  # twice 8K video

# By encoding, less its depth: channels, and the conversion to grey.
_LAYOUTS = {
    "mono": (1, None),
    "rgb": (3, cv2.COLOR_RGB2GRAY),
    "bgr": (3, cv2.COLOR_BGR2GRAY),
    "rgba": (4, cv2.COLOR_RGBA2GRAY),
    "bgra": (4, cv2.COLOR_BGRA2GRAY),
    # OpenCV names a Bayer pattern from the second row and column.
    "bayer_rggb": (1, cv2.COLOR_BayerBG2GRAY),
    "bayer_bggr": (1, cv2.COLOR_BayerRG2GRAY),
    "bayer_gbrg": (1, cv2.COLOR_BayerGR2GRAY),
    "bayer_grbg": (1, cv2.COLOR_BayerGB2GRAY),
    "uyvy": (2, cv2.COLOR_YUV2GRAY_UYVY),
    "yuyv": (2, cv2.COLOR_YUV2GRAY_YUY2),
}
_ALIASES = {
    "8uc1": "mono8", "16uc1": "mono16", "8uc3": "bgr8", "8uc4": "bgra8", "nv12": "mono8",
    "nv21": "mono8", "nv24": "mono8", "yuv422": "uyvy", "yuv422_yuy2": "yuyv",
}  # fmt: skip


def check_size(width: int, height: int, label: str) -> None:
    """Refuse a size that no camera has, before memory is spent on it."""
    if min(width, height) < 8 or width * height > MAX_PIXELS:
        raise InputError(
            f"{label} is {width}×{height} px. Frames may have from 8 px a side to "
            f"{MAX_PIXELS / 1e6:.0f} million pixels: check the file, or crop it."
        )


def decode_picture(content: bytes, label: str) -> Image | None:
    """A PNG, JPEG, TIFF or the like, upright and at its own depth; None if it is damaged."""
    from PIL import Image as Pillow

    try:
        with warnings.catch_warnings(), Pillow.open(io.BytesIO(content)) as header:
            warnings.simplefilter("ignore")
            size, kind = header.size, header.format
    except Pillow.DecompressionBombError:
        raise InputError(
            f"{label} has more than {MAX_PIXELS / 1e6:.0f} million pixels: check it, or crop it."
        ) from None
    except (OSError, ValueError, SyntaxError):
        return None
    check_size(*size, label)
    if kind == "JPEG" and content.rfind(b"\xff\xd9") < content.rfind(b"\xff\xda"):
        return None  # cut short: OpenCV would fill the rest with grey
    image = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_ANYDEPTH)
    if image is not None and image.dtype not in (np.uint8, np.uint16):
        raise InputError(f"{label} holds {image.dtype} values. Save it with 8 or 16 bits.")
    return image


def message_image(message: Any, label: str = "The image") -> Image:
    """The grey frame of an Image or CompressedImage message, from rclpy or from a bag."""
    data = np.frombuffer(message.data, np.uint8)
    if not hasattr(message, "encoding"):
        image = decode_picture(data.tobytes(), label)
        if image is None:
            raise InputError(f"{label} ({message.format!r}) is no readable JPEG or PNG.")
        return image
    width, height, step = int(message.width), int(message.height), int(message.step)
    check_size(width, height, label)
    encoding = _ALIASES.get(message.encoding.lower(), message.encoding.lower())
    layout = encoding.removesuffix("8").removesuffix("16")
    if layout not in _LAYOUTS:
        raise InputError(
            f"{label} has the encoding {message.encoding!r}. Known are {', '.join(_LAYOUTS)}."
        )
    (channels, to_grey), depth = _LAYOUTS[layout], 2 if encoding.endswith("16") else 1
    if step < width * channels * depth or len(data) < step * height:
        raise InputError(
            f"{label} has {len(data)} bytes in rows of {step}: too few for {width}×{height} "
            f"{message.encoding}."
        )
    rows = data[: step * height].reshape(height, step)[:, : width * channels * depth]
    order = ">" if message.is_bigendian else "<"
    stored = np.ascontiguousarray(rows).view(f"{order}u{depth}")
    pixels = np.require(stored, f"=u{depth}", ["ALIGNED", "WRITEABLE"])  # mostly without a copy
    return pixels if to_grey is None else cv2.cvtColor(pixels.reshape(height, width, -1), to_grey)


def message_lens(info: Any, label: str = "The CameraInfo") -> Lens | None:
    """The lens of a ROS 1 or ROS 2 CameraInfo; None if it says that it is not calibrated."""
    matrix, distortion = (info.k, info.d) if hasattr(info, "k") else (info.K, info.D)
    if matrix[0] == 0:
        return None
    return Lens.checked((info.width, info.height), matrix, distortion, info.distortion_model, label)
