"""Start values from the data: frequencies, shapes and noise, checked against what the user gave."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.errors import InputError
from shm_fusion.modes.ambient.forced import find_footfall
from shm_fusion.modes.ambient.poles import identify_poles
from shm_fusion.modes.excitation import randomly_driven
from shm_fusion.modes.given import GivenModes
from shm_fusion.modes.grid import even_grid, noise_floor, usual_step
from shm_fusion.modes.impacts import first_overshoot
from shm_fusion.modes.model import LEAST_CLUTTER, ModalModel, Mode, Pole
from shm_fusion.modes.spectrum import SpectralPeak, as_mode, find_peaks, strongest_peak

MOST_MODES, MOST_AMBIENT = 16, 32
_COMPONENTS = 8
_SHORT_ROWS = 256
_GIVEN_ERROR = 0.12  # a given frequency names a peak within this share of it
_NEGLIGIBLE = 0.01  # of the faintest named mode


@dataclass(frozen=True, eq=False)
class _Candidate:
    mode: Mode
    power: float


def identify(
    steps_s: Floats, values: Floats, given: GivenModes, *, ambient: bool = True
) -> ModalModel | None:
    """Peaks of the spectrum where the motion is coherent; else poles, if there are any."""
    model = identify_coherent(steps_s, values, given)
    if ambient and (model is None or model.excitation == "unsure"):
        return identify_ambient(steps_s, values, given) or model
    return model


def identify_coherent(steps_s: Floats, values: Floats, given: GivenModes) -> ModalModel | None:
    """A first model of coherent motion, from the record's spectra; None if they show no peak."""
    if (record := _gridded(steps_s, values, given)) is None:
        return None
    grid, offset, noise, step_s = record
    found = _found(grid, noise, step_s)
    modes, reported = _chosen(found, given, record)
    if max(reported, default=-1) < 0:
        return None
    white = np.column_stack([mode.shape for mode in modes]) / noise[:, None]
    lengths = np.linalg.norm(white, axis=0)
    if not lengths.all():
        raise InputError(
            "A mode's shape is zero on every channel that holds a signal. "
            "Check the order of the shapes' rows, or leave that mode out."
        )
    signals = grid @ (white / noise[:, None] / lengths**2)
    size = _sizes(signals, modes, step_s)
    modes = [
        replace(mode, opening=float(signal[: int(2 / (mode.frequency_hz * step_s)) + 16].std()))
        for mode, signal in zip(modes, signals.T, strict=True)
    ]
    clutter = white / lengths * np.sqrt(LEAST_CLUTTER)
    evident = any(0 <= i < len(found) for i in reported)
    seen = [i for i in reported if 0 <= i < len(found)]
    rough = not seen or randomly_driven(
        grid / noise, white[:, seen] * size[seen], [modes[i] for i in seen], step_s
    )
    rough = rough or find_footfall(grid / noise, step_s) is not None  # whose envelopes are smooth
    figures = (step_s, offset, noise, size, clutter, given.named, evident)
    model = ModalModel(
        tuple(modes), np.array(reported), *figures, "unsure" if rough else "coherent"
    )
    strength = size * lengths
    faintest = strength[model.reported[model.reported >= 0]].min()
    return model.only(strength >= (_NEGLIGIBLE * faintest if given.named else 0.0))


def identify_ambient(steps_s: Floats, values: Floats, given: GivenModes) -> ModalModel | None:
    """A model of motion under random forces, by subspace identification; None without a mode."""
    if (record := _gridded(steps_s, values, given)) is None:
        return None
    grid, offset, noise, step_s = record
    found = identify_poles(grid / noise, step_s, given.frequencies_hz)
    ranked = sorted(found.poles, key=lambda pole: (pole.forced, -pole.mean_square * pole.contrast))
    kept = sorted(ranked[:MOST_AMBIENT], key=lambda pole: (pole.forced, pole.frequency_hz))
    if all(pole.forced for pole in kept):
        return None
    candidates = []
    for pole in (_in_channels(pole, noise) for pole in kept):
        hz, spread_hz = pole.frequency_hz, pole.decay / (2 * np.pi)
        mode = Mode(hz, spread_hz, (hz - spread_hz, hz + spread_hz), pole.shape, pole=pole)
        # A frequency that the user names is a mode's, rather than a machine's beside it.
        candidates.append(_Candidate(mode, pole.mean_square * (1e-3 if pole.forced else 1.0)))
    chosen, reported = _chosen(candidates, given, record)
    modes = tuple(map(_scaled_as_given, chosen[: len(kept)]))
    columns = np.array([i if i < len(kept) else -1 for i in reported])
    if columns.max() < 0:
        return None
    size = np.sqrt([mode.pole.mean_square for mode in modes if mode.pole])
    paces = tuple(_in_channels(pace, noise) for pace in found.paces)
    figures = (step_s, offset, noise, size, np.empty((len(noise), 0)), given.named, True)
    return ModalModel(modes, columns, *figures, found.excitation, found.diagram, paces)


