"""Finding targets in one frame: rings, dots, checker patches and ArUco markers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import cv2
import numpy as np

from shm_fusion.core.arrays import Bools, Floats
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings.camera import Box
from shm_fusion.vision.checkers import find_checkers
from shm_fusion.vision.image import Bytes, Image, Singles, stretched
from shm_fusion.vision.markers import find_markers, is_letter
from shm_fusion.vision.symmetry import symmetric_centres

SMALLEST_PX = 6
_SHARP_BLUR_PX2 = 1.2  # variance from a sharp lens, our smoothing and our interpolation
_RADII = np.linspace(0, 1.4, 57)  # in units of the outline
_ANGLES = np.linspace(0, 2 * np.pi, 48, endpoint=False)
_SPOKES = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


@dataclass(frozen=True, eq=False)
class Target:
    """Something to track, as the first frame shows it."""

    kind: str  # ring, dot, checker, aruco, region or natural
    centre: Floats
    size: tuple[int, int]  # of the window round it
    # Two perpendicular diameters, or two sides of a square, in px as the columns of a matrix.
    stretch: Floats | None = None
    contrast: float = 0.0  # of the paper over the ink; negative for a bright target


def region(box: Box, image: Image, name: str) -> Target:
    """The user's own region."""
    x, y, w, h = box
    height, width = image.shape
    if min(w, h) < SMALLEST_PX:
        raise InputError(
            f"The region {name} is {w}×{h} px; it needs {SMALLEST_PX} px each way. "
            "Give it as X,Y,W,H: the top left corner, then width and height."
        )
    if min(x, y) < 0 or x + w > width or y + h > height:
        raise InputError(
            f"The region {name} ({x},{y},{w},{h}) reaches outside the {width}×{height} image. "
            "Give it as X,Y,W,H: the top left corner, then width and height."
        )
    return Target("region", np.array([x + (w - 1) / 2, y + (h - 1) / 2]), (w, h))


def find_targets(image: Image, pattern: str = "auto") -> tuple[list[Target], list[Target]]:
    """The targets in reading order, and what else looked like one.

    Bolts and holes pass for dots, so `auto` takes dots only where they far outnumber the rest.
    """
    found = list(_checkers(image)) if pattern in ("auto", "checker") else []
    if pattern in ("auto", "aruco"):
        found += _markers(image)
    if pattern not in ("checker", "aruco"):
        found += _ellipses(image)
    found = _outermost(found)
    dots = _alike([target for target in found if target.kind == "dot"])
    printed = [t for t in found if t.kind != "dot" and pattern in ("auto", t.kind)]
    take_dots = pattern == "dot" or (pattern == "auto" and _area(dots) > 3 * _area(printed))
    chosen = dots if take_dots else printed
    return reading_order(chosen), [target for target in found if target not in chosen]


def _checkers(image: Image) -> Iterator[Target]:
    for corners, basis in find_checkers(image):
        centre = corners.mean(axis=0)
        # Most of the outer squares belong to the window: they make the pattern unique.
        half = np.abs(corners - centre).max(axis=0) + 0.8 * np.hypot(*basis).min()
        yield Target("checker", centre, (int(2 * half[0]), int(2 * half[1])), basis)


def _markers(image: Image) -> Iterator[Target]:
    for corners in find_markers(stretched(image)):
        a, b, c, d = corners
        width, height = (1.1 * np.ptp(corners, axis=0) + 4).astype(int).tolist()
        sides = np.column_stack([b - a + c - d, d - a + c - b]) / 2
        yield Target("aruco", corners.mean(axis=0), (width, height), sides)


