"""A record's tracks as tables, a summary and a report."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from shm_fusion.analysis.vibration import Vibration
from shm_fusion.analysis.zeros import zeroed
from shm_fusion.core.arrays import Floats, Stamps, steady_seconds
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.jobs.result import Result
from shm_fusion.report.page import Headline, Report
from shm_fusion.report.vision_picker import picker_chapter
from shm_fusion.report.vision_tracks import track_report
from shm_fusion.vision.choice import NothingToTrackError
from shm_fusion.vision.directions import Direction, along, unit_vector
from shm_fusion.vision.motion import Main, PointMotion
from shm_fusion.vision.target_tracker import TargetTracker, Tracks
from shm_fusion.vision.warnings import Warnings


@dataclass(frozen=True)
class Followed:
    """A whole recording's tracks, frames along the first axis."""

    rig: Rig  # with the direction that was chosen
    direction: Direction
    tracker: TargetTracker
    stamp_ns: Stamps
    tracks: Tracks
    motion: PointMotion
    warnings: tuple[str, ...]
    readout_s: float | None = None

    @property
    def unit(self) -> str:
        """Of every displacement."""
        return "px" if self.tracker.scale is None else "m"

    def along(self) -> tuple[Floats, Floats]:
        """Every target's motion in the direction, and its sigma."""
        return along(
            self.direction, self.tracks.moved, self.tracks.moved_sigma, self.tracker.edges()
        )

    def displacement(self) -> Series:
        """A channel for each target that is not fixed, with its sigma."""
        moving, gain = self.tracker.moving, self.rig.camera.gain
        values, sigma = (part[:, moving] for part in self.along())
        names, label = tuple(self.tracker.names[k] for k in moving), str(self.rig.camera.source)
        units = (self.unit,) * len(names)
        return Series(
            self.stamp_ns, gain * values, names, units, abs(gain) * sigma, label, self.warnings
        )


def concluded(
    rig: Rig,
    tracker: TargetTracker,
    stamp_ns: Stamps,
    tracks: Tracks,
    warnings: tuple[str, ...] = (),
    compression_px: Floats | None = None,
) -> Followed:
    """The tracks with their motion, direction and warnings."""
    motion = PointMotion(tracker, steady_seconds(stamp_ns), tracks)
    direction: Direction | None = rig.camera.direction
    if direction is None:
        direction = motion.likely_direction()
        rig = rig.updated({"camera.direction": direction})
    if compression_px is None:
        compression_px = np.zeros(len(tracker.names))
    warnings += tuple(Warnings(tracker, tracks, motion, direction, compression_px))
    return Followed(rig, direction, tracker, stamp_ns, tracks, motion, warnings)


def present(followed: Followed) -> Result:
    """The tables, summary and report of a whole recording's tracks."""
    tracker, motion = followed.tracker, followed.motion
    tables = {"tracks": _tracks_table(followed), "motion": _motion_table(followed)}
    if tracker.scale is not None:
        tables["displacement"] = _displacement_table(followed.displacement(), followed.rig)
    moved, sigma = followed.along()
    shapes = [motion.shape(main) for main in motion.main]
    summary = {
        "frames": len(followed.stamp_ns),
        "rate_hz": tables["tracks"].rate_hz,
        "direction": followed.direction,
        "readout_s": followed.readout_s,
        "main_vibrations": [
            _main(followed, *pair) for pair in zip(motion.main, shapes, strict=True)
        ],
        "targets": {
            name: _describe(followed, k, moved[:, k]) for k, name in enumerate(tracker.names)
        },
    }
    time_s = steady_seconds(followed.stamp_ns)
    picker = picker_chapter(
        followed.rig.updated({"camera.direction": tracker.camera.direction}), tracker.first
    )
    report = track_report(tracker, time_s, followed.tracks, motion, (moved, sigma), summary, picker)
    return Result("track", summary, tables, followed.rig, followed.warnings, report)


