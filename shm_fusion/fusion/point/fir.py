"""Displacement from acceleration alone, by the FIR filter of Lee, Hong and Park."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from shm_fusion.analysis.metrics import tapered_mean
from shm_fusion.core.arrays import Floats, before_gaps
from shm_fusion.core.settings import Rig
from shm_fusion.fusion.point import initialize
from shm_fusion.fusion.point.estimates import PointSummary
from shm_fusion.fusion.point.history import PointHistory
from shm_fusion.fusion.point.measurements import TIME, VALUE, rows_within
from shm_fusion.fusion.point.state import PointTuning

PERIODS = 3  # of the lowest frequency, in the window
_MAX_SOLVED_HALF = 400  # a longer system is too ill-conditioned, so its taps are interpolated
_GAIN_ERROR = 0.03  # the filter's own, at the low end of the band
_GAP_STEPS = 4  # a shorter step is interpolated
_FIRST_WAIT_S = 20.0  # live, to choose the band
_SHORT_FIRST_WAIT_S = 2.0  # for the noise alone
_BLOCK_S = 0.25


def tune(rig: Rig, samples: Floats, channel: int) -> PointTuning:
    """The band and the noise, from the rig or else from the samples' spectrum."""
    step_s, span_s = initialize.usual_step_s(samples), float(np.ptp(samples[:, TIME]))
    low_hz = initialize.given(rig, "fusion.low_hz", channel)
    if low_hz is None:
        low_hz = 0.8 * (initialize.lowest_motion_hz(initialize.accel_spectrum(samples)) or 1.25)
        low_hz = float(f"{min(max(low_hz, 2 * PERIODS / span_s, 0.05), 0.1 / step_s):.2g}")
    noise = (
        initialize.given(rig, "accel.noise", channel)
        or initialize.noise_floor(samples[:, VALUE])[1]
    )
    return PointTuning({"accel.noise": noise}, step_s, {}, {}, low_hz=low_hz)


def half_window(tuning: PointTuning) -> int:
    """Samples on each side of the one estimated."""
    return max(round(PERIODS / tuning.low_hz / tuning.accel_step_s / 2), 3)


@lru_cache(maxsize=16)
def taps(half: int) -> Floats:
    """The middle row of the regularised least-squares solution, for a step of 1."""
    from scipy.linalg import solveh_banded

    solved = min(half, _MAX_SOLVED_HALF)
    stretch, n = half / solved, 2 * solved + 1
    regularisation = 46.81 * (2 * half + 1) ** -1.95 * stretch**2
    weights = np.r_[0.5, np.ones(n - 2), 0.5]  # W²
    normal = np.zeros((3, n + 2))  # LᵀL + λ²I, by lower diagonals
    for below, stencil in enumerate(([1, 4, 1], [-2, -2, 0], [1, 0, 0])):
        normal[below] = np.convolve(weights, stencil)
    normal[0] += regularisation**2
    middle = solveh_banded(normal, np.eye(1, n + 2, solved + 1)[0], lower=True)
    row = weights * np.diff(middle, 2) * stretch
    row = np.interp(np.arange(-half, half + 1) / stretch, np.arange(-solved, solved + 1), row)
    # Taking a tapered mean off each window removes the bias without touching the band.
    taper = np.hanning(len(row))
    return np.asarray(row - row.sum() * taper / taper.sum())


def unbroken(time_s: Floats, tunings: Sequence[PointTuning]) -> list[tuple[float, float]]:
    """The first and last time of each stretch without a gap that is long enough to filter."""
    step_s = tunings[0].accel_step_s
    breaks = before_gaps(time_s, _GAP_STEPS * step_s)
    spans = zip(time_s[np.r_[0, breaks + 1]], time_s[np.r_[breaks, -1]], strict=True)
    shortest_s = (max(map(half_window, tunings)) + 4) * step_s
    return [(float(first), float(last)) for first, last in spans if last - first >= shortest_s]


