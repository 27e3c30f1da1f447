"""`calibrate mount`: where the camera sits on the IMU, and how late it is."""

import math
from typing import Any

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.errors import InputError
from shm_fusion.core.released_names import uav_health
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.fusion.platform.mounting import LAG_LIMIT, Mounting, find_mounting
from shm_fusion.fusion.platform.recording import prepare
from shm_fusion.fusion.platform.so3 import rpy_deg
from shm_fusion.fusion.platform.state import SEARCH_S, PlatformModel
from shm_fusion.fusion.uav import warnings_of_stamps
from shm_fusion.io.rig.file import RigSource
from shm_fusion.io.sources import Source
from shm_fusion.io.stretch import Moment, Stretch
from shm_fusion.jobs.arguments import Settings, resolve_rig
from shm_fusion.jobs.result import Folder, Result, check_output, deliver
from shm_fusion.jobs.uav import VideoPath, read
from shm_fusion.report.mount import mount_report

_READOUT_LIMIT_S = 0.001  # beyond this sigma, it is not determined


def calibrate_mount(
    imu: Source | None = None,
    *,
    poses: Source | None = None,
    video: VideoPath | None = None,
    start: Moment = None,
    end: Moment = None,
    rig: RigSource = None,
    settings: Settings = None,
    output: Folder | None = None,
    force: bool = False,
) -> Result:
    """The rig with `camera.rpy_deg`, `camera.position` and `camera.lag` measured.

    From footage, so is the rolling shutter's `camera.readout`.

    The sources are those of `uav`. What the motion could not determine keeps the rig's value, and
    is listed in `summary["undetermined"]` and in the warnings.
    """
    flags = {"imu.source": imu, "camera.source": video if poses is None else poses}
    resolved = resolve_rig(rig, settings, flags, start, end)
    check_output(output, force=force)
    plain = resolved.updated({"laser.source": None, "platform.method": "default"})
    if plain.camera.reference == "scene":
        if plain.camera.board is None and poses is None:
            raise InputError(
                "The mounting is measured against a board, since a scene has no scale. Film one "
                "while you wave the rig, and give camera.board."
            )
        plain = plain.updated({"camera.reference": "board"})
    readouts: list[tuple[float, float]] = []  # in s, with its sigma; only footage has one

    def follow(rig: Rig, stretch: Stretch) -> Series:
        from shm_fusion.jobs.pose import poses_and_readout

        seen, readout = poses_and_readout(rig, stretch)
        readouts.append(readout)
        return seen

    inputs = read(plain, imu, poses, video, follow=follow)
    found = find_mounting(prepare(PlatformModel.of(plain, free_mounting=True), inputs.by_key()))
    lag_s, counts = found.lag_s, found.diagnostics.counts
    values: dict[str, Any] = {
        "camera.rpy_deg": [round(angle, 3) + 0.0 for angle in rpy_deg(found.rotation)],
        "camera.position": (found.position.round(5) + 0.0).tolist(),
    }
    warnings = [*inputs.imu.warnings, *inputs.poses.warnings, *_undetermined(found)]
    warnings += warnings_of_stamps(inputs, found.diagnostics)
    if resolved.camera.lag is None and found.lag_sigma < LAG_LIMIT:
        if abs(lag_s) < SEARCH_S:
            values["camera.lag"] = round(lag_s, 5)
        else:
            warnings.append(
                f"The camera's clock is {lag_s:.3f} s from the IMU's. That will differ in the next "
                "recording, so it is not written into the rig."
            )
    summary = {
        "rpy_deg": values["camera.rpy_deg"],
        "position_m": values["camera.position"],
        "lag_s": lag_s,
        "rotation_sigma_deg": np.degrees(found.rotation_sigma),
        "position_sigma_m": found.position_sigma,
        "lag_sigma_s": found.lag_sigma,
        "undetermined": {
            "rotation_about": found.unknown_axes,
            "position_along": found.unknown_directions,
            "lag": found.lag_sigma >= LAG_LIMIT,
        },
        "counts": dict(sorted((+counts).items())),
        "health": dict(sorted(uav_health(found.diagnostics, ("imu", "camera")).items())),
    }
    for readout_s, sigma_s in readouts:
        summary |= {"readout_s": readout_s, "readout_sigma_s": sigma_s}
        if sigma_s < _READOUT_LIMIT_S:
            values["camera.readout"] = round(readout_s, 5) + 0.0
        else:
            warnings.append("The motion could not determine the camera's readout. Turn it faster.")
    report = mount_report(summary)
    if Stretch(resolved):  # this rig will serve other recordings
        values |= {"start": None, "end": None}
    result = Result(
        "calibrate mount", summary, {}, resolved.updated(values), tuple(warnings), report
    )
    return deliver(result, output, force=force)


def _undetermined(found: Mounting) -> list[str]:
    warnings = []
    for what, unknown in (
        ("rotation about", found.unknown_axes),
        ("position along", found.unknown_directions),
    ):
        if len(unknown):
            warnings.append(
                f"The motion could not determine the camera's {what} {_named(unknown)}, so the "
                "rig's value is kept there. Turn the rig briskly about all three axes, by 20° or "
                "more, with the board in view."
            )
    if found.lag_sigma >= LAG_LIMIT:
        warnings.append("The motion could not determine the camera's lag. Move the rig faster.")
    return warnings


def _named(directions: Floats) -> str:
    """Unit vectors of the IMU's frame, by the axis's name where one is near."""
    if len(directions) == 3:
        return "any axis"
    shares = np.square(directions).sum(axis=0)
    axes = [axis for axis, share in zip("xyz", shares, strict=True) if share > math.cos(0.2) ** 2]
    if len(axes) == len(directions):
        return f"the IMU's {' and '.join(axes)}"
    return (
        " and ".join(str((row.round(2) + 0.0).tolist()) for row in directions)
        + " in the IMU's frame"
    )
