"""An aid's lag through a long record. Over a day two loggers drift seconds apart, and unevenly."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import NS_PER_S, Floats, Stamps, seconds_since, to_stamps
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.fusion.time_offset import in_band
from shm_fusion.fusion.time_offset.agreement import Agreement
from shm_fusion.fusion.time_offset.clock import MAX_LAG_S
from shm_fusion.fusion.time_offset.correlation import best_matches
from shm_fusion.fusion.time_offset.excerpts import LEAST_ROWS, around

SECTION_S = 600.0  # the lag is measured once in each
_PROBE_S = 90.0
_MAX_DRIFT = 2e-4  # of two poor crystals
_LEAST_WANDER_S = 0.005
_WANDER_OVER_SCATTER = 8.0
_LOCAL = 4  # lags that show a drift
_FALSE_S = 0.03  # a false match is a period off


@dataclass(frozen=True, eq=False)
class LagHistory:
    """The lag wherever the motion showed it, at rising times from `origin_ns`."""

    origin_ns: int  # on the accelerometer's clock
    time_s: Floats
    lag_s: Floats
    evidence: float  # for the match, as if each section were like its probe

    @cached_property
    def wanders(self) -> bool:
        """Whether the lag changes by clearly more than its measurements scatter."""
        time_s, lag_s = self.time_s, self.lag_s
        if len(lag_s) < _LOCAL:
            return False
        between = np.diff(time_s)[:-1] / (time_s[2:] - time_s[:-2])
        off_line_s = lag_s[1:-1] - lag_s[:-2] - between * (lag_s[2:] - lag_s[:-2])
        scatter_s = 1.2 * float(np.median(np.abs(off_line_s)))
        return bool(np.ptp(self._sound_s) > max(_LEAST_WANDER_S, _WANDER_OVER_SCATTER * scatter_s))

    def at(self, time_s: Floats) -> Floats:
        """The lag at any time. Past either end it keeps the drift there, then the usual one."""
        known_s, lag_s = self.time_s, self._sound_s
        if not self.wanders:
            return np.full(len(time_s), np.median(lag_s))
        early, late = (
            _usual_drift(known_s[r], lag_s[r]) for r in (np.s_[:_LOCAL], np.s_[-_LOCAL:])
        )
        lag_s = np.r_[lag_s[0] - early * SECTION_S, lag_s, lag_s[-1] + late * SECTION_S]
        known_s = np.r_[known_s[0] - SECTION_S, known_s, known_s[-1] + SECTION_S]
        beyond_s = time_s - np.clip(time_s, known_s[0], known_s[-1])
        return np.interp(time_s, known_s, lag_s) + _usual_drift(known_s, lag_s) * beyond_s

    def steadied(self, aid: Series) -> Series:
        """The aid on a clock that keeps the lag that it had at the start."""
        start_s = self.at(np.zeros(1))[0]

        def moved(stamp_ns: Stamps) -> Stamps:
            time_s = seconds_since(stamp_ns, self.origin_ns)
            change_s = self.at(time_s - self.at(time_s - start_s)) - start_s
            return stamp_ns - to_stamps(change_s)

        return replace(aid, stamp_ns=blocks.mapped(moved, aid.stamp_ns))

    @cached_property
    def _sound_s(self) -> Floats:
        """The lags, with any false match replaced from its neighbours."""
        line_s = _usual_drift(self.time_s, self.lag_s) * self.time_s
        rest_s = np.pad(self.lag_s - line_s, 1, "reflect")
        middle_s = line_s + np.median([rest_s[:-2], rest_s[1:-1], rest_s[2:]], axis=0)
        return np.where(np.abs(self.lag_s - middle_s) > _FALSE_S, middle_s, self.lag_s)


def follow(
    rig: Rig, accel: Series, key: str, aid: Series, known: Agreement, known_ns: int, at_ns: Stamps
) -> LagHistory | None:
    """From a match near `known_ns` outward, through the stamps `at_ns`. None if none shows it."""
    assert known.match is not None
    origin_ns, evidence = int(accel.stamp_ns[0]), 0.0
    known_s = (known_ns - origin_ns) / NS_PER_S
    gains = np.array([known.gains.get(i, 1.0) for i in range(len(accel.names))])
    found: list[tuple[float, float]] = []
    for side in (at_ns[at_ns >= known_ns], at_ns[at_ns < known_ns][::-1]):
        last_s, lag_s = known_s, known.match.lag_s
        for middle_ns in side.tolist():
            passed_s = (middle_ns - origin_ns) / NS_PER_S - last_s
            expected_s = lag_s + passed_s * (
                _usual_drift(*np.array(sorted(found)).T) if found else 0
            )
            reach_s = MAX_LAG_S + _MAX_DRIFT * abs(passed_s)
            felt = around(accel, middle_ns, 1.5 * _PROBE_S + 2 * reach_s)
            seen = around(aid, middle_ns + round(expected_s * NS_PER_S), _PROBE_S)
            if min(len(felt), *np.isfinite(seen.values).sum(axis=0)) < LEAST_ROWS:
                continue
            x_s, x = in_band.predicted(rig, felt, key, origin_ns, known.band_hz)
            y_s, y = in_band.measured(seen, origin_ns, known.band_hz)
            matches = best_matches(x_s, x * gains, y_s, y)
            match = min(matches, key=lambda m: abs(m.lag_s - expected_s), default=None)
            if match and abs(match.lag_s - expected_s) < reach_s:
                lag_s = match.lag_s
                last_s = float(np.average(y_s, weights=(y**2).sum(axis=1))) - lag_s
                found.append((last_s, lag_s))
                unexplained = max(1 - match.correlation**2, 1e-4)
                evidence -= len(seen) * SECTION_S / _PROBE_S * math.log(unexplained)
    if not found:
        return None
    time_s, lags_s = np.array(sorted(found)).T
    apart = np.diff(time_s, prepend=-np.inf) > _PROBE_S / 2
    return LagHistory(origin_ns, time_s[apart], lags_s[apart], evidence)


def _usual_drift(time_s: Floats, lag_s: Floats) -> float:
    """The median slope from each of the first half of the lags to one of the second."""
    half = len(time_s) // 2
    if half < 2:
        return 0.0
    slopes = (lag_s[-half:] - lag_s[:half]) / np.maximum(time_s[-half:] - time_s[:half], _PROBE_S)
    return float(np.median(slopes))
