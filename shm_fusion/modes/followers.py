"""The live tracker's columns: which filter fills each, and which newly found modes are new."""

from dataclasses import dataclass, replace

import numpy as np

from shm_fusion.core.arrays import Floats, Stamps
from shm_fusion.modes.ambient.filter import AmbientFilter
from shm_fusion.modes.ambient.offline import calibrated
from shm_fusion.modes.filter import ModeFilter
from shm_fusion.modes.identify import MOST_AMBIENT, assign
from shm_fusion.modes.model import SAME_SHAPE, ModalModel, Mode, ModeEstimates, joined, mac
from shm_fusion.modes.state import ModalPreset

Follower = ModeFilter | AmbientFilter

_ROWS_AT_ONCE = 16384
_NEAR = 0.04  # a mode this near to where a column has been, and of like shape, is that column's
_FAINT = 0.02  # of the largest mode: a later peak below this is left alone


@dataclass
class _Column:
    follower: Follower
    place: int  # among the follower's columns
    span_hz: tuple[float, float]  # where it has been

    @property
    def index(self) -> int:
        """Among the follower's modes; -1 for one that was named but not found."""
        return int(self.follower.model.reported[self.place])

    @property
    def mode(self) -> Mode | None:
        return self.follower.model.modes[self.index] if self.index >= 0 else None


class Followers:
    """Columns are only ever added, at the end. A better filter may take one over."""

    def __init__(self, model: ModalModel, preset: ModalPreset) -> None:
        self._preset = preset
        first = self._follower(model)
        self._columns = [_column(first, place) for place in range(len(model.reported))]
        self._active = [first]
        self._candidates: list[Mode] = []  # new at the last search, and yet to be confirmed

    @property
    def waiting(self) -> bool:
        """Whether a new mode awaits confirmation."""
        return bool(self._candidates)

    @property
    def model(self) -> ModalModel:
        """The newest filter's model, with every column's mode."""
        newest = self._active[-1].model
        modes, size, reported = list(newest.modes), list(newest.size), []
        for column in self._columns:
            if (mode := column.mode) and column.follower.model is not newest:
                reported.append(len(modes))
                modes.append(mode)
                size.append(column.follower.model.size[column.index])
            else:
                reported.append(column.index)
        return replace(newest, modes=tuple(modes), size=np.array(size), reported=np.array(reported))

    def figures(self) -> dict[str, float]:
        """Over the columns: modes tracked, impacts, outliers, and the innovations' consistency."""
        own = np.array([c.follower.figures(c.index) for c in self._columns if c.index >= 0])
        tracked, impacts, rejected, nis = own.T
        counts = {"modes": len(self._columns), "modes_tracked": tracked.sum(), "nis": nis.mean()}
        counts |= {"impacts": impacts.max(), "rejected": rejected.max()}
        return {name: float(value) for name, value in counts.items()}

    def advance(self, stamp_ns: Stamps, steps_s: Floats, values: Floats) -> ModeEstimates:
        """These rows' estimates. A line beside randomly forced modes is never flagged as a mode."""
        each = [_run(follower, stamp_ns, steps_s, values) for follower in self._active]
        if len(each) == 1 and isinstance(self._active[0], ModeFilter):
            return each[0]
        own = [(each[self._active.index(c.follower)], c.place) for c in self._columns]
        fields = (np.column_stack([e[i][:, place] for e, place in own]) for i in range(1, 6))
        estimates = ModeEstimates._make([stamp_ns, *fields])
        estimates.tracked[:, [_forced(column.mode) for column in self._columns]] = False
        return estimates

    def consider(
        self, model: ModalModel, stamp_ns: Stamps, steps_s: Floats, values: Floats
    ) -> None:
        """Adopt a model of these latest rows if it has a new mode, or knows the old ones better."""
        for column in self._columns:
            if column.mode:
                now_hz = column.follower.frequency_hz(column.index)
                column.span_hz = (min(column.span_hz[0], now_hz), max(column.span_hz[1], now_hz))
        found = [model.modes[i] if i >= 0 else None for i in model.reported]
        if model.named:
            places = [place if mode else -1 for place, mode in enumerate(found)]
            new = []
        else:
            scores = np.array([[_likeness(c, mode) for mode in found] for c in self._columns])
            places = assign(scores)
            new = self._confirmed(model, [p for p in range(len(found)) if p not in places], scores)
        better = [
            i
            for i, (column, place) in enumerate(zip(self._columns, places, strict=True))
            if place >= 0 and _improves(found[place], column.mode, anyway=bool(new))
        ]
        if not new and not better:
            return
        follower = self._follower(calibrated(model, steps_s, values) if model.random else model)
        _run(follower, stamp_ns, steps_s, values)  # so that its averages are as long as the others'
        for i in better:
            self._columns[i] = _column(follower, places[i])
        self._columns += [_column(follower, place) for place in new]
        used = [column.follower for column in self._columns]
        self._active = [each for each in (*self._active, follower) if each in used]

    def _confirmed(self, model: ModalModel, unmatched: list[int], scores: Floats) -> list[int]:
        """The places of those that are no column's double, and that the last search found too."""
        least = 0.0 if model.random else _FAINT * self.model.size.max()
        fresh = {
            place: model.modes[model.reported[place]]
            for place in unmatched
            if scores[:, place].max() < SAME_SHAPE and model.size[model.reported[place]] > least
        }
        twice = [p for p, mode in fresh.items() if any(_same(mode, c) for c in self._candidates)]
        self._candidates = [mode for place, mode in fresh.items() if place not in twice]
        return twice[: max(MOST_AMBIENT - len(self._columns), 0)]

    def _follower(self, model: ModalModel) -> Follower:
        return AmbientFilter(model) if model.random else ModeFilter(model, self._preset)