class _Gridded(NamedTuple):
    grid: Floats
    offset: Floats
    noise: Floats
    step_s: float


def _gridded(steps_s: Floats, values: Floats, given: GivenModes) -> _Gridded | None:
    step_s = usual_step(steps_s)
    given.check_rate(step_s)
    grid, offset = even_grid(steps_s, values, step_s)
    noise = noise_floor(grid)
    return _Gridded(grid, offset, noise, step_s) if np.isfinite(noise).any() else None


def _chosen(
    found: list[_Candidate], given: GivenModes, record: _Gridded
) -> tuple[list[Mode], list[int]]:
    """The modes to follow, which begin with those found, and the ones to report."""
    if given.shapes is not None:
        return _by_shapes(found, given, record.noise)
    if given.frequencies_hz:
        return _by_frequencies(found, given, record.grid, record.step_s)
    return [candidate.mode for candidate in found], list(range(len(found)))


def _in_channels(pole: Pole, noise: Floats) -> Pole:
    """From units of the noise to the channels' own, with a shape whose largest value is 1."""
    shape = pole.shape * np.where(np.isfinite(noise), noise, 0.0)
    return replace(
        pole, shape=_peak_one(shape), mean_square=pole.mean_square * float(np.max(shape**2))
    )


def _scaled_as_given(mode: Mode) -> Mode:
    """The amplitude is where the user's shape is 1."""
    if not (mode.fixed_shape and (pole := mode.pole)):
        return mode
    scale = float(mode.shape @ mode.shape / (mode.shape @ pole.shape))
    scaled = replace(pole, shape=pole.shape * scale, mean_square=pole.mean_square / scale**2)
    return replace(mode, pole=scaled)


def _sizes(signals: Floats, modes: list[Mode], step_s: float) -> Floats:
    """The largest value of each mode's signal within its band."""
    length = 2 ** int(np.ceil(np.log2(len(signals))))
    bins_hz, sizes = np.fft.rfftfreq(length, step_s), []
    for signal, mode in zip(signals.T, modes, strict=True):
        low, high = mode.band_hz
        outside_hz = np.maximum(np.maximum(low - bins_hz, bins_hz - high), 0.0)
        gaps_hz = [
            abs(other.frequency_hz - mode.frequency_hz) for other in modes if other is not mode
        ]
        width_hz = max(min([0.5 * high, *gaps_hz]) / 4, bins_hz[1])
        band = np.fft.rfft(signal, length) * np.exp(-0.5 * (outside_hz / width_hz) ** 2)
        sizes.append(max(np.abs(np.fft.irfft(band)).max(), 1e-6 * np.abs(signal).max()))
    return np.array(sizes)


def _peak_one(shape: Floats) -> Floats:
    return np.asarray(shape / shape[np.abs(shape).argmax()])


def _found(grid: Floats, noise: Floats, step_s: float) -> list[_Candidate]:
    """The clearest modes of the channels' principal components."""
    white = grid / noise
    powers, axes = np.linalg.eigh(white.T @ white)
    count = min(_COMPONENTS, int((powers > 1e-12 * powers[-1]).sum()))
    axes = axes[:, ::-1][:, :count]
    components = white @ axes
    peaks = find_peaks(components, step_s)
    if not _has_main(peaks) and (tail := _after_release(components)) is not None:
        if not peaks:
            components, peaks = tail, find_peaks(tail, step_s)
        # A short ring-down is too broad to stand out. Validation drops it if it is no mode.
        if len(tail) <= _SHORT_ROWS and not _has_main(peaks):
            peaks += strongest_peak(tail, step_s)
    peaks.sort(key=lambda peak: -peak.contrast * peak.power)
    back = axes * np.where(np.isfinite(noise), noise, 0.0)[:, None]
    return [
        _Candidate(
            as_mode(peak, components, step_s, _peak_one(back @ peak.shape)),
            peak.power,
        )
        for peak in sorted(peaks[:MOST_MODES], key=lambda peak: peak.frequency_hz)
    ]


