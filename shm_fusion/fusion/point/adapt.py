"""Noise, clocks, response and jumps from the data: once for a file, again and again when live."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from shm_fusion.core.parallel import on_all_cores
from shm_fusion.core.settings import Rig
from shm_fusion.fusion.point import initialize
from shm_fusion.fusion.point.lag import CLEARLY_BETTER, UNKNOWN_LAG_S, ClockSearch, LatticePoint
from shm_fusion.fusion.point.likelihood import PointLikelihood
from shm_fusion.fusion.point.measurements import PointMeasurements
from shm_fusion.fusion.point.noise import OPTIONAL, UNSEEN, first_guess, fit_noise
from shm_fusion.fusion.point.response import fit_response
from shm_fusion.fusion.point.scoring import LevelPrior
from shm_fusion.fusion.point.state import GAIN, IDEAL_RESPONSE, PRESETS, PointTuning
from shm_fusion.fusion.point.windows import MIN_LAG_WINDOW_S, trimmed
from shm_fusion.fusion.time_offset.clock import AidClocks
from shm_fusion.fusion.time_offset.excerpts import MIN_ROWS

_SHAKE, _PLAUSIBLE_SHAKE = "accel.shake_noise", 0.03
_CONTRADICTED = 4 * CLEARLY_BETTER  # a lag that the user gave yields only to this much
_MIN_RESPONSE_WINDOW_S = 6.0
_MOST_ROUNDS = 3  # of fitting the response or the jumps, and the noise in turn


def fit(
    rig: Rig,
    stretches: Sequence[Sequence[PointMeasurements]],
    clocks: AidClocks,
    earlier: Sequence[PointTuning] = (),
    *,
    rough: frozenset[str] = frozenset(),
    settled: bool = False,
) -> tuple[list[PointTuning], AidClocks]:
    """Each channel's tuning from its stretches, loudest first, and the clocks that they share.

    `clocks` are kept unless the data clearly prefer others, since a lag fitted to weak evidence
    does harm; those named as `rough` are always refined. `earlier` tunings are a start, and keep
    what a quiet stretch cannot show. If they are `settled`, only their neighbourhood is searched.
    """
    free = [aid for aid in clocks if rig.sensor(aid).lag is None]
    searched = free if rig.causal else list(clocks)
    channels, priors = [], []
    for i, own in enumerate(stretches):
        windows = [trimmed(w, clocks, searched) for w in own]
        # The window of a fast aid may hold only a few samples of a slow one.
        few = {a: own[0].aids[a] for a, s in windows[0].aids.items() if len(s) < MIN_ROWS}
        tuning, prior = first_guess(
            rig, PointMeasurements(windows[0].accel, windows[0].aids | few), i
        )
        if earlier:
            tuning, prior = _carried_over(tuning, prior, earlier[i])
        channels.append(PointLikelihood(rig, windows, tuning))
        priors.append(prior)
    span_s = float(np.ptp(channels[0].windows[0].span_s))
    searched = searched if span_s >= MIN_LAG_WINDOW_S else []
    first = _fitted(_LevelFit(channels, priors, clocks), multistart=not settled)
    best = _with_relations(rig, first, searched, rough)
    if not settled and any(c.tuning.levels.get(key) for c in first.channels for key in OPTIONAL):
        # A coloured error can hide a lag, or the accelerometer's response, and be no error at all.
        white = _with_relations(rig, _fitted(_white(first), multistart=True), searched, rough)
        white = _fitted(replace(white, priors=priors), multistart=False)
        best = min(best, white, key=lambda each: each.cost)
    if rig.causal and "displacement" in clocks:
        jumps = [c.tuning.aid_jumps + c.knocks(best.clocks) for c in best.channels]
        pairs = zip(best.channels, jumps, strict=True)
        best = replace(
            best, channels=[replace(c, tuning=replace(c.tuning, aid_jumps=j)) for c, j in pairs]
        )
    # Given lags are kept even where they are contradicted.
    better = {a: c.lag_s for a, c in best.clocks.items() if a not in free and c != clocks[a]}
    if better:
        best = _fitted(
            replace(best, clocks=best.clocks | {a: clocks[a] for a in better}), multistart=True
        )
    sigma_s = {
        aid: ClockSearch(best.channels, best.clocks, aid).sigma_s()
        if aid in searched
        else UNKNOWN_LAG_S
        for aid in free
    }
    for aid in free if earlier else ():  # a quiet window does not undo what motion has shown
        if abs(best.clocks[aid].lag_s - clocks[aid].lag_s) < 2 * sigma_s[aid]:
            sigma_s[aid] = min(sigma_s[aid], earlier[0].lag_sigma_s.get(aid, UNKNOWN_LAG_S))
    return [
        replace(c.tuning, lag_sigma_s=sigma_s, better_lag_s=better) for c in best.channels
    ], best.clocks


@dataclass(frozen=True)
class _LevelFit:
    channels: list[PointLikelihood]
    priors: list[dict[str, LevelPrior]]
    clocks: AidClocks
    cost: float = np.inf


def _fitted(start: _LevelFit, *, multistart: bool) -> _LevelFit:
    """With the noise fitted again."""
    pairs = list(zip(start.channels, start.priors, strict=True))
    fits = on_all_cores(lambda pair: fit_noise(*pair, start.clocks, multistart=multistart), pairs)
    return replace(start, channels=[c for c, _ in fits], cost=sum(cost for _, cost in fits))


def _white(start: _LevelFit) -> _LevelFit:
    """Without the optional errors that are free."""
    pairs = zip(start.channels, start.priors, strict=True)
    channels = [c.with_levels({key: 0.0 for key in own if key in OPTIONAL}) for c, own in pairs]
    priors = [{key: p for key, p in own.items() if key not in OPTIONAL} for own in start.priors]
    return _LevelFit(channels, priors, start.clocks)


def _with_relations(
    rig: Rig, best: _LevelFit, searched: list[str], rough: frozenset[str]
) -> _LevelFit:
    """With the lags, the aids' jumps and the accelerometer's response."""
    given, free = best.clocks, [aid for aid in searched if rig.sensor(aid).lag is None]
    for aid in searched:
        trusted = aid not in rough and not best.clocks[aid].lag_s
        drifting = aid in free and getattr(rig, aid).drift is None and not rig.causal
        margin = _CONTRADICTED if aid not in free else CLEARLY_BETTER if trusted else 1.0
        best = _with_lag(best, aid, margin, drifting=drifting)
    span_s = np.ptp(best.channels[0].windows[0].span_s)
    if not PRESETS[rig.fusion.method].robust or span_s < _MIN_RESPONSE_WINDOW_S:
        return best
    best = _with_response(rig, _with_jumps(best), given, free)
    ideal = all(c.tuning.levels | IDEAL_RESPONSE == c.tuning.levels for c in best.channels)
    if ideal:
        return best
    if not rig.causal and any(c.tuning.aid_jumps for c in best.channels):
        # The response may explain what was taken for a jump.
        channels = [replace(c, tuning=replace(c.tuning, aid_jumps=())) for c in best.channels]
        best = _fitted(replace(best, channels=channels), multistart=False)
    return _with_jumps(best)


def _with_lag(present: _LevelFit, aid: str, margin: float, *, drifting: bool) -> _LevelFit:
    """The fit with this aid's best clock, if that is better by the margin."""
    search = ClockSearch(present.channels, present.clocks, aid)
    starts = search.scan()
    if not starts and any(c.tuning.levels[_SHAKE] > _PLAUSIBLE_SHAKE for c in present.channels):
        # A wrong lag is mistaken for noise that grows with the shaking, which hides the right one.
        search = ClockSearch([_calmed(c) for c in present.channels], present.clocks, aid)
        starts = search.scan()
    if not starts:
        return present
    best = _refined(present, search, starts, aid, margin, drifting=drifting)
    # Lags that the vibration cannot tell apart each get their own noise, and slow motion decides.
    limit = best.cost - max(margin, CLEARLY_BETTER)
    for clocks in search.rivals(starts[1:], best.clocks) if len(starts) > 2 else ():
        rival = _fitted(replace(best, clocks=clocks), multistart=False)
        best = rival if rival.cost < min(limit, best.cost) else best
    return best


