"""What hindsight adds for the laser: every rest period is fitted before any reading is measured."""

import math
from dataclasses import replace

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, before_gaps, seconds_since
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.core.stream import Diagnostics
from shm_fusion.fusion.laser.calibrate import fit_surface
from shm_fusion.fusion.laser.estimator import ZERO_WITHOUT_REST_S
from shm_fusion.fusion.laser.geometry import spots
from shm_fusion.fusion.laser.spikes import Displacements, SpikeGate
from shm_fusion.fusion.laser.state import RESTART_GAP_S, TIMING_S, LaserModel
from shm_fusion.fusion.laser.surface import Surface
from shm_fusion.fusion.platform.estimates import PlatformEstimates
from shm_fusion.fusion.platform.samples import timed_rows


def measure_recording(
    rig: Rig,
    laser: Series,
    states: PlatformEstimates,
    diagnostics: Diagnostics,
    start_ns: int,
    scale_sigma: float,
) -> tuple[Displacements, Surface]:
    """From readings in order. Adds to the platform's `diagnostics`; `start_ns` is the IMU's."""
    lag_sigma = math.hypot(diagnostics.gauges["camera.lag_sigma"], TIMING_S)
    model = replace(LaserModel.of(rig), scale_sigma=scale_sigma, lag_sigma=lag_sigma)
    stamps, ranges = laser.stamp_ns - model.lag_ns, laser.values
    start_ns = min(start_ns, int(stamps[0]))
    platform = timed_rows(states.stamp_ns, start_ns, states.rows())
    readings = timed_rows(stamps, start_ns, model.in_range(ranges))
    usable_s = readings[np.isfinite(readings[:, 1]) & (readings[:, 0] >= platform[0, 0]), 0]
    first_s = usable_s[0] if len(usable_s) else 0.0
    period = np.full(len(readings), -1)
    rests = rig.rest or ((first_s, max([first_s + ZERO_WITHOUT_REST_S, *usable_s[:6]])),)
    for n, (start, end) in reversed(list(enumerate(rests))):
        period[(readings[:, 0] >= start) & (readings[:, 0] <= end)] = n
    posed = (
        np.isfinite(spots(platform, readings, 0.0, model.mounting)[:, 0]) if scale_sigma else False
    )
    if (zero_s := readings[posed & (period == 0), 0]).size:
        restarts_s = platform[before_gaps(platform[:, 0], RESTART_GAP_S), 0]
        other_map = restarts_s.searchsorted(readings[:, 0]) != restarts_s.searchsorted(zero_s[0])
        readings[other_map, 1] = np.nan
        diagnostics.counts["laser.without_zero"] += int(other_map.sum())
    else:
        other_map = np.zeros(len(readings), dtype=bool)
    resting = period >= 0
    surface = fit_surface(model, platform, readings[resting], period[resting], still=bool(rig.rest))
    if surface is None or surface.problem:
        raise laser_refusal(rig, laser, states, surface.problem if surface else None)
    displacement, sigma = surface.measure(platform, readings)
    known = np.isfinite(displacement)
    true_s = readings[:, 0] - surface.lag
    covered = (true_s > platform[0, 0]) & (true_s < platform[-1, 0])
    diagnostics.counts["laser.unmeasured"] = int((covered & ~known & ~other_map).sum())
    diagnostics.gauges |= surface.gauges(rig.imu.lag or 0.0)
    stamps = stamps[known] - round(surface.lag * NS_PER_S)
    gate = SpikeGate(diagnostics.counts)
    passed = gate.push(Displacements(stamps, displacement[known], sigma[known]))
    return Displacements.joined([passed, gate.flush()]), surface


def laser_refusal(
    rig: Rig, laser: Series, states: PlatformEstimates, problem: str | None
) -> InputError:
    """The error for a laser that gave no displacement."""
    problem = problem or _too_few(rig, laser, states)
    return InputError(f"{problem} (Laser: {laser.label or 'arrays'})")


def _too_few(rig: Rig, laser: Series, states: PlatformEstimates) -> str:
    first, last = seconds_since(states.stamp_ns[[0, -1]], int(laser.stamp_ns[0]))
    ranges = laser.values[np.isfinite(laser.values)]
    reads = f", reads {np.median(ranges):.4g} m" if len(ranges) else ""
    in_rest = "in `rest` and " if rig.rest else ""
    return (
        f"Too few laser readings fall {in_rest}within the platform's "
        f"motion. From its first sample the laser runs to {laser.elapsed_s[-1]:.4g} s{reads}, and "
        f"the platform is known from {first:.4g} to {last:.4g} s; `rest` is "
        f"{[list(period) for period in rig.rest]}. The laser must give the distance to the "
        "structure, on the IMU's clock or with laser.lag."
    )
