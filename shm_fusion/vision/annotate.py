"""Results drawn on their frame, as BGR images."""

import cv2
import numpy as np

from shm_fusion.core.arrays import Bools, Floats
from shm_fusion.vision.board_tracker import BoardView
from shm_fusion.vision.image import Bytes, Image, Singles, stretched
from shm_fusion.vision.targets import Target

_GREEN, _RED, _BLUE, _YELLOW = (60, 220, 60), (50, 50, 255), (255, 170, 40), (0, 230, 255)


def annotate_board(image: Image, view: BoardView | None) -> Bytes:
    """The corners in use, and the board's x axis in red and y axis in green."""
    canvas, pen = _canvas(image)
    if view is None:
        _label(canvas, "no board", np.array([10.0, 25.0]) * pen, _RED, pen)
        return canvas
    cells, pixels, _ = view.corners
    for pixel in pixels:
        cv2.circle(canvas, _point(pixel), 4 * pen, _YELLOW, pen, cv2.LINE_AA)
    homography, _ = cv2.findHomography(cells.astype(float), pixels)
    if homography is not None:
        axes = np.array([[(0.0, 0.0), (2.0, 0.0), (0.0, 2.0)]])
        origin, *tips = cv2.perspectiveTransform(axes, homography)[0].astype(float)
        for tip, name, colour in zip(tips, "xy", (_RED, _GREEN), strict=True):
            cv2.arrowedLine(canvas, _point(origin), _point(tip), colour, 2 * pen, cv2.LINE_AA)
            _label(canvas, name, tip + 5 * pen, colour, pen)
    return canvas


def annotate_scene(image: Image, pixels: Floats, moving: Bools) -> Bytes:
    """The features in use in green, and those left out because they move in red."""
    canvas, pen = _canvas(image)
    if not len(pixels):
        _label(canvas, "no features", np.array([10.0, 25.0]) * pen, _RED, pen)
    for pixel, moves in zip(pixels, moving, strict=True):
        cv2.circle(canvas, _point(pixel), 5 * pen, _RED if moves else _GREEN, pen, cv2.LINE_AA)
    return canvas


def annotate_targets(
    image: Image,
    targets: dict[str, Target],
    pixels: Floats,
    fixed: tuple[str, ...] = (),
    parts: dict[str, Singles] | None = None,
) -> Bytes:
    """Each target's box and name: green, blue if fixed, red at its first place if lost.

    What lies outside a region's part is tinted.
    """
    canvas, pen = _canvas(image)
    for name, part in (parts or {}).items():
        (width, height), centre = targets[name].size, targets[name].centre
        x, y = _point(centre - ((width - 1) / 2, (height - 1) / 2))
        window = canvas[y : y + height, x : x + width]
        still = cv2.resize(part, (width, height), interpolation=cv2.INTER_NEAREST) == 0
        window[still] = 0.55 * window[still] + 0.45 * np.array(_RED)
    for (name, target), pixel in zip(targets.items(), pixels, strict=True):
        lost = np.isnan(pixel).any()
        colour = _RED if lost else _BLUE if name in fixed else _GREEN
        centre, half = target.centre if lost else pixel, np.divide(target.size, 2)
        cv2.rectangle(canvas, _point(centre - half), _point(centre + half), colour, pen)
        above = centre[1] - half[1] > 18 * pen
        place = centre - half - (0, 4 * pen) if above else centre + half * (-1, 1) + (0, 14 * pen)
        _label(canvas, name, place, colour, pen)
    return canvas


def annotate_motion(
    image: Image,
    targets: dict[str, Target],
    pixels: Floats,
    shown: Floats,
    lively: Bools,
    caption: str,
) -> Bytes:
    """A line from each target to where its motion is `shown`; blue unless lively, red if lost."""
    canvas, pen = _canvas(image, as_it_is=image.dtype == np.uint8)
    for target, pixel, end, moves in zip(targets.values(), pixels, shown, lively, strict=True):
        if np.isnan(pixel).any():
            cv2.drawMarker(
                canvas, _point(target.centre), _RED, cv2.MARKER_TILTED_CROSS, 7 * pen, pen
            )
            continue
        colour, half = _GREEN if moves else _BLUE, np.divide(target.size, 2)
        if target.kind != "natural":
            cv2.rectangle(canvas, _point(pixel - half), _point(pixel + half), colour, pen)
        if np.isfinite(end).all():
            fine = [_point(16 * place) for place in (pixel, end)]  # in sixteenths of a pixel
            cv2.line(canvas, fine[0], fine[1], colour, pen, cv2.LINE_AA, 4)
            cv2.circle(
                canvas,
                fine[1],
                (48 if moves else 24) * pen,
                _YELLOW if moves else colour,
                cv2.FILLED,
                cv2.LINE_AA,
                4,
            )
    _label(canvas, caption, np.array([6.0, 20.0]) * pen, _YELLOW, pen)
    return canvas


def _canvas(image: Image, *, as_it_is: bool = False) -> tuple[Bytes, int]:
    grey = image if as_it_is else stretched(image)
    canvas = np.asarray(cv2.cvtColor(grey, cv2.COLOR_GRAY2BGR), np.uint8)
    return canvas, max(1, round(max(image.shape) / 1100))


def _label(canvas: Bytes, text: str, place: Floats, colour: tuple[int, ...], pen: int) -> None:
    font, size = cv2.FONT_HERSHEY_SIMPLEX, 0.55 * pen
    (width, height), _ = cv2.getTextSize(text, font, size, pen)
    low, high = np.array([-pen, 2 * pen]), np.array([width + pen, -height - 2 * pen])
    cv2.rectangle(canvas, _point(place + low), _point(place + high), (0, 0, 0), cv2.FILLED)
    cv2.putText(canvas, text, _point(place), font, size, colour, pen, cv2.LINE_AA)


def _point(pixel: Floats) -> tuple[int, int]:
    x, y = np.clip(pixel, -1e6, 1e6)
    return round(x), round(y)
