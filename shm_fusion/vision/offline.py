"""What hindsight adds to tracks: the whole record's verdicts, and the camera's timing."""

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.vision.directions import across_and_along
from shm_fusion.vision.recording import field_timing, repeated_frames
from shm_fusion.vision.row_times import RowTimes, delayed, estimate_readout
from shm_fusion.vision.scale import undistorted
from shm_fusion.vision.shake import Steadier
from shm_fusion.vision.target_tracker import TargetTracker, Tracks

_LEAD_FRAMES = 30
_FIELD_PX = 0.04  # with half the rows, fine texture is aliased


class Hindsight:
    """The record's better `tracks`, and `warnings` on what was done to them."""

    def __init__(
        self,
        tracker: TargetTracker,
        tracks: Tracks,
        period_s: float,
        compression_px: Floats,
        *,
        fields: bool,
    ) -> None:
        self._tracker, self._period_s = tracker, period_s
        self.warnings: list[str] = []
        self.readout_s: float | None = None
        if fields:
            tracks, compression_px = (
                self._in_time_order(tracks),
                np.hypot(compression_px, _FIELD_PX),
            )
        sigma_px = np.hypot(self._early_sigma(tracks.sigma_px), compression_px)
        ideal = undistorted(tracker.lens, tracks.pixels.reshape(-1, 2)).reshape(sigma_px.shape)
        ideal, sigma = (
            self._without_repeats(ideal, float(np.median(compression_px.min(axis=1)))),
            sigma_px,
        )
        if tracker.steadier is not None:
            ideal, sigma = self._without_shake(tracker.steadier, ideal, sigma)
        shrunk = tracker.shrunk_px(ideal)
        moved, moved_sigma = tracker.moved(ideal, np.hypot(sigma, shrunk))
        moved_sigma = np.where(np.isnan(moved), np.nan, moved_sigma)
        self.tracks = Tracks(
            tracks.pixels, np.hypot(sigma_px, shrunk), tracks.quality, moved, moved_sigma
        )

    def _early_sigma(self, sigma_px: Floats) -> Floats:
        """Haze and aliased steps take some frames to show, but act from the start."""
        sigma_px = sigma_px.copy()
        for which, aligner in self._tracker.aligners:
            if (repeats := aligner.repeats) is None:
                continue
            early = sigma_px[1:_LEAD_FRAMES, which]
            sigma_px[1:_LEAD_FRAMES, which] = np.maximum(
                early, np.nanmedian(sigma_px[:, which], axis=0)
            )
            for j in np.flatnonzero(repeats.slips.any(axis=1)):
                pitch = np.abs(repeats.pitches[j, repeats.slips[j] > 0]).max(axis=0)
                since = sigma_px[max(repeats.sure_frames[j] - _LEAD_FRAMES, 1) :, which[j]]
                np.maximum(since, pitch, out=since)
        return sigma_px

    def _in_time_order(self, tracks: Tracks) -> Tracks:
        timing, order = field_timing(tracks.pixels), np.arange(len(tracks.pixels))
        if timing == "as flagged":
            return tracks
        if timing == "reversed":
            self.warnings.append(
                "The motion shows that the fields came in the other order than flagged. That "
                "order was used."
            )
            tracks = Tracks(*(part[np.minimum(order ^ 1, order[-1])] for part in tracks))
            homes = np.array([target.centre for target in self._tracker.targets.values()])
            return tracks._replace(pixels=tracks.pixels - np.nan_to_num(tracks.pixels[0] - homes))
        self.warnings.append(
            "The motion shows that both fields of a frame were taken at once. Every second row "
            "is a gap."
        )
        # Compression can also merge the fields, and then their moment is not the stamp's.
        late = np.sqrt(np.nanmean(np.diff(tracks.pixels[::2], axis=0) ** 2, axis=0)) / 4
        pixels = np.where(order[:, None, None] % 2, np.nan, tracks.pixels)
        return tracks._replace(
            pixels=pixels, sigma_px=np.hypot(tracks.sigma_px, np.nan_to_num(late))
        )

    def _without_repeats(self, ideal: Floats, compression_px: float) -> Floats:
        repeated = repeated_frames(ideal, compression_px)
        if repeated.any():
            self.warnings.append(
                f"At least {repeated.sum()} of {len(ideal)} frames are repeated: they show the "
                "frame before, and are gaps. If the frame rate was converted, the others' times "
                "are off by up to a frame: use the original file."
            )
        return np.where(repeated[:, None, None], np.nan, ideal)

    def _without_shake(
        self, steadier: Steadier, ideal: Floats, sigma: Floats
    ) -> tuple[Floats, Floats]:
        moving, size = self._tracker.moving, np.array(self._tracker.first.shape[::-1], float)
        readout = self._readout(steadier, ideal, sigma, size)
        lags = readout.lags(steadier.homes, size)
        if readout.known:
            self.readout_s = readout.share * self._period_s
            if readout.share and self._tracker.camera.readout is None:
                self.warnings.append(
                    f"The fixed targets show a rolling shutter with a readout of "
                    f"{1e3 * abs(self.readout_s):.3g} ms. The shake was corrected for it."
                )
            return _steadied(steadier, ideal, sigma, lags - lags[moving].mean())
        steady, sigma = _steadied(steadier, ideal, sigma, 0 * lags)
        steps = np.nan_to_num(np.diff((ideal - steady)[:, moving], axis=0))
        apart = np.abs(lags[moving] - lags[steadier.fixed].mean())
        error = np.sqrt((steps**2).sum(axis=0) / max(len(steps), 1)) * apart[:, None]
        if (error > 2 * np.nanmedian(sigma[:, moving], axis=0)).any():
            self.warnings.append(
                f"A rolling shutter would leave up to {error.max():.2g} px RMS of the shake, which "
                "sigma includes. Give camera.readout (0 for a global shutter), or add fixed "
                "targets above and below the moving ones."
            )
        sigma[:, moving] = np.hypot(sigma[:, moving], error)
        return steady, sigma

    def _readout(self, steadier: Steadier, ideal: Floats, sigma: Floats, size: Floats) -> RowTimes:
        if (readout_s := self._tracker.camera.readout) is not None:
            return RowTimes(readout_s / self._period_s)
        fixed = steadier.fixed
        # The least sigma, since the shutter's own shear widens it.
        least = np.nanquantile(sigma[:, fixed], 0.02, axis=0)
        noise = across_and_along(self._tracker.along_edge[fixed], least)[1]
        noise = np.maximum(noise, np.median(noise.min(axis=1))).ravel() ** 2
        return estimate_readout(steadier, ideal[:, fixed], noise, size)


def _steadied(
    steadier: Steadier, ideal: Floats, sigma: Floats, lags: Floats
) -> tuple[Floats, Floats]:
    """The shake is fitted at one line's time, and removed at each target's own."""
    together = ideal
    if lags.any():
        together, fixed = ideal.copy(), steadier.fixed
        together[:, fixed] = delayed(ideal[:, fixed], lags[fixed])
        together[:, fixed] += steadier.homes[fixed] - together[0, fixed]
    steadier.forget(1.0)
    for frame in range(0, len(ideal), len(ideal) // 2000 + 1):
        steadier.steady(together[frame], sigma[frame])
    steadier.judge()
    steadier.memory = None
    steady, spread = np.array(list(map(steadier.steady, together, sigma))).swapaxes(0, 1)
    if not lags.any():
        return steady, spread
    shake = delayed(together - steady, -lags)
    return ideal - (shake - np.nan_to_num(shake[0])), spread
