"""What hindsight adds: one map from the whole recording, and every frame's pose against it."""

import numpy as np

from shm_fusion.core.out_of_core import DiskBuffer
from shm_fusion.vision.image import Image
from shm_fusion.vision.pnp import Pose, StampedPose
from shm_fusion.vision.scene.bundle import adjust
from shm_fusion.vision.scene.estimator import SceneTracker
from shm_fusion.vision.scene.initialize import first_view
from shm_fusion.vision.scene.map import KeyFrame
from shm_fusion.vision.shutter import NEIGHBOURS, Frame

_KEYS = 150  # the map's error is then a small part of one frame's
_STEPS = 12


class RecordedScene(SceneTracker):
    """Tracks as live, keeps what each frame saw, and gives all poses at the end."""

    def push(self, stamp_ns: int, image: Image) -> list[StampedPose]:
        """Nothing yet."""
        super().push(stamp_ns, image)
        return []

    def flush(self) -> list[StampedPose]:
        """Adjust the map with frames from throughout, then place each frame in it."""
        if not self.ready:
            return []
        seen, ends = self._seen.array(), np.cumsum([0, *self._sizes])
        frames = [seen[ends[k] : ends[k + 1]] for k in range(len(self._sizes))]
        rows = np.unique(np.linspace(0, len(frames) - 1, _KEYS).round().astype(int))
        poses = [self.map.locate(frames[k], *self._live[k].pose[:2]) for k in rows]
        keys = [
            KeyFrame(np.array(frames[k]), *pose[:2], published=pose[:2])
            for k, pose in zip(rows, poses, strict=True)
            if pose
        ]
        bundle, ids = self.map.bundle(keys, self.tracks.period_s)
        fit = adjust(bundle, _STEPS)
        change = first_view(fit)
        self.map.points["misfit"] = 0  # a point that took no part does not fit the new map
        self.map.take(fit, ids, keys, change)
        self.moving_share = fit.moving_share
        refined = []
        for frame, (stamp_ns, live) in zip(frames, self._live, strict=True):
            start = change.rotation @ live.rotation, change.positions(live.position)
            if pose := self.map.locate(frame, *start):
                refined.append(StampedPose(stamp_ns, pose))
        self.counts["lost"] = max(self.counts["frames"] - len(refined) - NEIGHBOURS, 0)
        return refined

    def _start(self, image: Image) -> None:
        super()._start(image)
        self._seen, self._sizes = DiskBuffer(), list[int]()
        self._live: list[StampedPose] = []

    def _locate(self, frame: Frame) -> Pose | None:
        pose = super()._locate(frame)
        if pose is not None:
            self._seen.extend(frame.seen)
            self._sizes.append(len(frame.seen))
            self._live.append(StampedPose(frame.stamp_ns, pose._replace(errors_px=np.zeros(0))))
        return pose
