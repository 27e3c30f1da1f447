"""What follows from a mode's track: damping, backbone, modal stiffness and energy."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shm_fusion.core.arrays import Floats, Ints

_BINS = 40
_PARTS = 6  # of a decay, whose rates must agree
_LEAST_FALL = 1.2
_DECAYING_SHARE = 0.3  # of a mode's energy that must lie in clean decays


class ModeTrack(NamedTuple):
    """A mode's tracked rows."""

    time_s: Floats
    frequency_hz: Floats
    frequency_sigma_hz: Floats
    amplitude: Floats
    amplitude_sigma: Floats


class Damping(NamedTuple):
    """The ratio to critical damping. Its sigma includes how much it changes within the decays."""

    ratio: float
    sigma: float
    decays: int


@dataclass(frozen=True, eq=False)
class Backbone:
    """Frequency by rising amplitude."""

    amplitude: Floats  # as measured
    displacement: Floats  # that amplitude as a displacement
    frequency_hz: Floats
    sigma_hz: Floats  # the larger of the estimates' sigma and their scatter

    @property
    def stiffness(self) -> Floats:
        """Per unit modal mass, in 1/s²."""
        return np.asarray((2 * np.pi * self.frequency_hz) ** 2)

    @property
    def energy(self) -> Floats:
        """SpectralPeak kinetic energy per unit modal mass."""
        return np.asarray(0.5 * self.stiffness * self.displacement**2)


def backbone(track: ModeTrack, derivative: int) -> Backbone:
    """Medians in bins of amplitude. `derivative` is 1 for velocities and 2 for accelerations."""
    logs = np.log(track.amplitude)
    # Half the bins are even in amplitude and half in its logarithm: both ends stay resolved.
    share = (logs - logs.min()) / (np.ptp(logs) + 1e-9) + track.amplitude / track.amplitude.max()
    bins = (share * _BINS / 2).astype(np.int64)
    points = []
    for inside in (np.flatnonzero(bins == b) for b in np.unique(bins)):
        frequency_hz = np.median(track.frequency_hz[inside])
        scatter_hz = 1.4826 * np.median(np.abs(track.frequency_hz[inside] - frequency_hz))
        sigma_hz = max(scatter_hz, np.median(track.frequency_sigma_hz[inside]))
        points.append((np.median(track.amplitude[inside]), frequency_hz, sigma_hz))
    amplitude, frequencies_hz, sigmas_hz = np.array(points).T
    displacement = amplitude / (2 * np.pi * frequencies_hz) ** derivative
    return Backbone(amplitude, displacement, frequencies_hz, sigmas_hz)


def stiffness_fit(curve: Backbone) -> Floats | None:
    """Coefficients of stiffness in rising powers of displacement, up to the fourth.

    The fewest terms that fit are taken. None if the amplitude hardly changes, or if the frequency
    does not follow it.
    """
    x = curve.displacement / curve.displacement.max()
    if len(x) < 8 or x.min() > 0.7:
        return None
    sigma = 2 * curve.stiffness * curve.sigma_hz / curve.frequency_hz
    sigma = np.hypot(sigma, np.median(sigma) + 0.003 * np.ptp(curve.stiffness))
    for powers in ([0], [0, 2], [0, 2, 4], [0, 1, 2, 3, 4]):
        fit = np.polynomial.polynomial.polyfit(x, curve.stiffness, powers, w=1 / sigma)
        misfit = np.polynomial.polynomial.polyval(x, fit) - curve.stiffness
        if np.mean((misfit / sigma) ** 2) < 1.5:
            break
    else:
        if misfit.std() > 0.2 * curve.stiffness.std():
            return None
    return np.asarray(fit / curve.displacement.max() ** np.arange(len(fit)))


def damping(track: ModeTrack, derivative: int) -> Damping | None:
    """From the free decays. None for steady or random motion, whose falls are not damping."""
    omega = 2 * np.pi * track.frequency_hz
    logs = np.log(track.amplitude / omega**derivative)
    phase = np.concatenate([[0.0], np.cumsum(np.diff(track.time_s) * (omega[1:] + omega[:-1]) / 2)])
    relative_sigma = track.amplitude_sigma / track.amplitude
    rates, energy = [], 0.0
    for rows in _falls(phase, logs, relative_sigma):
        parts = [p for p in np.array_split(rows, _PARTS) if len(p) > 1]
        each = np.array([-np.polyfit(phase[p] - phase[p[0]], logs[p], 1)[0] for p in parts])
        middle = np.median(each) if len(each) == _PARTS else np.nan
        if middle > 0 and (each > middle / 3).all() and (each < 4 * middle).all():
            span = phase[rows[-1]] - phase[rows[0]]
            rates.append((each, np.hypot(relative_sigma[rows[0]], relative_sigma[rows[-1]]) / span))
            energy += float(np.sum(track.amplitude[rows[0] : rows[-1]] ** 2))
    if energy < _DECAYING_SHARE * np.sum(track.amplitude**2):
        return None
    every = np.concatenate([each for each, _ in rates])
    noise = np.median([sigma for _, sigma in rates]) / np.sqrt(len(rates))
    ratio = float(np.median(every))
    return Damping(ratio / np.hypot(1, ratio), float(np.hypot(every.std(), noise)), len(rates))


def _falls(phase: Floats, logs: Floats, relative_sigma: Floats) -> list[Ints]:
    """Runs of rows, each from a summit down to where the amplitude recovers or is lost."""
    clear = np.flatnonzero(relative_sigma < 0.1)
    # A row or two a cycle are enough, and keep the loop short.
    clear = clear[np.diff(np.floor(phase[clear] / np.pi), prepend=-1) > 0]
    if len(clear) < 2:
        return []
    longest = max(20 * np.pi, 3 * float(np.median(np.diff(phase[clear]))))
    falls, top, bottom = [], 0, 0
    level, slack = logs[clear].tolist(), (0.05 + 4 * relative_sigma[clear]).tolist()
    broken = np.append(np.diff(phase[clear], prepend=phase[clear[0]]) > longest, True).tolist()
    for i in range(1, len(clear) + 1):
        if broken[i] or level[i] > min(level[bottom] + slack[i], level[top]):
            fall = level[top] - level[bottom]
            if fall > max(np.log(_LEAST_FALL), 2 * slack[bottom]):
                # A steady stretch before the release is not part of the decay.
                steady = sum(x > level[top] - 0.02 * min(fall, 2.0) for x in level[top:bottom]) - 1
                falls.append(clear[top + steady : bottom + 1])
            top = bottom = i
        elif level[i] < level[bottom]:
            bottom = i
    return falls
