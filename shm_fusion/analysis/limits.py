"""Limits with hysteresis, on a stream of estimates. Live events and reports both come from here."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Floats, Ints, Stamps
from shm_fusion.core.errors import InputError
from shm_fusion.core.jit import kernel
from shm_fusion.core.settings.limits import Limits

_SIGNIFICANT = 3.0  # a value within this many sigma of zero raises nothing: it may be no motion
_SLOTS = 50  # the peak-to-peak window moves on in steps of a fiftieth
# A value is too uncertain to judge if the limit lies within 2 sigma of it, and sigma is over a
# tenth of the limit. A sharper value beside the limit is judged as it reads.
_UNSURE_SIGMAS, _SHARP = 2.0, 0.1
LONGEST_STEP_S = 2.0  # between estimates; in a longer pause the state is unknown
_EXCEEDED, _ONSET, _LAST_HIGH, _JUDGED, _LAST, _JUDGED_NS = range(6)


class Event(NamedTuple):
    """A limit was exceeded, or is kept again. The fields are those of the LimitEvent message."""

    stamp_ns: int
    quantity: str
    channel: str
    exceeded: bool
    onset_ns: int
    value: float
    sigma: float
    peak: float
    limit: float
    unit: str


class Alarm:
    """One limit on the magnitude of each of some channels. NaN changes nothing."""

    def __init__(self, limits: Limits, quantity: str, unit: str, names: Sequence[str]) -> None:
        self.quantity, self.unit, self.names = quantity, unit, tuple(names)
        self.limit = float(getattr(limits, quantity))
        self.largest = np.full(len(names), np.nan)  # of all values so far
        self.peak = np.zeros(len(names))  # of the latest event
        self._release = self.limit * (1 - limits.hysteresis)
        self._hold_ns = round(limits.hold * NS_PER_S)
        self._state = np.zeros((len(names), 6), np.int64)

    def continue_from(self, earlier: "Alarm") -> None:
        """Take over the state of an alarm on this one's first channels."""
        first = slice(len(earlier.names))
        self._state[first], self.peak[first] = earlier._state, earlier.peak
        self.largest[first] = earlier.largest

    @property
    def exceeded(self) -> list[str]:
        """The channels that are over the limit now."""
        return [self.names[c] for c in np.flatnonzero(self._state[:, _EXCEEDED])]

    @property
    def unknown(self) -> list[str]:
        """The channels whose latest row could not be judged: it was a gap, or too uncertain."""
        state = self._state
        return [
            self.names[c]
            for c in np.flatnonzero(~(state[:, _JUDGED] | state[:, _EXCEEDED]).astype(bool))
        ]

    @property
    def judged_s(self) -> Floats:
        """For how long each channel was judged."""
        return self._state[:, _JUDGED_NS] / NS_PER_S

    def push(self, stamp_ns: Stamps, values: Floats, sigma: Floats) -> list[Event]:
        """The changes that these rows cause."""
        events = []
        settings = (self.limit, self._release, self._hold_ns, self._state, self.peak, self.largest)
        cell = _next_change(stamp_ns, values, sigma, 0, *settings)
        while cell < values.size:
            row, c = divmod(cell, len(self.names))
            exceeded, onset_ns = self._state[c, [_EXCEEDED, _ONSET]].tolist()
            what = (int(stamp_ns[row]), self.quantity, self.names[c], bool(exceeded), onset_ns)
            figures = (float(values[row, c]), float(sigma[row, c]), float(self.peak[c]))
            events.append(Event(*what, *figures, self.limit, self.unit))
            cell = _next_change(stamp_ns, values, sigma, cell + 1, *settings)
        return events


class DisplacementLimits:
    """The limits on displacement and on its peak-to-peak."""

    def __init__(self, limits: Limits, names: Sequence[str]) -> None:
        wanted = [q for q in ("displacement", "peak_to_peak") if getattr(limits, q)]
        self.alarms = [Alarm(limits, quantity, "m", names) for quantity in wanted]
        self._slot_ns = round(limits.window * NS_PER_S / _SLOTS)
        self._latest_slot = np.zeros(1, np.int64)
        self._extremes = np.empty((len(names), _SLOTS + 1, 2, 2))
        self.restart()

    def restart(self) -> None:
        """Empty the window: the zero has moved. Events that are open stay open."""
        self._extremes[:] = -np.inf

    def push(self, stamp_ns: Stamps, displacement_m: Floats, sigma_m: Floats) -> list[Event]:
        """The events that these rows cause, in time order."""
        events = []
        for alarm in self.alarms:
            values, sigma = np.ascontiguousarray(displacement_m), np.ascontiguousarray(sigma_m)
            if alarm.quantity == "peak_to_peak":
                window = (self._slot_ns, self._latest_slot, self._extremes)
                values, sigma = _peak_to_peak(stamp_ns, values, sigma, *window)
            events += alarm.push(stamp_ns, values, sigma)
        return sorted(events, key=lambda event: event.stamp_ns)


