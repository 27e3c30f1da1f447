"""What the vision node does with the frames of a fixed camera."""

import numpy as np

from shm_fusion.core.errors import InputError
from shm_fusion.msg import Displacement, Samples
from shm_fusion.ros import graph
from shm_fusion.ros.base import encode
from shm_fusion.ros.base.estimator_node import EstimatorNode, send_displacements
from shm_fusion.vision.annotate import annotate_targets
from shm_fusion.vision.image import Bytes, Image
from shm_fusion.vision.lens import Lens
from shm_fusion.vision.target_tracker import TargetTracker, Tracks


class TargetTracks:
    """Publishes the targets' displacement, or without a scale their places in the image."""

    problem = None  # a first frame without targets is refused instead

    def __init__(self, node: EstimatorNode) -> None:
        self._node, self._camera = node, node.rig.camera
        if self._camera.has_scale and self._camera.direction is None:
            raise InputError(
                "A live camera cannot tell beforehand which way its targets will move. "
                "Set camera.direction to up, down, left or right."
            )
        self.tracker: TargetTracker | None = None
        kind = Displacement if self._camera.has_scale else Samples
        self._result = node.output(kind, graph.targets_topic(node.rig))

    def push(self, stamp_ns: int, frame: Image, lens: Lens | None) -> None:
        self.tracker = tracker = self.tracker or TargetTracker(self._camera, lens, frame)
        self._tracks = tracks = tracker.push(frame)
        stamps = np.array([stamp_ns])
        self._node.tap("estimates", (stamps, *(part[None] for part in tracks)))
        if tracker.scale is None:
            self._publish_pixels(stamp_ns, tracker.names, tracks)
            return
        names = [tracker.names[k] for k in tracker.moving]
        moved, sigma = tracker.displacement(tracks)
        fields = {"displacement": moved[None], "sigma": sigma[None]}
        self._result.new_message()
        for _ in send_displacements(self._result, stamps, names, **fields):
            pass

    def annotated(self, frame: Image) -> Bytes:
        """The latest frame, with what was found in it."""
        assert self.tracker is not None
        targets = self.tracker.targets
        return annotate_targets(frame, targets, self._tracks.pixels, self._camera.fixed)

    def _publish_pixels(self, stamp_ns: int, targets: tuple[str, ...], tracks: Tracks) -> None:
        names = [f"{name}.{axis}" for name in targets for axis in "xy"]
        pixels, sigma = tracks.pixels.reshape(1, -1), tracks.sigma_px.reshape(1, -1)
        self._result.message = encode.samples(
            np.array([stamp_ns]), pixels, names, ["px"] * len(names), sigma=sigma
        )
        self._result.send(stamp_ns)
