"""`track`: targets seen by a fixed camera."""

import os
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from shm_fusion.core.arrays import Stamps, steady_seconds
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.io.bag.zeros import with_recorded_zeros
from shm_fusion.io.kept_zero import reference_frame
from shm_fusion.io.rig.file import RigSource
from shm_fusion.io.stretch import Moment, Stretch
from shm_fusion.io.video.footage import Video
from shm_fusion.jobs.arguments import Settings, resolve_rig
from shm_fusion.jobs.footage import lens_of, open_footage, timing_warnings
from shm_fusion.jobs.overlay import OVERLAY, check_factor, write_overlay
from shm_fusion.jobs.result import Folder, Result, check_output, deliver
from shm_fusion.jobs.track_result import Followed, concluded, nothing_found, present
from shm_fusion.vision.choice import NothingToTrackError
from shm_fusion.vision.offline import Hindsight
from shm_fusion.vision.parts import Parts
from shm_fusion.vision.recording import compression_error_px
from shm_fusion.vision.target_tracker import TargetTracker, Tracks

_MOST_MODAL_POINTS = 40


def track(
    video: str | os.PathLike[str] | None = None,
    *,
    roi: Sequence[Sequence[int]] | Mapping[str, Sequence[int]] | None = None,
    method: str | None = None,
    overlay: float | None = None,
    start: Moment = None,
    end: Moment = None,
    rig: RigSource = None,
    settings: Settings = None,
    output: Folder | None = None,
    force: bool = False,
) -> Result:
    """Each target's image position and, if the rig gives a scale, its displacement.

    `roi` holds regions as (x, y, width, height), named or not. Without it, printed targets are
    found, or else natural points. `overlay` adds a video of the tracks, magnified so many times.
    """
    if roi is not None and not isinstance(roi, Mapping):
        if any(np.ndim(box) == 0 for box in roi):  # these would pass for numbers of found targets
            raise InputError(f"roi is a list of regions. For one, write roi=[{tuple(roi)}].")
        roi = {f"t{k}": box for k, box in enumerate(roi, 1)}
    flags = {"camera.source": video, "camera.targets": roi or None, "camera.method": method}
    check_factor(overlay)
    resolved = with_recorded_zeros(resolve_rig(rig, settings, flags, start, end))
    check_output(output, force=force)
    try:
        followed = follow(resolved)
    except NothingToTrackError as error:
        if output is None:
            raise
        nothing_found(resolved, error).write(output, force=force)
        report = os.path.join(output, "report.html")
        raise InputError(f"{error} Regions can be drawn on the first frame in {report}.") from None
    result = present(followed)
    if overlay is not None:
        result = replace(result, _files={OVERLAY: partial(write_overlay, followed, overlay)})
    return deliver(result, output, force=force)


def displacement_from_video(rig: Rig) -> tuple[Series, Rig]:
    """What moves in `camera.source`, in m or else px, and the rig with its direction.

    Of natural points, only the clearest that move and are seldom lost.
    """
    followed = follow(rig)
    series, motion, moving = followed.displacement(), followed.motion, followed.tracker.moving
    if not motion.natural.any():
        return series, followed.rig
    clearness = np.nan_to_num(motion.rms / motion.sigma)[moving].max(axis=1)
    clearness *= motion.moves[moving] & (np.isfinite(series.values).mean(axis=0) > 0.95)
    clearness *= motion.cosines(followed.direction)[moving] > 0.5
    if not clearness.any():
        raise InputError(
            f"No point in {series.label} both moves clearly and stays in view. Run `shm-fusion "
            "track` on it, and draw regions in the report."
        )
    best = np.argsort(-clearness)[: min(np.count_nonzero(clearness), _MOST_MODAL_POINTS)]
    return series.channels(sorted(best.tolist())), followed.rig


def follow(rig: Rig, stretch: Stretch | None = None) -> Followed:
    """Track the rig's targets through its footage."""
    stretch = stretch or Stretch(rig)
    video = open_footage(rig.camera, stretch)
    tracker, stamp_ns, tracks = _one_pass(rig, video, {})
    if any(parts.still_share for parts in tracker.parts.values()):
        # The early frames were tracked before the background was known.
        video = open_footage(rig.camera, stretch)
        tracker, stamp_ns, tracks = _one_pass(rig, video, tracker.parts)
    step, targets = video.quantiser_step, tracker.targets.values()
    compression_px = np.array([compression_error_px(tracker.first, t, step) for t in targets])
    period_s = float(np.median(np.diff(steady_seconds(stamp_ns)))) if len(stamp_ns) > 1 else 1.0
    hindsight = Hindsight(tracker, tracks, period_s or 1.0, compression_px, fields=video.interlaced)
    warnings = (*video.warnings, *timing_warnings(stamp_ns, video.label), *hindsight.warnings)
    followed = concluded(
        rig, tracker, stamp_ns, hindsight.tracks, warnings, compression_px.min(axis=1)
    )
    return replace(followed, readout_s=hindsight.readout_s)


def _one_pass(
    rig: Rig, video: Video, parts: dict[str, Parts]
) -> tuple[TargetTracker, Stamps, Tracks]:
    lens = lens_of(rig.camera, video)
    tracker, stamps, rows = None, array("q"), bytearray()
    for stamp_ns, image in video.with_progress("Tracking"):
        tracker = tracker or TargetTracker(rig.camera, lens, reference_frame(rig, image), parts)
        stamps.append(stamp_ns)
        rows += np.column_stack(tracker.push(image)).tobytes()
    assert tracker is not None  # a video without frames is an error of its own
    table = np.frombuffer(rows).reshape(len(stamps), len(tracker.names), -1)
    pixels, sigma_px, quality, moved, moved_sigma = np.split(table, [2, 4, 5, 7], axis=2)
    return tracker, np.array(stamps), Tracks(pixels, sigma_px, quality[..., 0], moved, moved_sigma)
