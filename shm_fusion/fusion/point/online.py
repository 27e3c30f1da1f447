"""The Kalman filter over a live history: when it may move on, refits, and late samples."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from shm_fusion.analysis.metrics import tapered_mean
from shm_fusion.core.arrays import Floats
from shm_fusion.core.settings import Rig
from shm_fusion.core.structured import Structured
from shm_fusion.fusion.point import adapt, block_smoother, initialize
from shm_fusion.fusion.point.estimates import PointSummary
from shm_fusion.fusion.point.forward import advance
from shm_fusion.fusion.point.history import PointHistory
from shm_fusion.fusion.point.interpolate import extrapolate
from shm_fusion.fusion.point.measurements import TIME, VALUE, PointMeasurements, rows_within
from shm_fusion.fusion.point.model import build_model, carried, initial_state
from shm_fusion.fusion.point.state import (
    JUST_BEFORE_S,
    LATE_S,
    SAMPLES_TO_START,
    PointModel,
    PointState,
    PointTuning,
)
from shm_fusion.fusion.point.supervisor import Supervisor
from shm_fusion.fusion.point.windows import latest_window

_HISTORY_S = 120
_LONGEST_HOLD_S = 10.0


class OnlineFilter:
    """Filters in whole seconds and parts of them, so that no decision depends on the chunking.

    At each whole second it keeps a checkpoint, and may fit the noise and lag again. New values,
    or a late sample, send it back to a checkpoint; what it has published stays as it was.
    """

    def __init__(self, rig: Rig, history: PointHistory, summary: PointSummary) -> None:
        self._rig, self._history, self._summary = rig, history, summary
        self._start_s = float(history.time_s[0]) - JUST_BEFORE_S
        self._tunings: list[PointTuning] = []
        self._models: list[Structured[PointModel]] = []
        self._states: list[PointState] = []
        self._checkpoints: deque[tuple[float, list[PointState]]] = deque(maxlen=_HISTORY_S)
        self._filtered_s = self.published_s = self._start_s
        self._supervisor = Supervisor(rig, summary)
        self._judged_s = math.floor(self._start_s + JUST_BEFORE_S)
        self._hold_s = 0.0  # how long the first estimates wait

    def release(self, *, final: bool) -> list[tuple[Floats, Floats]]:
        """The times, and the channels x rows x `interpolate.COLUMNS`, of what is ready."""
        parts = []
        while not self._models and (ready_s := self._ready_s(final=final)) > self._judged_s:
            second = self._judged_s + 1
            if ready_s < second and not final:
                break
            self._whole_second(second, last=final and ready_s <= second)
            if self._models:
                parts.append(self._start(second))
        while self._models and (ready_s := self._ready_s(final=final)) > self._filtered_s:
            second = math.floor(self._filtered_s) + 1
            parts.append(self._advance(min(ready_s, second)))
            if ready_s >= second:
                self._whole_second(second, last=final and ready_s <= second)
        return parts

    def go_back(self, time_s: float) -> None:
        """Filter again from the last checkpoint before this time."""
        if not self._models or time_s > self._filtered_s:
            return
        while len(self._checkpoints) > 1 and self._checkpoints[-1][0] >= time_s:
            self._checkpoints.pop()
        self._filtered_s, states = self._checkpoints[-1]
        self._states = [state.copy() for state in states]

    def _ready_s(self, *, final: bool) -> float:
        time_s = self._history.time_s
        if final or len(time_s) < 2:
            return float(time_s[-1]) if len(time_s) > 1 else -math.inf
        ready_s = float(time_s[-2])  # the interpolant looks one sample ahead
        for aid, clock in self._summary.clocks.items():
            waited_s = time_s[-1] - self._rig.fusion.wait - min(max(clock.lag_s, 0.0), LATE_S)
            ready_s = min(ready_s, max(clock.true_s(self._history.newest_s[aid]), waited_s))
        # Stop at a sample, so that the one after it has always arrived.
        count = int(np.searchsorted(time_s, ready_s, "right"))
        return float(time_s[count - 1]) if count else -math.inf

    def _advance(self, end_s: float) -> tuple[Floats, Floats]:
        outs = []
        for i, measured in enumerate(self._history.channels()):
            model, state, tuning = self._models[i], self._states[i], self._tunings[i]
            part = block_smoother.block(
                measured, self._summary.clocks, tuning, state.time_s, self._filtered_s, end_s
            )
            track = advance(model, state, part.steps, hindsight=False)
            time_s = measured.accel[part.rows, TIME]
            new = slice(np.searchsorted(time_s, self.published_s, "right"), None)
            outs.append(np.empty((len(time_s[new]), 4)))
            extrapolate(model, part.partial[new], track.epochs, track.x, track.p, outs[i])
            outs[i][:, 1::2] *= self._supervisor.widening.get(i, 1.0)
            block_smoother.set_zero(tuning, outs[i])
            if len(part.steps) and end_s > self.published_s:
                self._supervisor.observe(i, track, self.published_s)
                self._summary.faults.note(model, track, self.published_s)
        self._filtered_s, self.published_s = end_s, max(end_s, self.published_s)
        return time_s[new].copy(), np.array(outs)

    def _start(self, second: int) -> tuple[Floats, Floats]:
        """What was held for the first fit. Smoothed, as a forward filter knows no velocity yet."""
        outs = []
        for model, tuning, measured in zip(
            self._models, self._tunings, self._history.channels(), strict=True
        ):
            held = self._known_at(second, measured).window(self._start_s, second)
            outs.append(np.empty((len(held.accel), 4)))
            block_smoother.run(model, held, self._summary.clocks, tuning, outs[-1], smoothed=True)
        rows = rows_within(held.accel, self.published_s, second)
        self.published_s = second
        return held.accel[rows, TIME], np.array(outs)[:, rows]

    def _whole_second(self, second: int, *, last: bool) -> None:
        if self._models:
            self._checkpoints.append((second, [state.copy() for state in self._states]))
        if second <= self._judged_s:
            return
        self._judged_s = second
        due, settled = self._supervisor.decide(second, self._states)
        if due:
            self._refit(second, settled=settled, last=last)
        before_s = second - _HISTORY_S - 3.0
        self._history.forget(
            before_s, {a: c.stamp_s(before_s) for a, c in self._summary.clocks.items()}
        )

    def _refit(self, second: int, *, settled: bool, last: bool) -> None:
        rig, summary = self._rig, self._summary
        if not last and second < self._start_s + self._hold_s and not self._models:
            return
        channels = [self._known_at(second, measured) for measured in self._history.channels()]
        if any(max(map(len, measured.aids.values())) < SAMPLES_TO_START for measured in channels):
            return
        earlier = self._tunings
        from_start = not self._checkpoints or self._checkpoints[0][0] == self._start_s
        tunings = self._fitted(channels, from_start=from_start, settled=settled)
        if not earlier and not last and not self._hold_s:
            # Until a period of the band's edge has passed, a bias cannot be told from motion.
            periods_s = [1 / tuning.low_hz for tuning in tunings if tuning.low_hz]
            self._hold_s = min(max(periods_s, default=0.0), _LONGEST_HOLD_S)
            if second < self._start_s + self._hold_s:
                return
        for new, old in zip(tunings, earlier, strict=False):
            for aid, stamp_s, size_m in new.aid_jumps[len(old.aid_jumps) :]:
                summary.faults.note_jump(aid, summary.clocks[aid].true_s(stamp_s), size_m)
        self._supervisor.fitted(second, self._states)
        models = self._models
        self._tunings = summary.tunings = tunings
        self._models = [build_model(rig, tuple(summary.clocks), tuning) for tuning in tunings]
        if not earlier:
            self._begin_at_first_fix(channels)
        if from_start:
            states = [
                initial_state(m, self._start_s, anchored=channels[0].anchored) for m in self._models
            ]
            self._checkpoints.clear()
            self._checkpoints.append((self._start_s, states))
        else:
            first_s, states = self._checkpoints[0]
            self._checkpoints[0] = first_s, [*map(carried, states, models, self._models)]
        self.go_back(-math.inf)

    def _fitted(
        self, channels: list[PointMeasurements], *, from_start: bool, settled: bool
    ) -> list[PointTuning]:
        """Each channel's new tuning. The clocks are updated too."""
        rig, summary, earlier = self._rig, self._summary, self._tunings
        if from_start:  # no state that refers to the old value will be kept
            earlier = [
                replace(t, typical=t.typical | {"accel": tapered_mean(r.accel[:, VALUE])})
                for t, r in zip(earlier, channels, strict=False)
            ]
        windows = [[latest_window(measured, summary.clocks)] for measured in channels]
        tunings, summary.clocks = adapt.fit(rig, windows, summary.clocks, earlier, settled=settled)
        for i, measured in enumerate(channels):
            if measured.anchored and (
                not earlier or (rig.rest and self._supervisor.last_fit_s < rig.rest[0][1])
            ):
                tunings[i] = initialize.with_zero(rig, measured, summary.clocks, tunings[i])
            elif not measured.anchored and from_start:
                tunings[i] = initialize.with_stillness_or_band(rig, measured, tunings[i], i)
            tunings[i] = initialize.with_scale_sigma(measured, tunings[i])
        return tunings

    def _begin_at_first_fix(self, channels: list[PointMeasurements]) -> None:
        """Before an aid has been seen there is nothing to publish."""
        clocks = self._summary.clocks
        firsts_s: list[float] = []
        for measured in channels:
            aids = [aid for aid in measured.aids if len(measured.aids[aid])]
            aids = [aid for aid in aids if aid != "velocity"] or aids
            firsts_s.append(
                min(clocks[aid].true_s(float(measured.aids[aid][0, TIME])) for aid in aids)
            )
        self._start_s = max(
            self._start_s, min(firsts_s) - JUST_BEFORE_S, channels[0].span_s[0] - JUST_BEFORE_S
        )
        self.published_s = max(self._start_s, max(firsts_s) - JUST_BEFORE_S)

    def _known_at(self, second: int, measured: PointMeasurements) -> PointMeasurements:
        """Only samples that are sure to have arrived, whatever their order of arrival."""
        known = measured.window(second - _HISTORY_S, second)
        first_s = known.span_s[0] - JUST_BEFORE_S if len(known.accel) else second
        aids = {
            aid: measured.aids[aid][
                rows_within(
                    measured.aids[aid], clock.stamp_s(first_s), clock.stamp_s(float(second))
                )
            ]
            for aid, clock in self._summary.clocks.items()
        }
        return replace(known, aids=aids)
