"""The shape that every streaming estimator has, and how `--causal` feeds it a recording."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import NS_PER_S, Floats, Stamps
from shm_fusion.core.sensor_clock import TIMELY, Verdicts
from shm_fusion.core.series import Series
from shm_fusion.core.stamps import StampValidator, unshuffled, verdicts

Estimates_co = TypeVar("Estimates_co", covariant=True)

_ROWS_AFTER_A_FAULT = 8  # that are fed one by one, so that the sensors meet it in their true order


@dataclass
class Diagnostics:
    """How an estimator fares, live or offline."""

    counts: Counter[str] = field(default_factory=Counter)  # such as `accel.duplicates`
    gauges: dict[str, float] = field(default_factory=dict)  # present values, such as `camera.lag`
    warnings: list[str] = field(default_factory=list)
    problem: str | None = None  # why there is no estimate


class Estimator(Protocol[Estimates_co]):
    """Takes stamped samples in chunks of any size; returns the estimates that are ready."""

    stamps: StampValidator

    @property
    def diagnostics(self) -> Diagnostics:
        """Always the same object, with its gauges brought up to date."""

    def push(
        self, sensor: str, stamp_ns: Stamps, values: Floats, sigma: Floats | None = None
    ) -> Estimates_co:
        """Add rows of SI values from the sensor with this rig key."""

    def flush(self) -> Estimates_co:
        """Stop waiting for slower sensors and return what was held back."""


def feed(
    estimator: Estimator[Estimates_co],
    sensors: Mapping[str, Series],
    ahead_ns: Mapping[str, int] | None = None,
    chunk_ns: int = NS_PER_S,
) -> Iterator[Estimates_co]:
    """What the estimator's node would publish, had these recordings arrived live.

    A sensor's rows arrive `ahead_ns` before their stamps. Within a chunk the sensors take turns in
    the order given, so the one that paces the estimates goes last.
    """
    counts = estimator.diagnostics.counts
    sensors = {key: unshuffled(key, series, counts) for key, series in sensors.items()}
    arrivals, cuts = {}, []
    for key, judged in verdicts(sensors, Counter()).items():
        arrivals[key] = _arrivals(judged, (ahead_ns or {}).get(key, 0))
        cuts += _cuts(sensors[key].stamp_ns, arrivals[key], chunk_ns)
    cuts_ns = np.unique(np.concatenate(cuts))
    edges = {key: np.r_[0, ns.searchsorted(cuts_ns), len(ns)] for key, ns in arrivals.items()}
    for i in range(len(cuts_ns) + 1):
        for key, series in sensors.items():
            if len(chunk := series.rows(slice(*edges[key][i : i + 2]))):
                yield estimator.push(key, chunk.stamp_ns, chunk.values, chunk.sigma)
    yield estimator.flush()


def _arrivals(judged: Verdicts, ahead_ns: int) -> Stamps:
    """A row that is not timely arrives with the one before it."""
    earliest_ns = np.iinfo(np.int64).min // 2
    sent_ns = blocks.mapped(
        lambda kind, ns: np.where(kind == TIMELY, ns - ahead_ns, earliest_ns), *judged
    )
    return blocks.accumulated(np.maximum, sent_ns)


def _cuts(stamp_ns: Stamps, arrival_ns: Stamps, chunk_ns: int) -> list[Stamps]:
    falls = blocks.rows_where(np.less, stamp_ns[1:], stamp_ns[:-1])
    after = (falls[:, None] + np.arange(1, _ROWS_AFTER_A_FAULT)).ravel()
    whole = (np.unique(arrival_ns[r] // chunk_ns) * chunk_ns for r in blocks.slices(len(stamp_ns)))
    return [arrival_ns[after[after < len(stamp_ns)]], *whole]
