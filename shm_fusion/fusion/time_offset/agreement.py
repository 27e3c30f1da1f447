"""Whether the accelerometer and an aid show one motion: on which clocks, and at what gain."""

import math
from dataclasses import dataclass, field

import numpy as np

from shm_fusion.core.arrays import Floats, seconds_since
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.fusion.time_offset import in_band
from shm_fusion.fusion.time_offset.clock import MAX_LAG_S
from shm_fusion.fusion.time_offset.correlation import (
    ALWAYS_UNEXPLAINED,
    CLEARLY_WORSE,
    Match,
    best_matches,
    is_beyond_chance,
    match_at,
)
from shm_fusion.fusion.time_offset.excerpts import pieces

# The accelerometer drifts at low frequencies, and the aid is noise at high ones. These are tried.
_BANDS_HZ = ((0.3, math.inf), (1.2, math.inf), (0.08, math.inf), (0.1, 0.25), (0.25, 1.0))
_CLEAR = 0.9
_SAME_CLOCK_S = 0.01
_NEAR_LAGS_S = np.linspace(-MAX_LAG_S, MAX_LAG_S, 51).tolist()
_PROBE_S = 300.0
GAIN_LIMIT = 1.4
_CAUSES = {
    9.80665: "the acceleration is in g but was read as m/s²",
    1 / 9.80665: "the acceleration is in m/s² but was read as g",
    1000.0: "millimetres were read as metres",
    0.001: "metres were read as millimetres, or mg as g",
    9806.65: "millimetres were read as metres, and g as m/s²",
    100.0: "centimetres were read as metres",
    0.01: "cm/s² were read as m/s²",
}

_Pair = tuple[Floats, ...]  # times and values by the accelerometer, then by the aid


@dataclass
class Agreement:
    """How an aid relates to the accelerometer."""

    lag_s: float = 0.0  # not zero only if the stamps are off by more than the fit searches
    evidence: float = 0.0  # for the match over the whole record; 0 if there is none
    gains: dict[int, float] = field(default_factory=dict)  # by channel, where far from 1
    causes: dict[int, str] = field(default_factory=dict)  # a warning for each of those
    warnings: list[str] = field(default_factory=list)
    match: Match | None = None
    band_hz: tuple[float, float] = _BANDS_HZ[0]  # in which the match showed

    @property
    def unexplained(self) -> float:
        """The share of the aid's variance in the band that the match leaves."""
        return max(1 - self.match.correlation**2, ALWAYS_UNEXPLAINED) if self.match else 1.0

    @property
    def is_clear(self) -> bool:
        """Whether the match is too close to be chance."""
        return self.unexplained < 1 - _CLEAR**2


class AmbiguousError(InputError):
    """Several offsets between the clocks fit about equally well."""


def compare_sensors(rig: Rig, accel: Series, key: str, aid: Series) -> Agreement:
    """Both series are in order. Raises if their clocks can be neither trusted nor matched."""
    origin_ns, given_s = int(accel.stamp_ns[0]), rig.sensor(key).lag
    overlap = overlap_s(accel, aid, given_s or 0.0) > 0
    if given_s is not None and not overlap:
        raise InputError(
            f"{_spans(accel, aid)} With {key}.lag={given_s:g} they do not overlap in time."
        )
    searching = given_s is None and overlap
    best: tuple[list[Match], _Pair] = ([], ())
    tried: list[_Pair] = []
    span_s = min(accel.span_s, aid.span_s)
    bands_hz = [band for band in _BANDS_HZ if 1 / span_s < band[0] < aid.rate_hz / 3]
    for band_hz in bands_hz:
        both = (
            *in_band.predicted(rig, _longest(accel), key, origin_ns, band_hz),
            *in_band.measured(_longest(aid), origin_ns, band_hz),
        )
        tried.append(both)
        matches = _search(*both) if given_s is None else [match_at(given_s, *both)]
        if matches and abs(matches[0].correlation) > max(
            (abs(m.correlation) for m in best[0]), default=0.5
        ):
            best = matches, both
        # A band that holds little of the motion can mislead, so a far match must try them all.
        expected = [m for m in best[0] if not searching or abs(m.lag_s) <= MAX_LAG_S]
        if any(m.correlation > _CLEAR and _is_plausible(m) for m in expected):
            break
    else:
        if searching and best[0]:
            best = _as_stamped(best[0], tried) or best
    match = _choose(best[0], accel, key, aid, overlap=overlap, given=given_s is not None)
    if match is None:
        result = unmatched(accel, key, aid, overlap=overlap)
        _check_weak_sign(result, given_s or 0.0, tried, accel, aid)
        return result
    band_hz = next(band for band, both in zip(bands_hz, tried, strict=False) if both is best[1])
    result = Agreement(match=match, band_hz=band_hz)
    if given_s is None and abs(match.lag_s) > MAX_LAG_S:
        result.lag_s = match.lag_s
    x_s, x, y_s, y = best[1]
    inside = ((y_s - match.lag_s >= x_s[0]) & (y_s - match.lag_s <= x_s[-1])).sum()
    result.evidence = -inside * math.log(
        max(1 - match_at(match.lag_s, *best[1]).correlation ** 2, 1e-4)
    )
    for i in range(x.shape[1]):
        _check_gain(
            result, i, match_at(match.lag_s, x_s, x[:, [i]], y_s, y[:, [i]]), accel, key, aid
        )
    return result


