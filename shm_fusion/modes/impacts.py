"""Impacts, outliers and releases: detected while filtering, and placed in hindsight."""

import math

import numpy as np

from shm_fusion.core.arrays import Bools, Floats
from shm_fusion.core.jit import kernel
from shm_fusion.modes import state as at
from shm_fusion.modes.adapt import band_power, learn_bandwidths, learn_noise
from shm_fusion.modes.state import IM, RE, ModeMemory
from shm_fusion.modes.tracking import reopen
from shm_fusion.modes.update import predicted_variance, update

_SUDDEN = 20.0  # a release's step, over the usual change between rows
_SLOW = 0.2  # a pull's pace, over the release's
_LEAST_ROWS = 24  # after a release
_MOST_VALUES = 8_000_000  # a longer record is no single pull-and-release test


@kernel
def robust_update(
    x: Floats,
    cov: Floats,
    m: ModeMemory,
    gain: Floats,
    jacobian: Floats,
    innovation: float,
    others_var: float,
    inflation: float,
    row: Floats,
) -> None:
    """Take one sample: as an impact, as an outlier, or as usual."""
    count, noise = m.states, m.noise * inflation
    predicted = predicted_variance(cov, count, gain)
    variance = predicted + max(noise, others_var)
    limit = math.sqrt(at.OUTLIER_VAR * max(m.broadband * inflation + predicted, variance))
    outlier = abs(innovation) > limit
    clipped = min(max(innovation, -limit), limit) * math.sqrt(m.noise / (predicted + noise))
    power = band_power(m, jacobian, clipped)
    # An innovation that is small beside the amplitude is no impact.
    notable = innovation**2 > 0.02 * (x[RE] ** 2 + x[IM] ** 2)
    if detect_impact(m, innovation, outlier, power, notable):
        row[at.IMPACT] = max(abs(innovation), math.sqrt(noise))
        m.last_omega = m.settled
        reopen(x, cov, m, row, row[at.IMPACT])
        _restart(m, row[at.IMPACT])
        variance = predicted_variance(cov, count, gain) + max(m.noise * inflation, others_var)
        update(x, cov, count, gain, innovation, variance)
        return
    learn_noise(m, power, clipped**2)
    if outlier and m.since_impact * m.max_bandwidth > at.SETTLING and not _outliers_persist(m):
        row[at.OUTLIER] = 1.0
        m.outliers += 1
        return
    if outlier:  # the state would diverge if a whole run were skipped
        m.broadband = m.recent_broadband = innovation**2 / 4
        m.noise = m.recent_noise = max(m.noise, 0.1 * innovation**2)
        variance = predicted + max(m.noise * inflation, others_var)
    m.nis += 0.001 * (innovation**2 / variance - m.nis)
    update(x, cov, count, gain, innovation, variance)
    learn_bandwidths(x, cov, m, gain, innovation, variance)


@kernel
def detect_impact(
    m: ModeMemory, innovation: float, outlier: bool, power: float, notable: bool
) -> bool:
    """Whether the motion starts anew: outliers persist, the band power rises, or a gap ends."""
    gap_s, m.since_sample = m.since_sample, 0.0
    m.outlier_run = m.outlier_run + 1 if outlier else max(m.outlier_run - 0.5, 0.0)
    strong = power > at.IMPACT_POWER * m.noise and not outlier
    # While the modes settle after an impact, only a much harder blow is another.
    new = m.since_impact * m.max_bandwidth > at.SETTLING
    new = new or (m.since_impact * m.last_omega > 3 and abs(innovation) > 4 * m.impact_size)
    return bool(
        ((_outliers_persist(m) or strong) and new and notable) or gap_s * m.last_omega > at.GAP_RAD
    )


@kernel
def _outliers_persist(m: ModeMemory) -> bool:
    return bool(m.outlier_run > max(2.4, at.OUTLIER_RUN_RAD / (m.last_omega * m.step)))


@kernel
def _restart(m: ModeMemory, impact: float) -> None:
    m.noise = m.recent_noise = max(m.noise, 0.01 * impact**2)
    m.broadband = m.recent_broadband = max(m.broadband, impact**2)
    m.mean_square = m.since_impact = m.outlier_run = m.band_re = m.band_im = 0.0
    m.visible = m.shared_weight = 0.0
    m.impact_size, m.impacts, m.amplitude_rises = impact, m.impacts + 1, m.amplitude_rises / 2
    for i in range(3):
        m.correction[i] = m.correction_var[i] = 0.0
        m.bandwidth[i] = at.START_BANDS[i] * m.max_bandwidth


