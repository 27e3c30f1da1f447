"""Finding a board in one image, and numbering its corners.

The board's frame is OpenCV's: the origin at the first inner corner, x along the first count of
`corners`, y along the second, and z into the board.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import cv2
import numpy as np

from shm_fusion.core.arrays import Floats, Ints
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings.camera import Board, Camera
from shm_fusion.vision.image import Image, stretched
from shm_fusion.vision.lattice import QUICK_PX, Lattice, find_lattices, grow, shading, window_radius
from shm_fusion.vision.symmetry import symmetric_centres

FEWEST_CORNERS = 8


class Sighting(NamedTuple):
    """Corners of the board in one image."""

    cells: Ints  # column, row
    pixels: Floats
    dark_first: bool  # whether the square from corner (0, 0) to (1, 1) is dark


def board_of(camera: Camera) -> Board:
    """The rig's board, which must be given."""
    if camera.board is None:
        raise InputError(
            "The board is not described. Add its inner corners and the side of a square in m, as "
            "in --set 'camera.board={corners: [9, 6], square: 0.02}'. For poses without a "
            "board, set camera.reference to scene."
        )
    return camera.board


def board_points(board: Board, cells: Ints) -> Floats:
    """Corners in the board's frame, m."""
    return np.column_stack([cells * board.square, np.zeros(len(cells))])


def corner_radius(board: Board, spacing_px: float) -> float:
    """The window round a corner. On a ChArUco board it stops short of the markers."""
    radius = window_radius(spacing_px)
    if board.marker is None:
        return radius
    return min(radius, max(2.5, 0.7 * spacing_px * (1 - board.marker / board.square) - 1.5))


def needs_thorough_search(sighting: Sighting, image: Image) -> bool:
    """Whether its squares may vanish in the shrunken copy that a quick search reads."""
    return bool(Lattice(*sighting).spacing_px < 14 * np.sqrt(image.size) / QUICK_PX)


def charuco_board(board: Board) -> Any:
    """OpenCV's description of a ChArUco board."""
    if not hasattr(getattr(cv2.aruco, "CharucoBoard", None), "setLegacyPattern"):
        raise InputError(
            f"A ChArUco board needs OpenCV 4.8 or later, and this is {cv2.__version__}. Use a "
            "chessboard, without camera.board.marker, or `pip install opencv-python-headless`."
        )
    known = {name[5:].upper(): name for name in dir(cv2.aruco) if name.startswith("DICT_")}
    name = known.get(board.dictionary.upper().removeprefix("DICT_"))
    if name is None or board.marker is None:
        raise InputError(
            f"camera.board.dictionary is {board.dictionary!r}. Known are {', '.join(known)}."
        )
    dictionary = cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, name))
    squares = (board.corners[0] + 1, board.corners[1] + 1)
    if squares[0] * squares[1] // 2 > len(dictionary.bytesList):
        raise InputError(
            f"The dictionary {board.dictionary} has {len(dictionary.bytesList)} markers, too few "
            f"for {squares[0]}×{squares[1]} squares. Set camera.board.dictionary to a larger one."
        )
    return cv2.aruco.CharucoBoard(squares, board.square, board.marker, dictionary)