def _column(follower: Follower, place: int) -> _Column:
    return _Column(follower, place, follower.model.modes[follower.model.reported[place]].band_hz)


def _run(follower: Follower, stamp_ns: Stamps, steps_s: Floats, values: Floats) -> ModeEstimates:
    parts = (slice(i, i + _ROWS_AT_ONCE) for i in range(0, len(stamp_ns), _ROWS_AT_ONCE))
    advance, estimates = follower.advance, follower.estimates
    return joined([estimates(stamp_ns[p], advance(steps_s[p], values[p])) for p in parts])


def _forced(mode: Mode | None) -> bool:
    return bool(mode and mode.pole and mode.pole.forced)


def _same(a: Mode, b: Mode) -> bool:
    near = abs(a.frequency_hz / b.frequency_hz - 1) < _NEAR / 2
    return near and mac(a.shape, b.shape) > 0.7 and _forced(a) == _forced(b)


def _likeness(column: _Column, mode: Mode | None) -> float:
    """The shapes' agreement, a little less for a frequency that is off; 0 if it is far off."""
    if mode is None or (own := column.mode) is None:
        return 0.0
    (low, high), agreement = column.span_hz, mac(own.shape, mode.shape)
    off = max(low - mode.band_hz[1], mode.band_hz[0] - high, 0.0) / mode.frequency_hz
    distance = abs(mode.frequency_hz / column.follower.frequency_hz(column.index) - 1)
    if own.pole and _forced(own) != _forced(mode):
        return agreement if distance < _NEAR / 10 else 0.0
    return agreement - min(distance, _NEAR) if off < _NEAR and agreement > 0.5 else 0.0


def _improves(new: Mode | None, old: Mode | None, *, anyway: bool) -> bool:
    """A pole improves on a peak, and on a pole from a much shorter record."""
    if new is None or old is None:
        return new is not None
    if new.pole is None:
        return False
    return anyway or old.pole is None or new.pole.duration_s > 1.8 * old.pole.duration_s
