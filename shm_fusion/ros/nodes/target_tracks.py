"""What the vision node does with the frames of a fixed camera."""

from typing import Any

import numpy as np

from shm_fusion.core.errors import InputError
from shm_fusion.io.kept_zero import (
    failure_to_keep,
    keep_frame,
    keeps_zero,
    reference_frame,
    with_kept_zero,
)
from shm_fusion.msg import Displacement, Samples
from shm_fusion.ros import graph
from shm_fusion.ros.base import encode
from shm_fusion.ros.base.display import show_displacement
from shm_fusion.ros.base.estimator_node import EstimatorNode, send_displacements
from shm_fusion.ros.base.zeroing import OffsetZero
from shm_fusion.vision.annotate import annotate_targets
from shm_fusion.vision.image import Bytes, Image
from shm_fusion.vision.lens import Lens
from shm_fusion.vision.target_tracker import TargetTracker, Tracks


class TargetTracks:
    """Publishes the targets' displacement, or without a scale their places in the image."""

    problem: str | None = None

    def __init__(self, node: EstimatorNode) -> None:
        self._node, self._camera = node, node.rig.camera
        if self._camera.has_scale and self._camera.direction is None:
            raise InputError(
                "A live camera cannot tell beforehand which way its targets will move. "
                "Set camera.direction to up, down, left, right or an angle."
            )
        self.tracker: TargetTracker | None = None
        self._tracks: Tracks | None = None
        kind = Displacement if self._camera.has_scale else Samples
        self._result = node.output(kind, graph.targets_topic(node.rig))
        # With an accelerometer, the fusion node sets the zero; the frame is kept here.
        self._zero = (
            OffsetZero(node, self._result) if graph.zero_node(node.rig) == "vision" else None
        )
        self._rig, node.zero = with_kept_zero(node.rig), self._zero

        if self._zero:
            show_displacement(node, self._result)

    def push(self, stamp_ns: int, frame: Image, lens: Lens | None) -> None:
        self.tracker = tracker = self.tracker or self._start(lens, frame)
        self._tracks = tracks = tracker.push(frame)
        stamps = np.array([stamp_ns])
        self._node.tap("estimates", (stamps, *(part[None] for part in tracks)))
        if tracker.scale is None:
            self._publish_pixels(stamp_ns, tracker.names, tracks)
            return
        names = [tracker.names[k] for k in tracker.moving]
        moved, sigma = tracker.displacement(tracks)
        runs = [(slice(None), moved[None], sigma[None])]
        for _, moved, sigma in self._zero.apply(stamps, *runs[0][1:]) if self._zero else runs:
            self._result.new_message()
            list(send_displacements(self._result, stamps, names, displacement=moved, sigma=sigma))

    def _start(self, lens: Lens | None, frame: Image) -> TargetTracker:
        tracker = TargetTracker(self._camera, lens, reference_frame(self._rig, frame))
        if keeps_zero(self._rig) and self._rig.zero.frame is None:
            try:
                keep_frame(self._rig, frame)
            except OSError as error:
                self.problem = failure_to_keep(self._rig, error)
        return tracker

    def annotated(self, frame: Image) -> Bytes:
        """The latest frame, with what was found in it."""
        assert self.tracker and self._tracks
        targets = self.tracker.targets
        return annotate_targets(frame, targets, self._tracks.pixels, self._camera.fixed)

    def boxes(self) -> list[dict[str, Any]]:
        """Each target as the page draws it; a lost one at its first place."""
        if self.tracker is None or self._tracks is None:
            return []
        boxes = []
        for (name, target), pixel in zip(
            self.tracker.targets.items(), self._tracks.pixels, strict=True
        ):
            lost = bool(np.isnan(pixel).any())
            corner = (target.centre if lost else pixel) - np.subtract(target.size, 1) / 2
            box = [round(px) for px in (*corner.tolist(), *map(int, target.size))]
            boxes.append(
                {"name": name, "box": box, "fixed": name in self._camera.fixed, "lost": lost}
            )
        return boxes

    def _publish_pixels(self, stamp_ns: int, targets: tuple[str, ...], tracks: Tracks) -> None:
        names = [f"{name}.{axis}" for name in targets for axis in "xy"]
        pixels, sigma = tracks.pixels.reshape(1, -1), tracks.sigma_px.reshape(1, -1)
        self._result.message = encode.samples(
            np.array([stamp_ns]), pixels, names, ["px"] * len(names), sigma=sigma
        )
        self._result.send(stamp_ns)
