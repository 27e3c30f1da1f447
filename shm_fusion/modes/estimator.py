"""The streaming mode tracker: it waits until the data show their modes, then follows them.

The steps of the two filters are `filter.filter_modes` and `ambient.filter.follow_modes`.
"""

import numpy as np

from shm_fusion.core.arrays import Floats, Stamps
from shm_fusion.core.buffer import Buffer
from shm_fusion.core.errors import InputError
from shm_fusion.core.stamps import Rows, StampValidator
from shm_fusion.core.stream import Diagnostics
from shm_fusion.modes.followers import Followers
from shm_fusion.modes.given import LEAST_ROWS, GivenModes
from shm_fusion.modes.grid import without_spikes
from shm_fusion.modes.identify import identify, identify_ambient
from shm_fusion.modes.model import ModalModel, ModeEstimates, blank, joined, steps_of
from shm_fusion.modes.state import PRESETS, ModalPreset
from shm_fusion.modes.validate import validate_modes

_FIRST_ATTEMPT = 256  # rows
_MOST_ROWS, _MOST_VALUES = 65536, 4_000_000  # held while waiting
_SETTLED_S = 2.0
_SETTLED_CYCLES, _SETTLED_RANDOM_CYCLES = 25, 100  # of the lowest mode
_PATIENCE = 5  # attempts that show modes, after which they are taken even if they still change
_SEARCH_CYCLES, _SEARCH_VALUES = 1000, 1_000_000  # how far back a later search looks
_SEARCH_EVERY_S = (20.0, 120.0)  # a tenth of the time so far, within these


