"""Reports on footage: tracked targets."""

from typing import Any

import cv2
import numpy as np

from shm_fusion.analysis import spectra
from shm_fusion.core.arrays import Floats
from shm_fusion.report import plots
from shm_fusion.report.displacement import MOST_CHANNELS, TIME_AXIS
from shm_fusion.report.page import Chapter, Headline, Picture, Plot, Report, Table, mm, number
from shm_fusion.vision.annotate import annotate_targets
from shm_fusion.vision.image import Bytes
from shm_fusion.vision.target_tracker import TargetTracker, Tracks

_LONGEST_PX = 2400
_POINTS = 3000


def picture(image: Bytes, description: str) -> Picture:
    """An image as a JPEG of a size fit for a page."""
    shrink = min(1.0, _LONGEST_PX / max(image.shape))
    small = cv2.resize(image, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
    return Picture(
        cv2.imencode(".jpg", small, [cv2.IMWRITE_JPEG_QUALITY, 85])[1].tobytes(), description
    )


def targets_chapter(tracker: TargetTracker, *more: Table) -> Chapter:
    """The first frame, with each target's name."""
    centres = np.array([target.centre for target in tracker.targets.values()])
    fixed = tuple(name for k, name in enumerate(tracker.names) if k not in tracker.moving)
    frame = annotate_targets(tracker.first, tracker.targets, centres, fixed)
    return Chapter(
        "Targets",
        "The first frame; fixed targets are blue. To choose and name found targets, give their "
        "numbers in the rig, as in camera.targets: {deck: 3, pier: 1} and camera.fixed: [pier].",
        [picture(frame, "The first frame with its targets"), *more],
    )


def track_report(
    tracker: TargetTracker, time_s: Floats, tracks: Tracks, axis: int, summary: dict[str, Any]
) -> Report:
    """`axis` is that of the reported direction: 0 to the right, 1 up."""
    key, unit, factor = ("px", "px", 1.0) if tracker.scale is None else ("m", "mm", 1e3)
    entries = summary["targets"]
    liveliest = max(
        (tracker.names[k] for k in tracker.moving), key=lambda n: entries[n][f"range_{key}"]
    )
    main, way = entries[liveliest], ("horizontal", "vertical")[axis]
    sigma = f"{number(main['median_sigma_px'], 2)} px"
    if tracker.scale is not None:
        sigma_m = np.nanmedian(tracks.moved_sigma[:, tracker.names.index(liveliest), axis])
        sigma = f"{mm(float(sigma_m), 2)}, without the scale's error"
    headlines = [
        Headline("Frames", frames_text(summary["frames"], summary["rate_hz"])),
        Headline("Targets", str(len(entries))),
        Headline(
            f"Largest {way} range", f"{number(main[f'range_{key}'] * factor)} {unit} ({liveliest})"
        ),
        Headline("Usual uncertainty (1σ)", sigma),
    ]
    if main["peaks"]:
        frequency_hz, amplitude = main["peaks"][0].values()
        text = f"{number(frequency_hz, 4)} Hz, {number(amplitude * factor)} {unit}"
        headlines.append(Headline("Main vibration", text))
    header = ["Target", "Kind", "x, y [px]", "Found [%]", "Quality", "σ [px]"]
    header += [f"Range [{unit}]", "Scale [mm/px]"]
    rows = [
        [
            name,
            _kind_text(entry),
            "{:.1f}, {:.1f}".format(*entry["first_px"]),
            f"{100 * entry['frames_found'] / len(time_s):.1f}",
            f"{entry['median_quality']:.3f}",
            number(entry["median_sigma_px"], 2),
            number(round(entry[f"range_{key}"] * factor, 6)),
            number(1e3 * entry.get("metres_per_px", np.nan), 4),
        ]
        for name, entry in entries.items()
    ]
    chapters = _motion_chapters(tracker, time_s, tracks.moved * factor, tracks.quality, axis, unit)
    return Report(
        "Tracked targets", headlines, [targets_chapter(tracker, Table(header, rows)), *chapters]
    )


def _motion_chapters(
    tracker: TargetTracker, time_s: Floats, moved: Floats, quality: Floats, axis: int, unit: str
) -> list[Chapter]:
    spread = np.linspace(0, len(tracker.moving) - 1, MOST_CHANNELS).round().astype(int)
    shown = {tracker.names[k]: k for k in tracker.moving[spread]}

    def over_time(values: Floats, title: str, height: int) -> Plot:
        lines = [
            plots.line(time_s, values[:, k], name, points=_POINTS) for name, k in shown.items()
        ]
        return plots.plot(lines, TIME_AXIS, title, height=height)

    titles = (f"Right [{unit}]", f"Up [{unit}]")
    amplitudes = [
        plots.line(*spectra.spectrum(time_s, moved[:, k, axis]), name, points=_POINTS)
        for name, k in shown.items()
    ]
    some = f" {len(shown)} of the targets are drawn." * (len(shown) < len(tracker.moving))
    return [
        Chapter(
            "Motion",
            f"From the first frame. A break in a line is a lost target.{some}",
            [over_time(moved[..., a], titles[a], h) for a, h in ((axis, 380), (1 - axis, 240))],
        ),
        Chapter(
            "Spectrum",
            "Amplitudes are zero to peak, averaged over the record.",
            [plots.plot(amplitudes, "Frequency [Hz]", titles[axis], log_y=True)],
        ),
        Chapter(
            "Quality",
            "1 is a perfect match with the first frame. Blur and cover lower it; 0 is lost.",
            [over_time(quality, "Quality", 240)],
        ),
    ]


def _kind_text(entry: dict[str, Any]) -> str:
    size = "" if entry["size_px"] is None else f" of {entry['size_px']:.1f} px"
    return f"{entry['kind']}{size}{', fixed' if entry['fixed'] else ''}"


def frames_text(count: int, rate_hz: float) -> str:
    """How many, and how fast if that is known."""
    return f"{count} at {rate_hz:.5g} Hz" if np.isfinite(rate_hz) else str(count)
