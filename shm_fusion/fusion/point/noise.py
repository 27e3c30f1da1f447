"""Noise levels by maximum likelihood on the innovations, under weak priors."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shm_fusion.analysis.metrics import tapered_mean
from shm_fusion.core.settings import Rig
from shm_fusion.fusion.point import initialize
from shm_fusion.fusion.point.likelihood import LatticePoint, PointLikelihood, descend
from shm_fusion.fusion.point.measurements import VALUE, PointMeasurements
from shm_fusion.fusion.point.preintegration import SHAKING
from shm_fusion.fusion.point.state import PRESETS, PointTuning
from shm_fusion.fusion.time_offset.clock import AidClocks

_PER_NEPER = 8  # lattice points: levels are fitted to about 6 %
_DECADE = round(_PER_NEPER * math.log(10))
_FEWEST_FOR_NOISE = 5


class LevelPrior(NamedTuple):
    """A log-normal belief about a level that was not given."""

    centre: float
    width: float = 2.5  # nepers
    lowest: float = 0.0
    highest: float = math.inf


# An aid with too few samples to show its noise must not pass for an exact one.
UNSEEN = LevelPrior(0.02, width=0.3)


def first_guess(
    rig: Rig, measured: PointMeasurements, channel: int
) -> tuple[PointTuning, dict[str, LevelPrior]]:
    """Levels from the rig or else from the raw samples, and priors for those that are free."""
    preset = PRESETS[rig.fusion.method]
    quietest, quiet = initialize.noise_floor(measured.accel[:, VALUE])
    priors = {
        "accel.noise": LevelPrior(quiet, lowest=quietest),
        "accel.bias_walk": LevelPrior(1e-4),
        "accel.shake_noise": LevelPrior(1e-3),
        "accel.shake_walk": LevelPrior(4e-4),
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
        centre = stated.get(aid) or initialize.noise_floor(samples[:, VALUE])[1]
        priors[f"{aid}.noise"] = LevelPrior(max(centre, lowest), lowest=lowest)
    if "displacement" in measured.aids and preset.robust:
        loudest = max(float(measured.accel[:, SHAKING].max()) ** 0.5, 1.0)
        priors["displacement.shake_noise"] = LevelPrior(
            0.2 * priors["displacement.noise"].centre / loudest
        )
    if "gnss" in measured.aids and preset.robust:
        priors["gnss.multipath"] = LevelPrior(0.05 * priors["gnss.noise"].centre)
        priors["gnss.multipath_time"] = LevelPrior(20.0, width=0.7, lowest=1.0, highest=300.0)
    fixed |= {
        key: value for key in priors if (value := initialize.given(rig, key, channel)) is not None
    }
    levels = {key: prior.centre for key, prior in priors.items()} | fixed
    typical = {aid: float(np.median(s[:, VALUE])) for aid, s in measured.aids.items() if len(s)}
    typical["accel"] = tapered_mean(measured.accel[:, VALUE])
    tuning = PointTuning(levels, initialize.usual_step_s(measured.accel), stated, typical)
    return tuning, {key: prior for key, prior in priors.items() if key not in fixed}


def fit_noise(
    likelihood: PointLikelihood,
    priors: dict[str, LevelPrior],
    clocks: AidClocks,
    *,
    multistart: bool,
) -> tuple[PointLikelihood, float]:
    """The evidence with its free levels at their most probable values, and the cost there.

    The likelihood has false optima, in which one sensor's error is put down to the other. So
    a `multistart` search starts from several ratios of the two, decades apart.
    """
    steps = likelihood.steps(clocks)

    def levels(point: LatticePoint) -> dict[str, float]:
        values = np.exp(np.array(point) / _PER_NEPER).tolist()
        bounded = (
            min(max(v, p.lowest), p.highest) for v, p in zip(values, priors.values(), strict=True)
        )
        return likelihood.tuning.levels | dict(zip(priors, bounded, strict=True))

    def cost(point: LatticePoint) -> float:
        penalty = sum(
            ((index / _PER_NEPER - math.log(prior.centre)) / prior.width) ** 2
            for index, prior in zip(point, priors.values(), strict=True)
        )
        return likelihood.cost(steps, levels(point)) + penalty

    here = {key: round(_PER_NEPER * math.log(likelihood.tuning.levels[key])) for key in priors}
    starts = [tuple(here.values())]
    if multistart:
        starts += _spread(priors)
    point, least = descend(cost, starts, _PER_NEPER if multistart else _PER_NEPER // 2)
    if (
        multistart and "gnss.multipath" in priors
    ):  # multipath can be mistaken for the accelerometer's drift
        slow = descend(cost, _spread(priors, multipath=(1, 2, 3)), _PER_NEPER)
        point, least = min((point, least), slow, key=lambda found: found[1])
    return replace(likelihood, tuning=replace(likelihood.tuning, levels=levels(point))), least


def _spread(priors: dict[str, LevelPrior], multipath: tuple[int, ...] = ()) -> list[LatticePoint]:
    """Starts that lie whole decades from the priors' centres."""
    grid = itertools.product((0, 1, 2), (-1, 0, 1, 2), (0, -1, -2), (0,))
    if multipath:
        grid = itertools.product((0,), (-1, 0), (0, -1), multipath)
    centres = {key: round(_PER_NEPER * math.log(prior.centre)) for key, prior in priors.items()}
    starts = []
    for steady, shaking, aid, slow in grid:
        decades = {"accel.noise": steady, "accel.bias_walk": steady}
        decades |= {"accel.shake_noise": shaking, "accel.shake_walk": shaking}
        decades |= {"gnss.multipath": aid + slow, "gnss.multipath_time": 0}
        decades["displacement.shake_noise"] = aid + 1 - max(shaking, 0)
        starts.append(tuple(at + _DECADE * decades.get(key, aid) for key, at in centres.items()))
    return starts
