"""The laser correction, streaming: platform states and ranges in, the structure's motion out."""

import math
from collections import Counter

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Floats, Stamps, before_gaps
from shm_fusion.core.buffer import Buffer
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Rig
from shm_fusion.core.stamps import Rows, StampValidator
from shm_fusion.core.stream import Diagnostics
from shm_fusion.fusion.laser.rest import LiveRest
from shm_fusion.fusion.laser.spikes import Displacements, SpikeGate
from shm_fusion.fusion.laser.state import GREATEST_LAG_S, RESTART_GAP_S, LaserModel
from shm_fusion.fusion.laser.surface import Surface
from shm_fusion.fusion.laser.warnings import NEW_MAP
from shm_fusion.fusion.platform.estimates import ODOMETRY_COLUMNS, add_scale_variance
from shm_fusion.fusion.platform.samples import origin_of
from shm_fusion.fusion.platform.state import WARM_UP_S

ZERO_WITHOUT_REST_S = 0.6  # without `rest`, the zero is the mean over this long
_SETTLED_M = 0.0006  # early in the rest, a sigma above this is not worth giving
_DEFAULT_REST_S = 5.0
_WAIT_S, _SCENE_WAIT_S = 3.0, 10.0  # for the platform: a little over its warm-up
_MOST_STATES = 1 << 16  # kept while the laser is silent