def backdate_impacts(track: Floats, step_s: float) -> Bools:
    """Move each impact to the first of the outliers that led to it. Returns the good rows."""
    usable = track[:, at.OUTLIER] == 0
    for t in np.flatnonzero(track[:, at.IMPACT]).tolist():
        since = max(t - 4 - int(2 * at.OUTLIER_RUN_RAD / (track[t, at.FREQUENCY] * step_s)), 0)
        early = since + np.flatnonzero(~usable[since:t])
        if len(early):
            track[early[0], at.IMPACT], track[t, at.IMPACT] = track[t, at.IMPACT], 0.0
            usable[early] = True
        # The filter raised its R and Q only after the sample that it took as an impact.
        first, after = early[0] if len(early) else t, min(t + 1, len(track) - 1)
        track[first:after, at.NOISE : at.IMPACT] = track[after, at.NOISE : at.IMPACT]
    return np.asarray(usable)


def drop_false_impacts(track: Floats, steps_s: Floats) -> None:
    """Keep only the impacts across which the smoothed phasor or frequency really changes."""
    rows = 1 + np.flatnonzero(track[1:, at.IMPACT])
    before, after = track[rows - 1], track[rows]
    old, new = (r[:, at.SIGNAL] + 1j * r[:, at.QUADRATURE] for r in (before, after))
    jump = np.abs(new - old * np.exp(1j * before[:, at.FREQUENCY] * steps_s[rows]))
    shift = np.abs(after[:, at.FREQUENCY] - before[:, at.FREQUENCY])
    both = before + after
    same = jump < 0.3 * np.abs(new) + 3 * np.sqrt(both[:, at.AMPLITUDE_VAR])
    same &= np.abs(old) > 0.3 * np.abs(new)  # a start from rest, however briefly that was seen
    same &= shift < 0.03 * after[:, at.FREQUENCY] + 3 * np.sqrt(both[:, at.FREQUENCY_VAR])
    track[rows[same & (both[:, at.TRACKED] > 0)], at.IMPACT] = 0.0


def blur_impacts(track: Floats, step_s: float) -> None:
    """An impact may be noticed late, so rows just before it may already have its values."""
    for t in np.flatnonzero(track[:, at.IMPACT]).tolist():
        cycle = int(2 * np.pi / (track[t, at.FREQUENCY] * step_s)) + 1
        before, after = track[max(t - cycle, 0) : t], track[min(t + cycle, len(track) - 1)]
        nearness = np.exp(-8 * np.arange(len(before))[::-1] / cycle) / 2
        for field in (at.FREQUENCY, at.AMPLITUDE):
            before[:, field + 1] += nearness * (before[:, field] - after[field]) ** 2


def first_overshoot(signal: Floats) -> int | None:
    """The row that ends a sudden step. Until then a hand or a rope may hold the structure back."""
    changes = np.diff(signal)
    step = int(np.argmax(np.abs(changes) >= 0.5 * np.abs(changes).max()))
    row = step + int(np.argmax(changes[step:] * changes[step] < 0))
    sudden = np.abs(changes).max() >= _SUDDEN * np.median(np.abs(changes))
    return row if sudden and step < row <= len(signal) - _LEAST_ROWS else None


def pull_rows(values: Floats) -> slice | None:
    """In a pull-and-release test, the rows from the start of the pull to the first free one.

    The structure is held then, and bent unlike any mode. Its release is the impact.
    """
    if values.size > _MOST_VALUES:
        return None
    spans = np.fmax.reduce(values, axis=0) - np.fmin.reduce(values, axis=0)
    signal = values[:, np.nan_to_num(spans, posinf=0.0).argmax()]
    if len(known := np.flatnonzero(np.isfinite(signal))) < _LEAST_ROWS:
        return None
    signal = np.interp(np.arange(len(signal)), known, signal[known])
    if (free := first_overshoot(signal)) is None:
        return None
    away = signal - np.median(signal[free:])
    away *= -np.sign(away[free])  # the pull is positive
    changes = np.diff(away[: free + 1])
    held = int(np.flatnonzero(np.r_[True, changes >= 0])[-1])
    pulled = int(np.flatnonzero(np.r_[True, away[1 : held + 1] < 0.02 * away[held]])[-1])
    slow = np.abs(changes[pulled:held]).max(initial=0.0) < _SLOW * -changes[held:].min(initial=0.0)
    if not (slow and away[held] > -0.8 * away[free] and held - pulled > 4 * (free - held)):
        return None
    return slice(pulled, free)
