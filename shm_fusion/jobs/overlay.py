"""`track --overlay`: the footage with its tracks drawn on it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, steady_seconds
from shm_fusion.core.errors import InputError
from shm_fusion.io.stretch import Stretch
from shm_fusion.io.video.writer import write_video
from shm_fusion.jobs.footage import open_footage
from shm_fusion.jobs.track_result import Followed
from shm_fusion.vision.annotate import annotate_motion
from shm_fusion.vision.image import Bytes

OVERLAY = "overlay.mp4"
_MOST_FACTOR = 100_000
_FASTEST_HZ, _SLOWED_HZ = 61, 30  # players drop the frames of faster video


def check_factor(factor: float | None) -> None:
    """Refuse a magnification that cannot be drawn."""
    if factor is not None and not 0 < factor <= _MOST_FACTOR:
        raise InputError(
            f"--overlay is {factor:g}, but the magnification must be over 0 and at most "
            f"{_MOST_FACTOR}. 1 draws the motion as it is."
        )


def write_overlay(followed: Followed, factor: float, path: Path) -> None:
    """Read the footage again, and draw each target where its magnified motion takes it."""
    tracker, time_s = followed.tracker, steady_seconds(followed.stamp_ns)
    rate_hz = (len(time_s) - 1) / time_s[-1] if time_s[-1] > 0 else _SLOWED_HZ
    slowed = rate_hz / _SLOWED_HZ if rate_hz > _FASTEST_HZ else 1.0
    moved_px = tracker.in_pixels(followed.tracks.moved)
    lively = followed.motion.moves | (followed.motion.usable & ~followed.motion.natural)

    def frames() -> Iterator[tuple[int, Bytes]]:
        video, last_ns = open_footage(followed.rig.camera, Stretch(followed.rig)), -NS_PER_S
        for k, (_, image) in enumerate(video.with_progress("Drawing")):
            places = followed.tracks.pixels[k]
            # The picture shows the motion once already.
            shown = places + (factor - 1) * moved_px[k]
            caption = f"{time_s[k]:.3f} s, motion x{factor:g}"
            drawn = annotate_motion(image, tracker.targets, places, shown, lively, caption)
            last_ns = max(round(time_s[k] * slowed * NS_PER_S), last_ns + 1000)
            yield last_ns, np.pad(drawn, [(0, len(drawn) % 2), (0, drawn.shape[1] % 2), (0, 0)])

    write_video(path, frames(), rate_hz / slowed)
