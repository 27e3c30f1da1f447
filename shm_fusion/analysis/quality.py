"""How regular a record's clock is, and whether its values are clipped or coarse."""

from functools import partial
from typing import NamedTuple

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import NS_PER_S, Floats, Stamps

_GAP_STEPS = 1.75
_MOST_LEVELS_SEEN = 200_000
_MOST_WILD = 1e-3  # the share of samples that may lie far beyond a rail
_RAIL_WIDTHS = (1, 8, 25)  # in thousandths of the range


class Regularity(NamedTuple):
    gaps: int
    longest_gap_s: float
    jitter_s: float  # standard deviation of the steps, gaps aside
    duplicates: int
    steps_back: int


def regularity(stamp_ns: Stamps, step_s: float) -> Regularity:
    """Against the usual step."""
    steps_s = np.diff(stamp_ns) / NS_PER_S
    is_gap = steps_s > _GAP_STEPS * step_s
    usual = steps_s[(steps_s > 0) & ~is_gap]
    return Regularity(
        gaps=int(is_gap.sum()),
        longest_gap_s=float(steps_s[is_gap].max(initial=0)),
        jitter_s=float(usual.std()) if len(usual) else 0.0,
        duplicates=int((steps_s == 0).sum()),
        steps_back=int((steps_s < 0).sum()),
    )


def resolution(values: Floats) -> float:
    """The step between the levels that the values take; 0 if they show no such levels."""
    sample = values[:_MOST_LEVELS_SEEN]
    gaps = np.diff(np.unique(sample))
    if len(gaps) < 1 or (len(gaps) > 0.9 * len(sample) and len(sample) < 20):
        return 0.0
    step = float(np.median(gaps[gaps < 1.5 * np.percentile(gaps, 10)]))
    multiples = gaps[gaps < 20 * step] / step
    return step if np.mean(np.abs(multiples - np.rint(multiples)) < 0.1) > 0.9 else 0.0


def clipped_samples(values: Floats) -> int:
    """Samples at either end of the sensor's range."""
    low, high = rails(values)
    return int(blocks.total(lambda x: (x <= low) | (x >= high), values))


def rails(values: Floats) -> tuple[float, float]:
    """The values beyond which a sensor is at the end of its range; infinite where it never is.

    A rail may spread over several counts, and a logger's filter may overshoot it.
    """
    sample = blocks.thinned(values, len(values) // _MOST_LEVELS_SEEN + 1)
    sample = sample[np.isfinite(sample)]
    if len(np.unique(sample)) < 10:
        return -np.inf, np.inf
    middle, step = float(np.median(sample)), resolution(sample)
    return middle - _rail(values, middle, -1, step), middle + _rail(values, middle, 1, step)


def _rail(values: Floats, middle: float, side: int, step: float) -> float:
    """From the middle. A rail holds far more samples than the values just inside it do."""
    height = blocks.mapped(lambda x: np.nan_to_num(side * (x - middle)), values)
    held = blocks.mapped(
        lambda *three: np.minimum.reduce(three), height[2:], height[1:-1], height[:-2]
    )
    top = float(held.max())  # that no single wild sample sets
    beyond = blocks.total(partial(np.less, 1.2 * top), height)
    if top <= 8 * step or beyond > _MOST_WILD * len(values):
        return np.inf
    edges = np.linspace(0, 1.001 * top, 1002)
    counts = blocks.total(lambda x: np.histogram(x, edges)[0][None], height)
    below = np.r_[0, np.cumsum(counts)]
    over = blocks.total(partial(np.less, edges[-1]), height) - beyond
    for width in np.unique(np.maximum(_RAIL_WIDTHS, int(1000 * step / top) + 1)).tolist():
        starts = np.arange(max(850, 5 * width), 1002 - width)
        on, inside = (
            below[starts + width] - below[starts],
            below[starts] - below[starts - 4 * width],
        )
        # Overshoot would spread a rail. Samples over a single level are the crests of a sine.
        total = below[-1] + (over if width == _RAIL_WIDTHS[0] else 0)
        excess = on - 2.5 * inside - 3 * np.sqrt(inside + 1) - 2 * (total - below[starts + width])
        if not len(starts) or excess.max() <= 0:
            continue
        first = starts[np.flatnonzero(excess >= excess.max())[-1]]
        level = float(edges[first]) - 1e-9 * top
        staying = blocks.total(partial(np.less_equal, level), held)
        # Steady vibration can meet one value often, but does not stay on it; and a rest lasts.
        if max(3, on.max() / 20) <= staying < 0.4 * len(values):
            return level
    return np.inf