def _ellipses(image: Image) -> Iterator[Target]:
    smooth = np.asarray(cv2.GaussianBlur(image.astype(np.float32), (0, 0), 0.8), np.float32)
    taken: list[Target] = []
    for centre, axes in _stable_regions(stretched(smooth)):
        cover = next((target for target in taken if _covers(target, centre)), None)
        # A bright disc round a dark ring is its sticker, not part of it.
        if cover is None or (cover.kind == "ring" and cover.contrast < 0):
            target = _examine(smooth, centre, axes)
            if target and (cover is None or (target.kind == "ring" and target.contrast > 0)):
                taken = [*(other for other in taken if other is not cover), target]
    grey, rounds = stretched(image), np.array([target.centre for target in taken])
    for target in taken:
        if is_letter(grey, target.centre, np.divide(target.size, 2), target.kind == "ring", rounds):
            continue
        exact = symmetric_centres(image, target.centre[None], max(target.size) / 2).pixels[0]
        yield replace(target, centre=exact) if np.hypot(*(exact - target.centre)) < 1 else target


def _stable_regions(grey: Bytes) -> list[tuple[Floats, Floats]]:
    """MSER regions with an elliptic outline, largest first, as centre and half-axes matrix."""
    most = int(min(grey.shape) ** 2 * 0.7)
    mser = cv2.MSER.create(delta=3, min_area=20, max_area=most, max_variation=0.5, min_diversity=0)
    regions, boxes = mser.detectRegions(grey) if min(grey.shape) >= 16 else ((), ())
    outlines, tried = [], set()
    for points, (x, y, w, h) in zip(regions, boxes, strict=True):
        key = (round((x + w / 2) / 2), round((y + h / 2) / 2), round(8 * np.log(w * h)))
        if key in tried or not SMALLEST_PX <= min(w, h) >= max(w, h) / 3:
            continue
        tried.add(key)
        moments = cv2.moments(cv2.convexHull(np.asarray(points)))
        area = moments["m00"]
        if area > 12 and len(points) > 0.15 * area:
            spread = np.array([[moments[f"mu{2 - i - j}{i + j}"] for i in (0, 1)] for j in (0, 1)])
            variances, turn = np.linalg.eigh(spread / area)
            radii = 2 * np.sqrt(np.abs(variances))
            if area > 0.975 * np.pi * radii.prod() - 3:  # a rectangle reaches 0.955
                centre = np.array([moments["m10"], moments["m01"]]) / area
                outlines.append((area, centre, turn * (radii + 0.4) @ turn.T))
    return [(centre, axes) for _, centre, axes in sorted(outlines, key=lambda o: -o[0])]


