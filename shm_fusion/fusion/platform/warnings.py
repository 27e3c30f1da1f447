"""What the user should know about the platform filter's result. problems.py has what stops it."""

import math
from collections import Counter

import numpy as np

from shm_fusion.core.arrays import NS_PER_S, Stamps, steady_seconds
from shm_fusion.core.sensor_clock import LATE
from shm_fusion.core.series import Series
from shm_fusion.core.stamps import verdicts
from shm_fusion.core.stream import Diagnostics
from shm_fusion.fusion.platform.problems import bursts, mean_rate_hz
from shm_fusion.fusion.platform.state import ROUGH_LAG_S

# Noise densities of the accelerometer and the gyro, ten times those of a consumer MEMS part.
_SHAKEN = 0.03, 0.0017
_SLOW_HZ = 25.0


def platform_warnings(
    diagnostics: Diagnostics, imu: Series, poses: Series, estimated_ns: Stamps
) -> list[str]:
    """What the filter left out or found odd."""
    counts, gauges = diagnostics.counts, diagnostics.gauges
    found = imu_warnings(imu, diagnostics)
    if (count := counts["camera.rejected"]) > 0.002 * len(poses):
        found.append(
            f"{count} of {len(poses)} poses were flipped or far from what the IMU allows, and "
            "were left out."
        )
    if count := counts["camera.in_imu_gap"]:
        found.append(f"{count} poses fell within a gap of the IMU, and were left out.")
    if count := counts["restarts"]:
        found.append(
            f"The filter started again {count} times: the board or the IMU was lost for long, "
            "or the two stopped agreeing. The result has a gap each time. If the board may have "
            "moved or turned then, the zero does not hold beyond it."
        )
    steps_s = np.diff(estimated_ns) / NS_PER_S
    known_s = float(steps_s[(steps_s > 0) & (steps_s < 0.5)].sum())
    kind, steady_ns = verdicts({"imu": imu}, Counter())["imu"]
    whole_s = float(np.ptp(steady_ns[kind <= LATE])) / NS_PER_S
    if known_s < 0.9 * whole_s - 3:
        found.append(
            f"The platform's pose is known for {known_s:.0f} of the IMU's {whole_s:.0f} s."
        )
    if (sigma_s := gauges.get("camera.lag_sigma", 0)) > ROUGH_LAG_S:
        found.append(
            "The platform moves too little to show the camera's lag, which is uncertain by "
            f"{sigma_s * 1e3:.0f} ms. Sigma allows for that."
        )
    if (angle_deg := math.degrees(gauges.get("misalignment", 0))) > 2:
        found.append(
            f"The IMU's axes are {angle_deg:.1f}° from where camera.rpy_deg puts them. If the "
            "camera is the one that is askew, so is the laser's beam in this result: measure the "
            "mounting with `shm-fusion calibrate mount`."
        )
    return found


def imu_warnings(imu: Series, diagnostics: Diagnostics) -> list[str]:
    """Of an IMU that is slow, stamped in short bursts, or shaken."""
    time_s, found = steady_seconds(imu.stamp_ns), []
    rate_hz = mean_rate_hz(time_s)
    if rate_hz < _SLOW_HZ:
        found.append(
            f"The IMU's rate is only {rate_hz:.3g} Hz, so it misses quick motion and aliases "
            "vibration. Record it at 100 Hz or more."
        )
    if (size := bursts(time_s)) > 1:
        found.append(
            f"The IMU's stamps come in bursts of about {size:.0f}, so they are times of arrival. "
            "Record the sensor's own clock."
        )
    gauges = diagnostics.gauges
    accel, gyro = gauges.get("imu.noise", 0), gauges.get("imu.gyro_noise", 0)
    if (np.array([accel, gyro]) > np.multiply(_SHAKEN, math.sqrt(rate_hz))).any():
        found.append(
            f"The IMU shows motion that the camera does not, like a noise of {accel:.2g} m/s² and "
            f"{gyro:.2g} rad/s a sample. Most likely it is rotor vibration, aliased to low "
            "frequencies. The IMU was weighted down, and sigma allows for it. Mount it on dampers, "
            "or set its low-pass filter below half its rate."
        )
    return found
