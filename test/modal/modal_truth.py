"""Signals with known modes, and a short way to estimate them."""

import numpy as np

from shm_fusion.core.arrays import to_stamps
from shm_fusion.modes.given import GivenModes
from shm_fusion.modes.model import steps_of
from shm_fusion.modes.offline import find_model, smooth_record


def oscillation(time_s, frequency_hz, amplitude, phase=1.0):
    """Columns of sinusoids whose frequency and amplitude vary."""
    frequency_hz = np.broadcast_to(frequency_hz, np.shape(amplitude))
    steps = (frequency_hz[1:] + frequency_hz[:-1]) / 2 * np.diff(time_s)[:, None]
    turns = np.vstack([np.zeros(steps.shape[1]), np.cumsum(steps, axis=0)])
    return amplitude * np.sin(2 * np.pi * turns + phase)


def rows_of(time_s, values):
    """Stamps, steps and values, as the offline functions take them."""
    stamp_ns = to_stamps(time_s)
    return stamp_ns, steps_of(stamp_ns), np.array(values).reshape(len(time_s), -1)


def smoothed(time_s, values, **given):
    """The estimates, or None if there is no mode."""
    rows = rows_of(time_s, values)
    model = find_model(rows[1], rows[2], GivenModes(**given))
    return smooth_record(model, *rows) if model else None


def rms(errors):
    return np.sqrt(np.mean(np.square(errors), axis=0))
