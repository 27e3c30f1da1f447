"""Noise levels by maximum likelihood on the innovations, under weak priors."""

import itertools
import math

import numpy as np

from shm_fusion.analysis.metrics import tapered_mean
from shm_fusion.core.settings import Rig
from shm_fusion.core.structured import Structured
from shm_fusion.fusion.point import initialize
from shm_fusion.fusion.point.likelihood import PointLikelihood
from shm_fusion.fusion.point.measurements import VALUE, PointMeasurements
from shm_fusion.fusion.point.preintegration import SHAKING
from shm_fusion.fusion.point.scoring import LevelPrior, LevelSearch
from shm_fusion.fusion.point.state import (
    COLOURED,
    FLOAT_WEIGHT,
    GNSS,
    IDEAL_RESPONSE,
    PRESETS,
    PointStep,
    PointTuning,
)
from shm_fusion.fusion.time_offset.clock import AidClocks

# Errors that are zero unless they gain this much in -2 log likelihood.
OPTIONAL = {"gnss.wander": 8.0} | {size: 8.0 for size, _ in COLOURED.values()}
OPTIONAL["gnss.multipath"] = 2.0  # few antennas are free of it
_WORTH_A_SEARCH = 8.0  # near a settled fit, a start that is further behind is not refined
_FEWEST_FOR_NOISE = 5


# An aid with too few samples to show its noise must not pass for an exact one.
UNSEEN = LevelPrior(0.02, width=0.3)


def first_guess(
    rig: Rig, measured: PointMeasurements, channel: int
) -> tuple[PointTuning, dict[str, LevelPrior]]:
    """Levels from the rig or else from the raw samples, and priors for those that are free."""
    preset = PRESETS[rig.fusion.method]
    quietest, quiet = initialize.steady_noise(measured.accel[:, VALUE])
    step_s = initialize.usual_step_s(measured.accel)
    # Until the innovations say otherwise, the shaking so far adds little to the steady noise.
    shaking = max(float(measured.accel[:, SHAKING].mean()) ** 0.5, initialize.TINY)
    priors = {
        "accel.noise": LevelPrior(quiet, lowest=quietest),
        "accel.bias_walk": LevelPrior(1e-4),
        "accel.shake_noise": LevelPrior(min(max(quiet * step_s**0.5 / shaking / 3, 5e-5), 1e-3)),
        "accel.shake_walk": LevelPrior(min(max(1e-4 / shaking / 3, 1e-5), 4e-4)),
    }
    fixed = {} if preset.bias_walk is None else {"accel.bias_walk": preset.bias_walk}
    if not preset.robust:
        fixed |= {"accel.shake_noise": 0.0, "accel.shake_walk": 0.0}
    stated = {aid: initialize.usual_sigma(samples) for aid, samples in measured.aids.items()}
    stated = {aid: sigma for aid, sigma in stated.items() if math.isfinite(sigma)}
    for aid, samples in measured.aids.items():
        if len(samples) < _FEWEST_FOR_NOISE and aid not in stated:
            priors[f"{aid}.noise"] = UNSEEN
            continue
        lowest = initialize.resolution_noise(samples[:, VALUE])
        centre = stated.get(aid) or initialize.steady_noise(samples[:, VALUE])[1]
        priors[f"{aid}.noise"] = LevelPrior(max(centre, lowest), lowest=lowest)
    if "displacement" in measured.aids and preset.robust:
        loudest = max(float(measured.accel[:, SHAKING].max()) ** 0.5, 1.0)
        readings = measured.aids["displacement"][:, VALUE]
        shaken = max(priors["displacement.noise"].centre, initialize.noise_floor(readings)[1])
        priors["displacement.shake_noise"] = LevelPrior(0.2 * shaken / loudest)
    if preset.robust:
        priors |= _error_priors(measured, priors, stated)
        for key in IDEAL_RESPONSE:
            if (value := initialize.given(rig, key, channel)) is not None:
                fixed[key] = value
    fixed |= {
        key: value for key in priors if (value := initialize.given(rig, key, channel)) is not None
    }
    levels = {key: 0.0 if key in OPTIONAL else p.centre for key, p in priors.items()}
    levels |= (IDEAL_RESPONSE if preset.robust else {}) | fixed
    typical = {aid: float(np.median(s[:, VALUE])) for aid, s in measured.aids.items() if len(s)}
    typical["accel"] = tapered_mean(measured.accel[:, VALUE])
    tuning = PointTuning(levels, step_s, stated, typical)
    return tuning, {key: prior for key, prior in priors.items() if key not in fixed}


