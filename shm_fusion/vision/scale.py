"""From pixels to metres in the plane of the motion."""

import cv2
import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings.camera import Camera, Plane
from shm_fusion.vision.image import Image
from shm_fusion.vision.lens import Lens
from shm_fusion.vision.targets import Target, find_targets

NO_SCALE = (
    "Pixels need a scale to become metres. Add one of: --set camera.target_size=METRES (a ring's "
    "or dot's diameter, or a checker's square), camera.scale (m per pixel), camera.length or "
    "camera.plane."
)
_RIGHT_UP = np.diag([1.0, -1.0])
_PLANE_MISFIT_PX = 5.0


def undistorted(lens: Lens | None, pixels: Floats) -> Floats:
    """Where an ideal lens of the same focal length would show these positions."""
    if lens is None or not (lens.distortion.any() or lens.model == "equidistant"):
        return pixels
    ideal = lens.rays(np.nan_to_num(pixels)) * lens.matrix.diagonal()[:2] + lens.matrix[:2, 2]
    return np.where(np.isnan(pixels), np.nan, ideal)


class Scale:
    """Turns each target's undistorted position into metres right and up of where it started."""

    def __init__(
        self, camera: Camera, lens: Lens | None, first: Image, targets: dict[str, Target]
    ) -> None:
        centres = np.array([target.centre for target in targets.values()])
        self._homes = undistorted(lens, centres)
        self._homography = None if camera.plane is None else _homography(camera.plane, lens)
        if self._homography is not None:
            self._origins = _mapped(self._homography, self._homes)
            steps = [_mapped(self._homography, self._homes + step) for step in np.eye(2)]
            self.metres_per_px = np.stack(steps, axis=2) - self._origins[..., None]
        elif camera.target_size is not None:
            steps = [undistorted(lens, centres + step) - self._homes for step in np.eye(2)]
            seen = np.stack(steps, axis=2) @ _stretches(first, targets, camera)
            self.metres_per_px = camera.target_size * _RIGHT_UP @ np.linalg.inv(_upright(seen))
        else:
            self.metres_per_px = np.tile(_uniform(camera, lens) * _RIGHT_UP, (len(centres), 1, 1))

    def metres(self, pixels: Floats, sigma: Floats) -> tuple[Floats, Floats]:
        """Displacements and sigmas, of a frame or a stack. The scale's own error is left out."""
        spread = np.sqrt(((self.metres_per_px * sigma[..., None, :]) ** 2).sum(axis=-1))
        if self._homography is not None:
            return _mapped(self._homography, pixels) - self._origins, spread
        return (self.metres_per_px * (pixels - self._homes)[..., None, :]).sum(axis=-1), spread


def _uniform(camera: Camera, lens: Lens | None) -> float:
    if camera.length is None:
        assert camera.scale is not None
        return camera.scale
    start, end = undistorted(lens, np.array(camera.length.pixels))
    length_px = float(np.hypot(*(end - start)))
    if length_px < 5:
        raise InputError(
            f"The ends of camera.length are {length_px:.1f} px apart; a scale needs 5 or more."
        )
    return camera.length.metres / length_px


def _stretches(first: Image, targets: dict[str, Target], camera: Camera) -> Floats:
    """Each target's size in pixels. A region takes that of the printed target inside it."""
    stretches = {name: target.stretch for name, target in targets.items()}
    regions = [name for name, stretch in stretches.items() if stretch is None]
    printed = find_targets(first, camera.pattern)[0] if regions else []
    for name in regions:
        box = targets[name]
        inside = [t for t in printed if (2 * np.abs(t.centre - box.centre) < box.size).all()]
        if not inside and name not in camera.fixed:
            raise InputError(
                f"camera.target_size needs a ring, dot or checker in the region {name}, and none "
                "was found. Give camera.scale, camera.length or camera.plane instead."
            )
        stretches[name] = inside[0].stretch if inside else np.full((2, 2), np.nan)
    return np.array(list(stretches.values()))


def _upright(stretches: Floats) -> Floats:
    """The same ellipses, with the plane's vertical along the image's.

    An ellipse does not say how its circle is turned. This holds for a camera without roll.
    """
    spread = stretches @ stretches.transpose(0, 2, 1)
    width = np.sqrt(spread[:, 0, 0])
    shear = spread[:, 0, 1] / width
    height = np.sqrt(spread[:, 1, 1] - shear**2)
    return np.asarray(np.array([[width, 0 * width], [shear, height]]).transpose(2, 0, 1))


def _homography(plane: Plane, lens: Lens | None) -> Floats:
    pixels, metres = undistorted(lens, np.array(plane.pixels)), np.array(plane.metres)
    metres -= metres.mean(axis=0)  # map coordinates would swamp OpenCV's single precision
    to_pixels, _ = cv2.findHomography(metres, pixels)
    if to_pixels is not None:
        depths = np.c_[metres, np.ones(len(metres))] @ to_pixels[2]
        widths = np.linalg.svd(pixels - pixels.mean(axis=0), compute_uv=False)
        if depths.min() > 0.02 * depths.max() and widths[1] > 5:
            misfit = np.hypot(*(_mapped(np.asarray(to_pixels, float), metres) - pixels).T).max()
            if misfit < _PLANE_MISFIT_PX:
                return np.asarray(np.linalg.inv(to_pixels), np.float64)
    raise InputError(
        f"The points of camera.plane fit no plane within {_PLANE_MISFIT_PX:g} px. List pixels and "
        "metres in the same order, with four points of which no three are in line."
    )


def _mapped(homography: Floats, points: Floats) -> Floats:
    mapped = points @ homography[:, :2].T + homography[:, 2]
    return np.asarray(mapped[..., :2] / mapped[..., 2:])
