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


def read_calibration(path: str | os.PathLike[str]) -> Lens:
    """The lens in a calibration file. Of a Kalibr chain, the first camera."""
    label = f"The calibration {path}"
    tree = load_yaml(Path(path))
    if isinstance(tree, Mapping) and isinstance(tree.get("cam0"), Mapping):
        tree, label = tree["cam0"], f"{label} (cam0)"
    entries = tree.items() if isinstance(tree, Mapping) else ()
    keys = {str(key).lower().replace("_", ""): value for key, value in entries}
    try:
        return _lens(keys, label)
    except InputError:
        raise
    except (TypeError, ValueError, LookupError, OverflowError):
        raise InputError(
            f"{label} has a matrix, distortion or image size that is not a list of numbers."
        ) from None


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
