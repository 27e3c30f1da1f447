"""The last check on a fit, and what sigma must cover beyond the filter's own covariance."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from shm_fusion.core.arrays import Floats
from shm_fusion.core.jit import kernel
from shm_fusion.core.structured import Structured
from shm_fusion.fusion.point.state import (
    AIDS,
    GATE,
    JUMP_S,
    STILL,
    PointEpoch,
    PointModel,
    PointStep,
    PointTrack,
    PointTuning,
)
from shm_fusion.fusion.point.update import innovation, observation

# For windows of this many samples: the limits on the mean squared innovation and on the
# correlation of neighbours. Noise passes each about once in 100 000 windows.
_LIMITS = {50: (2.2, 0.6), 400: (1.4, 0.23)}
RECENT_SAMPLES = max(_LIMITS)
_WITHHELD_SHARE = 0.75  # neighbours' errors are related, so their mean square scatters more
_MOST_EVENTS = 8


@dataclass
class PointFaults:
    """What the filter met: counts, and the first few events of each kind."""

    counts: Counter[str] = field(default_factory=Counter)
    aid_jumps: list[tuple[str, float, float]] = field(default_factory=list)  # aid, time, size
    last_jump_s: dict[str, float] = field(default_factory=dict)
    misfit_s: dict[str, tuple[float, float]] = field(default_factory=dict)  # first and last time

    def add(self, other: "PointFaults") -> None:
        """Take in another stretch's or channel's."""
        self.counts.update(other.counts)
        self.aid_jumps = (self.aid_jumps + other.aid_jumps)[:_MOST_EVENTS]
        for aid, span_s in other.misfit_s.items():
            self.note_misfit(aid, np.array(span_s), 0)

    def note(
        self, model: Structured[PointModel], track: PointTrack, after_s: float = -math.inf
    ) -> None:
        """Count the outliers and the jumps. Methods that are not robust have neither."""
        if not model["robust"][0]:
            return
        steps, epochs, new = track.steps, track.epochs[:-1], track.steps["t"] > after_s
        for kind in steps["kind"][new & (epochs["innovation"] ** 2 > GATE)].tolist():
            self.counts[f"{AIDS[kind]}.rejected"] += 1
        self.counts["steps"] += int(np.count_nonzero(epochs["velocity_sigma"][new]))
        for k in np.flatnonzero(new & (epochs["aid_jump"] != 0)).tolist():
            self.note_jump(AIDS[steps["kind"][k]], steps["t"][k], epochs["aid_jump"][k])

    def note_jump(self, aid: str, time_s: float, size_m: float) -> None:
        """One of an aid's own."""
        if abs(time_s - self.last_jump_s.get(aid, -math.inf)) < 2 * JUMP_S:
            return  # live, a later fit finds it again
        self.last_jump_s[aid] = time_s
        self.counts[f"{aid}.jumps"] += 1
        self.aid_jumps = [*self.aid_jumps, (aid, float(time_s), float(size_m))][:_MOST_EVENTS]

    def note_misfit(self, aid: str, time_s: Floats, count: int) -> None:
        """Samples in stretches that failed the check."""
        self.counts[f"{aid}.misfit"] += count
        known_s = np.r_[time_s, self.misfit_s.get(aid, ())]
        self.misfit_s[aid] = float(known_s.min()), float(known_s.max())


def innovations(track: PointTrack, after_s: float = -math.inf) -> Floats:
    """Rows of time, aid and innovation in sigmas."""
    seen = (track.steps["kind"] < STILL) & (track.steps["t"] > after_s)
    columns = track.steps["t"], track.steps["kind"], track.epochs["innovation"][:-1]
    return np.column_stack([column[seen] for column in columns])


