"""The streaming mode tracker: it waits until the data show their modes, then follows them."""

import numpy as np

from shm_fusion.core.arrays import Floats, Stamps
from shm_fusion.core.buffer import Buffer
from shm_fusion.core.errors import InputError
from shm_fusion.core.stamps import Rows, StampValidator
from shm_fusion.core.stream import Diagnostics
from shm_fusion.modes.filter import ModeFilter
from shm_fusion.modes.given import LEAST_ROWS, GivenModes
from shm_fusion.modes.grid import without_spikes
from shm_fusion.modes.identify import identify_modes
from shm_fusion.modes.model import ModalModel, ModeEstimates, blank, joined, steps_of
from shm_fusion.modes.state import PRESETS, ModalPreset
from shm_fusion.modes.validate import validate_modes

_FIRST_ATTEMPT = 256  # rows
_MOST_ROWS, _MOST_VALUES = 65536, 4_000_000  # held while waiting
_SETTLED_CYCLES, _SETTLED_S = 25, 2.0
_PATIENCE = 5  # attempts that show modes, after which they are taken even if they still change
_ROWS_AT_ONCE = 16384


class ModalEstimator:
    """An `Estimator` of modes, for one stream of any number of channels, counted as `sensor`.

    The first rows are held back until the modes in them have settled, and then given together.
    """

    def __init__(
        self, given: GivenModes, sensor: str = "modal", preset: ModalPreset = PRESETS["auto"]
    ) -> None:
        self.sensor, self._given, self._preset = sensor, given, preset
        self._diagnostics = Diagnostics(gauges={"modes": 0.0})
        self.stamps = StampValidator(self._diagnostics.counts, sensor)
        self._filter: ModeFilter | None = None
        self._channels: int | None = None
        self._last_ns: int | None = None
        self._held = Buffer(0)  # each row's step, then its values
        self._next_attempt = _FIRST_ATTEMPT
        self._counts_seen: list[int] = []

    @property
    def model(self) -> ModalModel | None:
        """The modes being followed; None until they are found."""
        return self._filter.model if self._filter else None

    @property
    def diagnostics(self) -> Diagnostics:
        """Counts of faults; once started, the modes tracked and the innovations' consistency."""
        if self._filter:
            reported, counts = self._filter.model.reported, self._diagnostics.counts
            memory = np.asarray(self._filter.memory)[reported[reported >= 0]]
            counts[f"{self.sensor}.rejected"] = int(memory["outliers"].max())
            counts.setdefault(f"{self.sensor}.gaps", 0)
            self._diagnostics.gauges.update(
                modes=float(len(reported)),
                modes_tracked=float(memory["visible"].sum()),
                impacts=float(memory["impacts"].max()),
                nis=float(memory["nis"].mean()),
            )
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
        if self._filter is None and len(self._held) >= LEAST_ROWS:
            ready.append(self._try_to_start(last=True))
        return joined([*ready, self._nothing()])

    def _step(self, rows: Rows) -> ModeEstimates:
        """Hold rows until the modes are known; filter them from then on."""
        stamp_ns, values = rows.stamp_ns, np.ascontiguousarray(rows.values, dtype=np.float64)
        steps_s, ready = steps_of(stamp_ns, self._last_ns), []
        self._last_ns = int(stamp_ns[-1]) if len(stamp_ns) else self._last_ns
        while self._filter is None and len(stamp_ns):
            count = self._next_attempt - len(self._held)
            self._held.append(stamp_ns[:count], np.c_[steps_s[:count], values[:count]], 0)
            stamp_ns, steps_s, values = stamp_ns[count:], steps_s[count:], values[count:]
            if len(self._held) == self._next_attempt:
                ready.append(self._try_to_start(last=False))
        return joined([*ready, self._follow(stamp_ns, steps_s, values)])

    def _try_to_start(self, *, last: bool) -> ModeEstimates:
        stamp_ns, held = self._held.stamp_ns, self._held.rows
        steps_s, values = held[:, 1].copy(), held[:, 2:].copy()
        most = max(min(_MOST_ROWS, _MOST_VALUES // values.shape[1]), 8 * _FIRST_ATTEMPT)
        full, clean = len(values) >= most, without_spikes(values)
        model = identify_modes(steps_s, clean, self._given)
        seen = model is not None and model.evident
        self._counts_seen = [*self._counts_seen, len(model.modes)] if model and seen else []
        ready = model and (last or (seen and (full or self._settled(model))))
        if model and ready and (model := validate_modes(model, steps_s, clean)):
            self._filter, self._held = ModeFilter(model, self._preset), Buffer(0)
            return self._follow(stamp_ns, steps_s, values)
        self._held.drop(most // 4 if full else 0)
        self._next_attempt = min(len(self._held) * 3 // 2, most)
        return self._nothing()

    def _settled(self, model: ModalModel) -> bool:
        duration_s = len(self._held) * model.step_s
        lowest_hz = min(mode.frequency_hz for mode in model.modes)
        counts = self._counts_seen
        steady = len(counts) > 1 and counts[-1] <= counts[-2] and model.reported.min() >= 0
        long_enough = duration_s >= max(_SETTLED_S, _SETTLED_CYCLES / lowest_hz)
        return long_enough and (bool(steady) or len(counts) >= _PATIENCE)

    def _follow(self, stamp_ns: Stamps, steps_s: Floats, values: Floats) -> ModeEstimates:
        if self._filter is None or not len(stamp_ns):
            return self._nothing()
        parts = (slice(i, i + _ROWS_AT_ONCE) for i in range(0, len(stamp_ns), _ROWS_AT_ONCE))
        advance, estimates = self._filter.advance, self._filter.estimates
        return joined([estimates(stamp_ns[p], advance(steps_s[p], values[p])) for p in parts])

    def _nothing(self) -> ModeEstimates:
        return blank(np.empty(0, np.int64), len(self.model.reported) if self.model else 0)

    def _check_channels(self, sensor: str, channels: int) -> None:
        if self._channels is None:
            self._given.check_shapes(channels)
            self._channels, self._held = channels, Buffer(1 + channels)
        if channels != self._channels:
            raise InputError(
                f"{sensor} changed from {self._channels} to {channels} channels. "
                "Send a missing channel as NaN, or restart the mode tracker."
            )