def nothing_found(rig: Rig, error: NothingToTrackError) -> Result:
    """A report with only the first frame, to draw regions on."""
    report = Report(
        "Nothing was tracked", [Headline("Targets", "0")], [picker_chapter(rig, error.first)]
    )
    return Result("track", {"frames": 0, "targets": {}}, {}, rig, (str(error),), report)


def _main(followed: Followed, main: Main, shape: Floats) -> dict[str, Any]:
    names, usable = followed.tracker.names, np.flatnonzero(followed.motion.usable)
    return {
        "target": names[main.target],
        **_vibration(followed.motion.as_directed(main, followed.direction), followed.unit),
        f"shape_{followed.unit}": {names[k]: shape[k] for k in usable},
    }


def _vibration(vibration: Vibration, unit: str) -> dict[str, float]:
    return dict(zip(("frequency_hz", f"amplitude_{unit}", "direction_deg"), vibration, strict=True))


def _describe(followed: Followed, k: int, moved: Floats) -> dict[str, Any]:
    tracker, tracks, motion, unit = (
        followed.tracker,
        followed.tracks,
        followed.motion,
        followed.unit,
    )
    name, way = tracker.names[k], unit_vector(followed.direction)
    target, seen = tracker.targets[name], np.isfinite(moved)
    right, up = np.ptp(tracks.moved[seen, k], axis=0) if seen.any() else (np.nan, np.nan)
    peaks = motion.record.vibrations(moved[:, None])
    edge = tracker.along_edge[k : k + 1] * (1, -1)
    sigma_px = along(followed.direction, tracks.pixels[:, [k]], tracks.sigma_px[:, [k]], edge)[1]
    entry = {
        "kind": target.kind,
        "fixed": k not in tracker.moving,
        "moves": motion.moves[k],
        "edge": edge.any(),
        "first_px": target.centre,
        "size_px": None if target.stretch is None else np.hypot(*target.stretch).max(),
        "frames_found": np.count_nonzero(tracks.quality[:, k]),
        "median_quality": np.median(tracks.quality[:, k]),
        "median_sigma_px": np.nanmedian(sigma_px),
        f"range_{unit}": np.ptp(moved[seen]) if seen.any() else np.nan,
        f"range_right_{unit}": right,
        f"range_up_{unit}": up,
        "peaks": [{"frequency_hz": f, f"amplitude_{unit}": a} for f, a, _ in peaks],
        "vibrations": [
            _vibration(motion.as_directed(Main(k, one), followed.direction), unit)
            for one in motion.vibrations[k]
        ],
    }
    if name in tracker.parts:
        entry["still_share"] = tracker.parts[name].still_share
    if tracker.scale is not None:
        entry["metres_per_px"] = np.hypot(*way @ tracker.scale.metres_per_px[k])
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


def _motion_table(followed: Followed) -> Series:
    """Both axes of the targets that are not fixed."""
    tracker, tracks = followed.tracker, followed.tracks
    names = [tracker.names[k] for k in tracker.moving]
    columns = tuple(
        f"{n}.{kind}{axis}" for kind in ("", "sigma_") for n in names for axis in ("right", "up")
    )
    parts = [part[:, tracker.moving].reshape(len(part), -1) for part in tracks[3:]]
    return Series(followed.stamp_ns, np.hstack(parts), columns, (followed.unit,) * len(columns))


def _displacement_table(series: Series, rig: Rig) -> Series:
    assert series.sigma is not None
    prefixes = [f"{name}." for name in series.names] if len(series.names) > 1 else [""]
    names = tuple(prefix + part for prefix in prefixes for part in ("displacement", "sigma"))
    values = np.stack(
        zeroed(rig.zero.history, series.stamp_ns, series.values, series.sigma), axis=2
    ).reshape(len(series), -1)
    return Series(series.stamp_ns, values, names, ("m",) * len(names))
