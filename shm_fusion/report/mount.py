"""The report of `calibrate mount`."""

import math
from typing import Any

from shm_fusion.report.page import Chapter, Headline, Report, Table, fixed, number


def mount_report(summary: dict[str, Any]) -> Report:
    """The measured mounting, and how well each part of it is known."""
    unknown = summary["undetermined"]
    values = {
        "camera.rpy_deg": (
            ", ".join(fixed(v, 2) for v in summary["rpy_deg"]),
            len(unknown["rotation_about"]),
        ),
        "camera.position": (
            ", ".join(fixed(v, 4) for v in summary["position_m"]) + " m",
            len(unknown["position_along"]),
        ),
        "camera.lag": (f"{fixed(summary['lag_s'], 4)} s", 3 * unknown["lag"]),
    }
    notes = ("", " (partly determined)", " (partly determined)", " (not determined)")
    headlines = [Headline(key, text + notes[missing]) for key, (text, missing) in values.items()]
    if "readout_s" in summary:
        readout_ms, sigma_ms = 1e3 * summary["readout_s"], 1e3 * summary["readout_sigma_s"]
        headlines.append(Headline("camera.readout", f"{fixed(readout_ms, 1)} ± {sigma_ms:.1f} ms"))
    rows = [
        ["Rotation about [°]", *(_sigma(value) for value in summary["rotation_sigma_deg"])],
        ["Position along [mm]", *(_sigma(value * 1e3) for value in summary["position_sigma_m"])],
    ]
    text = (
        f"One standard deviation, by the IMU's axes. The lag's is "
        f"{number(summary['lag_sigma_s'] * 1e3, 2)} ms. The values are in rig.yaml. If the "
        "camera's delay changes from one start to the next, as a USB camera's does, take "
        "camera.lag out: it is then estimated in every run."
    )
    chapter = Chapter("Uncertainty", text, [Table(["", "x", "y", "z"], rows)])
    return Report("The camera's mounting", headlines, [chapter])


def _sigma(value: float) -> str:
    return number(value, 2) if math.isfinite(value) else "not determined"
