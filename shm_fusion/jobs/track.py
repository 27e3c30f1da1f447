"""`track`: targets seen by a fixed camera."""

import os
from array import array
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from shm_fusion.analysis import spectra
from shm_fusion.core.arrays import Floats, Stamps, steady_seconds
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.io.rig.file import RigSource
from shm_fusion.io.stretch import Moment, Stretch
from shm_fusion.jobs.arguments import Settings, resolve_rig
from shm_fusion.jobs.footage import lens_of, open_footage, timing_warnings
from shm_fusion.jobs.result import Folder, Result, check_output, deliver
from shm_fusion.report.vision import track_report
from shm_fusion.vision.scale import NO_SCALE
from shm_fusion.vision.target_tracker import TargetTracker, Tracks

_OUTLINE_PX = 0.5


@dataclass(frozen=True)
class Followed:
    """A whole recording's tracks, frames along the first axis."""

    rig: Rig  # with the direction that was chosen
    tracker: TargetTracker
    stamp_ns: Stamps
    tracks: Tracks
    warnings: tuple[str, ...]

    @property
    def axis(self) -> int:
        """0 if the displacement is horizontal, 1 if vertical."""
        return int(self.rig.camera.direction in ("up", "down"))

    def displacement(self) -> Series:
        """A channel for each target that is not fixed, in m, with its sigma."""
        values, sigma = self.tracker.displacement(self.tracks, self.rig.camera.direction)
        names = tuple(self.tracker.names[k] for k in self.tracker.moving)
        label = str(self.rig.camera.source)
        return Series(
            self.stamp_ns, values, names, ("m",) * len(names), sigma, label, self.warnings
        )


def track(
    video: str | os.PathLike[str] | None = None,
    *,
    roi: Sequence[Sequence[int]] | Mapping[str, Sequence[int]] | None = None,
    method: str | None = None,
    start: Moment = None,
    end: Moment = None,
    rig: RigSource = None,
    settings: Settings = None,
    output: Folder | None = None,
    force: bool = False,
) -> Result:
    """Each target's image position and, if the rig gives a scale, its displacement.

    `roi` holds regions as (x, y, width, height), named or not. Without it, targets are found.
    """
    if roi is not None and not isinstance(roi, Mapping):
        if any(np.ndim(box) == 0 for box in roi):  # these would pass for numbers of found targets
            raise InputError(f"roi is a list of regions. For one, write roi=[{tuple(roi)}].")
        roi = {f"t{k}": box for k, box in enumerate(roi, 1)}
    flags = {"camera.source": video, "camera.targets": roi or None, "camera.method": method}
    resolved = resolve_rig(rig, settings, flags, start, end)
    check_output(output, force=force)
    return deliver(present(follow(resolved)), output, force=force)


def displacement_from_video(rig: Rig) -> tuple[Series, Rig]:
    """The moving targets' displacement in `camera.source`, and the rig with its direction."""
    if not rig.camera.has_scale:
        raise InputError(NO_SCALE)
    followed = follow(rig)
    return followed.displacement(), followed.rig


def follow(rig: Rig, stretch: Stretch | None = None) -> Followed:
    """Track the rig's targets through its footage."""
    video = open_footage(rig.camera, stretch or Stretch(rig))
    lens = lens_of(rig.camera, video)
    tracker, stamps, rows = None, array("q"), bytearray()
    for stamp_ns, image in video.with_progress("Tracking"):
        tracker = tracker or TargetTracker(rig.camera, lens, image)
        stamps.append(stamp_ns)
        rows += np.column_stack(tracker.push(image)).tobytes()
    assert tracker is not None  # a video without frames is an error of its own
    table = np.frombuffer(rows).reshape(len(stamps), len(tracker.names), -1)
    pixels, sigma_px, quality, moved, moved_sigma = np.split(table, [2, 4, 5, 7], axis=2)
    tracks = Tracks(pixels, sigma_px, quality[..., 0], moved, moved_sigma)
    spread, noise = _spread(moved[:, tracker.moving]), _usual(moved_sigma[:, tracker.moving])
    if rig.camera.direction is None:
        # Where neither stands clear of its noise, the noisier axis must not win for that reason.
        clear = spread > 3 * noise
        axis = np.argmax(spread * clear if clear.any() else spread / noise)
        rig = rig.updated({"camera.direction": ("right", "up")[axis]})
    doubts = _doubts(tracker, tracks) + _across(rig, spread, noise)
    doubts += _scale_error(rig, tracker, tracks)
    warnings = (*video.warnings, *timing_warnings(np.array(stamps), video.label), *doubts)
    return Followed(rig, tracker, np.array(stamps), tracks, warnings)


def _spread(moved: Floats) -> Floats:
    """The RMS motion to the right and up, about each target's mean."""
    counts = np.maximum(np.isfinite(moved).sum(axis=0), 1)
    squares = np.nansum((moved - np.nansum(moved, axis=0) / counts) ** 2, axis=0) / counts
    return np.asarray(np.sqrt(squares.mean(axis=0)))


def _usual(sigma: Floats) -> Floats:
    """The median sigma to the right and up."""
    return np.asarray(np.nanmedian(sigma, axis=(0, 1)))


def _across(rig: Rig, spread: Floats, noise: Floats) -> list[str]:
    """Whether much of the motion lies across the one direction that is reported."""
    across = int(rig.camera.direction in ("left", "right"))
    if not rig.camera.has_scale or spread[across] <= max(spread[1 - across] / 2, 5 * noise[across]):
        return []
    return [
        f"The targets also move {('sideways', 'vertically')[across]}, by "
        f"{1e3 * spread[across]:.3g} mm RMS against {1e3 * spread[1 - across]:.3g} in the "
        "direction reported. Choose that with camera.direction; if the camera shakes, name still "
        "targets in camera.fixed."
    ]


