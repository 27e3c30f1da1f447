"""`compare_sensors` for a record of any length. A long one is compared where it moves most."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Floats, Stamps
from shm_fusion.core.errors import InputError
from shm_fusion.core.parallel import on_all_cores
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.fusion.time_offset import agreement, drift
from shm_fusion.fusion.time_offset.agreement import Agreement, compare_sensors
from shm_fusion.fusion.time_offset.clock import MAX_LAG_S
from shm_fusion.fusion.time_offset.correlation import CLEARLY_WORSE
from shm_fusion.fusion.time_offset.excerpts import LEAST_ROWS, around, liveliest, loud_stretch

_LONG_S, _LONG_ROWS = 2400.0, 2**21
_EXCERPT_S = 300.0
_SEARCHED_S = 1800.0  # of the other sensor at a time
_TRIES = 3

_Located = tuple[Agreement, int]  # and where, on the accelerometer's clock


def compare(
    rig: Rig, accel: Series, key: str, aid: Series
) -> tuple[Agreement, drift.LagHistory | None]:
    """Also the lags through a long record, where its motion shows them."""
    given_s = rig.sensor(key).lag
    overlap = agreement.overlap_s(accel, aid, given_s or 0.0) > 0
    is_short = all(len(s) < min(_LONG_S * s.rate_hz, _LONG_ROWS) for s in (accel, aid))
    if is_short or (given_s is not None and not overlap):
        return _where_it_moves(rig, accel, key, aid), None
    lively = liveliest(accel, drift.SECTION_S)
    attempts = _Attempts(rig, key)
    found = attempts.as_stamped(accel, aid, *lively) if overlap else None
    if found is None and given_s is None:
        found = attempts.anywhere(accel, aid, lively, overlap=overlap)
    elif found is None:  # by the first motion, the clock may have left the given lag
        found = _Attempts(rig.updated({f"{key}.lag": None}), key).as_stamped(
            accel, aid, *lively, lag_s=given_s or 0.0
        )
    if found is None:
        if attempts.refusals:
            raise attempts.refusals[0]
        return agreement.unmatched(accel, key, aid, overlap=overlap), None
    result, lags = found[0], drift.follow(rig, accel, key, aid, *found, lively[0])
    if lags is not None:
        start_s = float(lags.at(np.zeros(1))[0])
        far_s = start_s if abs(start_s) > MAX_LAG_S else 0.0
        result = replace(result, lag_s=far_s, evidence=lags.evidence)
    return replace(result, lag_s=result.lag_s if given_s is None else 0.0), lags


def _where_it_moves(rig: Rig, accel: Series, key: str, aid: Series) -> Agreement:
    """Over a record that is quiet but for one event, the aid's noise hides the match."""
    event = loud_stretch(accel)
    if event is not None:
        with contextlib.suppress(InputError):
            result = compare_sensors(rig, event, key, aid)
            if result.is_clear:
                return result
    return compare_sensors(rig, accel, key, aid)


class _Attempts:
    def __init__(self, rig: Rig, key: str) -> None:
        self._rig, self._key = rig, key
        self.refusals: list[InputError] = []  # of matches that were ambiguous

    def as_stamped(
        self, accel: Series, aid: Series, at_ns: Stamps, sizes: Floats, lag_s: float = 0.0
    ) -> _Located | None:
        """The best match near the stamps: at the start, before any drift, or in strong motion."""
        lag_ns = round((self._rig.sensor(self._key).lag or lag_s) * NS_PER_S)
        first_ns = max(int(accel.stamp_ns[0]), int(aid.stamp_ns[0]) - lag_ns)
        inside = (at_ns > first_ns) & (at_ns < aid.stamp_ns[-1] - lag_ns)
        loudest_ns = at_ns[inside][np.argsort(-sizes[inside])[:_TRIES]].tolist()
        best = None
        for middle_ns in [first_ns + round(_EXCERPT_S * NS_PER_S / 2), *loudest_ns]:
            pair = around(accel, middle_ns, _EXCERPT_S), around(aid, middle_ns + lag_ns, _EXCERPT_S)
            result = self._compared(*pair)
            if result and (best is None or result.unexplained < best[0].unexplained):
                best = result, middle_ns
            if best and best[0].is_clear:
                break
        return best

    def anywhere(
        self, accel: Series, aid: Series, lively: tuple[Stamps, Floats], *, overlap: bool
    ) -> _Located | None:
        """The one place in the other sensor's record that shows the same strong motion."""
        by_aid = aid.span_s < accel.span_s / 2
        own, other = (aid, accel) if by_aid else (accel, aid)
        middles_ns, sizes = liveliest(aid, drift.SECTION_S) if by_aid else lively
        middle_ns = int(middles_ns[sizes.argmax()])
        probe = around(own, middle_ns, _EXCERPT_S)
        pairs = [(part, probe) if by_aid else (probe, part) for part in _overlapping(other)]
        results = on_all_cores(lambda pair: self._compared(*pair), pairs)
        # To overrule the stamps, a match must be convincing.
        matched = [r for r in results if r and (r.is_clear or not overlap)]
        if not matched:
            return None
        best = min(matched, key=lambda result: result.unexplained)
        close = [r.match for r in matched if r.unexplained <= CLEARLY_WORSE * best.unexplained]
        assert best.match is not None
        rivals = [m for m in close if m and abs(m.lag_s - best.match.lag_s) > MAX_LAG_S]
        if rivals:
            raise agreement.ambiguous([best.match, *rivals], accel, self._key, aid, overlap=overlap)
        return best, middle_ns - (round(best.match.lag_s * NS_PER_S) if by_aid else 0)

    def _compared(self, accel: Series, aid: Series) -> Agreement | None:
        if min(np.isfinite(s.values).sum(axis=0).min() for s in (accel, aid)) < LEAST_ROWS:
            return None
        try:
            result = _where_it_moves(self._rig, accel, self._key, aid)
        except agreement.AmbiguousError as refusal:
            self.refusals.append(refusal)
            return None
        except InputError:  # these two stretches have nothing in common
            return None
        return result if result.match else None


def _overlapping(series: Series) -> Iterator[Series]:
    """Stretches that hold every excerpt whole at least once."""
    length_s = max(min(_SEARCHED_S, _LONG_ROWS / series.rate_hz), 2 * _EXCERPT_S)
    step_ns = round((length_s - _EXCERPT_S) * NS_PER_S)
    start = 0
    while start < len(series):
        first_ns = int(series.stamp_ns[start])
        yield around(series, first_ns + round(length_s * NS_PER_S / 2), length_s)
        start = int(np.searchsorted(series.stamp_ns, first_ns + step_ns))