def _has_main(peaks: list[SpectralPeak]) -> bool:
    return any(peak.shape[0] ** 2 > 0.5 for peak in peaks)


def _after_release(components: Floats) -> Floats | None:
    """What follows a sudden step, whose spectrum hides the modes of a pull-and-release test."""
    if (free := first_overshoot(components[:, 0])) is None:
        return None
    tail = components[free:] - np.median(components[free:], axis=0)
    return np.vstack([tail, np.zeros((max(96 - len(tail), 0), tail.shape[1]))])


def _distance(mode: Mode, frequency_hz: float) -> float:
    low, high = mode.band_hz
    return max(low - frequency_hz, frequency_hz - high, 0.0) / frequency_hz


def _unseen(frequency_hz: float, shape: Floats) -> Mode:
    return Mode(frequency_hz, 0.05 * frequency_hz, (frequency_hz, frequency_hz), shape)


def assign(scores: Floats) -> list[int]:
    """A column for each row, for the highest total; -1 where none scores above 0."""
    from scipy.optimize import linear_sum_assignment

    chosen = [-1] * len(scores)
    for row, column in zip(*linear_sum_assignment(scores, maximize=True), strict=True):
        chosen[row] = int(column) if scores[row, column] > 0 else -1
    return chosen


def _nearness(found: list[_Candidate], frequencies_hz: tuple[float, ...]) -> Floats:
    """Frequencies x peaks: near peaks score high, and a strong one beats a faint nearer one."""
    scores = np.zeros((len(frequencies_hz), len(found)))
    for (i, j), _ in np.ndenumerate(scores):
        distance = _distance(found[j].mode, frequencies_hz[i])
        if distance < _GIVEN_ERROR:
            scores[i, j] = found[j].power ** 0.5 / (distance + 0.01) ** 2
    return scores


def _by_frequencies(
    found: list[_Candidate], given: GivenModes, grid: Floats, step_s: float
) -> tuple[list[Mode], list[int]]:
    """Peaks that were not asked for are followed too, so that they disturb no other."""
    modes = [f.mode for f in found]
    reported = assign(_nearness(found, given.frequencies_hz))
    for i, frequency_hz in enumerate(given.frequencies_hz):
        if reported[i] < 0:
            spectrum = np.fft.rfft(grid * np.hanning(len(grid))[:, None], axis=0)
            at = frequency_hz * step_s * len(grid)
            near = spectrum[int(0.95 * at) : int(1.05 * at) + 2]
            shape = np.linalg.eigh((near.conj().T @ near).real)[1][:, -1]
            reported[i] = len(modes)
            modes.append(_unseen(frequency_hz, _peak_one(shape)))
    return modes, reported


def _by_shapes(
    found: list[_Candidate], given: GivenModes, noise: Floats
) -> tuple[list[Mode], list[int]]:
    """Each shape takes the strongest peak that is mostly its own."""
    assert given.shapes is not None
    white = given.shapes / noise[:, None]
    white = white / np.maximum(np.linalg.norm(white, axis=0), 1e-300)
    share = np.zeros((white.shape[1], len(found)))
    for j, candidate in enumerate(found):
        shape = candidate.mode.shape / noise
        shape /= np.linalg.norm(shape)
        parts = np.linalg.lstsq(white, shape, rcond=None)[0]
        share[:, j] = parts**2 / (parts @ parts + np.sum((shape - white @ parts) ** 2))
        share[:, j] *= (white.T @ shape) ** 2
    scores = np.where(share > 0.2, share**4 * np.sqrt([f.power for f in found]), 0.0)
    if given.frequencies_hz:
        scores = np.where(share > 0.05, share * _nearness(found, given.frequencies_hz), 0.0)
    modes, reported = [f.mode for f in found], assign(scores)
    for i, shape in enumerate(given.shapes.T):
        if reported[i] < 0 and given.frequencies_hz:
            reported[i] = len(modes)
            modes.append(_unseen(given.frequencies_hz[i], shape))
        if reported[i] >= 0:
            modes[reported[i]] = replace(modes[reported[i]], shape=shape, fixed_shape=True)
    return modes, reported
