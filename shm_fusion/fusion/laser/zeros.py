"""A recording in which the zero was set again: each stretch has its own surface."""

import numpy as np

from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.core.stream import Diagnostics
from shm_fusion.fusion.laser.offline import measure_recording
from shm_fusion.fusion.laser.spikes import Displacements
from shm_fusion.fusion.laser.surface import Surface
from shm_fusion.fusion.platform.estimates import PlatformEstimates
from shm_fusion.fusion.platform.state import lag_behind_imu_ns


def measure_between_zeros(
    rig: Rig,
    laser: Series,
    states: PlatformEstimates,
    diagnostics: Diagnostics,
    start_ns: int,
    scale_sigma: float,
) -> tuple[Displacements, Surface]:
    """`measure_recording` from each zero to the next. The surface is the last that was found."""
    if not rig.zero.history:
        return measure_recording(rig, laser, states, diagnostics, start_ns, scale_sigma)
    lag_ns = lag_behind_imu_ns(rig, "laser")
    start_ns = min(start_ns, int(laser.stamp_ns[0]) - lag_ns)
    origin_s, zeros = (start_ns + lag_ns) / NS_PER_S, rig.zero.history
    rests = [rig.rest, *(((max(z.start - origin_s, 0), z.end - origin_s),) for z in zeros)]
    edges = [
        0,
        *laser.stamp_ns.searchsorted([round(z.start * NS_PER_S) for z in zeros]),
        len(laser),
    ]
    parts, unmeasured, refusal = [], 0, None
    for rest, first, end in zip(rests, edges, edges[1:], strict=False):
        if first == end:
            continue
        stretch, own = laser.rows(slice(first, end)), rig.model_copy(update={"rest": rest})
        try:
            parts.append(
                measure_recording(own, stretch, states, diagnostics, start_ns, scale_sigma)
            )
            unmeasured += diagnostics.counts["laser.unmeasured"]
        except InputError as error:  # as on the way to the structure, before the first true zero
            refusal = error
            from_s, to_s = np.round(laser.elapsed_s[[first, end - 1]], 1)
            diagnostics.warnings.append(f"From {from_s} to {to_s} s there is no zero. {error}")
    if refusal is not None and not parts:
        raise refusal
    diagnostics.counts["laser.unmeasured"] = unmeasured
    return Displacements.joined([moved for moved, _ in parts]), parts[-1][1]
