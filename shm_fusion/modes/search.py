"""A short spectrum of a lost mode's recent past, to find it again at another frequency."""

import math

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.modes import state as at
from shm_fusion.modes.state import (
    DECAY,
    IM,
    LEVEL,
    MOST_SLOTS,
    NEIGHBOURS,
    OMEGA,
    RE,
    SWEEP,
    ModeMemory,
)
from shm_fusion.modes.tracking import above_noise, frequency_observable, retune

_TRIES = 40  # frequencies
_CONTRAST = 40.0  # a peak over the lower third; noise rarely passes it


def slots_for(omega: float, room: float, step_s: float) -> tuple[float, int]:
    """Length and number of time slots that hold eight cycles, and resolve the nearest neighbour."""
    slot_s = step_s * max(int(0.4 / (omega * step_s)), 1)
    return slot_s, min(max(int(max(48 / omega, 16 / room) / slot_s), 64), MOST_SLOTS)


@kernel
def remember(m: ModeMemory, dt: float, value: float) -> bool:
    """Add a sample to its time slot. True three times a window."""
    slots = int(m.slots)
    before = int(m.slot_time + 0.25)
    m.slot_time += min(dt / m.slot, slots)
    now = int(m.slot_time + 0.25)
    for i in range(before + 1, now + 1):
        m.history[i % slots] = 0.0
    m.history[now % slots] += value * m.step / m.slot
    if now >= 4 * slots:
        m.slot_time -= 2 * slots
    return 3 * now // slots != 3 * before // slots


@kernel
def due(m: ModeMemory) -> bool:
    """Whether to search: soon after an impact, else once the loss is more than a passing fade."""
    window = m.slot * m.slots
    patience = window * (0.3 if m.since_impact < 4 * window else 1.0)
    return bool(m.lost_s > patience and m.since_impact > 0.6 * window)


@kernel
def clearest(m: ModeMemory) -> tuple[float, float, float, float, float]:
    """The clearest peak's frequency and phasor, the noise variance around it, and the resolution.

    The variance is 0 if no peak within the mode's limits stands out.
    """
    slots, newest = int(m.slots), int(m.slot_time + 0.25)
    recent = np.empty(slots)
    for n in range(slots):
        u = (n + 0.5) / slots  # under a bell-shaped window that turns amplitudes into peaks
        recent[n] = 60 / slots * (u * (1 - u)) ** 2 * m.history[(newest + 1 + n) % slots]
    resolution, held = 2 * math.pi / (slots * m.slot), m.last_omega
    # Reach beyond narrow limits, so that there is a background to compare with.
    low = max(min(m.lowest, held - 6 * resolution), held - 14 * resolution, resolution)
    high = min(max(m.highest, held + 6 * resolution), held + 14 * resolution)
    spacing = (min(high, math.pi / m.slot) - low) / (_TRIES - 1)
    power = _powers(recent, low * m.slot, spacing * m.slot)
    best, background = 0, _lower_third(power)
    for i in range(1, _TRIES - 1):
        top = m.lowest < low + i * spacing < m.highest and power[i] > power[i + 1]
        if top and power[i] > max(power[i - 1], power[best] if best else 0.0):
            best = i
    if not best or not 0 < _CONTRAST * background < power[best]:
        return 0.0, 0.0, 0.0, 0.0, resolution
    left, peak, right = math.log(power[best - 1]), math.log(power[best]), math.log(power[best + 1])
    omega = low + (best + 0.5 * (left - right) / (left - 2 * peak + right)) * spacing
    c, s, re, im = math.cos(omega * m.slot), math.sin(omega * m.slot), 0.0, 0.0
    for n in range(slots):
        re, im = c * re - s * im + recent[n], s * re + c * im
    return omega, re, im, 0.4 * background * slots * m.slot / m.step, resolution


@kernel
def _powers(values: Floats, first_rad: float, spacing_rad: float) -> Floats:
    """By Goertzel's recursion."""
    twice_cos, last, power = np.empty(_TRIES), np.zeros((2, _TRIES)), np.empty(_TRIES)
    for i in range(_TRIES):
        twice_cos[i] = 2 * math.cos(first_rad + i * spacing_rad)
    for value in values:
        for i in range(_TRIES):
            last[0, i], last[1, i] = value + twice_cos[i] * last[0, i] - last[1, i], last[0, i]
    for i in range(_TRIES):
        a, b = last[0, i], last[1, i]
        power[i] = max(a * a + b * b - twice_cos[i] * a * b, 1e-300)
    return power


@kernel
def _lower_third(power: Floats) -> float:
    """By counting, since a sort would double the time to compile."""
    for candidate in power:
        below = 0
        for other in power:
            below += other < candidate
        if below == _TRIES // 3:
            return float(candidate)
    return 0.0


@kernel
def reacquire(x: Floats, cov: Floats, m: ModeMemory, row: Floats) -> None:
    """Move a lost mode to the clearest peak within its limits, if there is one."""
    omega, re, im, background, resolution = clearest(m)
    if background == 0:
        if not frequency_observable(x, cov, m):
            x[OMEGA], x[SWEEP] = m.last_omega, 0.0
        return
    moved, random = abs(omega - x[OMEGA]) / resolution, row[at.BANDWIDTH_SCALE] < 0.4
    if random and (moved < 0.8 or m.lost_s < 5 * m.slot * m.slots):
        return
    m.noise = m.recent_noise = min(m.noise, 2 * background)
    m.noise_floor = min(m.noise_floor, background)
    if moved < 0.25 and above_noise(x, cov, at.LOST_VAR):
        return
    for i in range(LEVEL):
        for j in range(m.states):
            cov[i, j] = cov[j, i] = 0.0
    retune(x, cov, row, omega, min(0.2 * resolution, m.spread) ** 2)
    x[RE], x[IM], x[DECAY] = re, im, 0.0
    cov[DECAY, DECAY] = (0.1 * resolution) ** 2
    for i in range(m.states):
        if i <= IM or i >= NEIGHBOURS:
            cov[i, i] += 0.1 * (re * re + im * im)
    m.mean_square = m.lost_s = m.trough = 0.0
    for i in range(1, 3):
        m.bandwidth[i] = max(m.bandwidth[i], at.START_BANDS[i] * m.max_bandwidth)