def _examine(grey: Singles, centre: Floats, axes: Floats) -> Target | None:
    """A ring or a dot, if the grey levels along spokes from the centre show one."""
    for _ in range(2):
        spokes = _SPOKES @ axes
        x, y = (centre + _RADII[:, None, None] * spokes).T.astype(np.float32)
        levels = cv2.remap(grey, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        profile = np.median(levels, axis=0)
        outside = float(np.median(profile[(_RADII > 1.1) & (_RADII < 1.3)]))
        band = profile[(_RADII > 0.55) & (_RADII < 0.97)]
        contrast = outside - float(band[np.argmax(np.abs(band - outside))])
        if abs(contrast) < max(0.12 * outside, 1e-3):
            return None
        ink = (outside - np.asarray(levels, np.float64)) / contrast
        reach = _last_crossing(ink, _RADII < 1.3)
        seen = np.isfinite(reach)
        if seen.mean() < 0.9:
            return None
        rim = centre + reach[seen, None] * spokes[seen]
        middle, diameters, degrees = cv2.fitEllipse(rim.astype(np.float32))
        turn = cv2.getRotationMatrix2D((0, 0), -degrees, 1)[:, :2]
        centre, axes = np.array(middle), np.asarray(turn * diameters @ turn.T / 2, np.float64)
        if not SMALLEST_PX - 1 <= min(diameters) >= 0.4 * max(diameters):
            return None
    roughness = np.abs(np.hypot(*np.linalg.solve(axes, (rim - centre).T)) - 1).mean()
    uneven = np.abs(ink - np.median(ink, axis=0))
    clutter = uneven[:, _RADII < 1.25].mean()
    # Blur makes any speck round, so one without a flat top must stand alone on plain ground.
    pointed = np.median(ink[:, 0]) - np.median(ink[:, len(_RADII) // 2]) > 0.42
    if pointed and np.median(uneven[:, _RADII > 1.25]) > 0.02:
        return None
    kind = _kind(ink, min(diameters) / 2)
    if roughness > 0.02 + 0.1 / min(diameters) or clutter > 0.1 or kind is None:
        return None
    # Blur draws a curved edge inward, by its variance over the diameter.
    axes = axes * (1 + 2 * _SHARP_BLUR_PX2 / float(np.prod(diameters)))
    half = np.hypot(*axes) * (1.05 if kind == "ring" else 1.15) + 2
    return Target(kind, centre, (int(2 * half[0]) + 1, int(2 * half[1]) + 1), 2 * axes, contrast)


def _kind(ink: Floats, radius_px: float) -> str | None:
    """The concentric-ellipse test: a ring's hole ends at one share of the outline all round."""
    profile = np.median(ink, axis=0)
    inside = _RADII[np.flatnonzero(profile > 0.8).max(initial=0)] > _RADII
    if not inside.any():
        return None
    hole = profile[inside].min()
    if hole > 0.7:
        return "dot"
    reach = _last_crossing((1 - ink) / (1 - hole), inside)
    if np.isfinite(reach).mean() < 0.9 or np.nanstd(reach) > 0.03 + 0.15 / radius_px:
        return None
    return "ring"


def _last_crossing(ink: Floats, within: Bools) -> Floats:
    """Along each spoke, the last radius at which the ink falls through one half; else NaN."""
    falls = (ink[:, :-1] >= 0.5) & (ink[:, 1:] < 0.5) & within[:-1]
    last = falls.shape[1] - 1 - np.argmax(falls[:, ::-1], axis=1)
    before, after = (ink[np.arange(len(ink)), last + step] for step in (0, 1))
    share = (before - 0.5) / np.maximum(before - after, 1e-9)
    return np.where(falls.any(axis=1), _RADII[last] + share * _RADII[1], np.nan)


def _covers(target: Target, point: Floats) -> bool:
    return bool((np.abs(point - target.centre) < np.multiply(target.size, 0.35)).all())


def _outermost(targets: list[Target]) -> list[Target]:
    kept: list[Target] = []
    for target in sorted(targets, key=lambda t: -_area([t])):
        frames = (np.abs(target.centre - k.centre) < np.divide(k.size, 2) for k in kept)
        if not any(inside.all() for inside in frames):
            kept.append(target)
    return kept


def _alike(dots: list[Target]) -> list[Target]:
    """The most prominent family of dots with about one size, shape, shade and contrast."""

    def family(one: Target) -> list[Target]:
        return [dot for dot in dots if _resembles(dot, one)]

    def prominence(members: list[Target]) -> float:
        return sum(abs(dot.contrast) * max(dot.size) for dot in members)

    return max(map(family, dots), key=prominence, default=[])


def _resembles(dot: Target, other: Target) -> bool:
    assert dot.stretch is not None and other.stretch is not None
    ratios = dot.stretch.diagonal() / other.stretch.diagonal()
    same_shape = 0.7 < ratios[0] / ratios[1] < 1.4
    return bool(same_shape and 0.5 < ratios.mean() < 2 and 0.25 < dot.contrast / other.contrast < 4)


def _area(targets: list[Target]) -> int:
    return sum(target.size[0] * target.size[1] for target in targets)


def reading_order(targets: list[Target]) -> list[Target]:
    """Rows from the top, each from the left. A row may slope."""
    rows: list[list[Target]] = []
    for target in sorted(targets, key=lambda t: t.centre[1]):
        if not rows or target.centre[1] - rows[-1][-1].centre[1] > target.size[1]:
            rows.append([])
        rows[-1].append(target)
    return [target for row in rows for target in sorted(row, key=lambda t: t.centre[0])]
