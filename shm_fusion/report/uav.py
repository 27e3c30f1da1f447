"""The report of `uav`, and what `compare` adds for it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from shm_fusion.analysis.platform_errors import MOTIONS, PlatformErrors
from shm_fusion.analysis.spectra import spectrum
from shm_fusion.analysis.summary import Motion
from shm_fusion.core.arrays import Floats
from shm_fusion.report import displacement, plots
from shm_fusion.report.displacement import TIME_AXIS
from shm_fusion.report.page import Chapter, Headline, Plot, Report, Table, fixed, mm, number

_FACTORS = np.repeat([1e3, 180 / math.pi], 3)
_UNITS = ("mm",) * 3 + ("°",) * 3
_GROUPS = (("Translation [mm]", range(3)), ("Rotation [°]", range(3, 6)))
_CORRECTIONS = {
    "camera_scale": ("Scale of the camera's positions [%]", 100, 2),
    "laser_gain": ("Scale of the laser's range [%]", 100, 2),
    "laser_position_m": ("Laser's position, along the IMU's axes [mm]", 1e3, 1),
    "laser_direction_rad": ("Beam's direction, toward the IMU's axes [°]", 180 / math.pi, 2),
    "laser_lag_s": ("Laser's lag [ms]", 1e3, 1),
    "surface_curvature_per_m": ("Surface's two curvatures, convex positive [1/m]", 1, 3),
}


def uav_report(
    summary: dict[str, Any], motion: Motion | None, time_s: Floats, six: Floats
) -> Report:
    """The structure's displacement if there is one, then the platform's motion."""
    headlines, chapters = [], []
    if motion is not None:
        headlines = displacement.headlines(motion)
        if len(ranges_m := motion.cycles.peak_to_peak):
            headlines.insert(
                1, Headline(f"Largest peak-to-peak of {len(ranges_m)} cycles", mm(ranges_m.max()))
            )
        history = displacement.history(motion)
        text = f"Positive toward the platform. {history.text}"
        chapters = [Chapter(history.title, text, history.content), *displacement.cycles(motion)]
        chapters.append(displacement.spectrum(replace(motion, moving_peaks=np.empty((0, 3)))))
    health = summary["health"]
    sigma_m = max(summary["median_position_sigma_m"])
    headlines.append(Headline("Platform position (1σ, worst axis)", mm(sigma_m, 2)))
    if "camera_lag" in health:
        headlines.append(Headline("Camera's lag", _lag(health["camera_lag"])))
    chapters += [_motion_chapter(time_s, six), _spectra_chapter(time_s, six), _sensors(summary)]
    if "corrections" in summary and summary["method"] == "default":
        chapters.append(_corrections(summary["corrections"]))
    subject = "Platform motion" if motion is None else "Displacement from a moving platform"
    how = "smoothed" if summary["smoothed"] else "causal"
    method = "" if summary["method"] == "default" else f", {summary['method']}"
    return Report(f"{subject} ({how}{method})", headlines, chapters)


def _lag(lag_s: float) -> str:
    return f"{round(lag_s * 1e3, 1) + 0:.1f} ms" if abs(lag_s) < 1 else f"{lag_s:.4f} s"


def _motion_chapter(time_s: Floats, six: Floats) -> Chapter:
    gaps = 1 + np.flatnonzero(np.diff(time_s) > 0.5)
    time_s, shown = (
        np.insert(time_s, gaps, time_s[gaps]),
        np.insert(six * _FACTORS, gaps, np.nan, 0),
    )
    content = [
        plots.plot(
            [plots.line(time_s, shown[:, i], MOTIONS[i], points=3000) for i in columns],
            TIME_AXIS,
            title,
            height=260,
        )
        for title, columns in _GROUPS
    ]
    text = "About the mean pose, with x along the laser's beam. Pitch is about y, and yaw about z."
    return Chapter("Platform motion", text, content)


def _spectra_chapter(time_s: Floats, six: Floats) -> Chapter:
    content = []
    for title, columns in _GROUPS:
        spectra = {MOTIONS[i]: spectrum(time_s, six[:, i] * _FACTORS[i], parts=2) for i in columns}
        traces = [plots.line(*one, name, points=2000, digits=10) for name, one in spectra.items()]
        axis = {"type": "log"}
        content.append(
            plots.plot(traces, "Frequency [Hz]", title, log_y=True, height=260, xaxis=axis)
        )
    text = "A peak of the displacement at one of these frequencies may be the platform's own."
    return Chapter("Spectra of the platform's motion", text, content)


def _sensors(summary: dict[str, Any]) -> Chapter:
    health = summary["health"]
    shown = {
        "camera_used": ("Poses used", "{:.0f}", 1),
        "camera_noisy": ("… of these, found noisier than usual", "{:.0f}", 1),
        "camera_rejected": ("Poses left out as outliers", "{:.0f}", 1),
        "camera_nis": ("Poses' innovation over its prediction (1 is ideal)", "{:.2f}", 1),
        "camera_lag_sigma": ("Camera's lag, 1σ", "{:.2f} ms", 1e3),
        "camera_scale": ("The scene's unit", "{:.4g} m", 1),
        "camera_scale_sigma": ("The scene's unit, 1σ", "{:.2g} m", 1),
        "imu_noise": ("Accelerometer noise, per sample", "{:.3g} m/s²", 1),
        "imu_gyro_noise": ("Gyro noise, per sample", "{:.3g} rad/s", 1),
        "laser_noise": ("Laser noise", "{:.2f} mm", 1e3),
        "laser_lag": ("Laser's lag", "{:.1f} ms", 1e3),
        "rest_rms": ("Result during the rest, RMS", "{:.2f} mm", 1e3),
    }
    rows = [
        [label, form.format(health[key] * factor)]
        for key, (label, form, factor) in shown.items()
        if key in health
    ]
    for key, label in (
        ("gyro_bias_rad_s", "Gyro bias [rad/s]"),
        ("surface_normal", "Surface normal, in the board's frame"),
    ):
        if np.isfinite(summary.get(key, np.nan)).all():
            rows.append([label, ", ".join(f"{value:.4f}" for value in summary[key])])
    return Chapter("Sensors", "What the run found, or was given.", [Table(["", "Value"], rows)])


def _corrections(corrections: dict[str, Any]) -> Chapter:
    rows = []
    for key, (label, factor, digits) in _CORRECTIONS.items():
        value, sigma = (
            np.atleast_1d(corrections[key][part]) * factor for part in ("value", "sigma")
        )
        rows.append(
            [label, *(", ".join(fixed(v, digits) for v in part) for part in (value, sigma))]
        )
    text = (
        "What the readings of the rest add to the rig's values. All are applied, and their sigma "
        "is in the displacement's. Some errors look alike, such as the two scales, or a shifted "
        "and a turned beam: each is then uncertain though their joint effect is known."
    )
    return Chapter("Calibration during the rest", text, [Table(["", "Correction", "1σ"], rows)])


def error_chapters(found: PlatformErrors) -> list[Chapter]:
    """The paper's Fig. 13 and Table 6."""
    rows = [
        [f"{name} [{unit}]", number(spread, 2), _share(by_row), _share(by_cycle)]
        for name, unit, spread, by_row, by_cycle in zip(
            MOTIONS,
            _UNITS,
            found.motions.std(axis=0) * _FACTORS,
            found.correlation,
            found.cycle_correlation,
            strict=True,
        )
    ]
    header = ["Motion", "RMS", "Correlation with the error", "… with the peak-to-peak error"]
    content: list[Plot | Table] = [Table(header, rows)]
    step = len(found.error) // 1500 + 1
    for title, columns in _GROUPS:
        traces = [
            plots.dots(
                found.motions[::step, i] * _FACTORS[i],
                found.error[::step] * 1e3,
                MOTIONS[i],
                plots.COLOURS[i % 3],
            )
            for i in columns
            if math.isfinite(found.correlation[i])
        ]
        content += [plots.plot(traces, title, "Error [mm]", height=260)] if traces else []
    text = "An error that follows one motion points to the mounting, the surface's normal or a lag."
    chapters = [Chapter("Error against the platform's motion", text, content)]
    if classes := found.by_phase():
        header = ["Class", "Cycles", "Peak-to-peak error [mm]"]
        header += [f"{name} [{unit}]" for name, unit in zip(MOTIONS, _UNITS, strict=True)]
        rows = [
            [name, str(count), number(error * 1e3, 2), *(f"{v:.2f}" for v in motions * _FACTORS)]
            for name, (count, error, motions) in classes.items()
        ]
        text = (
            "Cycles by the phase between the platform's x and the structure: under 45°, up to "
            "135°, and beyond. The figures are means, with the motions at each cycle's peak."
        )
        chapters.append(Chapter("Error by phase class", text, [Table(header, rows)]))
    return chapters


def _share(correlation: float) -> str:
    return fixed(correlation, 2) if math.isfinite(correlation) else "-"
