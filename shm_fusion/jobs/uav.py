"""`uav`: a moving platform's motion and, with its laser, the structure's."""

import os
from collections.abc import Callable

from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.fusion.uav import UavInputs, estimate
from shm_fusion.io.bag.zeros import with_recorded_zeros
from shm_fusion.io.locator import split_source
from shm_fusion.io.rig.file import RigSource
from shm_fusion.io.sources import Source, load_imu, load_poses, load_series
from shm_fusion.io.stretch import Moment, Stretch
from shm_fusion.jobs.arguments import Settings, resolve_rig
from shm_fusion.jobs.result import Folder, Result, check_output, deliver
from shm_fusion.jobs.uav_result import present

VideoPath = str | os.PathLike[str]
Follow = Callable[[Rig, Stretch], Series]  # from footage to poses
_TABLES = {".csv", ".tsv", ".txt", ".xlsx", ".npy", ".mat"}


def uav(
    imu: Source | None = None,
    *,
    poses: Source | None = None,
    video: VideoPath | None = None,
    laser: Source | None = None,
    method: str | None = None,
    causal: bool | None = None,
    start: Moment = None,
    end: Moment = None,
    rig: RigSource = None,
    settings: Settings = None,
    output: Folder | None = None,
    force: bool = False,
) -> Result:
    """The IMU's pose in `tables["platform"]`; with a laser, also `tables["displacement"]`.

    A source is a path, `FILE:COLUMN,...`, `BAG:/topic`, a `Series`, or a pair of times in s and SI
    values: ax ay az gx gy gz for the IMU, x y z qx qy qz qw for the camera in the board's frame.
    `settings` are rig keys, as for `--set`.
    """
    flags = {
        "imu.source": imu,
        "camera.source": video if poses is None else poses,
        "laser.source": laser,
        "platform.method": method,
        "causal": causal,
    }
    resolved = with_recorded_zeros(resolve_rig(rig, settings, flags, start, end))
    check_output(output, force=force)
    inputs = read(resolved, imu, poses, video, laser)
    return deliver(present(resolved, inputs, estimate(resolved, inputs)), output, force=force)


def read(
    rig: Rig,
    imu: Source | None = None,
    poses: Source | None = None,
    video: VideoPath | None = None,
    laser: Source | None = None,
    follow: Follow | None = None,
) -> UavInputs:
    """The sources given, else the rig's. The video comes last, since it takes longest."""
    follow = follow or _from_video
    imu = rig.imu.source if imu is None else imu
    laser = rig.laser.source if laser is None else laser
    if imu is None:
        raise InputError("There is no IMU. Give --imu FILE, or imu.source in the rig.")
    if poses is not None and video is not None:
        raise InputError("Give --poses or --video, not both: the poses come from the video.")
    if poses is None and rig.camera.source is None:
        raise InputError("There is no camera. Give --poses FILE or --video FILE.")
    stretch = Stretch(rig)
    samples = load_imu(imu, rig.imu, stretch)
    ranges = None if laser is None else _ranges(laser, rig, stretch)
    if poses is not None:
        return UavInputs(samples, load_poses(poses, rig.camera, stretch), ranges)
    seen = _from_rig(rig, stretch, follow) if video is None else follow(rig, stretch)
    return UavInputs(samples, seen, ranges)


def _ranges(source: Source, rig: Rig, stretch: Stretch) -> Series:
    ranges = load_series(source, rig.laser, key="laser", quantity="displacement", stretch=stretch)
    if len(ranges.names) != 1:
        raise InputError(
            f"{ranges.label} has {len(ranges.names)} lengths ({', '.join(ranges.names[:8])}), and "
            "the laser is one. Name it, as in --laser FILE:COLUMN."
        )
    return ranges


def _from_rig(rig: Rig, stretch: Stretch, follow: Follow) -> Series:
    """`camera.source` may hold poses or footage."""
    source = rig.camera.source or ""
    if split_source(source)[0].suffix.lower() in _TABLES:
        return load_poses(source, rig.camera, stretch)
    try:
        return load_poses(source, rig.camera, stretch)
    except InputError as as_poses:
        try:
            return follow(rig, stretch)
        except InputError as as_video:
            raise InputError(f"As footage: {as_video} As poses: {as_poses}") from None


def _from_video(rig: Rig, stretch: Stretch) -> Series:
    from shm_fusion.jobs.pose import poses_from_video

    return poses_from_video(rig, stretch)
