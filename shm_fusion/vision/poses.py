"""Frames in, a moving camera's poses out: against a board or a scene, live or with hindsight."""

from typing import Protocol

from shm_fusion.core.errors import InputError
from shm_fusion.core.settings.camera import Camera
from shm_fusion.vision.board_poses import BoardPoses, RecordedBoard
from shm_fusion.vision.image import Bytes, Image
from shm_fusion.vision.lens import Lens
from shm_fusion.vision.pnp import StampedPose
from shm_fusion.vision.scene.estimator import SceneTracker
from shm_fusion.vision.scene.offline import RecordedScene
from shm_fusion.vision.shutter import Readout


class PoseTracker(Protocol):
    """What jobs and nodes ask of either. `BoardPoses` describes each member."""

    @property
    def readout(self) -> Readout: ...
    @property
    def sees_reference(self) -> bool: ...
    @property
    def hopeless(self) -> bool: ...
    def push(self, stamp_ns: int, image: Image) -> list[StampedPose]: ...
    def flush(self) -> list[StampedPose]: ...
    def health(self) -> dict[str, float]: ...
    def problem(self) -> str | None: ...
    def failure(self, where: str) -> InputError: ...
    def warnings(self, error_px: float) -> list[str]: ...
    def annotated(self, image: Image) -> Bytes: ...


def pose_tracker(camera: Camera, lens: Lens, *, causal: bool) -> PoseTracker:
    """The one for `camera.reference`."""
    if camera.reference == "scene":
        return SceneTracker(camera, lens) if causal else RecordedScene(camera, lens)
    return BoardPoses(camera, lens) if causal else RecordedBoard(camera, lens)
