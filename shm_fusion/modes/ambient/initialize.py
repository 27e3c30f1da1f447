"""Gains, bounds and first states for the poles of a model."""

from typing import NamedTuple, cast

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.structured import Structured, structured
from shm_fusion.modes.ambient import state as at
from shm_fusion.modes.ambient.averaging import POINTS
from shm_fusion.modes.ambient.state import NARROW, AmbientMemory, ChannelMemory
from shm_fusion.modes.model import ModalModel, Pole, spatial_filter

_TAU = 2 * np.pi
_ALIKE = 0.1  # two modes' shares in each other's coordinates, multiplied


class AmbientStart(NamedTuple):
    """Shapes and weights are modes x channels, in units of the noise."""

    shapes: Floats
    weights: Floats
    corner: float  # rad/s, of the high-pass filter
    channels: Structured[ChannelMemory]
    memory: Structured[AmbientMemory]
    grids: Floats  # rad/s: each mode's possible frequencies
    priors: Floats


def initialize_ambient(model: ModalModel, record_s: float) -> AmbientStart:
    """A mode's grid stops short of any neighbour that the shapes do not tell from it."""
    poles = [mode.pole for mode in model.modes if mode.pole]
    omega = _TAU * np.array([pole.frequency_hz for pole in poles])
    shapes = np.array([pole.shape / model.noise for pole in poles])
    pairs = list(zip(shapes, omega, strict=True))
    weights = np.array([spatial_filter(shape, own, pairs) for shape, own in pairs])
    mutual = (weights @ shapes.T) * (shapes @ weights.T)
    alike = (mutual > _ALIKE) & ~np.eye(len(poles), dtype=np.bool_)
    alike &= np.array([not pole.forced for pole in poles])
    lines = np.array([pole.mean_square if pole.forced else 0.0 for pole in poles])
    corner = min(omega.min() / 8, 0.1 / model.step_s)
    memory, grids = structured(AmbientMemory, len(poles)), np.empty((len(poles), POINTS))
    records, priors = np.asarray(memory).view(np.recarray), np.empty_like(grids)
    leaks = np.zeros((len(poles), len(poles)))  # each line's power in each mode's narrow band
    for k, pole in enumerate(poles):
        m, gaps = cast(AmbientMemory, records[k]), omega[alike[k]] - omega[k]
        room = min(np.abs(gaps).min(initial=np.inf), 2 * (np.pi / model.step_s - omega[k]))
        m.decay = 0.0 if pole.forced else pole.decay
        m.width = max(pole.decay, 3e-4 * omega[k])
        optimal = m.width * (np.sqrt(1 + pole.contrast) - 1)  # Kalman's gain
        stable = 0.5 / model.step_s / np.abs(mutual[k]).sum()
        wide = min(max(min(optimal, omega[k] / 5, room / 2), m.width), stable)
        narrow = min(wide, at.NARROW_DECAYS * m.width, max(0.06 * omega[k], m.width))
        if pole.forced:  # a wide band would take in the mode beside it
            wide = narrow = min(max(narrow, min(room / 6, 0.01 * omega[k])), stable)
        elif model.excitation == "footfall":  # a narrow one would remember the last walker
            narrow = wide
        m.gain = np.array([wide, narrow])
        m.noise_power = (
            pole.mean_square / pole.contrast * narrow**2 / (m.width * (narrow + m.width))
        )
        if not pole.forced:  # a tenth of a line's amplitude may be left, and is no sign of a mode
            passed = narrow**2 / (narrow**2 + (omega - omega[k]) ** 2)
            leaks[k] = passed * lines * (shapes @ weights[k]) ** 2
            m.noise_power += 0.01 * leaks[k].sum()
        m.least_presence = 0.45 * pole.mean_square / (pole.mean_square + m.noise_power)
        m.bias, m.bias_sigma = pole.bias, _bias_sigma(pole, model.excitation)
        delay = 1 - np.exp(-1j * omega[k] * model.step_s)
        m.scale = abs((delay + corner * model.step_s * (1 - delay)) / delay) ** 2
        reach = at.RANGE * omega[k] / (10 if pole.forced else 1)
        bursty = pole.duty < at.BURSTY and model.excitation != "footfall"
        m.efficiency = at.EFFICIENCY * (pole.duty if bursty else 1.0)
        if bursty and pole.duration_s > 0.9 * record_s:  # its peak shows where it has been
            reach = min(reach, max(3 * m.width, 0.025 * omega[k]))
        low = max(-reach, 0.42 * gaps[gaps < 0].max(initial=-np.inf))
        high = min(reach, 0.42 * gaps[gaps > 0].min(initial=np.inf))
        grids[k] = omega[k] + np.linspace(low, high, POINTS)
        m.block_s = max(
            2 / (narrow + m.width) if pole.forced else at.BLOCK_DECAYS / m.width,
            2 * _TAU / omega[k],
        )
        drift = at.DRIFT * m.width
        if np.isfinite(record_s) and not pole.forced:
            drift = max(drift, at.LEAST_DRIFT * omega[k] * m.block_s**0.5)
        m.drift = min(0.5 * (drift * (POINTS - 1) / (high - low)) ** 2, 0.25)
        m.jump = min(m.block_s / at.JUMP_EVERY_S, 0.02)
        m.omega, m.settled, m.omega_var, m.nis = omega[k], 0.0, m.width**2, 1.0
        m.last_variance, m.jumped_at = np.inf, -np.inf
        m.error_power = m.recent_power = pole.mean_square
        # The pole is the record's mean, so the frequency may start a jump away from it. Live, the
        # first estimate becomes a limit's reference, so it has all that the held rows showed.
        live_sigma = min(1.3 * _TAU * pole.frequency_sigma_hz, m.width) + grids[k, 1] - grids[k, 0]
        sigma, off = live_sigma if np.isinf(record_s) else m.width, np.abs(grids[k] - omega[k])
        tail = 0.05 * sigma / m.width * np.exp(-off / (0.015 * omega[k]))
        priors[k] = np.exp(-0.5 * (off / sigma) ** 2) + tail
    for k, pole in enumerate(poles):  # a leak dies away at its line's gain
        excess = np.log(np.maximum(leaks[k] / (0.01 * pole.mean_square), 1.0))
        settled_s = np.max(excess / memory["gain"][:, NARROW])
        memory["first_s"][k] = min(settled_s, 0.1 * pole.duration_s)
    channels = structured(ChannelMemory, shapes.shape[1])
    channels["mean_square"] = 50.0**2  # the noise floor is at least a fiftieth of the motion
    priors /= priors.sum(axis=1, keepdims=True)
    return AmbientStart(shapes, weights, corner, channels, memory, grids, priors)


def _bias_sigma(pole: Pole, excitation: str) -> float:
    """Where the forces are far from white, the track is no surer than the pole."""
    if excitation == "ambient":
        coloured = at.BURST_BIAS * pole.decay / pole.duty if pole.duty < at.BURSTY else 0.0
    else:
        coloured = _TAU * pole.frequency_sigma_hz
        coloured += at.EVENT_BIAS * pole.decay if excitation == "event" else 0.0
    return float(np.hypot(pole.bias_sigma, coloured))
