"""The figures that describe one channel of displacement."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from shm_fusion.analysis import spectra
from shm_fusion.analysis.cycles import Cycles, load_cycles
from shm_fusion.analysis.metrics import Residual, residual, tapered_mean
from shm_fusion.core import blocks
from shm_fusion.core.arrays import Bools, Floats, steady_seconds
from shm_fusion.core.series import Series

_TRUSTED_SIGMAS = 10.0  # rows less certain than this many times the usual set no headline figure
_CLEAR_SIGMAS = 4.0
_FAR_RANGES = 5.0
_SURE_SIGMAS = 1.5  # the error alone makes no spectral peak this high
_MAX_LISTED_CYCLES = 1000
_PERIODS_PER_WINDOW = 12


@dataclass(frozen=True, eq=False)
class Motion:
    """One channel of a displacement table, analysed. Times count from the table's first row."""

    name: str  # empty when it is the only channel
    time_s: Floats
    displacement_m: Floats
    sigma_m: Floats
    usual_sigma_m: float
    level_m: float  # what the peak is measured from: 0, or the start if 0 is far away
    peak_row: int
    range_m: float
    residual: Residual
    cycles: Cycles
    spectrum: spectra.Spectrum
    peaks: list[spectra.Peak]
    moving_peaks: Floats

    def summary(self) -> dict[str, Any]:
        """The figures for `summary.json`."""
        return {
            "peak_m": self.displacement_m[self.peak_row] - self.level_m,
            "peak_from_m": self.level_m,
            "peak_sigma_m": self.sigma_m[self.peak_row],
            "peak_elapsed_s": self.time_s[self.peak_row],
            "range_m": self.range_m,
            "median_sigma_m": self.usual_sigma_m,
            "residual_m": self.residual.value,
            "residual_sigma_m": self.residual.sigma,
            "cycles": len(self.cycles.peak),
            "cycle_peak_to_peak_m": self.cycles.peak_to_peak[:_MAX_LISTED_CYCLES],
            "peaks": [{"frequency_hz": f, "amplitude_m": a} for f, a in self.peaks],
        }


def motions(
    table: Series, accel: Series | None = None, low_hz: Sequence[float] = ()
) -> list[Motion]:
    """Each `displacement` or `NAME.displacement` column that has values, with its sigma column.

    `accel`, with a channel for each, must confirm the spectral peaks that are small beside sigma.
    Below a channel's `low_hz`, the edge of its band, a peak is only what the filter let through.
    """
    time_s = steady_seconds(table.stamp_ns)
    prefixes = [
        n.removesuffix("displacement") for n in table.names if n.split(".")[-1] == "displacement"
    ]
    return [
        _motion(
            prefix.removesuffix("."),
            time_s,
            table[f"{prefix}displacement"],
            table[f"{prefix}sigma"],
            None if accel is None else accel.channels([i]),
            low_hz[i] if low_hz else 0.0,
        )
        for i, prefix in enumerate(prefixes)
        if blocks.total(np.isfinite, table[f"{prefix}displacement"])
    ]


def _confirmed(peaks: list[spectra.Peak], sigma_m: float, accel: Series) -> list[spectra.Peak]:
    """A filter's own noise, and the beat of its updates, leave peaks that nothing felt."""
    if all(peak.amplitude > _SURE_SIGMAS * sigma_m for peak in peaks):
        return peaks
    felt = spectra.spectrum(steady_seconds(accel.stamp_ns), accel.values[:, 0])
    felt_hz = np.array([peak.frequency_hz for peak in spectra.peaks(felt, 64, smallest_share=0)])
    return [
        peak
        for peak in peaks
        if peak.amplitude > _SURE_SIGMAS * sigma_m
        or (abs(felt_hz - peak.frequency_hz) < felt.frequency_hz[:1] + 0.02 * felt_hz).any()
    ]


def _trusted(displacement_m: Floats, sigma_m: Floats, usual_m: float) -> Bools:
    def within(limit_m: float) -> Bools:
        return blocks.mapped(lambda x, s: np.isfinite(x) & ~(s > limit_m), displacement_m, sigma_m)

    trusted = within(_TRUSTED_SIGMAS * usual_m)
    if trusted.all():
        return trusted
    # A sigma that is small beside the motion is fine, however unusual.
    slight_m = 0.05 * float(np.ptp(blocks.taken(displacement_m, trusted)))
    limit_m = max(_TRUSTED_SIGMAS * usual_m, slight_m)
    # So is a row that lies far outside its own sigma: strong shaking raises both.
    middle_m = blocks.median(blocks.taken(displacement_m, trusted))
    clear = blocks.mapped(
        lambda x, s: np.abs(x - middle_m) > _CLEAR_SIGMAS * s, displacement_m, sigma_m
    )
    if clear.any():
        reach_m = blocks.mapped(lambda x: np.abs(x - middle_m), blocks.taken(displacement_m, clear))
        limit_m = max(limit_m, float(reach_m.max()) / _CLEAR_SIGMAS)
    return within(limit_m)


def _motion(
    name: str,
    time_s: Floats,
    displacement_m: Floats,
    sigma_m: Floats,
    accel: Series | None,
    low_hz: float,
) -> Motion:
    usual_m = blocks.median(blocks.taken(sigma_m, blocks.mapped(np.isfinite, displacement_m)))
    # A band-limited result cannot drift: its sigma is large only for the band's slow end.
    swing_m = float(np.nanmax(displacement_m) - np.nanmin(displacement_m)) if low_hz else 0.0
    trusted = _trusted(displacement_m, sigma_m, max(usual_m, swing_m / _TRUSTED_SIGMAS))
    values_m = blocks.blanked(displacement_m, trusted)
    sure_s, sure_m, sure_sigma_m = (blocks.taken(x, trusted) for x in (time_s, values_m, sigma_m))
    spectrum = spectra.spectrum(time_s, values_m)
    peaks = [peak for peak in spectra.peaks(spectrum) if peak.frequency_hz > low_hz]
    if accel is not None:
        peaks = _confirmed(peaks, usual_m, accel)
    moving: Floats = np.empty((0, 3))
    if peaks:
        window_s = _PERIODS_PER_WINDOW / min(peak.frequency_hz for peak in peaks[:3])
        moving = spectra.moving_peaks(time_s, values_m, min(window_s, time_s[-1] / 4))
    low_m, high_m = float(sure_m.min()), float(sure_m.max())
    far = max(low_m, -high_m) > _FAR_RANGES * (high_m - low_m)  # such as a height or a distance
    level_m = tapered_mean(sure_m[: len(time_s) // 20 + 1]) if far else 0.0
    return Motion(
        name,
        time_s,
        displacement_m,
        sigma_m,
        usual_m,
        level_m,
        blocks.largest_at(blocks.mapped(lambda x: np.abs(x - level_m), values_m)),
        high_m - low_m,
        residual(sure_s, sure_m, sure_sigma_m),
        load_cycles(values_m, usual_m),
        spectrum,
        peaks,
        moving,
    )
