"""Noise levels and clocks from the data: once for a file, again and again when live."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from shm_fusion.core.parallel import on_all_cores
from shm_fusion.core.settings import Rig
from shm_fusion.fusion.point import initialize
from shm_fusion.fusion.point.lag import CLEARLY_BETTER, REACH_S, ClockSearch
from shm_fusion.fusion.point.likelihood import PointLikelihood
from shm_fusion.fusion.point.measurements import TIME, PointMeasurements, rows_within
from shm_fusion.fusion.point.noise import UNSEEN, LevelPrior, first_guess, fit_noise
from shm_fusion.fusion.point.state import PointTuning
from shm_fusion.fusion.time_offset.clock import MAX_LAG_S, AidClocks
from shm_fusion.fusion.time_offset.excerpts import MIN_ROWS

_MIN_LAG_WINDOW_S = 4 * MAX_LAG_S
_WINDOW_EPOCHS = 1200  # enough to fit a level to a few per cent
_WINDOW_MIN_S = 4.0
_SHAKE, _PLAUSIBLE_SHAKE = "accel.shake_noise", 0.03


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
    channels, priors = [], []
    for i, own in enumerate(stretches):
        windows = [_trimmed(w, clocks, free) for w in own]
        # The window of a fast aid may hold only a few samples of a slow one.
        few = {a: own[0].aids[a] for a, s in windows[0].aids.items() if len(s) < MIN_ROWS}
        tuning, prior = first_guess(
            rig, PointMeasurements(windows[0].accel, windows[0].aids | few), i
        )
        if earlier:
            tuning, prior = _carried_over(tuning, prior, earlier[i])
        channels.append(PointLikelihood(rig, windows, tuning))
        priors.append(prior)
    best = _fitted(channels, priors, clocks, multistart=not settled)
    vague = earlier[0].vague_lags if earlier else tuple(free)  # once shown, a lag stays known
    if np.ptp(channels[0].windows[0].span_s) >= _MIN_LAG_WINDOW_S:
        for aid in free:
            trusted = aid not in rough and not best.clocks[aid].lag_s
            drifting = getattr(rig, aid).drift is None and not rig.causal
            best = _with_lag(
                best, priors, aid, CLEARLY_BETTER if trusted else 1.0, drifting=drifting
            )
        vague = tuple(a for a in vague if ClockSearch(best.channels, best.clocks, a).is_vague())
    return [replace(channel.tuning, vague_lags=vague) for channel in best.channels], best.clocks


@dataclass(frozen=True)
class _LevelFit:
    channels: list[PointLikelihood]
    clocks: AidClocks
    cost: float


def _fitted(
    channels: list[PointLikelihood],
    priors: list[dict[str, LevelPrior]],
    clocks: AidClocks,
    *,
    multistart: bool,
) -> _LevelFit:
    pairs = list(zip(channels, priors, strict=True))
    fits = on_all_cores(lambda pair: fit_noise(*pair, clocks, multistart=multistart), pairs)
    return _LevelFit([channel for channel, _ in fits], clocks, sum(cost for _, cost in fits))


def _with_lag(
    present: _LevelFit,
    priors: list[dict[str, LevelPrior]],
    aid: str,
    margin: float,
    *,
    drifting: bool,
) -> _LevelFit:
    """The fit with this aid's best clock, if that is better by the margin."""
    search = ClockSearch(present.channels, present.clocks, aid)
    starts = search.scan()
    if not starts and any(c.tuning.levels[_SHAKE] > _PLAUSIBLE_SHAKE for c in present.channels):
        # A wrong lag is mistaken for noise that grows with the shaking, which hides the right one.
        search = ClockSearch([_calmed(c) for c in present.channels], present.clocks, aid)
        starts = search.scan()
    if not starts:
        return present
    clocks, gain = search.refine(starts, drifting=drifting)
    if gain < margin / 4:
        return present
    candidate = _fitted(present.channels, priors, clocks, multistart=gain > 3 * CLEARLY_BETTER)
    clocks, _ = ClockSearch(candidate.channels, clocks, aid).refine([(0,)], drifting=drifting)
    candidate = _fitted(candidate.channels, priors, clocks, multistart=False)
    if candidate.cost > present.cost - 10 * CLEARLY_BETTER:
        # The gain may have come from better levels, which the present clocks then get too.
        again = _fitted(candidate.channels, priors, present.clocks, multistart=False)
        present = min(present, again, key=lambda each: each.cost)
    return candidate if candidate.cost < present.cost - margin else present


def _calmed(channel: PointLikelihood) -> PointLikelihood:
    levels = channel.tuning.levels
    levels = levels | {_SHAKE: min(levels[_SHAKE], _PLAUSIBLE_SHAKE)}
    return replace(channel, tuning=replace(channel.tuning, levels=levels))


def _carried_over(
    tuning: PointTuning, priors: dict[str, LevelPrior], earlier: PointTuning
) -> tuple[PointTuning, dict[str, LevelPrior]]:
    known = {key: value for key, value in earlier.levels.items() if key in priors}
    kept = {key: LevelPrior(value, 1.5) for key, value in known.items() if ".shake" in key}
    kept |= {key: UNSEEN._replace(centre=v) for key, v in known.items() if priors[key] is UNSEEN}
    carried = replace(
        earlier,
        levels=tuning.levels | known,
        usual_sigma=earlier.usual_sigma | tuning.usual_sigma,
        typical=tuning.typical | earlier.typical,
    )
    return carried, priors | kept


def aided_span(measured: PointMeasurements, clocks: AidClocks) -> tuple[float, float, float] | None:
    """The first and last time worth fitting to, and a window's length; None without aid samples."""
    start_s, end_s = measured.span_s
    aided = {
        aid: measured.aid_rows(aid, clocks[aid], start_s - 1, end_s + 1e-9) for aid in measured.aids
    }
    if sum(map(len, aided.values())) < 2:
        return None
    ends_s = [clocks[a].true_s(rows[[0, -1], TIME]) for a, rows in aided.items() if len(rows)]
    rate_hz = sum(1 / initialize.usual_step_s(rows) for rows in aided.values())
    return (
        max(start_s, float(np.min(ends_s)) - MAX_LAG_S),
        min(end_s, float(np.max(ends_s)) + MAX_LAG_S),
        max(_WINDOW_EPOCHS / max(rate_hz, 4.0), _WINDOW_MIN_S),
    )


def latest_window(measured: PointMeasurements, clocks: AidClocks) -> PointMeasurements:
    """What a live fit uses."""
    if (span := aided_span(measured, clocks)) is None:
        return measured
    start_s, end_s, length_s = span
    return measured.window(max(start_s - 1, end_s - length_s), end_s)


def _trimmed(window: PointMeasurements, clocks: AidClocks, free: list[str]) -> PointMeasurements:
    """Aid samples that stay in the window at every lag tried, so that costs compare."""
    start_s, end_s = window.span_s
    aids = {}
    for aid, samples in window.aids.items():
        margin_s = REACH_S if aid in free and end_s - start_s >= _MIN_LAG_WINDOW_S else 0.0
        limits_s = clocks[aid].stamp_s(start_s) + margin_s, clocks[aid].stamp_s(end_s) - margin_s
        aids[aid] = samples[rows_within(samples, *limits_s)]
    return PointMeasurements(window.accel, aids)