def misfit(sigmas: Floats, withheld: Floats | None = None) -> Floats:
    """For each of an aid's innovations, by how much sigma must widen; 1 where the tests pass.

    Lone outliers have been dealt with, and do not count. An error that is correlated by r
    averages out more slowly, by (1 + r) / (1 - r) in variance.
    """
    factor = np.ones(len(sigmas))
    gated = sigmas**2 > GATE
    if len(sigmas) >= min(_LIMITS):
        crowded = np.convolve(gated, np.ones(min(_LIMITS)), "same") > 0.3 * min(_LIMITS)
        sigmas = np.where(gated & ~crowded, 0.0, np.clip(sigmas, -6, 6))
    for count, (most, most_related) in _LIMITS.items():
        if len(sigmas) <= count:
            break
        size = _means(sigmas[1:] ** 2, count)
        related = np.clip(_means(sigmas[1:] * sigmas[:-1], count) / (size + 1e-12), 0, 0.9)
        if withheld is not None:
            squared = np.where(gated, 0.0, np.minimum(withheld**2, GATE))
            size = np.maximum(size, _WITHHELD_SHARE * _means(squared[1:], count))
        variance = size * (1 + related) / (1 - related)
        failed = ((size > most) | (related > most_related)) & (variance > most)
        if failed.any():
            each = np.pad(np.where(failed, np.sqrt(variance), 1.0), count, constant_values=1.0)
            factor = np.maximum(factor, sliding_window_view(each, count + 1).max(axis=1))
    return factor


def check(
    model: Structured[PointModel],
    track: PointTrack,
    time_s: Floats,
    out: Floats,
    faults: PointFaults,
    *,
    smoothed: bool,
) -> None:
    """Test a track, and widen the sigmas in `out`, whose rows are at `time_s`, where it fails."""
    steps, withheld = track.steps, np.zeros(len(track.steps))
    if smoothed:
        _predict_withheld(model, steps, track.epochs, track.x, track.p, withheld)
    worst = None
    for kind, aid in enumerate(AIDS):
        own = steps["kind"] == kind
        factor = misfit(track.epochs["innovation"][:-1][own], withheld[own])
        if (failed := factor > 1).any():
            faults.note_misfit(aid, steps["t"][own][failed], int(failed.sum()))
            each = np.interp(time_s, steps["t"][own], factor)
            worst = each if worst is None else np.maximum(worst, each)
    if worst is not None and model["robust"][0]:
        out[:, 1::2] *= worst[:, None]


def cover_lag(lag_sigma_s: float, time_s: Floats, out: Floats, slower_than_s: float) -> None:
    """Add to sigma how far the result moves within the lag's sigma, leaving out quick motion."""
    if lag_sigma_s and len(time_s):
        reach_s = max(lag_sigma_s, slower_than_s)
        moved = [np.interp(time_s + s, time_s, out[:, 0]) for s in (-reach_s, reach_s)]
        moved_m = np.abs(moved - out[:, 0]).max(axis=0) * lag_sigma_s / reach_s
        out[:, 1] = np.hypot(out[:, 1], moved_m)


def cover_gain(tuning: PointTuning, out: Floats) -> None:
    """Where two sensors' scales differ either may be right, so both lie within 2 sigma."""
    if tuning.scale_sigma:
        share = tuning.scale_sigma
        out[:, 1] = np.hypot(out[:, 1], share * (out[:, 0] - tuning.scale_from_m))
        out[:, 3] = np.hypot(out[:, 3], share * out[:, 2])


def _means(values: Floats, count: int) -> Floats:
    total = np.concatenate([[0.0], np.cumsum(values)])
    return np.asarray((total[count:] - total[:-count]) / count)


@kernel
def _predict_withheld(
    model: Structured[PointModel],
    steps: Structured[PointStep],
    epochs: Structured[PointEpoch],
    x: Floats,
    p: Floats,
    sigmas: Floats,
) -> None:
    """Each sample's error, in sigmas, against the smoother's prediction from all the others."""
    m = model[0]
    h, ph = np.empty(m.size), np.empty(m.size)
    for k in range(len(steps)):
        if steps[k].kind < STILL:
            r = observation(m, steps[k], h) + epochs[k].added_variance
            error, s = innovation(h, r, steps[k].y, x[k + 1], p[k + 1], ph)
            if 2 * r - s > 1e-4 * r:  # R - H P Hᵀ, unless lost in rounding
                sigmas[k] = error / math.sqrt(2 * r - s)
