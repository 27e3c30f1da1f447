"""What `compare` adds when the estimate came from `uav`."""

import os
from dataclasses import replace

import numpy as np

from shm_fusion.analysis.comparison import Comparison
from shm_fusion.analysis.platform_errors import platform_errors, six_motions
from shm_fusion.core.arrays import seconds_since
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Sensor
from shm_fusion.io.locator import split_source
from shm_fusion.io.rig.file import load_rig
from shm_fusion.io.sources import Source, load_poses
from shm_fusion.jobs.result import Result
from shm_fusion.report.uav import error_chapters


def with_platform_errors(
    result: Result, estimate: Source | None, comparison: Comparison, origin_ns: int
) -> Result:
    """With the error against the platform's motion, if a platform.csv lies beside the estimate.

    `origin_ns` is the stamp from which the comparison's times count.
    """
    if not isinstance(estimate, str | os.PathLike):
        return result
    path = split_source(estimate)[0]
    table, rig = path.with_name("platform.csv"), path.with_name("rig.yaml")
    if path.name != "displacement.csv" or not table.is_file() or comparison.unit != "m":
        return result
    try:
        platform = load_poses(table, Sensor())
        beam = load_rig(rig if rig.is_file() else None).laser.direction
    except InputError as error:
        warning = f"The error was not set against the platform's motion. {error}"
        return replace(result, warnings=(*result.warnings, warning))
    platform = platform.rows(np.isfinite(platform.values[:, :7].sum(axis=1)))
    stamp_ns, rows = np.unique(platform.stamp_ns, return_index=True)
    six = six_motions(platform.values[rows, :3], platform.values[rows, 3:7], beam)
    found = platform_errors(comparison, seconds_since(stamp_ns, origin_ns), six)
    report = replace(result._report, chapters=[*result._report.chapters, *error_chapters(found)])
    return replace(result, summary=result.summary | {"platform": found.summary()}, _report=report)