def _refined(
    present: _LevelFit,
    search: ClockSearch,
    starts: list[LatticePoint],
    aid: str,
    margin: float,
    *,
    drifting: bool,
) -> _LevelFit:
    clocks, gain = search.refine(starts, drifting=drifting)
    if gain < margin / 4:
        return present
    candidate = _fitted(replace(present, clocks=clocks), multistart=gain > 3 * CLEARLY_BETTER)
    clocks, _ = ClockSearch(candidate.channels, clocks, aid).refine([(0,)], drifting=drifting)
    candidate = _fitted(replace(candidate, clocks=clocks), multistart=False)
    if candidate.cost > present.cost - 10 * CLEARLY_BETTER:
        # The gain may have come from better levels, which the present clocks then get too.
        again = _fitted(replace(candidate, clocks=present.clocks), multistart=False)
        present = min(present, again, key=lambda each: each.cost)
    return candidate if candidate.cost < present.cost - margin else present


def _with_response(rig: Rig, present: _LevelFit, given: AidClocks, lags: list[str]) -> _LevelFit:
    """The accelerometer's response where the data show one. A velocity aid shows only the gain."""
    names = IDEAL_RESPONSE if present.channels[0].windows[0].anchored else [GAIN]
    keys = [key for key in names if initialize.given(rig, key, 0) is None]
    for done in range(_MOST_ROUNDS if keys else 0):
        starts = [present.clocks, given] if given != present.clocks else [given]
        fits = [fit_response(c, keys, starts, lags, refine=done > 0) for c in present.channels]
        channels = [
            replace(
                c,
                tuning=replace(
                    c.tuning,
                    aid_gain=min(f.gain, c.tuning.aid_gain, key=lambda g: g[1])
                    if rig.causal
                    else f.gain,
                ),
            )
            for c, f in zip(present.channels, fits, strict=True)
        ]
        present = replace(present, channels=channels)
        moved = [
            f
            for c, f in zip(channels, fits, strict=True)
            if c.tuning.levels | f.levels != c.tuning.levels
        ]
        if not moved:
            break
        clocks = min(moved, key=lambda f: f.gain[1]).clocks  # the liveliest channel's
        channels = [c.with_levels(f.levels) for c, f in zip(channels, fits, strict=True)]
        candidate = _fitted(replace(present, channels=channels, clocks=clocks), multistart=True)
        if candidate.cost > present.cost - (0.0 if done else CLEARLY_BETTER):
            break
        present, gained = candidate, present.cost - candidate.cost
        if done and gained < CLEARLY_BETTER:
            break
    return present


