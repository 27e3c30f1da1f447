"""The share of runs that are silently wrong, over seeded scenes with the effects of field work.

Each job's module has `scene(seed)`, which draws several effects with random sizes and signs, or
none, and runs the job with nothing tuned.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.harness import Figure, Note
from shm_fusion.core.arrays import Floats

FAR_SIGMAS, WRONG_SHARE = 4.0, 0.01


@dataclass(frozen=True)
class FieldRun:
    """One scene's outcome. A refused scene has no rows."""

    effects: Sequence[str]  # none in a clean scene
    sigmas: Floats  # each row's error over its sigma; Inf for a false or missing mode
    faults: Sequence[str]  # the warnings that name a fault, or the refusal

    @property
    def wrong(self) -> bool:
        """Whether over 1 % of the rows lie beyond 4 sigma."""
        known = np.abs(self.sigmas[~np.isnan(self.sigmas)])
        return bool((known > FAR_SIGMAS).sum() > WRONG_SHARE * len(known))

    @property
    def silently_wrong(self) -> bool:
        """Wrong, with no warning of a fault."""
        return self.wrong and not self.faults


def naming_a_fault(warnings: Sequence[str], pattern: str) -> list[str]:
    """One pattern both excuses a wrong run and convicts a clean one, so it cannot flatter."""
    return [warning for warning in warnings if re.search(pattern, warning)]


def figures(job: str, scene: Callable[[int], FieldRun], count: int) -> Iterator[Figure | Note]:
    """The figures of scenes 0 to `count`."""
    runs = [scene(seed) for seed in range(count)]
    clean = [run for run in runs if not run.effects]
    name = f"`{job}`, {count} simulated scenes"
    yield Figure(
        f"{name}: silently wrong", _percent(r.silently_wrong for r in runs), "%", at_most=2
    )
    yield Figure(f"{name}: wrong, warned or not", _percent(r.wrong for r in runs), "%")
    yield Figure(f"{name}: refused", _percent(not len(r.sigmas) for r in runs), "%")
    yield Figure(
        f"`{job}`, the {len(clean)} clean ones: warned of a fault",
        _percent(bool(r.faults) for r in clean),
        "%",
        at_most=5,
    )
    effects = ", ".join(sorted({effect for run in runs for effect in run.effects}))
    yield Note(
        "A run is wrong if over 1 % of its rows lie beyond 4 sigma, and silently so if no warning "
        f"names a fault. The effects drawn are: {effects}."
    )


def _percent(flags: Iterator[bool]) -> float:
    return 100 * float(np.mean(list(flags)))