class LaserEstimator:
    """Push "platform" (`PlatformEstimates.rows()`) and "laser" (the range in m, or NaN)."""

    def __init__(self, rig: Rig, counts: Counter[str] | None = None) -> None:
        self._model = LaserModel.of(rig)
        self._given_rests = rig.rest
        self._imu_lag_s = rig.imu.lag or 0.0
        self._diagnostics = Diagnostics(Counter() if counts is None else counts)
        self._counts = self._diagnostics.counts
        self._counts.update({"laser.unmeasured": 0, "laser.settling": 0})
        self.stamps = StampValidator(self._counts, reference="platform")
        self._gate = SpikeGate(self._counts)
        self._platform, self._laser = Buffer(ODOMETRY_COLUMNS), Buffer(1)
        self._origin_ns: int | None = None
        self._first_reading_s = math.inf
        self._done = 0  # readings in the buffer that have been measured
        self._rest: LiveRest | None = None
        self._restarts_s: list[float] = []  # without a board: the last state before each
        self._zero_asked = False
        self.zeros_ns: list[int] = []  # the laser's stamp at each new zero so far
        self._due_ns = [round(z.start * NS_PER_S) - self._model.lag_ns for z in rig.zero.history]
        self._given_ns = np.iinfo(np.int64).min
        self._ready: list[Displacements] = []

    def push(
        self, sensor: str, stamp_ns: Stamps, values: Floats, sigma: Floats | None = None
    ) -> Displacements:
        """Add samples; get the displacements of the readings that the platform has passed."""
        if sensor == "platform" and values.shape[1] == ODOMETRY_COLUMNS:
            valid = np.isfinite(values.sum(axis=1))
        elif sensor == "laser" and values.shape[1] == 1:
            valid = np.ones(len(values), dtype=bool)  # NaN is out of range, which is counted later
        else:
            raise InputError(
                f"The laser correction takes platform ({ODOMETRY_COLUMNS} columns) and laser (1), "
                f"not {sensor} with {values.shape[1]}."
            )
        self._append(sensor, self.stamps.admit(sensor, Rows(stamp_ns, values), valid))
        self._advance(_SCENE_WAIT_S if self._model.scale_sigma else _WAIT_S)
        return self._take()

    def flush(self) -> Displacements:
        """Stop waiting for the platform: the readings that it has not passed are gaps."""
        for sensor, rows in self.stamps.flush():
            self._append(sensor, rows)
        self._advance(-math.inf)
        self._ready.append(self._gate.flush())
        return self._take()

    def zero(self) -> None:
        """Forget the zero and the surface. The structure rests from the next reading on."""
        self._zero_asked = True

    @property
    def surface(self) -> Surface | None:
        """From which readings are measured now."""
        return self._rest.surface if self._rest else None

    @property
    def problem(self) -> str | None:
        """Why there is no displacement."""
        return self._rest.problem if self._rest else None

    @property
    def diagnostics(self) -> Diagnostics:
        """Counts of faults, and what the rest period showed."""
        rest = self._rest
        gauges = {
            "resting": float(rest is None or rest.resting),
            "rest_enough": float(rest is not None and rest.enough),
        }
        if self.surface is not None:
            gauges |= self.surface.gauges(self._imu_lag_s)
        self._diagnostics.gauges, self._diagnostics.problem = gauges, self.problem
        if self._zero_holds_until_s() < math.inf:
            self._diagnostics.problem = self.problem or NEW_MAP
        return self._diagnostics

    def _append(self, sensor: str, rows: Rows) -> None:
        if not len(rows.stamp_ns):
            return
        buffer, stamp_ns, values = self._platform, rows.stamp_ns, rows.values
        if sensor == "laser":
            buffer, stamp_ns = self._laser, stamp_ns - self._model.lag_ns
            values = self._model.in_range(values)
        if self._origin_ns is None:
            self._origin_ns = origin_of(int(stamp_ns[0]))
        added = buffer.append(stamp_ns, values, self._origin_ns)
        if sensor == "platform" and self._model.scale_sigma:  # the scale is an unknown of the fit
            add_scale_variance(added[:, 1:], -(self._model.scale_sigma**2))
            time_s = buffer.rows[-len(added) - 1 :, 0]
            self._restarts_s += time_s[before_gaps(time_s, RESTART_GAP_S)].tolist()

    def _zero_holds_until_s(self) -> float:
        """The first restart since the zero was taken, after which a scene's map may be another."""
        since_s = self._rest.start_s if self._rest else math.inf
        return min((at_s for at_s in self._restarts_s if at_s > since_s), default=math.inf)

    def _take(self) -> Displacements:
        ready, self._ready = self._ready, []
        return Displacements.joined(ready)

    def _advance(self, wait_s: float) -> None:
        while self._done < len(self._laser):
            readings = self._laser.rows
            if self._first_reading_s == math.inf:
                self._first_reading_s = readings[0, 0]
            lag = self.surface.lag if self.surface else 0.0
            passed_s = self._platform.rows[-1, 0] + lag if len(self._platform) else -math.inf
            end = self._laser.count_until(max(passed_s, readings[-1, 0] - wait_s))
            if end <= self._done:
                break
            now_s = readings[self._done, 0]
            end = self._until_next_zero(end)
            if self._zero_asked or (self._rest is None and len(self._platform)):
                self._begin_rest(now_s)
            elif self._rest is not None and now_s > self._rest.due_s:
                self._fit(self._rest, now_s, lag)
            else:
                due_s = self._rest.due_s if self._rest else math.inf
                self._measure(min(end, self._laser.count_until(due_s)))
        self._forget()

    def _until_next_zero(self, end: int) -> int:
        """Ask for a recorded zero that is due, and measure no further than the next."""
        while self._due_ns and self._laser.stamp_ns[self._done] >= self._due_ns[0]:
            self._due_ns, self._zero_asked = self._due_ns[1:], True
        if not self._due_ns:
            return end
        return min(end, int(self._laser.stamp_ns.searchsorted(self._due_ns[0])))

    def _begin_rest(self, now_s: float) -> None:
        first_state_s = self._platform.rows[0, 0] if len(self._platform) else now_s
        if self._zero_asked:
            self.zeros_ns.append(int(self._laser.stamp_ns[self._done]) + self._model.lag_ns)
            self._gate = SpikeGate(self._counts)  # what it holds was measured from the old zero
            start, end = self._given_rests[0] if self._given_rests else (0.0, _DEFAULT_REST_S)
            periods = [(now_s, now_s + end - start)]
        elif self._given_rests:
            withheld_s = 0.0 if self._model.scale_sigma else WARM_UP_S
            origin = min(self._first_reading_s, first_state_s - withheld_s)
            periods = [(origin + start, origin + end) for start, end in self._given_rests]
        else:
            start = max(now_s, first_state_s)
            periods = [(start, start + ZERO_WITHOUT_REST_S)]
        still, self._zero_asked = self._zero_asked or bool(self._given_rests), False
        self._rest = LiveRest(self._model, periods, first_state_s, still=still)

    def _fit(self, rest: LiveRest, now_s: float, lag: float) -> None:
        """On the states that are sure to have come, however the samples were chunked."""
        platform = self._platform.rows[: self._platform.count_until(now_s - lag)]
        rest.fit(platform, self._laser, self._done, now_s)
        if rest.surface is None and not rest.still:  # take the zero at the next readings
            self._rest = None

    def _measure(self, end: int) -> None:
        last = min(max(self._laser.count_until(self._zero_holds_until_s()), self._done), end)
        if last < end:
            self._counts["laser.without_zero"] += end - last
        new, self._done = slice(self._done, last), end
        readings = self._laser.rows[new]
        if self._rest is None or self.surface is None or self.problem or not len(readings):
            self._counts["laser.settling"] += len(readings)
            return
        displacement, sigma = self.surface.measure(self._platform.rows, readings)
        stamps = self._laser.stamp_ns[new] - round(self.surface.lag * NS_PER_S)
        settling = readings[:, 0] < self._rest.settled_s
        if settling[0]:  # the structure rests, so a clear displacement is the early fit's error
            settling &= (sigma > _SETTLED_M) | (np.abs(displacement) > 2.5 * sigma)
        good = np.isfinite(displacement) & (stamps > self._given_ns) & ~settling
        used, withheld = int(good.sum()), int(settling.sum())
        self._counts["laser.settling"] += withheld
        self._counts["laser.unmeasured"] += len(readings) - used - withheld
        if used:
            measured = Displacements(stamps[good], displacement[good], sigma[good])
            self._ready.append(self._gate.push(measured))
            self._given_ns = int(measured.stamp_ns[-1])

    def _forget(self) -> None:
        """Drop what neither a fit nor a waiting reading can need."""
        if self._done > 256:
            needed_s = self._laser.rows[self._done - 1, 0]
            if self._rest is not None:
                needed_s = min(needed_s, self._rest.needed_s)
            count = min(self._laser.count_until(needed_s - 1e-6), self._done)
            self._laser.drop(count)
            self._done -= count
            self._platform.drop(self._platform.count_until(needed_s - 2 * GREATEST_LAG_S))
        if len(self._platform) > 2 * _MOST_STATES:
            self._platform.drop(len(self._platform) - _MOST_STATES)
