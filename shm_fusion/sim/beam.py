"""A shock on the COST F3 beam, filmed by a camera that sways (Lo Feudo et al.)."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from shm_fusion.core.arrays import Floats, Stamps, to_stamps
from shm_fusion.core.series import Series
from shm_fusion.core.settings.modal import Beam
from shm_fusion.modes.beam_model import beam_modes
from shm_fusion.sim.scenario import Footage, Scenario

_STEEL = {"width": 0.014, "modulus": 205e9, "density": 7800}
COST_F3: dict[str, Any] = {
    "segments": [
        {"length": 0.7, "thickness": 0.014, **_STEEL, "spring": 42.2},
        {"length": 0.04, "thickness": 0.0005, **_STEEL},
    ],
    "start": {"support": "clamped", "spring": 114700},
    "end": {"support": "clamped", "spring": 40},
    "modes": 3,
}
POSITIONS_M = np.round(0.05 + 0.02 * np.arange(33), 2)
RATE_HZ, DURATION_S, NOISE_M = 1000.0, 8.0, 10e-6

# Three bending modes, then the sway.
_AMPLITUDE_M = np.array([1e-3, 1e-4, 1e-4, 1e-3])
_DECAY_PER_S = np.array([0.35, 0.3, 0.25, 0.2])
_FIRST_HZ, _RESTING_HZ = np.array([32.0, 142.0, 400.0, 7.0]), np.array([26.0, 147.0, 400.0, 7.0])

_IMAGE_PX, _PX_PER_M, _RING_M = (2048, 64), 2760.0, 0.0105


class BeamMotion(NamedTuple):
    """The truth, with a column for each bending mode and one for the sway."""

    time_s: Floats
    frequency_hz: Floats
    amplitude_m: Floats
    shapes: Floats
    displacement_m: Floats  # of each target, as the camera sees it


def motion(seed: int, duration_s: float = DURATION_S) -> BeamMotion:
    """Ring-downs whose stiffness changes with the square of their amplitude."""
    fine_s = np.arange(round(duration_s * RATE_HZ) * 2) / (2 * RATE_HZ)
    envelope = np.exp(-np.outer(fine_s, _DECAY_PER_S))
    frequency_hz = np.sqrt(_RESTING_HZ**2 + (_FIRST_HZ**2 - _RESTING_HZ**2) * envelope**2)
    midway_hz = frequency_hz[1::2]
    turns = (np.cumsum(midway_hz, axis=0) - midway_hz) / RATE_HZ
    turns += np.random.default_rng(seed).uniform(size=4)
    bending = beam_modes(Beam.model_validate(COST_F3), POSITIONS_M)[1]
    shapes = np.column_stack([bending, np.ones(len(POSITIONS_M))])
    amplitude_m = _AMPLITUDE_M * envelope[::2]
    displacement_m = (amplitude_m * np.cos(2 * np.pi * turns)) @ shapes.T
    return BeamMotion(fine_s[::2], frequency_hz[::2], amplitude_m, shapes, displacement_m)


def scenario(*, seed: int) -> Scenario:
    """33 targets at 1000 Hz: as a table with 10 µm of noise, and as footage."""
    true = motion(seed)
    stamp_ns, count = to_stamps(true.time_s), len(POSITIONS_M)
    noise_m = np.random.default_rng([seed, 1]).normal(0, NOISE_M, true.displacement_m.shape)
    targets = tuple(f"target{n + 1}" for n in range(count))
    measured = Series(stamp_ns, true.displacement_m + noise_m, targets, ("m",) * count)
    modes = ("mode1", "mode2", "mode3", "sway")
    names = tuple(f"{mode}.{field}" for mode in modes for field in ("frequency", "amplitude"))
    columns = np.stack([true.frequency_hz, true.amplitude_m], axis=2).reshape(len(stamp_ns), -1)
    rows = [",".join(modes), *(",".join(f"{x:.9g}" for x in row) for row in true.shapes)]
    return Scenario(
        title="A shock on the COST F3 beam, filmed by a swaying camera",
        sensors={"displacement": measured},
        truth=Series(stamp_ns, columns, names, ("Hz", "m") * len(modes)),
        rig={
            "camera": {"scale": 1 / _PX_PER_M, "direction": "up"},
            "modal": {"beam": COST_F3, "positions": POSITIONS_M.tolist()},
        },
        footage=Footage(lambda: _frames(stamp_ns, true, seed), RATE_HZ, len(stamp_ns)),
        files={"shapes.csv": "\n".join(rows) + "\n"},
    )


def _frames(
    stamp_ns: Stamps, true: BeamMotion, seed: int
) -> Iterator[tuple[int, NDArray[np.uint8]]]:
    from shm_fusion.sim.render import target_frames

    y_px = _IMAGE_PX[1] / 2 - true.displacement_m * _PX_PER_M
    centres_px = np.stack(np.broadcast_arrays(POSITIONS_M * _PX_PER_M, y_px), axis=2)
    frames = target_frames(
        _IMAGE_PX, centres_px, seed=seed, diameter_px=_RING_M * _PX_PER_M, dimmest=0.45
    )
    return zip(stamp_ns.tolist(), frames, strict=True)
