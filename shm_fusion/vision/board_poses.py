"""Poses against a board, free of the rolling shutter's skew."""

import math

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.errors import InputError
from shm_fusion.core.out_of_core import DiskBuffer
from shm_fusion.core.settings.camera import Camera
from shm_fusion.vision.annotate import annotate_board
from shm_fusion.vision.board import FEWEST_CORNERS, board_of, board_points
from shm_fusion.vision.board_readout import ReadoutFit
from shm_fusion.vision.board_tracker import BoardTracker, BoardView
from shm_fusion.vision.image import Bytes, Image
from shm_fusion.vision.lens import Lens
from shm_fusion.vision.lens_check import LensCheck
from shm_fusion.vision.pnp import Pose, StampedPose, against_mirror, refine_pose
from shm_fusion.vision.shutter import (
    Frame,
    Observations,
    Readout,
    ShutterTracks,
    at_stamp,
    readout_warnings,
)

_PATIENT_FRAMES = 30  # before a board that was never seen is an error
_POOR_FIT_PX = 1.0
_FEWEST_NEIGHBOURS = 2  # a rate from one would leave a sixth of the skew
_PASSES, _FRAMES_A_PASS = 3, 600


class BoardPoses:
    """With a readout, each pose comes one frame late, since its correction needs the next frame."""

    def __init__(self, camera: Camera, lens: Lens) -> None:
        self._tracker, self._lens = BoardTracker(camera, lens), lens
        self._board, self._given_s = board_of(camera), camera.readout
        self.readout = Readout(camera.readout or 0.0, 0.0)
        self._preferred = Readout(0.0, math.inf)  # by the frames, whatever was given
        self._fit, self._lens_check = ReadoutFit(), LensCheck(lens)
        self._tracks: ShutterTracks | None = None
        self._view: BoardView | None = None
        self._given_out = False  # the latest view's pose, as it was
        self._ambiguous = 0

    @property
    def sees_reference(self) -> bool:
        """Whether the latest frame shows the board."""
        return self._view is not None

    @property
    def hopeless(self) -> bool:
        """Whether more frames cannot help."""
        return not self._ever_seen and self._tracker.finder.sees_larger_board

    def push(self, stamp_ns: int, image: Image) -> list[StampedPose]:
        """The poses that this frame completes."""
        before, given_out = self._view, self._given_out
        self._view = view = self._tracker.push(stamp_ns, image)
        poses = []
        frame = self._tracked(stamp_ns, view, len(image))
        if frame and before and (pose := self._finish(frame, before.pose)) and not given_out:
            poses.append(StampedPose(frame.stamp_ns, pose))
        self._given_out = not self.readout.seconds
        if view and self._given_out:
            poses.append(StampedPose(stamp_ns, view.pose))
        return poses

    def flush(self) -> list[StampedPose]:
        """Nothing: as live, the last frame waits for a next one."""
        return []

    def health(self) -> dict[str, float]:
        """The tracker's counts, and the readout in use."""
        corrected = {"ambiguous": self._ambiguous} if self.readout.seconds else {}
        return {**self._tracker.health(), **corrected, "readout_s": self.readout.seconds}

    def problem(self) -> str | None:
        """Why the board was never found, or what does not fit."""
        if self._ever_seen or self.health()["frames"] < _PATIENT_FRAMES:
            return next(iter(self._model_warnings()), None)
        return str(self.failure("the frames so far"))

    def failure(self, where: str) -> InputError:
        """Why no frame gave a pose, and what to try."""
        if self._ever_seen:
            return InputError(
                f"camera.readout is {self.readout.seconds:g} s, but the board is never seen in "
                f"three frames in a row of {where}. For photos, set camera.readout to 0."
            )
        return self._tracker.failure(where)

    def warnings(self, error_px: float) -> list[str]:
        """About a whole recording, of which this is the usual reprojection error."""
        warnings, health = [*self._model_warnings()], self.health()
        if health["lost"]:
            warnings.append(
                f"The board was not found in {health['lost']} of {health['frames']} frames, which "
                "are gaps."
            )
        if error_px > _POOR_FIT_PX:
            warnings.append(
                f"The corners miss the fitted pose by {error_px:.1f} px; under {_POOR_FIT_PX:g} is "
                "usual. Check that the calibration is this camera's at this zoom, and the board "
                "flat."
            )
        if health["ambiguous"]:
            warnings.append(
                f"In {health['ambiguous']} frames the board also fits a mirrored pose. The one "
                "nearer the frame before was kept, with a wider covariance. Move closer or use a "
                "larger board."
            )
        return warnings

    def annotated(self, image: Image) -> Bytes:
        """The latest frame, with what was found in it."""
        return annotate_board(image, self._view)

    @property
    def _ever_seen(self) -> bool:
        health = self._tracker.health()
        return health["lost"] < health["frames"]

    def _model_warnings(self) -> list[str]:
        """About the readout, or else the lens, which must not be blamed for a skewed board."""
        check = self._lens_check if self.readout.seconds else self._tracker.lens_check
        return readout_warnings(self._given_s, self._preferred) or check.warnings()

    def _tracked(self, stamp_ns: int, view: BoardView | None, height_px: int) -> Frame | None:
        self._tracks = self._tracks or ShutterTracks(height_px)
        if view is None:
            return self._tracks.push(stamp_ns, np.zeros(0, int), np.zeros((0, 2)), np.zeros(0), 1)
        cells, pixels, _ = view.corners
        ids = cells @ (1, self._board.corners[0])
        return self._tracks.push(stamp_ns, ids, self._lens.rays(pixels), pixels[:, 1], 1)

    def _finish(self, frame: Frame, skewed: Pose) -> Pose | None:
        """The frame's corrected pose, if there is a readout; and what the frame says of that."""
        pose = self._corrected(frame.seen, skewed) if self.readout.seconds else None
        self._learn(frame.seen, pose or skewed)
        self._decide()
        return pose

    def _learn(self, seen: Observations, near: Pose) -> None:
        if matches := self._matches(seen):
            self._fit.add(*matches, near, self.readout.seconds)

    def _decide(self) -> None:
        assert self._tracks is not None
        self._preferred, clear = self._fit.readout(self._tracks.period_s)
        if self._given_s is None:  # unless it is clear, a global shutter's poses lose nothing
            self.readout = self._preferred if clear else self._preferred._replace(seconds=0.0)

    def _corrected(self, seen: Observations, skewed: Pose) -> Pose | None:
        if (matches := self._matches(seen)) is None:
            return None
        points, rays, _ = matches
        pose = refine_pose(points, rays, self._lens.focal_px, *skewed[:2])
        if pose is None:
            return None
        pose, ambiguous = against_mirror(points, rays, self._lens.focal_px, pose)
        self._ambiguous += ambiguous
        self._lens_check.add(points, self._lens.pixels(rays))
        return pose

    def _matches(self, seen: Observations) -> tuple[Floats, Floats, Floats] | None:
        seen = seen[seen["neighbours"] >= _FEWEST_NEIGHBOURS]
        if len(seen) < FEWEST_CORNERS:
            return None
        cells = np.column_stack(np.divmod(seen["id"], self._board.corners[0])[::-1])
        return board_points(self._board, cells), *at_stamp(seen, self.readout.seconds)