def _as_stamped(found: list[Match], tried: list[_Pair]) -> tuple[list[Match], _Pair] | None:
    """A plausible match near the stamps, unless those `found` are far better.

    The filters distort both ends of a record, which favours shifts that leave an end out.
    """
    candidates = []
    for both in tried:
        x_s, x, y_s, y = both
        rows = _loudest(y_s, y)
        near = (match_at(lag_s, x_s, x, y_s[rows], y[rows]) for lag_s in _NEAR_LAGS_S)
        candidates += [(m, both) for m in near if m.correlation > 0.5 and _is_plausible(m)]
    if not candidates:
        return None
    match, both = max(candidates, key=lambda each: each[0].correlation)
    least = 1 - found[0].correlation ** 2
    limit = CLEARLY_WORSE * least
    if abs(found[0].lag_s) > MAX_LAG_S:  # overruling the stamps takes more
        limit = max(limit, min(4 * least, 0.25), 0.05)
    if 1 - match.correlation**2 > limit:
        return None
    reversed_ = [m for m in found if m.correlation < 0 and abs(m.lag_s) <= _SAME_CLOCK_S]
    return [match, *reversed_], both


def _choose(
    matches: list[Match], accel: Series, key: str, aid: Series, *, overlap: bool, given: bool
) -> Match | None:
    near = [m for m in matches if given or abs(m.lag_s) <= MAX_LAG_S]
    if near:
        # In steady vibration a reversed sensor looks like one that is half a period late. It is
        # taken as reversed only if that leaves the clocks as good as equal.
        return min(
            near, key=lambda m: (m.correlation < 0 and abs(m.lag_s) > _SAME_CLOCK_S, abs(m.lag_s))
        )
    if overlap and len(matches) > 1 and abs(matches[0].correlation) < _CLEAR:
        return None  # slow wiggles match here and there by chance
    matches = [m for m in matches if m.correlation > 0] or matches
    if overlap:  # to overrule the stamps, a match must be convincing
        matches = [m for m in matches if abs(m.correlation) > _CLEAR or 0.5 < m.gain < 2]
    if len(matches) > 1:
        raise ambiguous(matches, accel, key, aid, overlap=overlap)
    return matches[0] if matches else None


def ambiguous(
    matches: list[Match], accel: Series, key: str, aid: Series, *, overlap: bool
) -> AmbiguousError:
    """The refusal to choose between these."""
    lags = ", ".join(f"{m.lag_s:.3f}" for m in matches[:4])
    return AmbiguousError(
        f"{_spans(accel, aid)} Their motions do not match as stamped"
        f"{'' if overlap else ' (there is no overlap in time)'}, and the offset is ambiguous: "
        f"{len(matches)} fit about equally well ({lags} s). Give it: --set {key}.lag=SECONDS."
    )


def unmatched(accel: Series, key: str, aid: Series, *, overlap: bool) -> Agreement:
    """Without a match the stamps are trusted, if they overlap."""
    if not overlap:
        raise InputError(
            f"{_spans(accel, aid)} They do not overlap in time, and no shift makes their motions "
            f"match. Check that they belong together, or give the offset: --set {key}.lag=SECONDS."
        )
    warning = (
        f"The accelerometer and the {key} sensor show no clear motion in common, so their "
        "clocks, units and signs could not be checked against each other."
    )
    return Agreement(warnings=[warning])


