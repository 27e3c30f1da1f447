"""Structures in service, simulated: modal equations of motion under wind, machines and walkers."""

from dataclasses import dataclass, field

import numpy as np
from scipy.signal import lfilter

_FINE = 4  # forces are held over steps this much shorter than a sample's
_PIECE_S = 2.0  # over which a changing frequency is constant
AMBIENT = 0.01  # RMS of each mode's acceleration, m/s²


@dataclass
class Structure:
    """Add to `forces` (fine steps x modes) or change `scale`, then call `record`."""

    random: np.random.Generator
    frequency_hz: np.ndarray
    damping: np.ndarray | float = 0.01
    channels: int = 4
    rate_hz: float = 40.0
    duration_s: float = 300.0
    noise: float = 0.1 * AMBIENT
    shapes: np.ndarray = field(init=False)

    def __post_init__(self):
        self.frequency_hz = np.array(self.frequency_hz, dtype=float)
        count = len(self.frequency_hz)
        self.damping = np.broadcast_to(self.damping, count)
        places = (np.arange(self.channels) + self.random.uniform(0.2, 0.8)) / self.channels
        self.shapes = np.sin(np.pi * np.outer(places, np.arange(1, count + 1)))
        self.shapes /= np.abs(self.shapes).max(axis=0)
        self.step_s = 1 / (_FINE * self.rate_hz)
        self.fine_s = np.arange(round(self.duration_s * self.rate_hz) * _FINE) * self.step_s
        self.scale = np.ones(len(self.fine_s))  # of all frequencies
        density = 2 * self.damping / (np.pi * self.frequency_hz) * AMBIENT**2
        self.forces = self.random.normal(size=(len(self.fine_s), count))
        self.forces *= np.sqrt(density / self.step_s)

    def machine(self, frequency_hz, mode, size=1.5, wander=0.0):
        """A steady force whose response is `size` times the ambient one, at a speed that varies."""
        speed = 1 + wander * np.sin(self.fine_s / self.random.uniform(8, 30))
        ratio = frequency_hz / self.frequency_hz[mode]
        gain = ratio**2 / abs(1 - ratio**2 + 2j * self.damping[mode] * ratio)
        angle = 2 * np.pi * frequency_hz * np.cumsum(speed) * self.step_s
        self.forces[:, mode] += 2**0.5 * size * AMBIENT / gain * np.sin(angle)

    def walkers(self, pace_hz=1.85, every_s=30.0, size=30.0):
        """Each crosses at a pace of their own, with three harmonics, over little ambient motion."""
        self.forces *= 0.2
        for start_s in np.arange(3.0, self.duration_s - 10, every_s):
            pace = self.random.normal(pace_hz, 0.12)
            place = (self.fine_s - start_s) / (every_s * self.random.uniform(0.55, 0.75))
            on = (place > 0) & (place < 1)
            angle = 2 * np.pi * pace * self.fine_s[on]
            force = sum(
                share * np.sin(k * angle + self.random.uniform(0, 7))
                for k, share in enumerate((0.4, 0.1, 0.06), start=1)
            )
            spans = np.sin(np.pi * np.outer(place[on], np.arange(1, self.forces.shape[1] + 1)))
            self.forces[on] += 0.2 * size * AMBIENT * force[:, None] * spans

    def record(self):
        """Times, and each channel's acceleration."""
        modal = np.column_stack([self._response(i) for i in range(len(self.frequency_hz))])
        spectrum, count = np.fft.rfft(modal, axis=0), len(modal) // _FINE
        modal = np.fft.irfft(spectrum[: count // 2 + 1], count, axis=0) / _FINE  # anti-aliased
        noise = self.random.normal(0, self.noise, (count, self.channels))
        return self.fine_s[::_FINE], modal @ self.shapes.T + noise

    def true_hz(self, time_s):
        """Rows x modes."""
        return np.outer(np.interp(time_s, self.fine_s, self.scale), self.frequency_hz)

    def _response(self, mode):
        """By the complex modal coordinate, whose step is exact for a held force."""
        force, ratio = self.forces[:, mode], self.damping[mode]
        rows = len(force) if np.ptp(self.scale) == 0 else round(_PIECE_S / self.step_s)
        state, parts = np.zeros(1, complex), []
        for start in range(0, len(force), rows):
            omega = 2 * np.pi * self.frequency_hz[mode] * self.scale[start : start + rows].mean()
            pole = omega * (1j * np.sqrt(1 - ratio**2) - ratio)
            step, part = np.exp(pole * self.step_s), force[start : start + rows]
            z, state = lfilter([0, (step - 1) / pole], [1, -step], part, zi=state)
            parts.append((pole**2 * z).imag / pole.imag + part)
        return np.concatenate(parts)


THREE_HZ = (2.1, 5.3, 9.4)
MANY_HZ = (1.2, 1.9, 2.6, 3.1, 4.0, 4.4, 5.5, 6.3, 7.4, 8.1, 9.5, 10.6, 12.0, 13.3, 15.0)


def case(name, seed, duration_s=300.0):
    """One effect of field work, on modes with 1 % damping."""
    random = np.random.default_rng([seed, 14])
    if name == "many":
        return Structure(random, MANY_HZ, channels=24, duration_s=200.0)
    frequency_hz = {"close": (3.0, 3.06, 9.4), "walking": THREE_HZ[:2]}.get(name, THREE_HZ)
    structure = Structure(random, frequency_hz, duration_s=duration_s)
    if name == "machine":
        structure.machine(5.15, mode=1)
    elif name == "walking":
        structure.walkers()
    elif name == "drop":
        structure.scale[structure.fine_s >= 200] = 0.98
    elif name == "late":
        structure.forces[structure.fine_s < 180, 1] = 0.0
    return structure