class RecordedBoard(BoardPoses):
    """Finds the readout from the whole recording, and gives all poses at the end."""

    def __init__(self, camera: Camera, lens: Lens) -> None:
        super().__init__(camera, lens)
        self._seen, self._ends = DiskBuffer(), [0]
        self._skewed: list[StampedPose] = []

    def push(self, stamp_ns: int, image: Image) -> list[StampedPose]:
        """Nothing yet."""
        super().push(stamp_ns, image)
        return []

    def flush(self) -> list[StampedPose]:
        """Every frame's pose."""
        if self._tracks is None:
            return []
        if (last := self._tracks.flush()) and self._view:
            self._finish(last, self._view.pose)
        seen, ends = self._seen.array(), self._ends
        frames = [(seen[ends[k] : ends[k + 1]], skewed) for k, skewed in enumerate(self._skewed)]
        some = frames[:: max(math.ceil(len(frames) / _FRAMES_A_PASS), 1)]
        for _ in range(_PASSES):  # each from nearer, and with less misfit
            self._fit = ReadoutFit()
            for corners, skewed in some:
                self._learn(corners, skewed.pose)
            self._decide()
            if not self.readout.seconds:
                return self._skewed
        poses = ((stamp, self._corrected(corners, pose)) for corners, (stamp, pose) in frames)
        return [StampedPose(stamp_ns, pose) for stamp_ns, pose in poses if pose]

    def _finish(self, frame: Frame, skewed: Pose) -> None:
        self._seen.extend(frame.seen)
        self._ends.append(len(self._seen))
        self._skewed.append(StampedPose(frame.stamp_ns, skewed))
