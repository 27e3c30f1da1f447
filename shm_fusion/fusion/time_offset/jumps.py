"""A clock that jumps ahead. In its own stamps that is a gap; only the other sensor can tell."""

import contextlib
from collections import Counter
from dataclasses import replace

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.fusion.time_offset.agreement import Agreement
from shm_fusion.fusion.time_offset.drift import LagHistory
from shm_fusion.fusion.time_offset.long_agreement import compare

_SUSPECT_GAP_S = 0.5  # a shorter jump lies within the search for the lag
_CLEARLY_BETTER = 1.3  # ratio of the evidence for a match


def compare_through_jumps(
    rig: Rig, accel: Series, key: str, aid: Series, counts: Counter[str]
) -> tuple[Series, Series, Agreement, LagHistory | None]:
    """A gap is a jump of one clock if the two sensors agree clearly better with it closed."""
    refusal, as_stamped, lags = None, Agreement(), None
    try:
        as_stamped, lags = compare(rig, accel, key, aid)
    except InputError as error:
        refusal = error
    for name, series in (("accel", accel), (key, aid)):
        row, gap_ns = _widest_gap(series)
        if lags and _is_bridged(lags, int(series.stamp_ns[row]), gap_ns, by_aid=name == key):
            continue
        if gap_ns > _SUSPECT_GAP_S * NS_PER_S and gap_ns > 2 * NS_PER_S / series.rate_hz:
            closed = replace(series, stamp_ns=blocks.mapped(np.copy, series.stamp_ns))
            closed.stamp_ns[row:] -= gap_ns
            pair = (closed, aid) if name == "accel" else (accel, closed)
            with contextlib.suppress(InputError):
                agreement, closed_lags = compare(rig, pair[0], key, pair[1])
                if agreement.evidence > max(_CLEARLY_BETTER * as_stamped.evidence, len(aid)):
                    counts[f"{name}.clock_jumps"] += 1
                    counts[f"{name}.gaps"] = max(counts[f"{name}.gaps"] - 1, 0)
                    return *pair, agreement, closed_lags
    if refusal is not None:
        raise refusal
    return accel, aid, as_stamped, lags


def _is_bridged(lags: LagHistory, stamp_ns: int, gap_ns: int, *, by_aid: bool) -> bool:
    """Whether the lag is the same on both sides of the gap that ends at this stamp."""
    end_s = (stamp_ns - lags.origin_ns) / NS_PER_S - (lags.lag_s[0] if by_aid else 0.0)
    after = int(np.searchsorted(lags.time_s, end_s))
    if not 0 < after < len(lags.time_s):
        return False
    return bool(abs(lags.lag_s[after] - lags.lag_s[after - 1]) < gap_ns / NS_PER_S / 2)


def _widest_gap(series: Series) -> tuple[int, int]:
    """The row after the longest step, and by how many ns that step exceeds the usual one."""
    stamp_ns = series.stamp_ns
    row = int(blocks.diff(stamp_ns).argmax()) + 1
    return row, int(stamp_ns[row] - stamp_ns[row - 1]) - int(np.median(np.diff(stamp_ns[:10_000])))
