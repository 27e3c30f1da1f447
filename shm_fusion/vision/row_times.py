"""A rolling shutter exposes each row at its own time, and so at another moment of the shake."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from shm_fusion.core.arrays import Floats
from shm_fusion.vision.shake import Steadier

_TAPS = 6  # on each side
_CLEARLY = 2.0  # the ratio of variances at which one readout is preferred to another
_USUAL_SHARE = 0.6  # of a frame's period


class RowTimes(NamedTuple):
    """The time from the first line to the last, in frame periods."""

    share: float
    axis: int = 1  # 0 if the lines are columns, as in a phone held upright
    known: bool = True

    def lags(self, homes: Floats, size: Floats) -> Floats:
        """Each place's time after the first line, in frame periods."""
        return np.asarray(self.share * homes[:, self.axis] / size[self.axis])


def estimate_readout(
    steadier: Steadier, fixed_pixels: Floats, noise: Floats, size: Floats
) -> RowTimes:
    """The readout under which the fixed targets agree best; none unless they clearly do."""
    homes = steadier.homes[steadier.fixed]
    whole = np.isfinite(fixed_pixels).all(axis=(1, 2))
    padded = _padded(fixed_pixels)

    def misfit(readout: RowTimes) -> float:
        lags = readout.lags(homes, size)
        offsets = steadier.offsets(_delayed(padded, lags - lags.mean()))[whole]
        offsets = (offsets - offsets.mean(axis=0)).reshape(len(offsets), -1)
        return steadier.agreement(offsets.T @ offsets / len(offsets), noise)[1] + 0.2

    if whole.sum() < 2 * _TAPS:
        return RowTimes(_USUAL_SHARE, known=False)
    coarse = {r: misfit(r) for r in (RowTimes(s, a) for a in (1, 0) for s in np.arange(-4, 5) / 4)}
    best = min(coarse, key=coarse.__getitem__)
    if coarse[RowTimes(0.0)] > _CLEARLY * coarse[best]:
        return min((best._replace(share=best.share + d) for d in np.arange(-6, 7) / 40), key=misfit)
    if min(coarse[RowTimes(-0.5)], coarse[RowTimes(0.5)]) > _CLEARLY * coarse[RowTimes(0.0)]:
        return RowTimes(0.0)
    return RowTimes(_USUAL_SHARE, known=False)


def delayed(tracks: Floats, lags: Floats) -> Floats:
    """Tracks, as frames × targets × 2, as they were so many frames earlier. Gaps stay."""
    return np.where(np.isnan(tracks), np.nan, _delayed(_padded(tracks), lags))


def _delayed(padded: Floats, lags: Floats) -> Floats:
    """Lanczos interpolation."""
    apart = np.arange(-_TAPS, _TAPS + 1) + lags[:, None]
    taps = np.sinc(apart) * np.sinc(apart / (_TAPS + 1))
    windows = sliding_window_view(padded, 2 * _TAPS + 1, axis=0)
    return np.asarray(np.einsum("fkat,kt->fka", windows, taps / taps.sum(axis=1, keepdims=True)))


def _padded(tracks: Floats) -> Floats:
    """Gaps filled, and both ends continued by linear prediction: the first frame is the zero."""
    frames, flat = np.arange(len(tracks)), tracks.reshape(len(tracks), -1).copy()
    for column in flat.T:
        known = np.isfinite(column)
        column[:] = np.interp(frames, frames[known], column[known]) if known.any() else 0
    mean, order = flat.mean(axis=0), min(12, len(flat) // 4)
    flat -= mean
    for _ in range(2):
        lately = sliding_window_view(flat[-400:], order + 1, axis=0).reshape(-1, order + 1)
        lately = np.vstack([lately, lately[:, ::-1]])
        weights = np.linalg.lstsq(lately[:, :-1], lately[:, -1], rcond=1e-4)[0]
        for _ in range(_TAPS):
            flat = np.vstack([flat, weights @ flat[len(flat) - order :]])
        flat = flat[::-1]
    return np.asarray((flat + mean).reshape(-1, *tracks.shape[1:]))
