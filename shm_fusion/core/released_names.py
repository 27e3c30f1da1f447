"""The names under which counters and gauges were released, in summaries and on /diagnostics.

Inside, each is `sensor.name`, with one word for each fault in all estimators.
"""

from shm_fusion.core.stream import Diagnostics

_WORDS = {"missing": "invalid", "duplicates": "duplicate"}
_ALWAYS = ("missing", "duplicates", "late", "clock_jumps")  # listed even when 0

# The exceptions to each job's rule.
_UAV = {"laser.gaps": "laser_stamp_gaps", "laser.unmeasured": "laser_gaps"}
_MODAL: dict[str, str] = {}


def fuse_health(diagnostics: Diagnostics) -> dict[str, float]:
    """As they are inside; the accelerometer's usual faults are listed even when 0."""
    zeros = dict.fromkeys(("accel.duplicates", "accel.too_late", "accel.gaps"), 0.0)
    return zeros | _figures(diagnostics, ())


def uav_health(diagnostics: Diagnostics, sensors: tuple[str, ...]) -> dict[str, float]:
    """Such as `imu_duplicate`."""
    figures = _figures(diagnostics, sensors)
    return {_UAV.get(k, "_".join(_words(k))): value for k, value in figures.items()}


def modal_health(diagnostics: Diagnostics, sensor: str) -> dict[str, float]:
    """Without the sensor, as in `duplicate`."""
    figures = _figures(diagnostics, (sensor,))
    return {_MODAL.get(k, _words(k)[-1]): value for k, value in figures.items()}


def _figures(diagnostics: Diagnostics, sensors: tuple[str, ...]) -> dict[str, float]:
    zeros = {f"{sensor}.{fault}": 0.0 for sensor in sensors for fault in _ALWAYS}
    return zeros | {key: float(n) for key, n in diagnostics.counts.items()} | diagnostics.gauges


def _words(name: str) -> list[str]:
    return [_WORDS.get(word, word) for word in name.split(".")]
