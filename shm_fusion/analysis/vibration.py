"""The vibrations of a point in a plane: in any direction, across gaps, and of only two cycles."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from shm_fusion.analysis.spectra import Spectrum, peaks
from shm_fusion.core.arrays import Floats

Phasors = NDArray[np.complex128]

_FEWEST_SAMPLES = 16
_SLOW_CYCLES = np.arange(1.65, 5.0, 0.02)  # in the record; a window would smear so few into drift
_SLOW_SHARE = 0.55  # of the slow motion, that one sine must explain
_SLOW_POINTS = 48
_FEW_BINS = 4


class Vibration(NamedTuple):
    """Zero to peak along its own direction, which is anticlockwise from the first axis."""

    frequency_hz: float
    amplitude: float
    direction_deg: float = 0.0


class VibrationRecord:
    """The times of a record, and what can be told of any motion sampled at them."""

    def __init__(self, time_s: Floats) -> None:
        steps_s = np.diff(time_s)
        usual_s = float(np.median(steps_s)) if len(steps_s) else 1.0
        usual_s = usual_s if usual_s > 0 else 1.0
        # Only a pause longer than the record itself is closed up.
        self._time_s = np.append(0, np.cumsum(np.clip(steps_s, 0, len(steps_s) * usual_s)))
        self.span_s = max(float(self._time_s[-1]), usual_s)
        count = min(round(self.span_s / usual_s), 8 * len(time_s)) + 1
        self._grid_s, self._step_s = np.linspace(0, self.span_s, count, retstep=True)
        self._length = max(count // 4, min(count, 256))
        self.resolution_hz = float(1 / (self._length * self._step_s))

    def spectrum(self, values: Floats) -> Spectrum:
        """Of one coordinate."""
        frequency_hz, power = self._power(self._even(values[:, None]), self._length)
        return Spectrum(frequency_hz, np.sqrt(power[:, 0, 0]))

    def vibrations(self, motion: Floats, most: int = 3) -> list[Vibration]:
        """The clear ones of a motion with one or two columns, largest first."""
        even = self._even(motion)
        if np.isfinite(even[:, 0]).sum() < _FEWEST_SAMPLES:
            return []
        found = self._slow(even) + self._peaks(even, self._length, most)
        if self._length < len(even):  # a segment holds too few cycles of the slowest
            found += self._peaks(even, len(even), most, _FEW_BINS * self.resolution_hz)
        kept: list[Vibration] = []
        for one in sorted(found, key=lambda one: -one.amplitude):
            if all(abs(one.frequency_hz - k.frequency_hz) > self.resolution_hz for k in kept):
                kept.append(one)
        return kept[:most]

    def phasors(self, motion: Floats, frequency_hz: float) -> Phasors:
        """Each column's complex amplitude at this frequency, in each segment of the record."""
        even = self._even(motion)
        slow = frequency_hz < _FEW_BINS * self.resolution_hz
        weighted, _ = _windowed(even, len(even) if slow else self._length)
        turns = frequency_hz * self._step_s * np.arange(weighted.shape[-1])
        return np.asarray(2 * weighted @ np.exp(-2j * np.pi * turns))

    def _peaks(
        self, even: Floats, length: int, most: int, below_hz: float = np.inf
    ) -> list[Vibration]:
        frequency_hz, power = self._power(even, length)
        power = power[: np.count_nonzero(frequency_hz < 2 * below_hz)]
        # Each axis alone too, since noise along the other may hide a peak.
        curves = [power[:, k, k] for k in range(even.shape[1])]
        curves += [np.linalg.eigvalsh(power)[:, -1]] * (len(curves) > 1)
        found = []
        for k, curve in enumerate(curves):
            for peak in peaks(Spectrum(frequency_hz, np.sqrt(np.abs(curve))), most):
                there = power[np.abs(frequency_hz - peak.frequency_hz).argmin()]
                found.append(Vibration(*peak, _major_axis(there)[1] if k == 2 else 90.0 * k))
        return [one for one in found if one.frequency_hz < below_hz]

    def _even(self, motion: Floats) -> Floats:
        """On an even grid. One missing sample is filled in; longer gaps are NaN."""
        known = np.isfinite(motion).all(axis=1)
        if known.sum() < 2:
            return np.full((len(self._grid_s), motion.shape[1]), np.nan)
        time_s = self._time_s[known]
        even = np.column_stack([np.interp(self._grid_s, time_s, c) for c in motion[known].T])
        after = np.clip(np.searchsorted(time_s, self._grid_s), 1, len(time_s) - 1)
        apart_s = np.abs(self._grid_s - [time_s[after - 1], time_s[after]])
        even[
            (apart_s.max(axis=0) > 2.2 * self._step_s) & (apart_s.min(axis=0) > 0.5 * self._step_s)
        ] = np.nan
        return even

    def _power(self, even: Floats, length: int) -> tuple[Floats, Floats]:
        """Welch's squared amplitudes, with the products of columns. Gaps have no weight."""
        weighted, filled = _windowed(even, length)
        amplitudes = 2 * np.fft.rfft(weighted)[..., 1:] * filled[:, None, None]
        power = np.einsum("sif,sjf->fij", amplitudes, amplitudes.conj()).real
        frequency_hz = np.fft.rfftfreq(length, self._step_s)[1:]
        return frequency_hz, power / max(filled @ filled, 1e-12)

    def _slow(self, even: Floats) -> list[Vibration]:
        """Sines of a few cycles, fitted beside a straight line to the means of short stretches."""
        width = max(len(even) // _SLOW_POINTS, 1)
        means = even[: len(even) // width * width].reshape(-1, width, even.shape[1]).mean(axis=1)
        known = np.isfinite(means[:, 0])
        if known.sum() < _SLOW_POINTS / 2:
            return []
        share = np.flatnonzero(known) * width / (len(even) - 1)
        line = np.linalg.qr(np.column_stack([np.ones_like(share), share]))[0]
        angles = 2 * np.pi * _SLOW_CYCLES[:, None] * share
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=2)
        waves, level = (part - line @ (line.T @ part) for part in (waves, means[known]))
        products = waves.transpose(0, 2, 1) @ level
        sizes = np.linalg.solve(waves.transpose(0, 2, 1) @ waves + 1e-9 * np.eye(2), products)
        explained, found = (sizes * products).sum(axis=1), []
        for axis, best in enumerate(explained.argmax(axis=0)):
            inside = 0 < best < len(_SLOW_CYCLES) - 1
            if inside and explained[best, axis] > _SLOW_SHARE * (level[:, axis] ** 2).sum() > 0:
                amplitude, direction_deg = _major_axis(sizes[best].T @ sizes[best])
                averaged = np.sinc(_SLOW_CYCLES[best] * width / len(even)) if width > 1 else 1.0
                found.append(
                    Vibration(
                        float(_SLOW_CYCLES[best]) / self.span_s,
                        float(amplitude / averaged),
                        direction_deg,
                    )
                )
        return found


def _windowed(even: Floats, length: int) -> tuple[Floats, Floats]:
    """Detrended segments under a Hann window that sums to 1 over the known samples.

    Also the share of each window that those fill.
    """
    segments = sliding_window_view(even, length, axis=0)[:: max(length // 4, 1)]
    ramp = np.linspace(-1, 1, length)
    window = (1 + 1e-9 + np.cos(np.pi * ramp)) * np.isfinite(segments[:, :1])
    filled = window.sum(axis=2, keepdims=True)
    window /= np.maximum(filled, 1e-12)
    level = np.nan_to_num(segments)
    level -= (window * level).sum(axis=2, keepdims=True)
    centred = ramp - (window * ramp).sum(axis=2, keepdims=True)
    slope = (window * centred * level).sum(axis=2) / ((window * centred**2).sum(axis=2) + 1e-12)
    return window * (level - slope[..., None] * centred), filled[:, 0, 0] / length


def _major_axis(power: Floats) -> tuple[float, float]:
    """The amplitude along it, and its direction from -45° to 135°."""
    squares, axes = np.linalg.eigh(power)
    degrees = np.degrees(np.arctan2(axes[1, -1], axes[0, -1])) if len(power) > 1 else 0.0
    return float(np.sqrt(abs(squares[-1]))), float((degrees + 45) % 180 - 45)
