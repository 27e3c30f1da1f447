"""Camera calibrations: ROS, OpenCV and Kalibr YAML in, ROS camera_info YAML out."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from shm_fusion.core.errors import InputError
from shm_fusion.io.rig.yaml_file import load_yaml
from shm_fusion.vision.lens import Lens

# Keys in lower case without underscores, as the tools and OpenCV's tutorials spell them.
_MATRIX = ("cameramatrix", "k", "mtx", "intrinsicmatrix")
_DISTORTION = ("distortioncoefficients", "distortioncoeffs", "distcoeffs", "distcoeff", "dist", "d")


def read_calibration(path: str | os.PathLike[str], *, rectified: bool = False) -> Lens:
    """The lens in a file, for raw or `rectified` frames. Of a Kalibr chain, the first camera."""
    label = f"The calibration {path}"
    tree = load_yaml(Path(path))
    if isinstance(tree, Mapping) and isinstance(tree.get("cam0"), Mapping):
        tree, label = tree["cam0"], f"{label} (cam0)"
    entries = tree.items() if isinstance(tree, Mapping) else ()
    keys = {str(key).lower().replace("_", ""): value for key, value in entries}
    try:
        lens = _lens(keys, label)
        return _rectified(lens, _numbers(keys, ("projectionmatrix", "p"))) if rectified else lens
    except InputError:
        raise
    except (TypeError, ValueError, LookupError, OverflowError):
        raise InputError(
            f"{label} has a matrix, distortion or image size that is not a list of numbers."
        ) from None


def message_lens(info: Any, label: str, *, rectified: bool = False) -> Lens | None:
    """The lens of a ROS 1 or ROS 2 CameraInfo; None if it says that it is not calibrated."""
    matrix, distortion, projection = (
        getattr(info, n) for n in ("kdp" if hasattr(info, "k") else "KDP")
    )
    if matrix[0] == 0:
        return None
    lens = Lens.checked((info.width, info.height), matrix, distortion, info.distortion_model, label)
    lens = _rectified(lens, projection) if rectified else lens
    # The matrices are for the whole sensor. Pixel centres are whole numbers, hence the halves.
    roi, binning = info.roi, np.maximum([info.binning_x, info.binning_y], 1)
    size = np.array([roi.width or info.width, roi.height or info.height]) // binning
    k = lens.matrix.copy()
    k[:2, 2] += 0.5 - np.array([roi.x_offset, roi.y_offset])
    k[:2] /= binning[:, None]
    k[:2, 2] -= 0.5
    return Lens.checked(size.tolist(), k, lens.distortion, lens.model, label)


def _rectified(lens: Lens, projection: Any) -> Lens:
    """Rectified frames have no distortion left, and the projection matrix P in place of K."""
    if projection is not None and np.any(projection):
        return Lens.checked(lens.size, np.reshape(projection, (3, 4))[:, :3], label=lens.label)
    if lens.distortion.any():
        raise InputError(
            f"{lens.label} describes raw frames and has no projection matrix, but the topic's name "
            "says that its frames are rectified. Use the raw frames, or a ROS camera_info file."
        )
    return lens


def calibration_yaml(lens: Lens) -> str:
    """The text of a ROS camera_info file."""
    assert lens.size is not None
    tree = {
        "image_width": lens.size[0],
        "image_height": lens.size[1],
        "camera_name": "camera",
        "camera_matrix": _block(lens.matrix),
        "distortion_model": lens.model,
        "distortion_coefficients": _block(lens.distortion[None]),
        "rectification_matrix": _block(np.eye(3)),
        "projection_matrix": _block(np.column_stack([lens.matrix, np.zeros(3)])),
    }
    return yaml.safe_dump(tree, sort_keys=False, default_flow_style=None, width=200)


def _lens(keys: dict[str, Any], label: str) -> Lens:
    matrix, distortion = _numbers(keys, _MATRIX), _numbers(keys, _DISTORTION)
    if matrix is None and "intrinsics" in keys:
        if (kind := keys.get("cameramodel", "pinhole")) != "pinhole":
            raise InputError(f"{label} has the camera model {kind!r}; only pinhole is known.")
        fx, fy, cx, cy = keys["intrinsics"]
        matrix = [fx, 0, cx, 0, fy, cy, 0, 0, 1]
    if matrix is None:
        raise InputError(
            f"{label} has neither camera_matrix (ROS, OpenCV) nor intrinsics (Kalibr). "
            "Run `shm-fusion calibrate camera` to make one."
        )
    model = "fisheye" if keys.get("fisheyemodel") else keys.get("distortionmodel") or ""
    if distortion is None and model != "none":
        raise InputError(
            f"{label} has no distortion_coefficients. For a lens without distortion, add "
            "`distortion_coefficients: [0, 0, 0, 0, 0]`."
        )
    size = _numbers(keys, ("resolution", "imagesize"))
    for prefix in ("", "image"):
        if f"{prefix}width" in keys:
            size = [keys[f"{prefix}width"], keys[f"{prefix}height"]]
    return Lens.checked(size, matrix, distortion or (), str(model), label)


def _numbers(keys: dict[str, Any], names: tuple[str, ...]) -> Any:
    value = next((keys[name] for name in names if name in keys), None)
    return value["data"] if isinstance(value, Mapping) else value


def _block(matrix: Any) -> dict[str, Any]:
    return {"rows": matrix.shape[0], "cols": matrix.shape[1], "data": matrix.ravel().tolist()}
