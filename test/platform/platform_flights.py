"""Simulated flights, changed and scored."""

from dataclasses import replace
from functools import cache

import numpy as np

from shm_fusion.core.settings import Rig
from shm_fusion.fusion.uav import UavInputs, estimate
from shm_fusion.sim.uav import Flight, fly
from shm_fusion.sim.uav_motion import motion_of


@cache
def flown(test="TR", seed=1, **faults):
    return fly(Flight(motion_of(test, seed), **faults), seed)


def changed(flight, key, change):
    """The flight with one sensor's series passed through `change`."""
    return replace(flight, sensors=flight.sensors | {key: change(flight.sensors[key])})


def edited(flight, key, edit):
    """The flight with `edit(values, time_s)` done to a copy of one sensor's values."""
    series = flight.sensors[key]
    values = series.values.copy()
    edit(values, series.time_s)
    return changed(flight, key, lambda _: replace(series, values=values))


def scaled(flight, key, factors):
    def scale(values, _):
        values[:, : len(factors)] *= factors

    return edited(flight, key, scale)


def without_covariance(flight):
    return changed(flight, "camera", lambda poses: poses.channels(range(7)))


def rig_of(flight, settings=None):
    return Rig.model_validate(flight.rig).updated(settings or {})


def inputs_of(flight):
    return UavInputs(*(flight.sensors[key] for key in ("imu", "camera", "laser")))


def run(flight, settings=None):
    return estimate(rig_of(flight, settings), inputs_of(flight))


def errors_mm(flight, estimates):
    """Time, error and sigma."""
    stamp_ns, displacement, sigma = estimates.displacements
    truth = np.interp(stamp_ns, flight.truth.stamp_ns, flight.truth["displacement"])
    return stamp_ns / 1e9, (displacement - truth) * 1e3, sigma * 1e3


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def rms_mm(flight, settings=None):
    return rms(errors_mm(flight, run(flight, settings))[1])
