"""Image encodings that only cv_bridge knows."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest

from shm_fusion.core.errors import InputError
from shm_fusion.io.video import images

RAMP = np.linspace(0, 1, 80).reshape(8, 10)


def message(encoding, pixels):
    rows = [row.tobytes() + b"pad" for row in pixels]
    size = {"height": 8, "width": 10, "step": len(rows[0])}
    big = pixels.dtype.byteorder == ">"
    return SimpleNamespace(encoding=encoding, data=b"".join(rows), is_bigendian=big, **size)


@pytest.mark.parametrize(
    ("encoding", "dtype", "black", "white"),
    [
        ("32FC1", "<f4", 0, 1),
        ("32FC3", ">f4", 0, 255),
        ("64FC4", "<f8", 0, 65535),
        ("32SC1", "<i4", 0, 65535),
        ("16SC1", ">i2", -32768, 32767),
        ("16UC3", "<u2", 0, 65535),
    ],
)
def test_a_grey_ramp_keeps_its_values(encoding, dtype, black, white):
    pytest.importorskip("cv_bridge")
    pixels = np.dstack([black + RAMP * (white - black)] * int(encoding[-1])).astype(dtype)
    image = images.message_image(message(encoding, pixels))
    assert image.dtype == np.uint16
    assert image == pytest.approx(RAMP * 65535, abs=1.5)


def test_a_highlight_or_a_nan_does_not_change_the_scale():
    pytest.importorskip("cv_bridge")
    pixels = RAMP.astype(np.float32)
    pixels[0, :2] = 1.3, np.nan
    image = images.message_image(message("32FC1", pixels))
    assert image[0, :2].tolist() == [65535, 0]
    assert image[1:] == pytest.approx(RAMP[1:] * 65535, abs=1)


@pytest.mark.parametrize("encoding", ["32FC2", "h264"])
def test_what_is_no_picture_is_refused(encoding):
    pytest.importorskip("cv_bridge")
    with pytest.raises(InputError, match=f"{encoding}.*1, 3 or 4 channels"):
        images.message_image(message(encoding, RAMP))


def test_without_cv_bridge_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cv_bridge", None)
    monkeypatch.setattr(images, "_cv_bridge", images._cv_bridge.__wrapped__)
    with pytest.raises(InputError, match="need cv_bridge"):
        images.message_image(message("64FC1", RAMP))
