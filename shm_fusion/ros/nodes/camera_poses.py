"""What the vision node does with the frames of a moving camera."""

from geometry_msgs.msg import PoseWithCovarianceStamped

from shm_fusion.core import topics
from shm_fusion.core.errors import InputError
from shm_fusion.ros import graph
from shm_fusion.ros.base.estimator_node import EstimatorNode
from shm_fusion.ros.base.odometry import BOARD_FRAME, fill_pose
from shm_fusion.vision.annotate import annotate_board
from shm_fusion.vision.image import Bytes, Image
from shm_fusion.vision.lens import Lens
from shm_fusion.vision.poses import PoseTracker, pose_tracker


class CameraPoses:
    """Publishes the camera's pose against the board or the scene."""

    def __init__(self, node: EstimatorNode) -> None:
        self.tracker: PoseTracker | None = None
        self.problem: str | None = None  # why there are no poses, or doubtful ones
        self._node = node
        self._poses = node.output(PoseWithCovarianceStamped, topics.CAMERA_POSE, BOARD_FRAME)

    def push(self, stamp_ns: int, frame: Image, lens: Lens | None) -> None:
        if lens is None:
            raise self._uncalibrated()
        self.tracker = self.tracker or pose_tracker(self._node.rig.camera, lens, causal=True)
        for taken_ns, pose in self.tracker.push(stamp_ns, frame):
            fill_pose(self._poses.new_message().pose, pose.values.tolist(), pose.covariance)
            self._poses.send(taken_ns)
        self.problem = self.tracker.problem()

    def annotated(self, frame: Image) -> Bytes:
        """The latest frame, with what was found in it. Any thread may ask, at any time."""
        return self.tracker.annotated(frame) if self.tracker else annotate_board(frame, None)

    def _uncalibrated(self) -> InputError:
        beside = topics.camera_info_beside(graph.feed(self._node.rig, "camera").topic)
        return InputError(
            "A pose needs the camera's calibration. Set camera.calibration, or publish it on "
            f"{self._node.full_name(beside)}."
        )