def reconstruct(
    samples: Floats, tuning: PointTuning, span_s: tuple[float, float], at_s: Floats
) -> Floats:
    """Rows of `interpolate.COLUMNS` at times within one unbroken span.

    Past the span's ends the motion is mirrored, and sigma grows with the part that plays.
    """
    from scipy.signal import fftconvolve

    step_s, half = tuning.accel_step_s, half_window(tuning)
    reach_s = (2 * half + 4) * step_s
    first, last = math.floor(at_s[0] / step_s) - half - 1, math.ceil(at_s[-1] / step_s) + half + 1
    grid_s = np.arange(first, last + 1) * step_s
    near = samples[
        rows_within(
            samples, max(span_s[0] - 1e-9, at_s[0] - reach_s), min(span_s[1], at_s[-1] + reach_s)
        )
    ]
    mirrored_s = np.where(grid_s < span_s[0], 2 * span_s[0] - grid_s, grid_s)
    mirrored_s = np.where(grid_s > span_s[1], 2 * span_s[1] - grid_s, mirrored_s)
    outside = (grid_s < span_s[0]) | (grid_s > span_s[1])
    accel = np.interp(mirrored_s, near[:, TIME], near[:, VALUE])
    accel -= tapered_mean(near[:, VALUE])
    accel[outside] *= -1
    weights = taps(half) * step_s**2
    displacement = fftconvolve(accel, weights, "valid")
    variance = (
        tuning.levels["accel.noise"] ** 2 * (weights @ weights) + (_GAIN_ERROR * displacement) ** 2
    )
    if outside.any():
        share = fftconvolve(outside.astype(float), np.abs(weights) / np.abs(weights).sum(), "valid")
        width = min(half, len(displacement))
        variance += 4 * np.abs(share) * np.convolve(displacement**2, np.ones(width) / width, "same")
    sigma = np.sqrt(variance)
    columns = (
        displacement,
        sigma,
        np.gradient(displacement, step_s),
        2 * np.pi * tuning.low_hz * sigma,
    )
    return np.column_stack([np.interp(at_s, grid_s[half:-half], column) for column in columns])


class OnlineFir:
    """Publishes fixed blocks of time, each a window after its samples."""

    def __init__(self, rig: Rig, history: PointHistory, summary: PointSummary) -> None:
        self._rig, self._history, self._summary = rig, history, summary
        self._tunings: list[PointTuning] = []
        self.published_s = float(history.time_s[0]) - 1e-6

    def release(self, *, final: bool) -> list[tuple[Floats, Floats]]:
        """The times, and the channels x rows x `interpolate.COLUMNS`, of what is ready."""
        if not self._tunings and not self._tune(final=final):
            return []
        reach_s = max((2 * half_window(t) + 8) * t.accel_step_s for t in self._tunings)
        parts = []
        while self.published_s + (0 if final else _BLOCK_S + reach_s) < self._history.time_s[-1]:
            start_s, end_s = self.published_s, self.published_s + _BLOCK_S
            near = [
                r.window(start_s - reach_s, end_s + reach_s).accel for r in self._history.channels()
            ]
            for span_s in unbroken(near[0][:, 0], self._tunings) if len(near[0]) else []:
                at_s = near[0][
                    rows_within(near[0], max(start_s, span_s[0] - 1e-9), min(end_s, span_s[1])), 0
                ]
                if len(at_s):
                    outs = [
                        reconstruct(s, t, span_s, at_s)
                        for s, t in zip(near, self._tunings, strict=True)
                    ]
                    parts.append((at_s.copy(), np.array(outs)))
            self.published_s = end_s
            self._history.forget(min(start_s - reach_s, self._history.time_s[-1] - 1), {})
        return parts

    def go_back(self, time_s: float) -> None:
        """There is no aid, so nothing comes late."""

    def _tune(self, *, final: bool) -> bool:
        end_s = self.published_s + (
            _FIRST_WAIT_S if self._rig.fusion.low_hz is None else _SHORT_FIRST_WAIT_S
        )
        if (self._history.time_s[-1] <= end_s and not final) or len(self._history.time_s) < 16:
            return False
        end_s = max(end_s, self._history.time_s[15])
        samples = [measured.window(-np.inf, end_s).accel for measured in self._history.channels()]
        self._summary.tunings = self._tunings = [
            tune(self._rig, s, i) for i, s in enumerate(samples)
        ]
        return True
