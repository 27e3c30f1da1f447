"""The platform's estimates as a result: the same for `uav`, `replay` and `live`."""

from typing import Any

import numpy as np

from shm_fusion.analysis.platform_errors import six_motions
from shm_fusion.analysis.summary import motions
from shm_fusion.core.arrays import steady_seconds
from shm_fusion.core.errors import InputError
from shm_fusion.core.released_names import uav_health
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.fusion.laser.spikes import Displacements
from shm_fusion.fusion.platform.estimates import PlatformEstimates
from shm_fusion.fusion.platform.state import ROUGH_LAG_S
from shm_fusion.fusion.uav import UavEstimates, UavInputs, uav_warnings
from shm_fusion.jobs.limits import with_limits
from shm_fusion.jobs.result import Result
from shm_fusion.report.uav import uav_report

_ESTIMATED = ("camera.lag", "imu.noise", "imu.gyro_noise", "laser.lag", "laser.noise")


def present(rig: Rig, inputs: UavInputs, estimates: UavEstimates) -> Result:
    """The tables, summary, report and resolved rig."""
    states, moved, diagnostics, surface = estimates
    if not len(states.stamp_ns):
        raise InputError(
            f"{inputs.imu.label} and {inputs.poses.label} gave no estimate: the filter needs a few "
            "seconds in which both agree. `shm-fusion uav` on the recording says what is wrong."
        )
    sensors = tuple(inputs.by_key())
    if rig.causal and moved is not None:
        sensors += ("platform",)  # the live laser's other input
    health = uav_health(diagnostics, sensors)
    counts = {k: n for k, n in diagnostics.counts.items() if n and not k.startswith("platform.")}
    tables = {"platform": _platform_table(states)}
    summary: dict[str, Any] = {
        "method": rig.platform.method,
        "smoothed": not rig.causal,
        "rows": len(states.stamp_ns),
        "median_position_sigma_m": [np.median(tables["platform"][f"sigma_{a}"]) for a in "xyz"],
        "gyro_bias_rad_s": states.gyro_bias[-1] if rig.causal else states.gyro_bias.mean(axis=0),
        "accel_bias_m_s2": states.accel_bias[-1] if rig.causal else states.accel_bias.mean(axis=0),
        "lag_s": {
            key: health[f"{key}_lag"] for key in ("camera", "laser") if f"{key}_lag" in health
        },
        "counts": dict(sorted(counts.items())),
        "health": dict(sorted(health.items())),
    }
    motion = None
    if moved is not None and len(moved.stamp_ns):
        values = np.column_stack([moved.displacement, moved.sigma])
        tables["displacement"] = Series(
            moved.stamp_ns, values, ("displacement", "sigma"), ("m", "m")
        )
        gapped = _with_gaps(moved, int(states.stamp_ns[0]))
        motion = motions(gapped)[0]
        summary["channels"] = {"displacement": motion.summary()}
    if surface is not None:
        summary["surface_normal"] = surface.normal
        summary["corrections"] = surface.corrections()
    six = six_motions(states.position, states.quaternion, rig.laser.direction)
    report = uav_report(summary, motion, steady_seconds(states.stamp_ns), six)
    warnings = [
        *(w for one in inputs if one for w in one.warnings),
        *uav_warnings(rig, inputs, estimates),
    ]
    result = Result("uav", summary, tables, _resolved(rig, estimates), tuple(warnings), report)
    if moved is None or motion is None:
        return result
    return with_limits(
        result, moved.stamp_ns, ("displacement",), moved.displacement[:, None], moved.sigma[:, None]
    )


def _platform_table(states: PlatformEstimates) -> Series:
    sigma = np.sqrt(np.abs(np.diagonal(states.covariance, axis1=1, axis2=2)))
    parts = {
        ("x y z", "m"): states.position,
        ("qx qy qz qw", ""): states.quaternion,
        ("sigma_x sigma_y sigma_z", "m"): sigma[:, :3],
        ("sigma_rx sigma_ry sigma_rz", "rad"): sigma[:, 3:],
        ("vx vy vz", "m/s"): states.velocity,
    }
    if np.isfinite(states.gyro_bias).all():  # odometry does not carry it
        parts["gyro_bias_x gyro_bias_y gyro_bias_z", "rad/s"] = states.gyro_bias
    names, units = zip(*((n, unit) for names, unit in parts for n in names.split()), strict=True)
    return Series(states.stamp_ns, np.hstack(list(parts.values())), names, units)


def _with_gaps(moved: Displacements, start_ns: int) -> Series:
    """With a row of NaN in each gap, so that no plot draws across it, and one at the start."""
    stamp_ns, values = moved.stamp_ns, np.column_stack([moved.displacement, moved.sigma])
    steps_ns = np.diff(stamp_ns)
    gaps = 1 + np.flatnonzero(steps_ns > 3.5 * np.median(steps_ns)) if len(steps_ns) else steps_ns
    stamps = stamp_ns[gaps - 1] + steps_ns[gaps - 1] // 2
    if start_ns < stamp_ns[0]:
        gaps, stamps = np.append(0, gaps), np.append(start_ns, stamps)
    rows = np.insert(stamp_ns, gaps, stamps), np.insert(values, gaps, np.nan, axis=0)
    return Series(*rows, ("displacement", "sigma"), ("m", "m"))


def _resolved(rig: Rig, estimates: UavEstimates) -> Rig:
    """The rig with each estimated value. Live values change as they go, so they are left free."""
    if rig.causal:
        return rig
    gauges, surface = estimates.diagnostics.gauges, estimates.surface
    values: dict[str, Any] = {
        key: gauges[key]
        for key in _ESTIMATED
        if key in gauges and getattr(rig.sensor(key.split(".")[0]), key.split(".")[1]) is None
    }
    if "camera.lag" in values:
        values["camera.lag"] = float(estimates.states.camera_lag[0])  # a clock drifts from there
    if gauges["camera.lag_sigma"] > ROUGH_LAG_S:
        values.pop("camera.lag", None)
        values.pop("laser.lag", None)
    if rig.zero.history:  # each zero has a surface of its own
        surface = None
    if surface is not None and rig.rest and rig.laser.normal is None and not surface.model.cosine:
        values["laser.normal"] = surface.normal.round(7).tolist()
    return rig.updated(values)
