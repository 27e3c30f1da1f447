"""How the platform and the structure move in Sanei's tests."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from shm_fusion.core.arrays import Floats

TESTS = {
    "T": "translation",
    "TP": "translation and pitch",
    "TY": "translation and yaw",
    "TR": "random translation and rotation",
}
_INCH = 0.0254
_CYCLES, _CYCLE_S, _TRAVEL = 9, 2.2, 0.025


@dataclass(frozen=True, eq=False)
class SineMotion:
    """Sums of sines. Rows are x, y, z in m, then roll, pitch, yaw in degrees."""

    amplitude: Floats
    frequency_hz: Floats
    phase: Floats

    def __call__(self, time_s: Floats) -> tuple[Floats, Rotation]:
        """The platform's position and attitude."""
        angles = 2 * np.pi * self.frequency_hz * time_s[:, None, None] + self.phase
        value = (self.amplitude * np.sin(angles)).sum(axis=2)
        return value[:, :3], Rotation.from_euler("xyz", value[:, 3:], degrees=True)


def motion_of(
    test: str, seed: int, translation_hz: float = 0.3, turn_hz: float = 0.45
) -> SineMotion:
    """The paper's Table 3, at frequencies within those it measured in flight."""
    if test == "TR":
        return random_motion([_INCH] * 3 + [3] * 3, seed)
    amplitude = np.array([2 * _INCH, 0, 0, 0, 5 * (test == "TP"), 5 * (test == "TY")])[:, None]
    phase = np.random.default_rng([seed, 1]).uniform(0, 2 * np.pi, (6, 1))
    return SineMotion(amplitude, np.repeat([translation_hz, turn_hz], 3)[:, None], phase)


def random_motion(peaks: ArrayLike, seed: int, speed: float = 1.0) -> SineMotion:
    """About these peaks, at 0.05 to 0.5 Hz in translation and 0.3 to 1.5 Hz in rotation."""
    random = np.random.default_rng([seed, 2])
    low, high = np.repeat([[0.05, 0.3], [0.5, 1.5]], 3, axis=1)[:, :, None]
    frequency_hz = speed * (low + (high - low) * (np.arange(5) + random.random((6, 5))) / 5)
    amplitude = np.outer(np.asarray(peaks), np.full(5, 0.27))
    return SineMotion(amplitude, frequency_hz, random.uniform(0, 2 * np.pi, (6, 5)))


def wall_displacement(time_s: Floats, rest_s: float) -> Floats:
    """A rest, then nine load cycles that push the structure away from the platform; each 30 s."""
    cycles = np.clip((time_s % 30 - rest_s) / _CYCLE_S, 0, _CYCLES)
    return np.asarray(-_TRAVEL * np.sin(np.pi * cycles) ** 2)
