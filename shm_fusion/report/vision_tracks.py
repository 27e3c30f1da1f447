"""The report on tracked targets."""

from typing import Any

import numpy as np

from shm_fusion.core.arrays import Floats, Ints
from shm_fusion.report import plots
from shm_fusion.report.displacement import MOST_CHANNELS, TIME_AXIS
from shm_fusion.report.page import Chapter, Headline, Plot, Report, Table, mm, number
from shm_fusion.report.vision import frames_text, targets_chapter
from shm_fusion.report.vision_maps import map_chapters
from shm_fusion.vision.directions import unit_vector
from shm_fusion.vision.motion import PointMotion
from shm_fusion.vision.target_tracker import TargetTracker, Tracks

_MOST_POINT_ROWS = 15
_FEW_CYCLES = 4
_POINTS = 3000


def track_report(
    tracker: TargetTracker,
    time_s: Floats,
    tracks: Tracks,
    motion: PointMotion,
    directed: tuple[Floats, Floats],
    summary: dict[str, Any],
    picker: Chapter,
) -> Report:
    """`directed` is every target's motion in the reported direction, and its sigma."""
    key, unit, factor = ("px", "px", 1.0) if tracker.scale is None else ("m", "mm", 1e3)
    entries, direction = list(summary["targets"].values()), summary["direction"]
    ranges = np.nan_to_num([entry[f"range_{key}"] for entry in entries])
    lively = _liveliest(tracker, motion, ranges)
    k = lively[np.argmax(ranges[lively])]
    sigma = f"{number(entries[k]['median_sigma_px'], 2)} px"
    if tracker.scale is not None:
        sigma = f"{mm(float(np.nanmedian(directed[1][:, k])), 2)}, without the scale's error"
    count = str(len(entries))
    if motion.natural.any():
        count += f", of which {motion.moves.sum()} move"
    right, up = unit_vector(direction)
    way = (
        "vertical range"
        if not right
        else "horizontal range"
        if not up
        else f"range at {direction:g}°"
    )
    headlines = [
        Headline("Frames", frames_text(summary["frames"], summary["rate_hz"])),
        Headline("Targets", count),
        Headline(f"Largest {way}", f"{number(ranges[k] * factor)} {unit} ({tracker.names[k]})"),
        Headline("Usual uncertainty (1σ)", sigma),
    ]
    for main in summary["main_vibrations"][:1]:
        size = f"{number(main[f'amplitude_{key}'] * factor)} {unit}"
        text = f"{number(main['frequency_hz'], 4)} Hz, {size}, {_way(main['direction_deg'])}"
        if (cycles := main["frequency_hz"] * motion.record.span_s) < _FEW_CYCLES:
            text += f"; only {cycles:.1f} cycles"
        headlines.append(Headline("Main vibration", text))
    header = ["Target", "Kind", "x, y [px]", "Found [%]", "Quality", "σ [px]"]
    header += [f"Range right, up [{unit}]", "Vibration [Hz]", "Scale [mm/px]"]
    rows = [
        [
            name,
            _kind_text(entry),
            "{:.1f}, {:.1f}".format(*entry["first_px"]),
            f"{100 * entry['frames_found'] / len(time_s):.1f}",
            f"{entry['median_quality']:.3f}",
            number(entry["median_sigma_px"], 2),
            ", ".join(
                number(round(entry[f"range_{a}_{key}"] * factor, 6)) for a in ("right", "up")
            ),
            number(entry["vibrations"][0]["frequency_hz"], 4) if entry["vibrations"] else "-",
            number(1e3 * entry.get("metres_per_px", np.nan), 4),
        ]
        for k, (name, entry) in enumerate(summary["targets"].items())
        if k in lively or not motion.natural[k]
    ]
    targets = targets_chapter(tracker, Table(header, rows), labelled=lively)
    maps = map_chapters(tracker, motion, summary["main_vibrations"], unit, factor)
    spread = np.linspace(0, len(lively) - 1, MOST_CHANNELS).round().astype(int)
    shown = {tracker.names[k]: int(k) for k in lively[spread]}
    axes = [
        (f"Right [{unit}]", tracks.moved[..., 0] * factor),
        (f"Up [{unit}]", tracks.moved[..., 1] * factor),
    ]
    if (right and up) or tracker.along_edge[lively[~motion.natural[lively]]].any():
        word = direction.capitalize() if isinstance(direction, str) else f"At {direction:g}°"
        axes = [
            (f"{word} [{unit}]", directed[0] * factor),
            *((f"Seen: {t.lower()}", v) for t, v in axes),
        ]
    elif up:
        axes.reverse()
    over_time = _motion_chapters(time_s, motion, axes, tracks.quality, shown, len(tracker.moving))
    return Report("Tracked targets", headlines, [*maps, targets, *over_time, picker])


def _liveliest(tracker: TargetTracker, motion: PointMotion, ranges: Floats) -> Ints:
    """The moving targets; of natural points, a few that show the main vibration best."""
    points = motion.usable & motion.natural
    if not points.any():
        return tracker.moving
    size = np.hypot(*motion.shape(motion.main[0]).T) if motion.main else ranges
    best = np.argsort(-size * points * (1e-6 + motion.moves))[: min(points.sum(), _MOST_POINT_ROWS)]
    return np.union1d(best, np.flatnonzero(motion.usable & ~motion.natural))


def _motion_chapters(
    time_s: Floats,
    motion: PointMotion,
    axes: list[tuple[str, Floats]],
    quality: Floats,
    shown: dict[str, int],
    count: int,
) -> list[Chapter]:
    def over_time(title: str, values: Floats, height: int) -> Plot:
        lines = [
            plots.line(time_s, values[:, k], name, points=_POINTS) for name, k in shown.items()
        ]
        return plots.plot(lines, TIME_AXIS, title, height=height)

    def spectra(title: str, values: Floats, height: int) -> Plot:
        each = {name: motion.record.spectrum(values[:, k]) for name, k in shown.items()}
        lines = [plots.line(*spectrum, name, points=_POINTS) for name, spectrum in each.items()]
        return plots.plot(lines, "Frequency [Hz]", title, log_y=True, height=height)

    some = f" {len(shown)} of the targets are drawn." * (len(shown) < count)
    heights = [340, 240, 240]
    return [
        Chapter(
            "PointMotion",
            f"From the first frame. A break in a line is a lost target.{some}",
            [over_time(*axis, height) for axis, height in zip(axes, heights, strict=False)],
        ),
        Chapter(
            "Spectrum",
            "Amplitudes are zero to peak, averaged over the record.",
            [spectra(*axis, height) for axis, height in zip(axes, heights, strict=False)],
        ),
        Chapter(
            "Quality",
            "1 is a perfect match with the first frame. Blur and cover lower it; 0 is lost.",
            [over_time("Quality", quality, 240)],
        ),
    ]


def _way(degrees: float) -> str:
    return (
        "sideways"
        if abs(degrees) < 10
        else "vertical"
        if abs(degrees - 90) < 10
        else f"at {degrees:.0f}°"
    )


def _kind_text(entry: dict[str, Any]) -> str:
    size = "" if entry["size_px"] is None else f" of {entry['size_px']:.1f} px"
    return f"{entry['kind']}{size}{', edge' * bool(entry['edge'])}{', fixed' * entry['fixed']}"
