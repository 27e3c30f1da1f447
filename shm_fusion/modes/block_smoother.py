"""Smoothing of one block of rows: rounds of forward and backward passes, mode by mode."""

import math

import numpy as np

from shm_fusion.core.arrays import Bools, Floats
from shm_fusion.core.jit import kernel
from shm_fusion.modes import impacts
from shm_fusion.modes import state as at
from shm_fusion.modes.adapt import (
    band_power,
    bound_noise,
    bound_process_noise,
    disturbances,
    relearn,
)
from shm_fusion.modes.filter import ModeFilter
from shm_fusion.modes.projection import ModalCoordinates
from shm_fusion.modes.smooth import (
    SMOOTHED,
    predict_adjoint,
    smoothed_state,
    update_adjoint,
)
from shm_fusion.modes.state import IM, OMEGA, RE, Memories, ModeMemory
from shm_fusion.modes.tracking import (
    above_noise,
    describe,
    possible,
    predict_within_bounds,
    recover,
    reopen,
    retune,
)
from shm_fusion.modes.update import observed, predicted_variance, update

_TAU = 2 * np.pi


def smooth_block(forward: ModeFilter, steps_s: Floats, values: Floats, rounds: int) -> Floats:
    """As `ModeFilter.advance`, but each estimate uses all of these rows.

    Each round smooths every mode against the others' latest motion, and refits its noise.
    """
    steps_s, step_s = np.minimum(steps_s, forward.longest_s), forward.model.step_s
    states, covs, memory = forward.states.copy(), forward.covs.copy(), forward.memory.copy()
    seen = forward.project(values)
    rows = forward.filter(steps_s, seen)
    memory["peak"] = forward.memory["peak"]
    usable = [impacts.backdate_impacts(track, step_s) for track in rows]
    for track, coordinate, size in zip(rows, seen.values.T, forward.model.size, strict=True):
        mark_onset(track, coordinate, size, step_s)
    guides = [guide(track, omega) for track, omega in zip(rows, memory["last_omega"], strict=True)]
    most = np.minimum(2, 5 * memory["share"]) * memory["peak"]
    signals = np.stack(list(map(trusted_phasor, rows, most)), axis=1)
    evidence = np.empty((len(steps_s), at.EVIDENCE))
    for remaining in reversed(range(rounds)):
        for i in np.argsort(-forward.model.size):
            if remaining < rounds - 2 and i not in forward.model.reported:
                continue
            track, x, m = rows[i], states[i].copy(), memory[i : i + 1].copy()
            own = np.where(usable[i], _without_others(seen, signals, i), np.nan)
            track[:, at.FREQUENCY], x[at.OMEGA] = guides[i], guides[i][0]
            for place, j in enumerate((memory["neighbour1"][i], memory["neighbour2"][i])):
                track[:, at.NEIGHBOUR_OMEGA + place] = guides[j]
            inflation = seen.inflation[seen.pattern, i]
            smooth_mode(steps_s, own, inflation, x, covs[i].copy(), m, track, evidence)
            drop_brief(track, steps_s)
            signals[:, i] = trusted_phasor(track, most[i])
            if remaining:
                impacts.drop_false_impacts(track, steps_s)
                guides[i] = guide(track, memory["last_omega"][i])
                relearn(evidence, _TAU / (memory["last_omega"][i] * step_s), track)
    for track, coordinate, omega in zip(rows, seen.values.T, memory["last_omega"], strict=True):
        track[in_long_gap(steps_s, coordinate, omega), at.TRACKED] = 0.0
        track[:, at.FREQUENCY] = held_frequency(track, omega)
        impacts.blur_impacts(track, step_s)
    return rows


@kernel
def smooth_mode(
    steps: Floats,
    coordinate: Floats,
    inflation: Floats,
    x: Floats,
    cov: Floats,
    memory: Memories,
    rows: Floats,
    evidence: Floats,
) -> None:
    """Filter with the R, Q and impacts in `rows`, then go back and rewrite its estimates.

    For R and each Q, two columns of `evidence` get what was found and its weight.
    """
    length, m = len(steps), memory[0]
    count = m.states
    states, covs = np.empty((length, SMOOTHED)), np.empty((length, SMOOTHED, count))
    jacobians, taken = np.empty((length, at.JACOBIAN_SIZE)), np.empty((length, count + 2))
    for t in range(length):
        row, jacobian, gain = rows[t], jacobians[t], taken[t]
        _guided_predict(x, cov, m, steps[t], row, jacobian)
        evidence[t, at.FOUND_NOISE] = evidence[t, at.FOUND_NOISE + 1] = 0.0
        if not math.isnan(coordinate[t]):
            innovation, noise = coordinate[t] - observed(x, count), row[at.NOISE]
            variance = predicted_variance(cov, count, gain) + noise * inflation[t]
            update(x, cov, count, gain, innovation, variance)
            gain[count], gain[count + 1] = innovation, variance
            power = band_power(m, jacobian, innovation * math.sqrt(noise / variance))
            evidence[t, at.FOUND_NOISE + 1] = noise * inflation[t] / variance
            evidence[t, at.FOUND_NOISE] = evidence[t, at.FOUND_NOISE + 1] * power
        for i in range(SMOOTHED):
            states[t, i] = x[i]
            for j in range(count):
                covs[t, i, j] = cov[i, j]
    adjoint, info, work = np.zeros(count), np.zeros((count, count)), np.empty(count)
    for t in range(length - 1, -1, -1):
        row, jacobian, state = rows[t], jacobians[t], states[t]
        smoothed_state(state, covs[t], adjoint, info, work, cov)
        if not possible(state, m):
            state[RE], state[IM], state[OMEGA], jacobian[at.RESTART] = (
                0.0,
                0.0,
                row[at.FREQUENCY],
                1.0,
            )
            cov[RE, RE], cov[OMEGA, OMEGA] = m.peak**2, m.spread**2
        describe(state, cov, m, row)
        if jacobian[at.RESTART]:  # the earlier rows coupled nothing from the later ones
            adjoint.fill(0.0)
            info.fill(0.0)
            evidence[t].fill(0.0)
            continue
        if not math.isnan(coordinate[t]):
            update_adjoint(adjoint, info, taken[t], taken[t, count], taken[t, count + 1], work)
        disturbances(state, adjoint, info, row, jacobian, evidence[t])
        predict_adjoint(adjoint, info, jacobian)


