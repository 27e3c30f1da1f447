"""What the vision node does with the frames of a moving camera."""

from geometry_msgs.msg import PoseWithCovarianceStamped

from shm_fusion.core import topics
from shm_fusion.core.errors import InputError
from shm_fusion.ros import graph
from shm_fusion.ros.base.estimator_node import EstimatorNode
from shm_fusion.ros.base.odometry import BOARD_FRAME, fill_pose
from shm_fusion.vision.annotate import annotate_board
from shm_fusion.vision.board_tracker import BoardTracker, BoardView
from shm_fusion.vision.image import Bytes, Image
from shm_fusion.vision.lens import Lens

_PATIENT_FRAMES = 30  # before a board that was never seen is an error


class BoardPoses:
    """Publishes the camera's pose against the board."""

    def __init__(self, node: EstimatorNode) -> None:
        self.tracker: BoardTracker | None = None
        self.problem: str | None = None  # why the board was never found, or the lens is wrong
        self._node = node
        self._poses = node.output(PoseWithCovarianceStamped, topics.CAMERA_POSE, BOARD_FRAME)
        self._view: BoardView | None = None

    def push(self, stamp_ns: int, frame: Image, lens: Lens | None) -> None:
        if lens is None:
            raise self._uncalibrated()
        self.tracker = self.tracker or BoardTracker(self._node.rig.camera, lens)
        self._view = view = self.tracker.push(stamp_ns, frame)
        if view is not None:
            message = self._poses.new_message()
            self.problem = next(iter(self.tracker.lens_check.warnings()), None)
            fill_pose(message.pose, view.pose.values.tolist(), view.pose.covariance)
            self._poses.send(stamp_ns)
        elif not self._poses.sent and self.tracker.health()["frames"] >= _PATIENT_FRAMES:
            self.problem = str(self.tracker.failure("the frames so far"))

    def annotated(self, frame: Image) -> Bytes:
        """The latest frame, with what was found in it."""
        return annotate_board(frame, self._view)

    def _uncalibrated(self) -> InputError:
        beside = topics.camera_info_beside(graph.feed(self._node.rig, "camera").topic)
        return InputError(
            "A pose needs the camera's calibration. Set camera.calibration, or publish it on "
            f"{self._node.full_name(beside)}."
        )