class ModalEstimator:
    """An `Estimator` of modes, for one stream of any number of channels, counted as `sensor`.

    The first rows are held back until the modes in them have settled, and then given together.
    Modes that are found later get further columns.
    """

    def __init__(
        self, given: GivenModes, sensor: str = "modal", preset: ModalPreset = PRESETS["auto"]
    ) -> None:
        self.sensor, self._given, self._preset = sensor, given, preset
        self._diagnostics = Diagnostics(gauges={"modes": 0.0})
        self.stamps = StampValidator(self._diagnostics.counts, sensor)
        self._followers: Followers | None = None
        self._channels: int | None = None
        self._last_ns: int | None = None
        self._recent = Buffer(0)  # each row's step, then its values
        self._rows, self._next_search = 0, _FIRST_ATTEMPT
        self._seen: list[ModalModel] = []  # by the latest attempts to start

    @property
    def model(self) -> ModalModel | None:
        """The modes being followed; None until they are found."""
        return self._followers.model if self._followers else None

    @property
    def diagnostics(self) -> Diagnostics:
        """Counts of faults; once started, the modes tracked and the innovations' consistency."""
        if self._followers:
            figures, counts = self._followers.figures(), self._diagnostics.counts
            counts[f"{self.sensor}.rejected"] = int(figures.pop("rejected"))
            counts.setdefault(f"{self.sensor}.gaps", 0)
            self._diagnostics.gauges.update(figures)
        return self._diagnostics

    def push(
        self, sensor: str, stamp_ns: Stamps, values: Floats, sigma: Floats | None = None
    ) -> ModeEstimates:
        """Add rows. The noise is measured near each mode, so `sigma` is not used."""
        self._check_channels(sensor, values.shape[1])
        return self._step(self.stamps.admit(self.sensor, Rows(stamp_ns, values)))

    def flush(self) -> ModeEstimates:
        """Use the rows that still wait, and start from those held if they show a mode."""
        ready = [self._step(rows) for _, rows in self.stamps.flush()]
        if self._followers is None and len(self._recent) >= LEAST_ROWS:
            ready += self._try_to_start(last=True)
        return joined(ready) if ready else self._nothing()

    def _step(self, rows: Rows) -> ModeEstimates:
        """Keep the rows, filter them once the modes are known, and search at set rows."""
        stamp_ns, values = rows.stamp_ns, np.ascontiguousarray(rows.values, dtype=np.float64)
        steps_s, ready = steps_of(stamp_ns, self._last_ns), []
        while len(stamp_ns):
            count = min(self._next_search - self._rows, len(stamp_ns))
            kept = self._recent.append(stamp_ns[:count], 0.0, 0)
            kept[:, 1], kept[:, 2:] = steps_s[:count], values[:count]
            self._rows, self._last_ns = self._rows + count, int(stamp_ns[count - 1])
            if self._followers:
                now = stamp_ns[:count], steps_s[:count], values[:count]
                ready.append(self._followers.advance(*now))
            if self._rows == self._next_search:
                if self._followers:
                    self._search(self._followers)
                else:
                    ready += self._try_to_start(last=False)
            stamp_ns, steps_s, values = stamp_ns[count:], steps_s[count:], values[count:]
        return joined(ready) if ready else self._nothing()

    def _try_to_start(self, *, last: bool) -> list[ModeEstimates]:
        stamp_ns, steps_s, values = self._window()
        most = max(min(_MOST_ROWS, _MOST_VALUES // values.shape[1]), 8 * _FIRST_ATTEMPT)
        full, clean = len(values) >= most, without_spikes(values)
        model = identify(steps_s, clean, self._given, ambient=self._preset.adaptive)
        seen = model is not None and model.evident
        self._seen = [*self._seen[-_PATIENCE:], model] if model and seen else []
        ready = model and (last or (seen and (full or self._settled(model))))
        if model and ready and (model := validate_modes(model, steps_s, clean)):
            self._followers = Followers(model, self._preset)
            self._plan_search(self._followers)
            return [self._followers.advance(stamp_ns, steps_s, values)]
        self._recent.drop(most // 4 if full else 0)
        self._next_search += min(len(self._recent) * 3 // 2, most) - len(self._recent)
        return []

    def _search(self, followers: Followers) -> None:
        """Look for further modes in the recent rows. The paper's filter keeps its first ones."""
        if self._preset.adaptive:
            stamp_ns, steps_s, values = self._window()
            clean = without_spikes(values)
            find = identify_ambient if followers.model.random else identify
            model = find(steps_s, clean, self._given)
            # The poles of one brief event, and rough peaks without poles, prove too little.
            if model and model.evident and model.excitation not in ("event", "unsure"):
                followers.consider(model, stamp_ns, steps_s, values)
        self._plan_search(followers)

    def _plan_search(self, followers: Followers) -> None:
        model, (soonest_s, latest_s) = followers.model, _SEARCH_EVERY_S
        wait_s = soonest_s if followers.waiting else self._rows * model.step_s / 10
        wait = int(min(max(wait_s, soonest_s), latest_s) / model.step_s)
        lowest_hz = min(mode.frequency_hz for mode in model.modes)
        window = max(int(_SEARCH_CYCLES / (lowest_hz * model.step_s)), _MOST_ROWS // 8)
        window = max(
            min(window, _MOST_ROWS, _SEARCH_VALUES // len(model.noise)), 8 * _FIRST_ATTEMPT
        )
        wait = min(max(wait, _FIRST_ATTEMPT), _MOST_ROWS, _MOST_VALUES // len(model.noise))
        self._recent.drop(len(self._recent) + wait - window)
        self._next_search = self._rows + wait

    def _settled(self, model: ModalModel) -> bool:
        duration_s = len(self._recent) * model.step_s
        cycles = duration_s * min(mode.frequency_hz for mode in model.modes)
        if len(self._seen) < 2 or duration_s < _SETTLED_S:
            return False
        before, complete = self._seen[-2], model.reported.min() >= 0
        if model.excitation == "coherent":
            steady = len(model.modes) <= len(before.modes) and complete
            return cycles >= _SETTLED_CYCLES and (bool(steady) or len(self._seen) >= _PATIENCE)
        # A walker or a machine passes for a mode in a short record, but not twice at one frequency.
        before_hz = np.array([mode.frequency_hz for mode in before.modes])
        steady = complete and all(
            np.abs(before_hz / mode.frequency_hz - 1).min() < 0.015
            and not (mode.pole and mode.pole.decay_sigma > 0.5 * mode.pole.decay)
            for mode in model.modes
        )
        return cycles >= _SETTLED_RANDOM_CYCLES * (1 if steady else 3)

    def _window(self) -> tuple[Stamps, Floats, Floats]:
        rows = self._recent.rows
        return self._recent.stamp_ns.copy(), rows[:, 1].copy(), rows[:, 2:].copy()

    def _nothing(self) -> ModeEstimates:
        return blank(np.empty(0, np.int64), len(model.reported) if (model := self.model) else 0)

    def _check_channels(self, sensor: str, channels: int) -> None:
        if self._channels is None:
            self._given.check_shapes(channels)
            self._channels, self._recent = channels, Buffer(1 + channels)
        if channels != self._channels:
            raise InputError(
                f"{sensor} changed from {self._channels} to {channels} channels. "
                "Send a missing channel as NaN, or restart the mode tracker."
            )