def _with_jumps(present: _LevelFit) -> _LevelFit:
    """With the aids' jumps that the gate misses."""
    for _ in range(_MOST_ROUNDS if present.channels[0].windows[0].anchored else 0):
        # The noise was fitted without the jumps and has hidden a part of their gain.
        channels = [c.with_jumps(present.clocks, -CLEARLY_BETTER) for c in present.channels]
        if all(new is old for new, old in zip(channels, present.channels, strict=True)):
            break
        candidate = _fitted(replace(present, channels=channels), multistart=True)
        if candidate.cost > present.cost:
            break
        present = candidate
    return present


def _calmed(channel: PointLikelihood) -> PointLikelihood:
    return channel.with_levels({_SHAKE: min(channel.tuning.levels[_SHAKE], _PLAUSIBLE_SHAKE)})


def _carried_over(
    tuning: PointTuning, priors: dict[str, LevelPrior], earlier: PointTuning
) -> tuple[PointTuning, dict[str, LevelPrior]]:
    known = {key: value for key, value in earlier.levels.items() if key in priors}
    response = {k: v for k, v in earlier.levels.items() if k in IDEAL_RESPONSE}
    kept = {key: LevelPrior(value, 1.5) for key, value in known.items() if ".float" in key}
    # Once seen, noise from shaking is expected again.
    kept |= {
        k: LevelPrior(v, 1.5) for k, v in known.items() if ".shake" in k and v > priors[k].centre
    }
    kept |= {key: UNSEEN._replace(centre=v) for key, v in known.items() if priors[key] is UNSEEN}
    carried = replace(
        earlier,
        levels=tuning.levels | known | response,
        usual_sigma=earlier.usual_sigma | tuning.usual_sigma,
        typical=tuning.typical | earlier.typical,
    )
    return carried, priors | kept
