"""Amplitudes and deflected shapes, drawn on the first frame."""

from typing import Any

import cv2
import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.report import plots
from shm_fusion.report.page import Chapter, Plot, number
from shm_fusion.report.vision import picture
from shm_fusion.vision.image import stretched
from shm_fusion.vision.motion import PointMotion
from shm_fusion.vision.target_tracker import TargetTracker

_FEWEST = 3  # targets, for a map to say more than the table does
_DEFLECTION = 0.06  # of the picture's longer side
_BACKDROP_PX = 1280


def map_chapters(
    tracker: TargetTracker,
    motion: PointMotion,
    mains: list[dict[str, Any]],
    unit: str,
    factor: float,
) -> list[Chapter]:
    """`factor` turns the tracks' lengths into the `unit` that is shown."""
    if motion.usable.sum() < _FEWEST:
        return []
    height, width = tracker.first.shape
    paler = cv2.convertScaleAbs(stretched(tracker.first), alpha=0.6, beta=90)
    backdrop = {
        "source": picture(np.asarray(paler, np.uint8), "", _BACKDROP_PX).uri,
        "layer": "below",
    }
    backdrop |= {"xref": "x", "yref": "y", "sizing": "stretch"}
    place = {"x": -0.5, "y": -0.5, "sizex": width, "sizey": height}
    axis = {"showgrid": False, "zeroline": False, "constrain": "domain"}
    homes = np.array([target.centre for target in tracker.targets.values()])
    names = np.array([plots.text(name) for name in tracker.names])

    def on_frame(traces: list[plots.Trace]) -> Plot:
        return plots.plot(
            traces,
            "x [px]",
            "y [px]",
            height=min(round(880 * height / width), 560) + 90,
            images=[backdrop | place],
            xaxis=axis | {"range": [-0.5, width - 0.5]},
            yaxis=axis | {"range": [height - 0.5, -0.5], "scaleanchor": "x"},
        )

    moves, still = motion.moves, motion.usable & ~motion.moves
    amplitude = factor * np.sqrt(2) * np.hypot(*motion.rms.T)
    scale = {"colorscale": "Viridis", "cmin": 0, "colorbar": {"title": {"text": unit}}}
    # A few points that a passer-by dragged along must not take the whole scale.
    scale["cmax"] = float(np.quantile(amplitude[moves], 0.95)) if moves.any() else 1.0
    colours = {"color": plots.numbers(amplitude[moves], 4), "size": 10, "line": {"width": 1}}
    labels = [f"{name}: {number(a)} {unit}" for name, a in zip(names, amplitude, strict=True)]
    dots = [
        _markers(homes[still], "Still", {"color": "#4b5866", "size": 6, "symbol": "x-thin-open"}),
        _markers(homes[moves], "Moves", scale | colours),
    ]
    for trace, chosen in zip(dots, (still, moves), strict=True):
        trace |= {"text": np.array(labels)[chosen].tolist(), "hoverinfo": "text"}
    text = "√2 times each target's RMS motion, in any direction. Point at one for its name."
    chapters = [Chapter("Amplitude", text, [on_frame(dots)])]
    for main, entry in zip(motion.main, mains, strict=True):
        shape_px = tracker.in_pixels(motion.shape(main))[motion.usable]
        largest_px = np.quantile(np.hypot(*shape_px.T), 0.98) + 1e-12
        gain = float(f"{_DEFLECTION * max(width, height) / largest_px:.2g}")
        starts = homes[motion.usable]
        ends = starts + gain * shape_px
        x, y = np.stack([starts, ends, starts * np.nan], axis=1).reshape(-1, 2).T
        traces = [
            plots.line(x, y, "Deflection", plots.COLOURS[1]),
            _markers(starts, "At rest", {"color": "#1c2530", "size": 3}),
            _markers(ends, "Deflected", {"color": plots.COLOURS[1], "size": 6}),
        ]
        text = f"Magnified {gain:g} times, at the moment when {entry['target']} is farthest out."
        text += " An edge shows only the part across it." * bool(tracker.along_edge.any())
        title = f"Shape at {number(entry['frequency_hz'], 4)} Hz"
        chapters.append(Chapter(title, text, [on_frame(traces)]))
    return chapters


def _markers(places: Floats, name: str, marker: dict[str, Any]) -> plots.Trace:
    x, y = (plots.numbers(column) for column in places.T)
    return {"x": x, "y": y, "name": name, "mode": "markers", "marker": marker}
