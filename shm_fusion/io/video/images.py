"""Single grey frames, from encoded pictures and from ROS image messages."""

import io
import warnings
from functools import cache
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from shm_fusion.core.errors import InputError
from shm_fusion.devices.jpeg import grey_jpeg
from shm_fusion.vision.image import Image

MAX_PIXELS = 1 << 26  # twice 8K video
_EXIF_ORIENTATION = 0x112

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
    "8uc1": "mono8", "16uc1": "mono16", "8uc3": "bgr8", "8uc4": "bgra8", "16uc3": "bgr16",
    "16uc4": "bgra16", "nv12": "mono8", "nv21": "mono8", "nv24": "mono8", "yuv422": "uyvy",
    "yuv422_yuy2": "yuyv",
}  # fmt: skip
_WHITES = (1, 255, 65535)  # the usual full scales of frames in floats or 32-bit integers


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
            upright = kind == "JPEG" and header.getexif().get(_EXIF_ORIENTATION, 1) == 1
    except Pillow.DecompressionBombError:
        raise InputError(
            f"{label} has more than {MAX_PIXELS / 1e6:.0f} million pixels: check it, or crop it."
        ) from None
    except (OSError, ValueError, SyntaxError):
        return None
    check_size(*size, label)
    if kind == "JPEG" and ((grey := grey_jpeg(content)) is None or upright):
        return grey
    image = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_ANYDEPTH)
    if image is not None and image.dtype not in (np.uint8, np.uint16):
        raise InputError(f"{label} holds {image.dtype} values. Save it with 8 or 16 bits.")
    return image


def message_image(message: Any, label: str = "The image") -> Image:
    """The grey frame of an Image or CompressedImage message, from rclpy or from a bag."""
    if not hasattr(message, "encoding"):
        image = decode_picture(np.frombuffer(message.data, np.uint8).tobytes(), label)
        if image is None:
            raise InputError(f"{label} ({message.format!r}) is no readable JPEG or PNG.")
        return image
    check_size(int(message.width), int(message.height), label)
    encoding = _ALIASES.get(message.encoding.lower(), message.encoding.lower())
    layout = encoding.removesuffix("8").removesuffix("16")
    if layout not in _LAYOUTS:
        return _bridged_image(message, label)
    channels, to_grey = _LAYOUTS[layout]
    pixels = _pixels(message, "uint16" if encoding.endswith("16") else "uint8", channels, label)
    return pixels if to_grey is None else cv2.cvtColor(pixels, to_grey)


def _pixels(message: Any, dtype: str, channels: int, label: str) -> NDArray[Any]:
    """Without the rows' padding and in this machine's byte order; mostly without a copy."""
    data, kind = np.frombuffer(message.data, np.uint8), np.dtype(dtype)
    width, height, step = int(message.width), int(message.height), int(message.step)
    row_bytes = width * channels * kind.itemsize
    if step < row_bytes or len(data) < step * height:
        raise InputError(
            f"{label} has {len(data)} bytes in rows of {step}: too few for {width}×{height} "
            f"{message.encoding}."
        )
    rows = np.ascontiguousarray(data[: step * height].reshape(height, step)[:, :row_bytes])
    stored = rows.view(kind.newbyteorder(">" if message.is_bigendian else "<"))
    pixels = np.require(stored, kind, ["ALIGNED", "WRITEABLE"])
    return pixels if channels == 1 else pixels.reshape(height, width, channels)


def _bridged_image(message: Any, label: str) -> Image:
    """An encoding that only cv_bridge knows, such as 32FC1 or 16SC3, as 16 bits of grey.

    cv_bridge gives the type and the channels. Its own copy of the pixels is not used: some
    releases ignore `step`, and fail on big-endian data under NumPy 2.
    """
    bridge = _cv_bridge()
    unknown = f"{label} has the encoding {message.encoding!r}. Known are {', '.join(_LAYOUTS)}"
    if bridge is None:
        raise InputError(f"{unknown}. Others need cv_bridge, which does not import here.")
    try:
        dtype, channels = bridge.encoding_to_dtype_with_channels(message.encoding)
    except (KeyError, TypeError):  # CvBridgeError is a TypeError
        channels = 0
    if channels not in (1, 3, 4):
        raise InputError(f"{unknown}, and cv_bridge's types with 1, 3 or 4 channels.")
    pixels = _pixels(message, dtype, channels, label)
    grey: NDArray[Any] = np.nan_to_num(pixels.astype(np.float32), posinf=0, neginf=0)
    if channels > 1:
        grey = cv2.cvtColor(grey, cv2.COLOR_BGR2GRAY)  # it ignores a fourth channel
    if pixels.itemsize <= 2:
        black, white = np.iinfo(dtype).min, np.iinfo(dtype).max
    else:  # a highlight a little over white must not change the scale between frames
        brightest = float(grey.max())
        black, white = 0, next((w for w in _WHITES if brightest <= 2 * w), 2**31)
    return np.asarray(np.rint(np.clip((grey - black) / (white - black), 0, 1) * 65535), np.uint16)


@cache
def _cv_bridge() -> Any:
    """A CvBridge; None where the package is absent, or was built for another NumPy."""
    try:
        from cv_bridge import CvBridge

        bridge = CvBridge()
        bridge.encoding_to_dtype_with_channels("mono8")  # loads its compiled part
    except (ImportError, AttributeError, SystemError):
        return None
    return bridge
