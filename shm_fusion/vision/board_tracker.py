"""A moving camera's pose against a board, frame by frame."""

from typing import NamedTuple

import cv2
import numpy as np

from shm_fusion.core.arrays import Bools, Floats, Ints
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings.camera import Camera
from shm_fusion.vision.board import (
    FEWEST_CORNERS,
    BoardFinder,
    Sighting,
    board_of,
    board_points,
    corner_radius,
    needs_thorough_search,
)
from shm_fusion.vision.image import Image
from shm_fusion.vision.lattice import shading
from shm_fusion.vision.lens import Lens
from shm_fusion.vision.lens_check import LensCheck
from shm_fusion.vision.pnp import Pose, against_mirror, refine_pose, rotation_vector, solve_pose
from shm_fusion.vision.symmetry import symmetric_centres

_THOROUGH_EVERY = 30  # frames, while the board is lost


class BoardView(NamedTuple):
    """One frame's result."""

    stamp_ns: int
    pose: Pose
    corners: Sighting

    @property
    def extent(self) -> Ints:
        """The columns and rows that the corners span."""
        return np.asarray(np.ptp(self.corners.cells, axis=0) + 1)


class BoardTracker:
    """Finds the board once, then refines each corner where the motion so far predicts it."""

    def __init__(self, camera: Camera, lens: Lens) -> None:
        self._board, self._lens = board_of(camera), lens
        self.finder, self.lens_check = BoardFinder(self._board), LensCheck(lens)
        columns, rows = self._board.corners
        # One line more on each side: it gives every corner's axes, and shows a slip.
        self._cells = np.stack(np.meshgrid(range(-1, columns + 1), range(-1, rows + 1)), axis=-1)
        self._points = board_points(self._board, self._cells.reshape(-1, 2))
        self._inner = np.pad(np.ones((rows, columns), np.bool_), 1)
        self._last: BoardView | None = None
        self._before: BoardView | None = None  # the frame before the last, if it had a pose
        self._missed = self._misfits = 0
        self._counts = dict.fromkeys(("frames", "lost", "searches", "partial", "ambiguous"), 0)

    def push(self, stamp_ns: int, image: Image) -> BoardView | None:
        """The pose at this frame, or None where the board cannot be placed."""
        self._lens.check_size(image.shape[1], image.shape[0])
        view = self._follow(stamp_ns, image)
        if view is None or self._shrank(view):
            view = self._search(stamp_ns, image) or view
        self._counts["frames"] += 1
        if view is None:
            self._missed += 1
            self._counts["lost"] += 1
            return None
        view = self._against_mirror(view)
        self._counts["partial"] += int(len(view.corners.cells) < self._inner.sum())
        self.lens_check.add(board_points(self._board, view.corners.cells), view.corners.pixels)
        self._before, self._last, self._missed = None if self._missed else self._last, view, 0
        return view

    def health(self) -> dict[str, float]:
        """Counts of frames by outcome, and the latest reprojection error."""
        error = {"reprojection_px": self._last.pose.rms_px} if self._last else {}
        return {**self._counts, **error}

    def failure(self, where: str) -> InputError:
        """Why no frame gave a pose, and what to try."""
        if not self._misfits:
            return self.finder.failure(where)
        return InputError(
            f"The board was found in {where}, but no pose fits its corners. {self._lens.label} "
            "may be another camera's, or the board's cells not square."
        )

    def _follow(self, stamp_ns: int, image: Image) -> BoardView | None:
        last, before = self._last, self._before
        if last is None:
            return None
        rotation, position = last.pose.rotation, last.pose.position
        if before is not None and not self._missed:
            turn = rotation @ before.pose.rotation.T
            position = 2 * position - before.pose.position
            rotation = _nearest_rotation(turn @ rotation)
        dark_first = last.corners.dark_first
        view = self._measure(stamp_ns, image, rotation, position, dark_first)
        if view is None or self._shrank(view):
            rough = (
                self._measure(stamp_ns, image, rotation, position, dark_first, wide=True) or view
            )
            view = rough and self._measure(stamp_ns, image, *rough.pose[:2], dark_first)
        if view is None or (view.extent == self._board.corners).all():
            return view
        # Part of a checkerboard looks like any other part: only continuity places it.
        return None if self._missed or self._slipped(image, view) else view

    def _search(self, stamp_ns: int, image: Image) -> BoardView | None:
        self._counts["searches"] += 1
        last = self._last
        thorough = self._missed % _THOROUGH_EVERY == 0 or self._looks_small(image)
        seen = self.finder.find(image, last.corners if last else None, thorough=thorough)
        if seen is None:
            return None
        pose = solve_pose(*self._matches(seen), last.pose if last else None)
        view = pose and self._measure(stamp_ns, image, *pose[:2], seen.dark_first, seen=seen)
        self._misfits += view is None
        return view

    def _looks_small(self, image: Image) -> bool:
        """Whether the board was last too small for a quick search."""
        return self._last is not None and needs_thorough_search(self._last.corners, image)

    def _shrank(self, view: BoardView) -> bool:
        assert self._last is not None
        count, before = len(view.corners.cells), len(self._last.corners.cells)
        narrower = count < before and bool((view.extent < self._last.extent).any())
        return narrower or count < 0.8 * before

    def _measure(
        self,
        stamp_ns: int,
        image: Image,
        rotation: Floats,
        position: Floats,
        dark_first: bool,
        *,
        wide: bool = False,
        seen: Sighting | None = None,
    ) -> BoardView | None:
        """Refine the corners that this pose predicts, and fit the pose to them."""
        grid = self._project(rotation, position)
        if seen is not None:  # nearer than any prediction, if the calibration is poor
            grid[seen.cells[:, 1] + 1, seen.cells[:, 0] + 1] = seen.pixels
        corners, spacing = self._corners(image, grid, self._inner, dark_first, wide)
        for _ in range(4):
            if len(corners.cells) < FEWEST_CORNERS:
                return None
            pose = refine_pose(*self._matches(corners), rotation, position)
            if pose is None:
                return None
            good = pose.errors_px < max(5 * _median(pose.errors_px), 0.1)
            if good.all():
                break
            rotation, position = pose[:2]
            fitted, corners = (
                corners,
                Sighting(corners.cells[good], corners.pixels[good], dark_first),
            )
        else:
            corners = fitted
        assert pose is not None
        return BoardView(stamp_ns, pose, corners) if pose.rms_px < 0.1 * spacing else None

    def _project(self, rotation: Floats, position: Floats) -> Floats:
        seen = (self._points - position) @ rotation
        depth = np.where(seen[:, 2:] > 0, seen[:, 2:], np.nan)
        return self._lens.pixels(seen[:, :2] / depth).reshape(self._cells.shape)

    def _corners(
        self, image: Image, grid: Floats, wanted: Bools, dark_first: bool, wide: bool = False
    ) -> tuple[Sighting, float]:
        """The wanted corners that are there and have the right shading, and their spacing."""
        cells, starts = self._cells[wanted], grid[wanted]
        i, j = np.minimum(cells + 1, self._board.corners).T
        along, across = grid[j, i + 1] - grid[j, i], grid[j + 1, i] - grid[j, i]
        sides = np.minimum(np.hypot(*along.T), np.hypot(*across.T))
        spacing = _median(sides[np.isfinite(sides)])
        radius = corner_radius(self._board, spacing)
        found = symmetric_centres(
            image, _drawn_in(image, starts, spacing) if wide else starts, radius
        )
        sign = (2 * (cells.sum(axis=1) % 2) - 1) * (1 if dark_first else -1)
        good = found.saddles & (shading(found.lobes, along, across) * sign > 0.2)
        # The rim of a hand or a shadow in a window shifts its corner.
        good &= found.asymmetry < max(10 * _median(found.asymmetry[good]), 0.004)
        return Sighting(cells[good], found.pixels[good], dark_first), spacing

    def _slipped(self, image: Image, view: BoardView) -> bool:
        """Whether corners continue beyond what was taken for the board's border."""
        grid = self._project(*view.pose[:2])
        beyond, _ = self._corners(image, grid, ~self._inner, view.corners.dark_first)
        return len(beyond.cells) >= 3

    def _against_mirror(self, view: BoardView) -> BoardView:
        """The view with the better of the two planar poses, and the doubt in its covariance."""
        pose, ambiguous = against_mirror(*self._matches(view.corners), view.pose)
        self._counts["ambiguous"] += ambiguous
        if np.abs(rotation_vector(pose.rotation @ view.pose.rotation.T)).max() > 0.02:
            self._last = None  # the step to the other pose is no motion to extrapolate
        return view._replace(pose=pose)

    def _matches(self, corners: Sighting) -> tuple[Floats, Floats, float]:
        points = board_points(self._board, corners.cells)
        return points, self._lens.rays(corners.pixels), self._lens.focal_px


def _drawn_in(image: Image, starts: Floats, spacing_px: float) -> Floats:
    """The starts, moved near their corners by OpenCV: it is less exact, but reaches farther."""
    half = int(np.clip(0.4 * spacing_px, 2, min(30, min(image.shape) // 2 - 3)))
    inside = ((starts >= 0) & (starts < np.subtract(image.shape[::-1], 1))).all(axis=1)
    moved = starts.copy()
    if inside.any():
        grey = image if image.itemsize == 1 else image.astype(np.float32)
        near = starts[inside].astype(np.float32)
        steps = (cv2.TERM_CRITERIA_COUNT, 3, 0)
        moved[inside] = cv2.cornerSubPix(grey, near, (half, half), (-1, -1), steps)
    return moved


def _median(values: Floats) -> float:
    """The upper median, 0 of nothing: a tenth of NumPy's time on so few values."""
    return float(np.sort(values)[len(values) // 2]) if len(values) else 0.0


def _nearest_rotation(matrix: Floats) -> Floats:
    """Extrapolation doubles rounding errors with each frame; this step squares them."""
    return np.asarray(1.5 * matrix - 0.5 * matrix @ matrix.T @ matrix)
