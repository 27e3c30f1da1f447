"""What a live filter decides at each whole second: whether to fit again, and to widen sigma."""

import math
from collections.abc import Sequence

import numpy as np

from shm_fusion.core.settings import Rig
from shm_fusion.fusion.point import checks
from shm_fusion.fusion.point.estimates import PointSummary
from shm_fusion.fusion.point.state import AIDS, GATE, PRESETS, VAGUE_LAG_S, PointState, PointTrack

_LONGEST_BETWEEN_FITS_S = 60
_INNOVATION_ROWS = 4000
_SETTLING_S = 2  # after a jump; a fit before then would take half of it for noise


class Supervisor:
    """Watches the innovations. Fits come often at first and after a change, then every minute."""

    def __init__(self, rig: Rig, summary: PointSummary) -> None:
        self._rig, self._summary = rig, summary
        self.widening: dict[int, float] = {}  # of sigma, by channel, while the checks fail
        self.last_fit_s = self._learning_since_s = self._jumping_s = -math.inf
        self._timing_at_fit, self._checked_from_s = 0.0, -math.inf
        self._recent_nis: list[float] = []  # squared innovations since the last whole second

    def observe(self, channel: int, track: PointTrack, after_s: float) -> None:
        """Take in the steps after this time."""
        rows = checks.innovations(track, after_s)
        self._recent_nis += np.minimum(rows[:, 2] ** 2, GATE).tolist()
        self._summary.keep_innovations(channel, rows, _INNOVATION_ROWS)
        if (jumped_s := track.steps["t"][track.epochs["aid_jump"][:-1] != 0]).size:
            self._jumping_s = max(self._jumping_s, math.ceil(jumped_s[-1]))

    def decide(self, second: int, states: Sequence[PointState]) -> tuple[bool, bool]:
        """Whether to fit now, and whether the present levels are a good start for that."""
        count, total = len(self._recent_nis), math.fsum(self._recent_nis)
        self._recent_nis = []
        if any(((s.monitor["run"] > 1) * s.monitor["run_sudden"]).any() for s in states):
            self._jumping_s = second
        since_s, settling = second - self.last_fit_s, second < self._jumping_s + _SETTLING_S
        changed = total > count + 5 * math.sqrt(2 * count) + 5 and since_s >= 2 and not settling
        # Motion that an unknown lag would spoil can also show that lag.
        timing = self._timing(states)
        changed |= timing > max(2 * self._timing_at_fit, 1.0)
        if timing > 1:  # sigma covers the lag, whose errors follow a pattern
            self._checked_from_s = second + 1
        self._check(second)
        due = since_s >= min((second - self._learning_since_s) / 2, _LONGEST_BETWEEN_FITS_S)
        due = (
            due and (not settling or since_s > 10 * _SETTLING_S)
        ) or second == self._jumping_s + _SETTLING_S
        rested = any(start < second < end + 1 <= second + 1 for start, end in self._rig.rest)
        if changed:  # learn it as quickly as at the start
            self._learning_since_s = second
        return changed or due or rested, not changed and since_s > 3

    def fitted(self, second: int, states: Sequence[PointState]) -> None:
        """Note a fit, before it replaces the tunings; `states` is empty at the first."""
        self.last_fit_s, self._timing_at_fit = second, self._timing(states)
        if not states:
            self._learning_since_s = second

    def _timing(self, states: Sequence[PointState]) -> float:
        """What a vague lag may do to the estimate, over the position aids' noise."""
        ratios = [
            float(state.monitor["timing_sigma"][0]) / tuning.levels[f"{aid}.noise"]
            for state, tuning in zip(states, self._summary.tunings, strict=False)
            for aid, sigma_s in tuning.lag_sigma_s.items()
            if sigma_s > VAGUE_LAG_S and aid != "velocity"
        ]
        return max(ratios, default=0.0)

    def _check(self, second: int) -> None:
        """Test the latest innovations, and set the next second's widening."""
        self.widening = {}
        for i, rows in enumerate(self._summary.innovations):
            rows = rows[rows[:, 0] > self._checked_from_s]
            for aid in self._summary.clocks:
                own = rows[rows[:, 1] == AIDS.index(aid)][-checks.RECENT_SAMPLES - 1 :]
                new_s = own[own[:, 0] > second - 1, 0]
                if len(new_s) and (factor := float(checks.misfit(own[:, 2])[-1])) > 1:
                    self._summary.faults.note_misfit(aid, new_s, len(new_s))
                    if PRESETS[self._rig.fusion.method].robust:
                        self.widening[i] = max(factor, self.widening.get(i, 1.0))