@kernel
def _guided_predict(
    x: Floats, cov: Floats, m: ModeMemory, dt: float, row: Floats, jacobian: Floats
) -> None:
    """As the causal filter does, but guided by the frequency that the last pass found."""
    m.last_omega = row[at.FREQUENCY]
    m.since_impact = 0.0 if row[at.IMPACT] else m.since_impact + dt
    bound_noise(m, row)
    bound_process_noise(m, row, 0.0 if row[at.TRACKED] else row[at.FREQUENCY_VAR])
    off = (x[OMEGA] - m.last_omega) ** 2
    locked = above_noise(x, cov, at.LOST_VAR)
    if locked:
        astray = row[at.TRACKED] > 0 and off > m.max_bandwidth**2 + 25 * cov[OMEGA, OMEGA]
    else:
        astray = off > 16 * (cov[OMEGA, OMEGA] + row[at.FREQUENCY_VAR])
    if astray:
        retune(x, cov, row, m.last_omega, min(off, m.spread**2))
    diverged = recover(x, cov, m, row)
    predict_within_bounds(x, cov, m, dt, row, jacobian)
    jacobian[at.RESTART] = diverged or (astray and locked)
    if row[at.IMPACT]:
        reopen(x, cov, m, row, row[at.IMPACT])


def _without_others(seen: ModalCoordinates, signals: Floats, i: int) -> Floats:
    patterns = seen.pattern[-1] + 1
    shares = seen.coupling[:patterns, i].copy()
    shares[:, i] = 0.0
    shares, signals = shares.reshape(patterns, -1), signals.reshape(len(signals), -1)
    if patterns == 1:
        return np.asarray(seen.values[:, i] - signals @ shares[0])
    return np.asarray(seen.values[:, i] - np.einsum("tj,tj->t", signals, shares[seen.pattern]))


def trusted_phasor(track: Floats, most: float) -> Floats:
    """What other modes subtract, as rows x (real, imaginary): only what is tracked and possible."""
    valid = (track[:, at.TRACKED] > 0) & (track[:, at.AMPLITUDE] < most)
    return np.where(valid[:, None], track[:, [at.SIGNAL, at.QUADRATURE]], 0.0)


def held_frequency(track: Floats, otherwise: float) -> Floats:
    """The latest tracked frequency at each row; before the first, that one."""
    tracked = track[:, at.TRACKED] > 0
    if not tracked.any():
        return np.full(len(track), otherwise)
    latest = np.maximum.accumulate(np.where(tracked, np.arange(len(track)), tracked.argmax()))
    return np.asarray(track[latest, at.FREQUENCY])


def guide(track: Floats, otherwise: float) -> Floats:
    """Where to look for the mode at each row: its nearest tracked frequency since any impact."""
    tracked = np.flatnonzero(track[:, at.TRACKED])
    if not len(tracked):
        return np.full(len(track), otherwise)
    row = np.arange(len(track))
    place = np.cumsum(track[:, at.TRACKED] > 0)
    before, after = tracked[np.maximum(place - 1, 0)], tracked[np.minimum(place, len(tracked) - 1)]
    struck = np.cumsum(track[:, at.IMPACT] > 0)
    later = (struck != struck[before]) | (after - row < row - before)
    return np.asarray(track[np.where(later, after, before), at.FREQUENCY])


def mark_onset(track: Floats, coordinate: Floats, size: float, step_s: float) -> None:
    """An impact in the first two cycles, which the filter takes for its own settling."""
    cycle = 2 * np.pi / (track[0, at.FREQUENCY] * step_s)
    moved = np.abs(coordinate[: int(2 * cycle) + 1] - coordinate[0]) > 0.15 * size
    onset = int(moved.argmax())
    # Longer than a sinusoid rests at its crest.
    if onset > 0.19 * cycle + 2 and not track[: onset + 2, at.IMPACT].any():
        track[onset, at.IMPACT] = size


def drop_brief(track: Floats, steps_s: Floats) -> None:
    """Clear the flag of stretches under three cycles long, counted from any impact."""
    tracked = track[:, at.TRACKED] > 0
    stretch = np.cumsum(~tracked | (track[:, at.IMPACT] > 0))
    turned = np.bincount(stretch, weights=steps_s * track[:, at.FREQUENCY] * tracked)
    track[turned[stretch] < 1.5 * at.CONFIRM_RAD, at.TRACKED] = 0.0


def in_long_gap(steps_s: Floats, coordinate: Floats, omega: float) -> Bools:
    missing = np.isnan(coordinate)
    gap = np.cumsum(~missing)
    lengths_s = np.bincount(gap, weights=steps_s * missing)
    return np.asarray(missing & (lengths_s[gap] * omega > at.GAP_RAD))