def _check_weak_sign(
    result: Agreement, lag_s: float, tried: list[_Pair], accel: Series, aid: Series
) -> None:
    """Motion too faint for a lag or a gain may still show a reversed sensor."""
    for i, name in enumerate(accel.names if tried else ()):
        pairs = [(x_s, x[:, [i]], y_s, y[:, [i]]) for x_s, x, y_s, y in tried]
        match, pair = max(
            ((match_at(lag_s, *pair), pair) for pair in pairs), key=lambda m: abs(m[0].correlation)
        )
        if match.correlation < 0 and is_beyond_chance(match, *pair):
            result.gains[i] = -1.0
            result.causes[i] = (
                f"{aid.names[i]} of {aid.label} moves against {name} of {accel.label}: their signs "
                "are opposite. The accelerometer was reversed. Check both axes, and set the wrong "
                "sensor's gain to -1."
            )


def _is_plausible(match: Match) -> bool:
    """Noise in the accelerometer shrinks the fitted gain, by at most the correlation squared."""
    return 0 < match.gain < GAIN_LIMIT and match.gain / match.correlation**2 > 1 / GAIN_LIMIT


def _check_gain(
    result: Agreement, channel: int, match: Match, accel: Series, key: str, aid: Series
) -> None:
    if abs(match.correlation) < 0.5:
        result.warnings.append(
            f"{accel.names[channel]} of {accel.label} and {aid.names[channel]} of {aid.label} show "
            "no clear motion in common. Check that they measure the same direction."
        )
        return
    if _is_plausible(match):
        return
    causes = ["their signs are opposite"] if match.gain < 0 else []
    causes += [text for ratio, text in _CAUSES.items() if 0.75 < abs(match.gain) / ratio < 1.33]
    result.gains[channel] = match.gain
    result.causes[channel] = (
        f"The sensors contradict each other: {aid.names[channel]} of {aid.label} shows "
        f"{match.gain:.4g} times the motion of {accel.names[channel]} of {accel.label}, where "
        f"{1 / GAIN_LIMIT:.1f} to {GAIN_LIMIT} is plausible. "
        + (f"It looks as if {' and '.join(causes)}. " if causes else "")
        + f"The result takes its scale and sign from the {key} sensor, and is wrong if that is. "
        f"Correct the unit or gain with --set {key}.unit, accel.unit, {key}.gain or accel.gain."
        + (" A geophone also needs velocity.corner_hz." if key == "velocity" else "")
    )


def _search(x_s: Floats, x: Floats, y_s: Floats, y: Floats) -> list[Match]:
    """Of long records, the loudest stretch of the shorter is looked for in all of the longer."""
    if np.ptp(y_s) <= np.ptp(x_s):
        rows = _loudest(y_s, y)
        return best_matches(x_s, x, y_s[rows], y[rows], either_sign=True)
    rows = _loudest(x_s, x)
    return best_matches(x_s[rows], x[rows], y_s, y, either_sign=True)


def _loudest(time_s: Floats, values: Floats) -> slice:
    energy = np.cumsum((values**2).sum(axis=1))
    stops = np.minimum(np.searchsorted(time_s, time_s + _PROBE_S), len(time_s) - 1)
    start = int((energy[stops] - energy).argmax()) if np.ptp(time_s) > 2 * _PROBE_S else None
    return slice(None) if start is None else slice(start, stops[start])


def _longest(series: Series) -> Series:
    return series.rows(max(pieces(series, 600.0), key=lambda rows: rows.stop - rows.start))


def overlap_s(accel: Series, aid: Series, lag_s: float) -> float:
    """For how long both ran; negative if they never did."""
    first_s, last_s = seconds_since(aid.stamp_ns[[0, -1]], int(accel.stamp_ns[0])) - lag_s
    return float(min(last_s, accel.span_s) - max(first_s, 0.0))


def _spans(accel: Series, aid: Series) -> str:
    a, b = (seconds_since(s.stamp_ns[[0, -1]], 0) for s in (accel, aid))
    return (
        f"The times are {a[0]:.3f} to {a[1]:.3f} s in {accel.label}, and {b[0]:.3f} to "
        f"{b[1]:.3f} s in {aid.label}."
    )
