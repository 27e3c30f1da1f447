"""The node for a camera that OpenCV can open, or a video in its place."""

from collections.abc import Iterator
from typing import Any

from shm_fusion.devices.camera import CameraReader
from shm_fusion.devices.protocol import Sample, device_of
from shm_fusion.io.rig.calibration import read_calibration
from shm_fusion.ros.drivers.base import DriverNode
from shm_fusion.ros.drivers.outlets import ImageOutlet


class CameraDriver(DriverNode):
    """Publishes a grey Image and CameraInfo."""

    def __init__(self, **options: Any) -> None:
        super().__init__("camera_driver", **options)
        camera = self.rig.camera
        lens = read_calibration(camera.calibration) if camera.calibration else None
        outlet = ImageOutlet(self, lens)
        if file := device_of(camera).file:
            self.play([self._frames(file)], [outlet])
        else:
            self.start(CameraReader(camera, lens.size if lens else None), [outlet])

    def _frames(self, file: str) -> Iterator[Sample]:
        """The same frames, times and rotation as the offline commands get."""
        from shm_fusion.io.video.footage import Video

        video, first_ns = Video(file, self.rig.camera.rate, paced=True), None
        for stamp_ns, image in video.frames():
            first_ns = stamp_ns if first_ns is None else first_ns
            yield Sample("camera", stamp_ns - first_ns, image)
        if video.warnings:
            self.get_logger().warning(" ".join(video.warnings))