class FrequencyLimits:
    """The limit on each mode's shift from its reference frequency."""

    def __init__(self, limits: Limits, names: Sequence[str]) -> None:
        if len(limits.frequencies) > len(names):
            raise InputError(
                f"limits.frequencies has {len(limits.frequencies)} values, but {len(names)} modes "
                "are tracked. Give at most one for each mode."
            )
        self.alarms = [Alarm(limits, "frequency_shift", "1", names)] * bool(limits.frequency_shift)
        self._given_hz = [*limits.frequencies, *[np.nan] * (len(names) - len(limits.frequencies))]
        self.zero()

    def continue_from(self, earlier: "FrequencyLimits") -> None:
        """Take over the references and the open events: a mode was added at the end."""
        first = slice(len(earlier.reference_hz))
        self.reference_hz[first], self._sigma_hz[first] = earlier.reference_hz, earlier._sigma_hz
        for alarm, earlier_alarm in zip(self.alarms, earlier.alarms, strict=True):
            alarm.continue_from(earlier_alarm)

    def zero(self) -> None:
        """Forget the references that were not given."""
        self.reference_hz = np.array(self._given_hz, np.float64)
        self._sigma_hz = np.where(np.isnan(self.reference_hz), np.inf, 0.0)  # of the references

    def restart(self) -> None:
        """Nothing to forget: a reference outlasts a reset."""

    def push(self, stamp_ns: Stamps, frequency_hz: Floats, sigma_hz: Floats) -> list[Event]:
        """The events that these rows cause. The frequency of a lost mode is NaN."""
        if not self.alarms:
            return []
        shift, sigma = np.empty((2, *frequency_hz.shape))
        for mode, rows in enumerate(zip(frequency_hz.T, sigma_hz.T, strict=True)):
            reference_hz, reference_sigma_hz = self._references(mode, *rows)
            shift[:, mode] = rows[0] / reference_hz - 1
            sigma[:, mode] = np.hypot(rows[1], reference_sigma_hz) / reference_hz
        return self.alarms[0].push(stamp_ns, shift, sigma)

    def _references(self, mode: int, frequency_hz: Floats, sigma_hz: Floats) -> Floats:
        """Each row's reference and its sigma. A sharper estimate that agrees replaces it."""
        references, row = np.empty((2, len(frequency_hz))), 0
        reliable = _UNSURE_SIGMAS * sigma_hz < self.alarms[0].limit * frequency_hz
        while True:
            known_hz, known_sigma_hz = self.reference_hz[mode], self._sigma_hz[mode]
            references[0, row:], references[1, row:] = known_hz, known_sigma_hz
            moved = np.abs(frequency_hz[row:] - known_hz) > _SIGNIFICANT * known_sigma_hz
            better = reliable[row:] & ~moved & (sigma_hz[row:] < 0.9 * known_sigma_hz)
            if not better.any():
                return references
            row += int(better.argmax())
            self.reference_hz[mode], self._sigma_hz[mode] = frequency_hz[row], sigma_hz[row]


def cache_folder() -> str:
    """Where Numba keeps this module's kernels. Whatever clears it clears the others too."""
    return str(cast(Any, _next_change).stats.cache_path)


@kernel
def _next_change(
    stamp_ns: Stamps,
    values: Floats,
    sigma: Floats,
    first_cell: int,
    limit: float,
    release: float,
    hold_ns: int,
    state: Ints,
    peak: Floats,
    largest: Floats,
) -> int:
    """Advance to the first cell, row by row, at which a channel's alarm goes on or off."""
    for cell in range(first_cell, values.size):
        row, c = divmod(cell, values.shape[1])
        value, now = values[row, c], stamp_ns[row]
        significant = not abs(value) <= _SIGNIFICANT * sigma[row, c]
        unsure = _UNSURE_SIGMAS * sigma[row, c] > max(
            limit - abs(value), _UNSURE_SIGMAS * _SHARP * limit
        )
        judged = np.isfinite(value) and (not unsure or (abs(value) > limit and significant))
        if judged and state[c, _JUDGED] and 0 < now - state[c, _LAST] <= LONGEST_STEP_S * NS_PER_S:
            state[c, _JUDGED_NS] += now - state[c, _LAST]
        state[c, _JUDGED], state[c, _LAST] = judged, now
        if not np.isfinite(value):
            continue
        if not abs(value) <= abs(largest[c]):
            largest[c] = value
        if not state[c, _EXCEEDED]:
            if abs(value) > limit and significant:
                state[c, _EXCEEDED], state[c, _ONSET], state[c, _LAST_HIGH] = 1, now, now
                peak[c] = value
                return cell
        elif abs(value) > release or unsure or now < state[c, _LAST_HIGH]:  # or a clock's jump
            state[c, _LAST_HIGH] = now
            if abs(value) > abs(peak[c]) and significant:
                peak[c] = value
        elif now - state[c, _LAST_HIGH] >= hold_ns:
            state[c, _EXCEEDED] = 0
            return cell
    return values.size


@kernel
def _peak_to_peak(
    stamp_ns: Stamps, values: Floats, sigma: Floats, slot_ns: int, latest: Ints, extremes: Floats
) -> tuple[Floats, Floats]:
    """The range within the window that ends at each row, and its sigma.

    `extremes[channel, slot, side]` is a ring of maxima (side 1: of -value) with their sigma.
    """
    spread, spread_sigma = np.empty_like(values), np.empty_like(values)
    slots = extremes.shape[1]
    for row in range(len(stamp_ns)):
        slot = stamp_ns[row] // slot_ns
        passed = slot - latest[0] if 0 <= slot - latest[0] < slots else slots
        latest[0] = slot
        for c in range(values.shape[1]):
            total, variance = 0.0, 0.0
            for side in range(2):
                ring = extremes[c, :, side]
                for back in range(passed):
                    ring[(slot - back) % slots, 0] = -np.inf
                signed = values[row, c] * (1 - 2 * side)
                if signed > ring[slot % slots, 0]:
                    ring[slot % slots, 0], ring[slot % slots, 1] = signed, sigma[row, c]
                best = 0
                for other in range(1, slots):
                    if ring[other, 0] > ring[best, 0]:
                        best = other
                total += ring[best, 0]
                variance += ring[best, 1] ** 2
            spread[row, c] = total if np.isfinite(values[row, c]) else np.nan
            spread_sigma[row, c] = np.sqrt(variance)
    return spread, spread_sigma
