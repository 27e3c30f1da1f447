"""What a user must know before trusting a record's tracks."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from shm_fusion.core.arrays import Bools, Floats
from shm_fusion.vision.choice import listed
from shm_fusion.vision.directions import LEAST_COSINE, Direction, unit_vector
from shm_fusion.vision.motion import PointMotion
from shm_fusion.vision.target_tracker import TargetTracker, Tracks

_OUTLINE_PX = 0.5
_LARGE_SHAKE_PX = 0.5
_BENT_PX = 0.06  # shear or scatter that compression alone seldom gives


class Warnings:
    """Natural points are many, so only what they share is named."""

    def __init__(
        self,
        tracker: TargetTracker,
        tracks: Tracks,
        motion: PointMotion,
        direction: Direction,
        compression_px: Floats,
    ) -> None:
        self._tracker, self._tracks, self._motion = tracker, tracks, motion
        self._direction, self._compression_px = direction, compression_px
        self._fixed = ~np.isin(np.arange(len(tracker.names)), tracker.moving)

    def __iter__(self) -> Iterator[str]:
        yield from self._losses()
        yield from self._parts()
        yield from self._directions()
        yield from self._fixed_targets() if self._tracker.steadier else self._common_motion()
        yield from self._compression()
        yield from self._scale_error()
        kinds = {target.kind for target in self._tracker.targets.values()}
        ignored = Counter(t.kind for t in self._tracker.ignored if t.kind not in kinds)
        for kind, count in ignored.items():
            if kind != "natural" or count > 20:
                yield (
                    f"Left out: {count} that look like {kind} targets. To track those instead, "
                    f"add --set camera.pattern={kind}."
                )

    def _named(self, flags: Bools) -> str:
        return listed([self._tracker.names[k] for k in np.flatnonzero(flags)])

    def _losses(self) -> Iterator[str]:
        tracker, natural = self._tracker, self._motion.natural
        missed = (self._tracks.quality == 0).sum(axis=0)
        gaps = [f"{tracker.names[k]} in {missed[k]}" for k in np.flatnonzero(missed * ~natural)]
        if lost := np.count_nonzero(missed * natural):
            gaps.append(f"{lost} of the {natural.sum()} natural points")
        if gaps:
            yield (
                f"Of {len(self._tracks.quality)} frames, lost targets left gaps: {', '.join(gaps)}."
            )
        refused, pitch_px = np.zeros((2, len(natural)))
        for which, aligner in tracker.aligners:
            refused[which] = aligner.refused
            if (repeats := aligner.repeats) is not None:
                lengths = np.linalg.norm(repeats.pitches[:, 0], axis=1)
                pitch_px[which] = lengths * repeats.slips.any(axis=1)
        if names := self._named((refused > 0) & ~natural):
            yield f"{names}: matches that may be look-alikes, far from the last place, are gaps."
        if names := self._named(pitch_px > 0):
            yield (
                f"{names}: the pattern repeats every {pitch_px[pitch_px > 0].min():.0f} px and "
                "moves much of that between frames, so a look-alike fits as well. Such steps are "
                "gaps, and sigma then includes whole periods. Take in an end of the pattern, or "
                "film faster."
            )

    def _parts(self) -> Iterator[str]:
        tracker = self._tracker
        for name, parts in tracker.parts.items():
            if parts.still_share > 0.1:
                yield (
                    f"{name}: {100 * parts.still_share:.0f} % of the texture stands still, as "
                    "background does. Only the part that moves was followed; the report shows it."
                )
            elif parts.restless:
                yield (
                    f"{name}: part of the region changes while the rest stands still, and could "
                    "not be followed. If that part is the structure and not a cover or a shadow, "
                    "the result is the background's: draw the region on the structure alone."
                )
        if tracker.shrinkage is not None:
            share = tracker.shrinkage.share * (self._motion.moves | ~self._motion.natural)
            if names := self._named(share > 0.1):
                yield (
                    f"{names}: still background could not be separated, so the motion may be too "
                    f"small, by {100 * (share / (1 + share)).max():.0f} % or more. Sigma was "
                    "widened. Draw a region on the structure alone."
                )
        shear_px = np.zeros(len(tracker.names))
        for which, aligner in tracker.aligners:
            shear_px[which] = aligner.shear_px
        if names := self._named((shear_px > _BENT_PX + self._compression_px / 2) & ~self._fixed):
            yield (
                f"{names}: parts of the region disagree by {shear_px[~self._fixed].max():.2g} px "
                "RMS, as under heat haze, a rolling shutter or a twisting surface. Sigma was "
                "widened."
            )

    def _directions(self) -> Iterator[str]:
        tracker, motion = self._tracker, self._motion
        edges = tracker.along_edge.any(axis=1) & ~motion.natural
        blind = edges & (motion.cosines(self._direction) <= LEAST_COSINE) & ~self._fixed
        if names := self._named(edges & ~blind):
            yield (
                f"{names}: only a straight edge is seen, so only the motion across it is measured. "
                "It is taken to be along camera.direction. To measure both ways, include a corner."
            )
        if names := self._named(blind):
            yield (
                f"{names}: only a straight edge is seen, along camera.direction. That motion is "
                "unknown."
            )
        chosen = motion.usable & ~tracker.along_edge.any(axis=1) & (motion.moves | ~motion.natural)
        if tracker.scale is None or not chosen.any():
            return
        right, up = unit_vector(self._direction)
        moved = self._tracks.moved[:, chosen] @ np.array([[right, -up], [up, right]])
        wanted, across = np.sqrt(np.nanvar(moved, axis=0).mean(axis=0))
        if across > max(wanted / 2, 5 * np.median(motion.sigma[chosen] @ np.abs([up, right]))):
            way = "sideways" if not right else "vertically" if not up else "across the direction"
            yield (
                f"The targets also move {way}, by {1e3 * across:.3g} mm RMS against "
                f"{1e3 * wanted:.3g} in the direction reported. Choose that with camera.direction; "
                "if the camera shakes, name still targets in camera.fixed."
            )

    def _fixed_targets(self) -> Iterator[str]:
        tracker, steadier = self._tracker, self._tracker.steadier
        assert steadier is not None
        trusted, distances = steadier.fixed[steadier.trusted], tracker.camera.distances
        if names := self._named(self._fixed & ~np.isin(np.arange(len(self._fixed)), trusted)):
            yield f"{names}: named as fixed, but moves against the other fixed targets. Left out."
        if steadier.scatter_px > _BENT_PX + self._compression_px[trusted].max():
            yield (
                f"The fixed targets disagree by {steadier.scatter_px:.2g} px RMS, which sigma "
                "includes. Heat haze does that, and so do a fixed target that moves and shake "
                "seen through a wide lens or a rolling shutter, or at unlike distances."
            )
        shake_px = float(
            np.sqrt(np.nanvar(self._tracks.pixels[:, trusted], axis=0).mean(axis=0)).max()
        )
        if shake_px <= _LARGE_SHAKE_PX:
            return
        text = f"The camera shakes by {shake_px:.2g} px RMS."
        if not distances:
            text += (
                " The fixed targets are taken to be as far away as the moving ones, which matters "
                "if the camera shifts as well as turns: else give camera.distances."
            )
        elif not steadier.sees_depth and np.ptp(list(distances.values())) > 0:
            text += (
                " With the fixed targets all at one distance, its shift cannot be told from its "
                "turn, and sigma includes both. Add a nearer or farther fixed target."
            )
        if tracker.lens is None and len(trusted) < 4:
            text += (
                " Through a wide lens, a tenth of the shake may remain: add camera.calibration, "
                "or use four fixed targets round the moving ones."
            )
        if not text.endswith("RMS."):
            yield text

    def _common_motion(self) -> Iterator[str]:
        motion = self._motion
        points = motion.usable & motion.natural
        if points.sum() >= 10 and motion.moves[points].mean() > 0.85:
            yield (
                "Nearly every point moves, as when the camera shakes. If something in the picture "
                "stands still, mark it as a fixed region."
            )

    def _compression(self) -> Iterator[str]:
        motion, tracker = self._motion, self._tracker
        sizes = np.hypot(*motion.rms.T) * motion.usable
        k = motion.main[0].target if motion.main and motion.natural.any() else int(sizes.argmax())
        per_px = 1.0 if tracker.scale is None else np.linalg.norm(tracker.scale.metres_per_px[k], 2)
        if motion.usable[k] and sizes[k] / per_px < 3 * self._compression_px[k]:
            yield (
                f"The motion, {sizes[k] / per_px:.2g} px RMS, is so small that the video's "
                f"compression (about {self._compression_px[k]:.2g} px) may have eaten much of it. "
                "Frequencies hold, but amplitudes may be too small. Zoom in, or record at a "
                "higher bit rate."
            )

    def _scale_error(self) -> Iterator[str]:
        """Blur and exposure move a printed outline by a fraction of a pixel, but not a corner."""
        tracker, tracks, size_m = self._tracker, self._tracks, self._tracker.camera.target_size
        if size_m is None or tracker.scale is None:
            return
        if all(target.kind == "checker" for target in tracker.targets.values()):
            return
        size_px = size_m / np.abs(tracker.scale.metres_per_px[tracker.moving]).max()
        moved_m, sigma_m = tracker.displacement(tracks, self._direction)
        error_m = _OUTLINE_PX / size_px * np.nanmax(np.abs(moved_m))
        if error_m > 2 * np.nanmedian(sigma_m):
            yield (
                f"The scale comes from targets of {size_px:.0f} px and may be off by "
                f"{100 * _OUTLINE_PX / size_px:.1f} %, or {1e3 * error_m:.2g} mm at the largest "
                "displacement. Sigma does not include that. A long camera.length is more exact."
            )
