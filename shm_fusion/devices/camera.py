"""Grey frames through OpenCV: from a V4L2 camera or a GStreamer pipeline."""

from __future__ import annotations

import os
import time
from collections import Counter
from typing import Any

import cv2

from shm_fusion.core.errors import InputError
from shm_fusion.core.settings.sensor import Sensor
from shm_fusion.devices.clock import CRYSTAL_TOLERANCE, DeviceClock
from shm_fusion.devices.jpeg import grey_jpeg
from shm_fusion.devices.protocol import Sample, device_of
from shm_fusion.devices.reader import RETRY_S

_UNTIMED_FRAMES = 5  # with the same time, before arrival is used instead
_MJPG = cv2.VideoWriter.fourcc(*"MJPG")


class CameraReader:
    """A `Reader` that stamps each frame with its capture time, mapped to the host's clock."""

    def __init__(self, camera: Sensor, size: tuple[int, int] | None) -> None:
        """`size` is asked of the camera unless the rig gives one."""
        self._device = device_of(camera)
        if self._device.pipeline and not cv2.videoio_registry.hasBackend(cv2.CAP_GSTREAMER):
            raise InputError(
                "camera.device.pipeline needs an OpenCV with GStreamer. The one from pip has none, "
                "and hides the distribution's. Set camera.device.port; or install python3-opencv "
                "and, in a virtual environment made with --system-site-packages, run "
                "`pip uninstall opencv-python-headless`."
            )
        self._size, self._rate = self._device.size or size, camera.rate
        self.counts: Counter[str] = Counter()
        self.fault = ""
        self._capture: cv2.VideoCapture | None = None
        self._clock = DeviceClock(self.counts, tolerance=CRYSTAL_TOLERANCE)
        self._time_ns, self._untimed = -1, 0

    def poll(self) -> list[Sample]:
        self._capture = self._capture or self._open()
        if self._capture is None:
            time.sleep(RETRY_S)
            return []
        grabbed, arrival_ns = self._capture.grab(), time.time_ns()
        image = self._capture.retrieve()[1] if grabbed else None
        if image is None:
            self.fault = f"{self._device.port or 'the pipeline'} has stopped giving frames"
            self.counts["disconnects"] += 1
            self.close()
            time.sleep(RETRY_S)
            return []
        self.fault = ""
        if (image := _grey(image)) is None:
            self.counts["corrupt"] += 1
            return []
        time_ns = round(self._capture.get(cv2.CAP_PROP_POS_MSEC) * 1e6)
        self._untimed = self._untimed + 1 if time_ns == self._time_ns else 0
        self._time_ns = time_ns
        if self._untimed >= _UNTIMED_FRAMES:
            return [Sample("camera", arrival_ns, image)]
        # While the clock settles, frames are skipped: a burst of old ones would help nobody.
        stamped = self._clock.push([Sample("camera", time_ns, None)], arrival_ns)
        fresh = stamped and not self._untimed
        return [Sample("camera", stamped[-1].stamp_ns, image)] if fresh else []

    def close(self) -> list[Sample]:
        if self._capture is not None:
            self._capture.release()
        self._capture = None
        self._clock = DeviceClock(self.counts, tolerance=CRYSTAL_TOLERANCE)
        return []

    def problem(self) -> str:
        if self._untimed >= _UNTIMED_FRAMES:
            return "the camera gives no capture times, so frames are stamped on arrival"
        return self._clock.problem()

    def gauges(self) -> dict[str, float]:
        return self._clock.gauges()

    def _open(self) -> cv2.VideoCapture | None:
        port = self._device.port
        if port and not os.access(port, os.R_OK | os.W_OK):
            self.fault = f"{port}: not there, or this user is not in the group video"
            return None
        if port:
            capture = cv2.VideoCapture(os.path.realpath(port), cv2.CAP_V4L2)
        else:
            capture = cv2.VideoCapture(str(self._device.pipeline), cv2.CAP_GSTREAMER)
        if not capture.isOpened():
            self.fault = f"{port or 'the pipeline'}: cannot be opened as a camera, or is in use"
            return None
        if port:
            # Uncompressed 720p does not fit through USB 2 at 30 frames a second.
            capture.set(cv2.CAP_PROP_FOURCC, _MJPG)
            if self._size:
                capture.set(cv2.CAP_PROP_FRAME_WIDTH, self._size[0])
                capture.set(cv2.CAP_PROP_FRAME_HEIGHT, self._size[1])
            if self._rate:
                capture.set(cv2.CAP_PROP_FPS, self._rate)
            if capture.get(cv2.CAP_PROP_FOURCC) == _MJPG:
                capture.set(cv2.CAP_PROP_CONVERT_RGB, 0)  # the JPEG itself, to skip its colour
        return capture


def _grey(image: Any) -> Any:
    """Of a decoded frame, or of a JPEG in one row of bytes; None if that is damaged."""
    if len(image) == 1:
        return grey_jpeg(image.tobytes())
    return cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) if image.ndim == 3 else image
