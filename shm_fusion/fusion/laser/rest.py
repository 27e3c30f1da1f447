"""Live: when the surface is fitted, and to which readings."""

import math

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.buffer import Buffer
from shm_fusion.fusion.laser.calibrate import fit_surface
from shm_fusion.fusion.laser.state import GREATEST_LAG_S, LaserModel
from shm_fusion.fusion.laser.surface import Surface

_FIRST_FIT_S = 0.5  # into the rest
_SETTLING_S = 3.0  # the least motion on which a fit can be trusted, or tried
_MEAN_BEAM_S = 10.0  # without `rest`, the surface is square to the beam's mean over this long
_LONGEST_REST_S, _MOST_RESTS = 60.0, 4  # bound the memory, and the time that a fit takes
_ENOUGH = 3.0  # times the expected error; with twice the readings, about half of that remains


class LiveRest:
    """The rest periods of one zero, on the buffers' clock. `first_s` is the first state's time.

    During the first the surface is fitted again and again, and each reading is measured from the
    fit before it. Each later one refines the fit when it ends, and may lie at another level.
    """

    def __init__(
        self, model: LaserModel, periods: list[tuple[float, float]], first_s: float, *, still: bool
    ) -> None:
        self.surface: Surface | None = None
        self.problem: str | None = None
        self.enough = False  # whether more rest would add little
        self.resting, self.still = True, still
        self._model = model
        self._periods = [(a, min(b, max(a, first_s) + _LONGEST_REST_S)) for a, b in periods]
        start, end = self._periods[0]
        self.start_s = start
        self._periods[1:] = sorted(p for p in self._periods[1:_MOST_RESTS] if p[0] > end)
        self.due_s = min(max(start, first_s) + _FIRST_FIT_S, end)  # of the next fit
        self.settled_s = min(max(start, first_s) + _SETTLING_S, end)
        self._fits: list[tuple[float, Surface]] = []  # of the first period, each with its time
        self._ended: list[tuple[Floats, Floats]] = []  # each period's states and readings

    @property
    def needed_s(self) -> float:
        """From when on a fit will need the samples."""
        return self._periods[0][0] if self._periods else math.inf

    def fit(self, platform: Floats, laser: Buffer, count: int, now_s: float) -> None:
        """Fit the first `count` readings, as far as they are at rest, on these states."""
        start, end = self._periods[0]
        readings = laser.rows[laser.count_until(start - 1e-9) : min(laser.count_until(end), count)]
        if not self.still:
            end += _MEAN_BEAM_S
        if self.resting:
            self._fit_first(platform, readings, now_s > end)
        else:
            self._refine(platform, readings)
        self.due_s = min(now_s + max(0.2, (now_s - start) / 20), end)
        if now_s > end:
            self._periods, self.resting = self._periods[1:], False
            self.due_s = self._periods[0][1] if self._periods else math.inf

    def _fit_first(self, platform: Floats, readings: Floats, ended: bool) -> None:
        period = np.zeros(len(readings), np.int64)
        self.surface = fit_surface(self._model, platform, readings, period, still=self.still)
        self.problem = self.surface.problem if self.surface else None
        if self.surface is not None and self.still:
            self._judge(self.surface, platform, readings)
            if ended and len(self._periods) > 1:
                self._ended.append((platform.copy(), readings.copy()))
        elif self.still and ended:
            self.problem = (
                "There is no zero: the rest period had too few laser readings with a platform "
                "pose. Check that the laser is in range and the camera sees the board, then set "
                "the zero again."
            )

    def _judge(self, surface: Surface, platform: Floats, readings: Floats) -> None:
        """The rest is long enough once the fit to its first half covers the motion since."""
        now_s = readings[-1, 0]
        self._fits.append((now_s, surface))
        middle_s = (self._fits[0][0] + now_s) / 2
        then_s, earlier = [fit for fit in self._fits if fit[0] <= middle_s][-1]
        if now_s - then_s > _SETTLING_S:
            sigma = earlier.calibration_sigma(platform, readings[readings[:, 0] > then_s])
            self.enough = sigma < _ENOUGH * surface.expected

    def _refine(self, platform: Floats, readings: Floats) -> None:
        """A period in which the structure turns out to move is left out: trains run late."""
        if self.surface is None or self.problem or not len(readings):
            return
        from_s = max(self._ended[-1][0][-1, 0], readings[0, 0] - GREATEST_LAG_S)
        periods = [*self._ended, (platform[platform[:, 0] > from_s], readings.copy())]
        states, ranges = (np.vstack(parts) for parts in zip(*periods, strict=True))
        period = np.repeat(np.arange(len(periods)), [len(part[1]) for part in periods])
        refined = fit_surface(self._model, states, ranges, period)
        usual = max(self.surface.unexplained, self.surface.expected)
        if refined is not None and refined.unexplained < 2 * usual and len(periods[-1][0]):
            self.surface, self._ended = refined, periods
