"""The rolling shutter: each image row is taken at its own time, and so from its own pose.

A point's track across neighbouring frames says where it was when the middle row was taken, which
is the frame's stamp. After that shift one pose serves all rows. The shift needs no map.
"""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from shm_fusion.core.arrays import NS_PER_S, Floats, Ints

Observations = NDArray[Any]
OBSERVATION = np.dtype(
    [
        ("id", "i8"),
        ("path", "f8", (3, 3)),  # ray x, ray y and row (-0.5 to 0.5); their rates; second rates
        ("variance", "f8"),  # of each of the ray's coordinates
        ("neighbours", "i8"),  # the other frames that gave the rates
    ]
)
# Two frames before and one after. A cubic leaves 0.25 % of the skew at 1.5 Hz and 30 frames/s.
NEIGHBOURS = 3
_LONGEST_STEP = 3.5  # frame periods, across which a track is still smooth
_NEAR_S = 5e-4  # a given readout may be rounded
_JITTER = 0.3  # of a period: stamps may scatter, but the sensor's own clock does not


class Readout(NamedTuple):
    """The time from the top row to the bottom row."""

    seconds: float
    sigma_s: float  # 0 if it was given


def readout_warnings(given_s: float | None, preferred: Readout) -> list[str]:
    """Whether the frames contradict a readout that was given."""
    if given_s is None or abs(preferred.seconds - given_s) < max(5 * preferred.sigma_s, _NEAR_S):
        return []
    return [
        f"camera.readout is {given_s:g} s, but the frames show about {preferred.seconds:.3f} s. "
        "The poses may be off by more than their sigma. Leave it out, and it is estimated."
    ]


class Frame(NamedTuple):
    """The points seen in one frame, by rising id."""

    stamp_ns: int
    seen: Observations


def at_stamp(seen: Observations, readout_s: float) -> tuple[Floats, Floats]:
    """The rays at the frame's stamp, and their derivatives by the readout."""
    value, rate, bend = np.moveaxis(seen["path"], 1, 0)
    stretch = 1 + readout_s * rate[:, 2:]  # the point moves across the rows as they are read
    shift_s = -readout_s * value[:, 2:] / stretch
    rays = value[:, :2] + shift_s * (rate[:, :2] + shift_s / 2 * bend[:, :2])
    return rays, -value[:, 2:] / stretch**2 * (rate[:, :2] + shift_s * bend[:, :2])


class ShutterTracks:
    """Gives each frame's points their rates of motion, once the next frame has come."""

    def __init__(self, height_px: int) -> None:
        self._height_px = height_px
        self._window: deque[tuple[float, Frame]] = deque(maxlen=NEIGHBOURS + 1)
        self._steps_s: deque[float] = deque(maxlen=120)
        self.period_s = 0.0

    def push(
        self, stamp_ns: int, ids: Ints, rays: Floats, rows_px: Floats, variance: Floats | float
    ) -> Frame | None:
        """The frame before this one."""
        seen = np.zeros(len(ids), OBSERVATION)
        seen["id"], seen["variance"] = ids, variance
        seen["path"][:, 0] = np.column_stack([rays, (rows_px + 0.5) / self._height_px - 0.5])
        frame = Frame(stamp_ns, seen[np.argsort(ids)])
        if self._window:
            last_s, last = self._window[-1]
            step_s = self._steady((stamp_ns - last.stamp_ns) / NS_PER_S)
            if 0 < step_s < _LONGEST_STEP * self.period_s:
                self._window.append((last_s + step_s, frame))
                return self._differentiated(len(self._window) - 2)
        finished = self.flush()
        self._window.append((0.0, frame))
        return finished

    def flush(self) -> Frame | None:
        """The last frame, from the frames before it alone."""
        finished = self._differentiated(len(self._window) - 1) if self._window else None
        self._window.clear()
        return finished

    def _steady(self, step_s: float) -> float:
        if step_s <= 0:
            return step_s
        self._steps_s.append(step_s)
        steps_s = np.sort(self._steps_s)
        periods = np.maximum(np.rint(steps_s / steps_s[(len(steps_s) - 1) // 2]), 1)
        self.period_s = float(steps_s.sum() / periods.sum())
        whole_s = max(round(step_s / self.period_s), 1) * self.period_s
        return whole_s if abs(step_s - whole_s) < _JITTER * self.period_s else step_s

    def _differentiated(self, index: int) -> Frame:
        others = list(self._window)
        now_s, frame = others.pop(index)
        seen = frame.seen
        changes = np.zeros((len(seen), len(others), 3))
        present = np.zeros((len(seen), len(others)), bool)
        for k, (_, (_, other)) in enumerate(others):
            if len(other):
                at = np.minimum(np.searchsorted(other["id"], seen["id"]), len(other) - 1)
                present[:, k] = other["id"][at] == seen["id"]
                changes[:, k] = other["path"][at, 0] - seen["path"][:, 0]
        offsets_s = np.array([time_s - now_s for time_s, _ in others])
        patterns = present @ (1 << np.arange(len(others)))
        for pattern in set(patterns.tolist()) - {0}:
            rows = np.flatnonzero(patterns == pattern)
            used = present[rows[0]]
            order = int(used.sum())
            taylor = offsets_s[used, None] ** np.arange(1, order + 1) / (1, 2, 6)[:order]
            seen["path"][rows, 1 : order + 1] = np.linalg.inv(taylor)[:2] @ changes[rows][:, used]
        seen["neighbours"] = present.sum(axis=1)
        return frame