def _error_priors(
    measured: PointMeasurements, priors: dict[str, LevelPrior], stated: dict[str, float]
) -> dict[str, LevelPrior]:
    """For the parts of the aids' errors that are not white."""
    more, two = {}, {"displacement", "gnss"} <= set(measured.aids)
    if two:
        more["gnss.wander"] = LevelPrior(0.1 * priors["gnss.noise"].centre)
    for aid in measured.aids:
        size, time = COLOURED[aid]
        more[size] = LevelPrior(2 * priors[f"{aid}.noise"].centre)
        # Beside a second position aid, a slower error is a wander that either may have.
        more[time] = LevelPrior(3.0, width=2.0, lowest=0.1, highest=30.0 if two else 300.0)
    if "gnss" in stated:
        more |= {
            "gnss.float_noise": LevelPrior(0.2, highest=1.0),
            "gnss.float_walk": LevelPrior(0.02),
        }
    return more


def fit_noise(
    likelihood: PointLikelihood,
    priors: dict[str, LevelPrior],
    clocks: AidClocks,
    *,
    multistart: bool,
) -> tuple[PointLikelihood, float]:
    """The likelihood with its free levels at their most probable values, and the cost there.

    It has false optima, in which one sensor's error is put down to the other. So a `multistart`
    search starts from several ratios of the two, decades apart. An `OPTIONAL` error is kept only
    if it clearly lowers the cost, so that clean records lose nothing.
    """
    steps = likelihood.steps(clocks)
    optional = [key for key in priors if key in OPTIONAL]
    if not any((each["weight"][each["kind"] == GNSS] >= FLOAT_WEIGHT).any() for each in steps):
        priors = {key: prior for key, prior in priors.items() if ".float" not in key}
    best = _descended(likelihood, priors, steps, [{}, *(_spread(priors) if multistart else ())])
    for key in optional:  # each is added if absent, and put to the test again if present
        if not best[0].tuning.levels[key]:
            starts = _starts_with(key, best[0].tuning.levels, priors)
            limit = math.inf if multistart else best[1] + _WORTH_A_SEARCH
            other = _descended(best[0], priors, steps, starts, give_up_at=limit)
        elif multistart:
            starts = [start | {key: 0.0} for start in [{}, *_spread(priors)]]
            other = _descended(best[0], priors, steps, starts)
        else:
            continue
        best = min(best, other, key=lambda found: found[1])
    return best


def _descended(
    likelihood: PointLikelihood,
    priors: dict[str, LevelPrior],
    steps: list[Structured[PointStep]],
    starts: list[dict[str, float]],
    give_up_at: float = math.inf,
) -> tuple[PointLikelihood, float]:
    """From the best of the starts: changes to the levels, all with the same errors present."""
    starts = [likelihood.tuning.levels | start for start in starts]
    absent = {key for key in OPTIONAL if not starts[0].get(key)}
    absent |= {time for size, time in COLOURED.values() if size in absent}
    free = {key: prior for key, prior in priors.items() if key not in absent}
    likelihood, charge = likelihood.with_levels(starts[0]), sum(OPTIONAL.get(k, 0) for k in free)

    search = LevelSearch(likelihood, steps, starts[0], free)
    points = np.unique([[math.log(start[key]) for key in free] for start in starts], axis=0)
    best = min(map(search.at, points), key=lambda point: point.cost)
    if best.cost + charge < give_up_at:
        best = search.descend(best)
    return likelihood.with_levels(search.levels(best.logs)), best.cost + charge


def _spread(priors: dict[str, LevelPrior]) -> list[dict[str, float]]:
    """Starts that lie whole decades apart."""
    starts = []
    for steady, shaking, aid in itertools.product((0, 1, 2), (-1, 0, 1, 2), (0, -1, -2)):
        decades = {"accel.noise": steady, "accel.bias_walk": steady}
        decades |= {f"{name}.noise": aid for name in COLOURED}
        decades["displacement.shake_noise"] = aid + 1 - max(shaking, 0)
        start = {key: priors[key].centre * 10.0**n for key, n in decades.items() if key in priors}
        shaken = {
            "accel.shake_noise": 1e-3 * 10.0**shaking,
            "accel.shake_walk": 4e-4 * 10.0**shaking,
        }
        starts.append(start | {key: level for key, level in shaken.items() if key in priors})
    return starts


def _starts_with(
    key: str, levels: dict[str, float], priors: dict[str, LevelPrior]
) -> list[dict[str, float]]:
    """Starts with an optional error. The accelerometer's levels may have stood in for it."""
    plain = {k: min(p.centre, levels[k]) for k, p in priors.items() if k.startswith("accel.")}
    time = dict(COLOURED.values()).get(key)
    times = [{time: time_s} for time_s in (0.3, 2.0, 10.0)] if time in priors else [{}]
    sizes = [{key: priors[key].centre * share} for share in (0.25, 0.7, 2.0)]
    return [a | b | c for a, b, c in itertools.product(({}, plain), times, sizes)]
