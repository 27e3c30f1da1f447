"""The rig's limits in a report."""

from collections.abc import Sequence
from dataclasses import dataclass

from shm_fusion.analysis.limits import LONGEST_STEP_S, Alarm, Event
from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.report.page import Chapter, Headline, Table, mm, number

_MAX_ROWS = 200
_WORDS = {
    "displacement": "Displacement",
    "peak_to_peak": "Peak-to-peak",
    "frequency_shift": "Frequency shift",
}


@dataclass(frozen=True)
class Excess:
    """One stretch of time over a limit."""

    onset: Event
    peak: float
    end_ns: int | None  # None when it lasts to the end of the record


@dataclass(frozen=True)
class LimitVerdict:
    """How one channel fared against one limit."""

    alarm: Alarm
    channel: str
    state: str  # exceeded, unknown or kept
    largest: float
    unknown_s: float


def verdicts(
    alarms: Sequence[Alarm], events: Sequence[Event], duration_s: float
) -> list[LimitVerdict]:
    """A limit was kept only if it could be judged throughout, but for a moment."""
    exceeded = {(event.quantity, event.channel) for event in events}
    found = []
    for alarm in alarms:
        for name, largest, judged_s in zip(alarm.names, alarm.largest, alarm.judged_s, strict=True):
            unknown_s = round(max(duration_s - float(judged_s), 0.0), 3)
            state = "unknown" if unknown_s >= min(LONGEST_STEP_S, duration_s / 2) else "kept"
            state = "exceeded" if (alarm.quantity, name) in exceeded else state
            found.append(LimitVerdict(alarm, name, state, float(largest), unknown_s))
    return found


def headline(verdicts: Sequence[LimitVerdict], excesses: Sequence[Excess]) -> Headline:
    """The worst verdict."""
    if excesses:
        return Headline("Limits", f"exceeded {_times(len(excesses))}")
    if unknown_s := [v.unknown_s for v in verdicts if v.state == "unknown"]:
        return Headline("Limits", f"unknown for {number(max(unknown_s))} s; not exceeded otherwise")
    return Headline("Limits", "kept")


def warnings(verdicts: Sequence[LimitVerdict], excesses: Sequence[Excess]) -> list[str]:
    """A sentence for each limit that was exceeded, or that could not be judged."""
    sentences = []
    for alarm in dict.fromkeys(v.alarm for v in verdicts):
        limit = f"limits.{alarm.quantity} ({_amount(alarm.limit, alarm.unit)})"
        if own := [e for e in excesses if e.onset.quantity == alarm.quantity]:
            worst = max(own, key=lambda excess: abs(excess.peak))
            sentences.append(
                f"{limit} was exceeded {_times(len(own))}; {worst.onset.channel} "
                f"reached {_amount(worst.peak, alarm.unit)}."
            )
        if blind := [v for v in verdicts if v.alarm is alarm and v.state == "unknown"]:
            spans = ", ".join(f"{v.channel} for {number(v.unknown_s)} s" for v in blind)
            sentences.append(
                f"{limit} is unknown for {spans}: there was no estimate, or its sigma was too "
                "wide to tell."
            )
    return sentences


def chapter(verdicts: Sequence[LimitVerdict], excesses: Sequence[Excess], start_ns: int) -> Chapter:
    """Each limit beside the largest value, then each event."""
    overview = [
        [
            _WORDS[v.alarm.quantity],
            v.channel,
            _amount(v.alarm.limit, v.alarm.unit),
            _amount(v.largest, v.alarm.unit),
            v.state,
            f"{v.unknown_s:.1f} s",
        ]
        for v in verdicts
    ]
    rows = [
        [
            _WORDS[e.onset.quantity],
            e.onset.channel,
            f"{(e.onset.stamp_ns - start_ns) / NS_PER_S:.2f} s",
            "the end" if e.end_ns is None else f"{(e.end_ns - start_ns) / NS_PER_S:.2f} s",
            _amount(e.peak, e.onset.unit),
        ]
        for e in excesses[:_MAX_ROWS]
    ]
    text = (
        "An event starts when a value passes its limit and is more than 3 sigma from zero. It ends "
        "once the value has stayed clearly under the limit. In a gap, or with a sigma too "
        "wide to tell, the state is unknown. Times are from the start."
    )
    if len(excesses) > _MAX_ROWS:
        text += f" The first {_MAX_ROWS} are shown; summary.json has all."
    tables = [Table(["Quantity", "Channel", "Limit", "Largest", "State", "Not judged"], overview)]
    if rows:
        tables.append(Table(["Event", "Channel", "From", "To", "Peak"], rows))
    return Chapter("Limits", text, tables)


def _amount(value: float, unit: str) -> str:
    return mm(value) if unit == "m" else f"{number(100 * value)} %"


def _times(count: int) -> str:
    return "once" if count == 1 else f"{count} times"