def _scale_error(rig: Rig, tracker: TargetTracker, tracks: Tracks) -> list[str]:
    """Blur and exposure move a printed outline by a fraction of a pixel, but not a corner."""
    if rig.camera.target_size is None or tracker.scale is None:
        return []
    if all(target.kind == "checker" for target in tracker.targets.values()):
        return []
    size_px = rig.camera.target_size / np.abs(tracker.scale.metres_per_px[tracker.moving]).max()
    moved_m, sigma_m = tracker.displacement(tracks, rig.camera.direction)
    error_m = _OUTLINE_PX / size_px * np.nanmax(np.abs(moved_m))
    if not error_m > 2 * np.nanmedian(sigma_m):
        return []
    return [
        f"The scale comes from targets of {size_px:.0f} px and may be off by "
        f"{100 * _OUTLINE_PX / size_px:.1f} %, or {1e3 * error_m:.2g} mm at the largest "
        "displacement. Sigma does not include that. A long camera.length is more exact."
    ]


def _doubts(tracker: TargetTracker, tracks: Tracks) -> list[str]:
    doubts = []
    missed = zip(tracker.names, (tracks.quality == 0).sum(axis=0), strict=True)
    if gaps := [f"{name} in {count}" for name, count in missed if count]:
        doubts.append(
            f"Of {len(tracks.quality)} frames, lost targets left gaps: {', '.join(gaps)}."
        )
    if edges := [n for n, e in zip(tracker.names, tracker.along_edge, strict=True) if e.any()]:
        doubts.append(
            f"{', '.join(edges)}: only a straight edge is seen, so only the motion across it is "
            "measured. To measure both ways, include a corner."
        )
    fixed = np.delete(tracks.pixels - tracks.pixels[0], tracker.moving, axis=1)
    if tracker.lens is None and 0 < fixed.shape[1] < 4 and (shake_px := _spread(fixed).max()) > 0.5:
        doubts.append(
            f"The camera shakes by {shake_px:.2g} px RMS. Through a wide lens, a tenth of that may "
            "remain: add camera.calibration, or use four fixed targets round the moving ones."
        )
    kinds = {target.kind for target in tracker.targets.values()}
    for kind, count in Counter(t.kind for t in tracker.ignored if t.kind not in kinds).items():
        doubts.append(
            f"Left out: {count} that look like {kind} targets. To track those instead, add "
            f"--set camera.pattern={kind}."
        )
    return doubts


def present(followed: Followed) -> Result:
    """The tables, summary and report of a whole recording's tracks."""
    tracker, tracks = followed.tracker, followed.tracks
    tables = {"tracks": _tracks_table(followed)}
    if tracker.scale is not None:
        tables["displacement"] = _displacement_table(followed.displacement())
    time_s = steady_seconds(followed.stamp_ns)
    targets = {name: _describe(followed, k, time_s) for k, name in enumerate(tracker.names)}
    summary = {
        "frames": len(time_s),
        "rate_hz": tables["tracks"].rate_hz,
        "direction": followed.rig.camera.direction,
        "targets": targets,
    }
    report = track_report(tracker, time_s, tracks, followed.axis, summary)
    return Result("track", summary, tables, followed.rig, followed.warnings, report)


def _describe(followed: Followed, k: int, time_s: Floats) -> dict[str, Any]:
    tracker, tracks, axis = followed.tracker, followed.tracks, followed.axis
    target, moved = tracker.targets[tracker.names[k]], tracks.moved[:, k, axis]
    unit = "px" if tracker.scale is None else "m"
    seen = np.isfinite(moved)
    peaks = spectra.peaks(spectra.spectrum(time_s, moved), 3)
    entry = {
        "kind": target.kind,
        "fixed": k not in tracker.moving,
        "first_px": target.centre,
        "size_px": None if target.stretch is None else np.hypot(*target.stretch).max(),
        "frames_found": np.count_nonzero(tracks.quality[:, k]),
        "median_quality": np.median(tracks.quality[:, k]),
        "median_sigma_px": np.nanmedian(tracks.sigma_px[:, k, axis]),
        f"range_{unit}": np.ptp(moved[seen]) if seen.any() else np.nan,
        "peaks": [{"frequency_hz": f, f"amplitude_{unit}": a} for f, a in peaks],
    }
    if tracker.scale is not None:
        entry["metres_per_px"] = np.hypot(*tracker.scale.metres_per_px[k, axis])
    return entry


def _tracks_table(followed: Followed) -> Series:
    """Every position first, so that those columns' numbers are easy to give."""
    names, tracks = followed.tracker.names, followed.tracks
    columns = [f"{name}.{axis}" for name in names for axis in "xy"]
    columns += [f"{name}.sigma_{axis}" for name in names for axis in "xy"]
    units = ("px",) * len(columns) + ("",) * len(names)
    columns += [f"{name}.quality" for name in names]
    values = np.hstack([part.reshape(len(part), -1) for part in tracks[:3]])
    return Series(followed.stamp_ns, values, tuple(columns), units)


def _displacement_table(series: Series) -> Series:
    assert series.sigma is not None
    prefixes = [f"{name}." for name in series.names] if len(series.names) > 1 else [""]
    names = tuple(prefix + part for prefix in prefixes for part in ("displacement", "sigma"))
    values = np.stack([series.values, series.sigma], axis=2).reshape(len(series), -1)
    return Series(series.stamp_ns, values, names, ("m",) * len(names))