class BoardFinder:
    """Searches whole images. Remembers patterns of other sizes, to explain a failure."""

    def __init__(self, board: Board) -> None:
        self._board = board
        self._other_sizes: Counter[tuple[int, int]] = Counter()
        self._charuco = []
        if board.marker is not None:
            for legacy in (False, True):  # OpenCV before 4.6 printed some boards inverted
                layout = charuco_board(board)
                layout.setLegacyPattern(legacy)
                self._charuco.append(cv2.aruco.CharucoDetector(layout))

    def find(
        self, image: Image, previous: Sighting | None = None, *, thorough: bool = True
    ) -> Sighting | None:
        """The board's corners, numbered as in `previous` where the board itself leaves a choice."""
        if self._charuco:
            return self._find_charuco(image)
        largest, part = None, None
        for lattice in self._lattices(image, thorough):
            if len(lattice.cells) < FEWEST_CORNERS:
                continue
            # The part that a coarse copy shows of a larger pattern must not pass for the board.
            lattice = _regrown(image, lattice)
            sighting = self._numbered(image, lattice, previous)
            if sighting is not None and sorted(lattice.extent) == sorted(self._board.corners):
                return sighting
            if largest is None or len(lattice.cells) > len(largest.cells):
                largest, part = lattice, sighting
            if part is not None:
                return part
        if largest is not None:
            self._other_sizes[max(largest.extent), min(largest.extent)] += 1
        return None

    @property
    def sees_larger_board(self) -> bool:
        """Whether many images have shown a pattern that this board is too small for."""
        room = sorted(self._board.corners, reverse=True)
        sizes = self._other_sizes.items()
        return any(count >= 30 and np.greater(size, room).any() for size, count in sizes)

    def failure(self, where: str) -> InputError:
        """Why no board was found, and what to try."""
        columns, rows = self._board.corners
        text = f"No board of {columns}×{rows} inner corners was found in {where}."
        if self._charuco:
            advice = "Check camera.board's corners, marker and dictionary against the print."
        elif self._other_sizes:
            along, across = self._other_sizes.most_common(1)[0][0]
            advice = (
                f"A pattern of {along}×{across} was seen. Count inner corners, not squares: try "
                f"--set 'camera.board.corners=[{along}, {across}]'. If part of the board is "
                "hidden, film it whole at least once."
            )
        else:
            advice = "The board must be in view, in focus, and its squares 8 px or more across."
        return InputError(f"{text} {advice}")

    def _lattices(self, image: Image, thorough: bool) -> Iterator[Lattice]:
        if not thorough:
            yield from find_lattices(image, quick=True)
            return
        yield from find_lattices(image)
        # OpenCV looks for squares, not corners, and so copes with other faults.
        shrink = min(1.0, QUICK_PX / np.sqrt(image.size))
        small = cv2.resize(
            stretched(image), None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA
        )
        columns, rows = self._board.corners
        flags = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_FAST_CHECK
        if min(small.shape) > 32:
            found, corners = cv2.findChessboardCorners(small, (columns, rows), flags=flags)
            if found:
                middle = rows // 2 * columns + columns // 2
                square = corners.reshape(-1, 2)[middle + np.array([0, 1, columns, columns + 1])]
                if lattice := grow(image, (square.astype(float) + 0.5) / shrink - 0.5):
                    yield lattice

    def _numbered(self, image: Image, seen: Lattice, previous: Sighting | None) -> Sighting | None:
        """Of the four ways to number the corners, the one that fits the board and the past."""
        heading = np.array([1.0, 0.0]) if previous is None else Lattice(*previous).basis[:, 0]
        options = []
        turns = [seen]
        for _ in range(3):
            turns.append(turns[-1].turned())
        for k, lattice in enumerate(turns):
            spare = np.subtract(self._board.corners, lattice.extent)
            along = lattice.basis[:, 0]
            cosine = along @ heading / np.hypot(*along) / np.hypot(*heading)
            if spare.min() < 0 or (spare.any() and (previous is None or cosine < 0.8)):
                continue
            first = [
                _first_line(image, turns[(k + near) % 4], turns[(k + far) % 4], spare[axis])
                for axis, (near, far) in enumerate([(0, 2), (1, 3)])
            ]
            if min(first) >= 0:
                dark_first = lattice.dark_first == (sum(first) % 2 == 0)
                sighting = Sighting(lattice.cells + first, lattice.pixels, dark_first)
                if previous is None or dark_first == previous.dark_first:
                    options.append((dark_first, cosine, sighting))
        return max(options, key=lambda option: option[:2])[2] if options else None

    def _find_charuco(self, image: Image) -> Sighting | None:
        grey = stretched(image)
        for detector in self._charuco:
            corners, ids, _, _ = detector.detectBoard(grey)
            if ids is None or len(ids) < FEWEST_CORNERS:
                continue
            cells = np.column_stack(np.divmod(ids.ravel(), self._board.corners[0])[::-1])
            if np.linalg.matrix_rank(cells - cells[0]) < 2:
                continue
            rough = Lattice(cells, corners.reshape(-1, 2).astype(float), True)
            radius = corner_radius(self._board, rough.spacing_px)
            found = symmetric_centres(image, rough.pixels, radius)
            shade = shading(found.lobes, *rough.basis.T) * (-1) ** cells.sum(axis=1)
            good = found.saddles
            if good.sum() >= FEWEST_CORNERS:
                return Sighting(cells[good], found.pixels[good], bool(shade[good].sum() < 0))
        return None


def _first_line(image: Image, from_near: Lattice, from_far: Lattice, spare: int) -> int:
    """The board's line at which a partial pattern starts, from the border in view; else -1."""
    if spare == 0:
        return 0
    near, far = from_near.ends_at_first_column(image), from_far.ends_at_first_column(image)
    return -1 if near == far else 0 if near else int(spare)


def _regrown(image: Image, lattice: Lattice) -> Lattice:
    """The lattice grown again at full resolution, if that finds more of it."""
    middle = lattice.pixels[np.argmin(np.abs(lattice.cells - lattice.cells.mean(0)).sum(axis=1))]
    square = middle + np.array([(0, 0), (1, 0), (0, 1), (1, 1)]) @ lattice.basis.T
    again = grow(image, square) if lattice.spacing_px < 40 else None
    return again if again is not None and len(again.cells) > len(lattice.cells) else lattice
