"""The point estimator as a stream: what the live node and `fuse --causal` both run."""

from collections import deque
from itertools import pairwise

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Floats, Stamps, seconds_since
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Rig
from shm_fusion.core.stamps import Rows, StampValidator
from shm_fusion.core.stream import Diagnostics
from shm_fusion.fusion.point.estimates import PointEstimates, PointSummary
from shm_fusion.fusion.point.fir import OnlineFir
from shm_fusion.fusion.point.frozen import FrozenSamples
from shm_fusion.fusion.point.history import PointHistory
from shm_fusion.fusion.point.measurements import paired_columns
from shm_fusion.fusion.point.online import OnlineFilter
from shm_fusion.fusion.point.state import AIDS, GATE, LATE_S, LONGEST_GAP_S, PRESETS
from shm_fusion.fusion.time_offset.clock import given_clocks
from shm_fusion.fusion.time_offset.heading import rotated

_MAX_EARLY_CHUNKS = 1000
_RECENT_INNOVATIONS = 100


class PointEstimator:
    """Displacement at each accelerometer sample, with the noise and lag learned on the way.

    An estimate waits until every aid has passed its time, or for `fusion.wait`. Within that, the
    results depend neither on the size of the chunks nor on their order between sensors.
    `OnlineFilter.release` decides how far to filter, and `forward._filter` is the filter's loop.
    """

    def __init__(self, rig: Rig, aids: tuple[str, ...]) -> None:
        if rig.gnss.chebyshev_hz is not None:
            raise InputError(
                "gnss.chebyshev_hz filters forward and backward, so it cannot run live or with "
                "--causal. Remove it: the default method has a multipath state."
            )
        self._rig = rig.updated({"causal": True})
        self._aids = () if rig.fusion.method == "fir" else tuple(a for a in AIDS if a in aids)
        self._accel_lag_ns = round((rig.accel.lag or 0.0) * NS_PER_S)
        self.summary = PointSummary(clocks=given_clocks(rig, self._aids))
        self._counts = self.summary.diagnostics.counts
        listed = [f"{a}.{n}" for a in self._aids for n in ("late", "duplicates", "rejected")]
        self._counts.update(dict.fromkeys(["accel.gaps", "steps", *listed], 0))
        self.stamps = StampValidator(self._counts, "accel", keep_late=self._aids)
        # Aid samples from before the accelerometer's first.
        self._early: deque[tuple[str, Rows]] = deque(maxlen=_MAX_EARLY_CHUNKS)
        self._frozen: dict[str, FrozenSamples] = {}
        self._history: PointHistory | None = None
        self._run: OnlineFilter | OnlineFir | None = None
        self._last_ns = self._resets = self._channels = 0

    def push(
        self, sensor: str, stamp_ns: Stamps, values: Floats, sigma: Floats | None = None
    ) -> PointEstimates:
        """Add rows of SI values from `accel` or an aid; return the estimates that are ready."""
        before_gaps = []
        if sensor == "accel":
            self._check_channels(values.shape[1])
            if (heading_deg := self._rig.accel.heading_deg) is not None:
                values = rotated(values, heading_deg, mirrored=self._rig.accel.mirrored)
            rows = self.stamps.admit(sensor, Rows(stamp_ns - self._accel_lag_ns, values))
            before_gaps = self._add_accel(rows)
        elif sensor in self._aids:
            self._add_aid(sensor, self.stamps.admit(sensor, Rows(stamp_ns, values, sigma)))
        return PointEstimates.joined([*before_gaps, self._release(final=False)])

    def flush(self) -> PointEstimates:
        """Stop waiting for the aids, and return what was held back."""
        held = dict(self.stamps.flush())
        accel = held.pop("accel", None)
        for aid, rows in held.items():
            self._add_aid(aid, rows)
        before_gaps = [] if accel is None else self._add_accel(accel)
        return PointEstimates.joined([*before_gaps, self._release(final=True)])

    @property
    def diagnostics(self) -> Diagnostics:
        """Counts of faults by sensor, and the present noise, lag and innovation consistency."""
        summary, gauges = self.summary, self.summary.diagnostics.gauges
        gauges |= {f"{aid}.lag": clock.lag_s for aid, clock in summary.clocks.items()}
        if summary.tunings:
            gauges |= {k: v for k, v in summary.tunings[0].levels.items() if k.endswith(".noise")}
            gauges["low_hz"] = max(tuning.low_hz for tuning in summary.tunings)
        recent = [rows[-_RECENT_INNOVATIONS:, 2] for rows in summary.innovations if len(rows)]
        if recent:
            gauges["nis"] = float(np.minimum(np.concatenate(recent) ** 2, GATE).mean())
        return summary.diagnostics

    def _check_channels(self, count: int) -> None:
        self._channels = self._channels or count
        if count != self._channels:
            raise InputError(
                f"The accelerometer had {self._channels} channel(s) and now has {count}."
            )

    def _add_accel(self, rows: Rows) -> list[PointEstimates]:
        """Returns the last estimates before each gap that restarts the filter."""
        stamp_ns, ended = rows.stamp_ns, []
        if not len(stamp_ns):
            return []
        if self._history is None:
            self.summary.origin_ns = self._last_ns = int(stamp_ns[0])
            self._history = PointHistory(self._channels, self._aids, self.summary.origin_ns)
            self._frozen = {aid: FrozenSamples(self._channels) for aid in self._aids}
        longest_ns = LONGEST_GAP_S * NS_PER_S
        edges = [0, len(stamp_ns)]
        if stamp_ns[-1] - stamp_ns[0] > longest_ns:
            edges[1:1] = (1 + np.flatnonzero(np.diff(stamp_ns) > longest_ns)).tolist()
        for start, stop in pairwise(edges):
            if stamp_ns[start] - self._last_ns > longest_ns:
                ended.append(self._release(final=True))
                self._history.clear_accel()
                self._run, self._resets = None, self._resets + 1
                self._counts["accel.restarts"] += 1
            self._history.add_accel(stamp_ns[start:stop], rows.values[start:stop])
            self._last_ns = int(stamp_ns[stop - 1])
            if self._run is None:
                method = OnlineFilter if self._aids else OnlineFir
                self._run = method(self._rig, self._history, self.summary)
            while self._early:
                self._add_aid(*self._early.popleft())
        return ended

    def _add_aid(self, aid: str, rows: Rows) -> None:
        """A sample from before the published time sends the filter back to it."""
        if not len(rows.stamp_ns):
            return
        if self._history is None or self._run is None:
            self._early.append((aid, rows))
            return
        columns = paired_columns(aid, rows.values.shape[1], self._channels)
        clock = self.summary.clocks[aid]
        time_s = seconds_since(rows.stamp_ns, self.summary.origin_ns)
        published_s = clock.stamp_s(self._run.published_s)
        if time_s.min() <= published_s:
            usable = time_s >= published_s - LATE_S
            self._counts[f"{aid}.too_late"] += int((~usable).sum())
            self._counts[f"{aid}.delayed"] += int((usable & (time_s <= published_s)).sum())
            rows, time_s = rows.at(usable), time_s[usable]
        if len(time_s):
            sigma = np.full(rows.values.shape, np.nan) if rows.sigma is None else rows.sigma
            values = rows.values[:, columns]
            if PRESETS[self._rig.fusion.method].robust:
                values, frozen = self._frozen[aid].blanked(values)
                self._counts[f"{aid}.frozen"] += frozen
            self._history.add_aid(aid, rows.stamp_ns, values, sigma[:, columns])
            self._run.go_back(clock.true_s(float(time_s.min())))

    def _release(self, *, final: bool) -> PointEstimates:
        parts = self._run.release(final=final) if self._run else []
        parts = parts or [(np.empty(0), np.empty((self._channels, 0, 4)))]
        return PointEstimates.joined(
            [PointEstimates.of(self._stamps(t), out, self._resets) for t, out in parts]
        )

    def _stamps(self, time_s: Floats) -> Stamps:
        return np.asarray(self.summary.origin_ns + np.rint(time_s * NS_PER_S).astype(np.int64))
