"""What the user says about the modes, and whether it can be true of the record."""

from dataclasses import dataclass

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import Floats
from shm_fusion.core.errors import InputError
from shm_fusion.modes.grid import usual_step

LEAST_ROWS = 64
LEAST_CYCLES = 5
_MOST_CONDITION = 100.0


@dataclass(frozen=True, eq=False)
class GivenModes:
    """Any of these may be absent."""

    frequencies_hz: tuple[float, ...] = ()
    shapes: Floats | None = None  # channels x modes
    shapes_label: str = "The shapes"

    @property
    def named(self) -> bool:
        """Whether the user chose the modes to report."""
        return self.shapes is not None or bool(self.frequencies_hz)

    def check_rate(self, step_s: float) -> None:
        """Raise unless samples this far apart can show the frequencies."""
        nyquist_hz = 0.5 / step_s
        if max(self.frequencies_hz, default=0.0) >= nyquist_hz * (1 - 1e-9):
            raise InputError(
                f"The frequency {max(self.frequencies_hz):g} Hz is not below the Nyquist "
                f"frequency, {nyquist_hz:.6g} Hz, of a record sampled at {1 / step_s:.6g} Hz. "
                "Leave that mode out, or check the record's rate."
            )

    def check_shapes(self, channels: int) -> None:
        """Raise unless the shapes fit the channels and can be told apart."""
        if self.shapes is None:
            return
        label, (rows, count) = self.shapes_label, self.shapes.shape
        if rows != channels:
            raise InputError(
                f"{label}: {rows} rows of shapes do not match the record's {channels} channels. "
                "Give a row per channel and a column per mode, or choose channels by FILE:COLUMNS."
            )
        if self.frequencies_hz and len(self.frequencies_hz) != count:
            raise InputError(
                f"{label}: {count} shapes, but {len(self.frequencies_hz)} frequencies are given. "
                "Give one frequency per shape, or none."
            )
        lengths = np.linalg.norm(self.shapes, axis=0)
        if not (np.isfinite(lengths) & (lengths > 0)).all():
            column = np.argmin(np.isfinite(lengths) & (lengths > 0)) + 1
            raise InputError(f"{label}: shape {column} is all zero or lacks a value. Correct it.")
        if count > channels:
            raise InputError(
                f"{label}: {count} shapes on {channels} channels are linearly dependent. "
                f"Give at most {channels}, or give frequencies in place of shapes."
            )
        _, strengths, mixes = np.linalg.svd(self.shapes / lengths, full_matrices=False)
        if strengths[0] > _MOST_CONDITION * strengths[-1]:
            culprits = np.flatnonzero(np.abs(mixes[-1]) > 0.1 * np.abs(mixes[-1]).max()) + 1
            raise InputError(
                f"{label}: shapes {', '.join(map(str, culprits))} are nearly dependent (condition "
                f"number {strengths[0] / max(strengths[-1], 1e-16):.3g}, limit "
                f"{_MOST_CONDITION:g}), so the channels cannot tell those modes apart. "
                "Leave one out, add channels, or give frequencies in place of shapes."
            )

    def check_record(self, label: str, steps_s: Floats) -> None:
        """Raise unless the record is long and fast enough to show the modes."""
        rows = len(steps_s)
        if rows < LEAST_ROWS:
            raise InputError(
                f"{label}: the record is too short: {rows} usable samples, and finding a mode "
                f"takes at least {LEAST_ROWS}. Record for longer."
            )
        step_s = usual_step(steps_s)
        pauses_s = blocks.kept(lambda each_s: each_s > 20 * step_s, steps_s)
        if len(pauses_s) > rows / LEAST_ROWS and blocks.median(pauses_s) > 200 * step_s:
            raise InputError(
                f"{label}: the times come in bursts, {step_s:.3g} s apart with pauses of "
                f"{blocks.median(pauses_s):.3g} s, so they are probably times of arrival. "
                "Give the sensor's rate with --set modal.rate=HZ."
            )
        self.check_rate(step_s)
        duration_s = rows * step_s
        lowest_hz = min(self.frequencies_hz, default=np.inf)
        if lowest_hz * duration_s < LEAST_CYCLES:
            raise InputError(
                f"{label}: the record is too short: its {duration_s:.3g} s hold "
                f"{lowest_hz * duration_s:.2g} cycles of {lowest_hz:g} Hz, and tracking takes at "
                f"least {LEAST_CYCLES}. Record for longer, or leave that mode out."
            )
