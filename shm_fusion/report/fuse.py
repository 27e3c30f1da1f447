"""The report of `fuse`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from shm_fusion.analysis.summary import Motion
from shm_fusion.core import blocks
from shm_fusion.core.arrays import NS_PER_S, Floats, seconds_since
from shm_fusion.core.series import Series
from shm_fusion.fusion.point.estimates import PointSummary
from shm_fusion.fusion.point.state import AIDS
from shm_fusion.fusion.point.warnings import innovations_of
from shm_fusion.report import displacement, plots
from shm_fusion.report.displacement import MOST_CHANNELS, TIME_AXIS, titled
from shm_fusion.report.page import Chapter, Headline, Report, Table, number

_LEVEL_UNITS = {
    "accel.noise": "m/s²",
    "accel.bias_walk": "m/s² per √s",
    "accel.shake_noise": "√s",
    "accel.shake_walk": "per √s",
    "displacement.shake_noise": "s²",
    "accel.gain_correction": "",
    "accel.corner_hz": "Hz",
    "accel.tilt": "rad per m",
    "displacement.coloured_time": "s",
    "velocity.noise": "m/s",
    "velocity.coloured_noise": "m/s",
    "velocity.coloured_time": "s",
    "gnss.float_noise": "of the stated sigma",
    "gnss.float_walk": "of the stated sigma, per √s",
    "gnss.wander": "m per √s",
    "gnss.multipath_time": "s",
}


def fuse_report(
    figures: Mapping[str, Any],
    first_ns: int,
    motions: Sequence[Motion],
    aids: Mapping[str, Series],
    summary: PointSummary,
    about_inputs: Sequence[Chapter],
) -> Report:
    """Each channel's displacement over the raw aids, its spectrum, cycles and innovations."""
    headlines, chapters = [], []
    start_s = (first_ns - summary.origin_ns) / NS_PER_S
    for i, motion in enumerate(motions[:MOST_CHANNELS]):
        tuning = summary.tunings[i]
        headlines += displacement.headlines(motion, keeps_level=not tuning.low_hz)
        behind = [
            _raw(key, aid, i, summary, start_s, motion.time_s[-1])
            for key, aid in aids.items()
            if key != "velocity"
        ]
        chapters += [displacement.history(motion, behind), displacement.spectrum(motion)]
        chapters += displacement.cycles(motion)
        if i < len(summary.innovations):
            chapters.append(_innovations(motion, summary.innovations[i], start_s))
    for key, lag_s in figures["lag_s"].items():
        headlines.append(
            Headline(
                f"Lag of {key}", f"{lag_s * 1e3:.1f} ms" if abs(lag_s) < 1 else f"{lag_s:.4f} s"
            )
        )
    for name, entry in list(figures["channels"].items())[:MOST_CHANNELS]:
        if entry["gain"] is not None:
            label = "Aid's gain" + (f", {name}" if len(motions) > 1 else "")
            headlines.append(Headline(label, f"{entry['gain']:.3f} ± {entry['gain_sigma']:.3f}"))
    kind = "smoothed" if figures["smoothed"] else "not smoothed"
    title = f"Displacement from {' and '.join(['accelerometer', *aids])}"
    headlines.append(Headline("Method", f"{figures['method']}, {kind}" if aids else "fir"))
    return Report(title, headlines, [*chapters, *about_inputs, _levels(figures)])


def _raw(
    key: str, aid: Series, channel: int, summary: PointSummary, start_s: float, span_s: float
) -> plots.Trace:
    clock, tuning = summary.clocks[key], summary.tunings[channel]
    time_s = blocks.mapped(
        lambda stamp_ns: clock.true_s(seconds_since(stamp_ns, summary.origin_ns)) - start_s,
        aid.stamp_ns,
    )
    level_mm = blocks.mapped(
        lambda level_m: (level_m - tuning.typical[key] - tuning.zero_m) * 1e3,
        aid.values[:, channel],
    )
    shown = blocks.mapped(lambda t: (t >= 0) & (t <= span_s), time_s)
    return plots.dots(blocks.taken(time_s, shown), blocks.taken(level_mm, shown), f"Raw {key}")


def _innovations(motion: Motion, rows: Floats, start_s: float) -> Chapter:
    traces = []
    for key, colour in zip(AIDS, plots.COLOURS, strict=False):
        if len(own := innovations_of(rows, key)):
            sigmas = blocks.mapped(lambda x: np.clip(x, -10, 10), own[:, 2])
            traces.append(plots.dots(blocks.plus(own[:, 0], -start_s), sigmas, key, colour))
    band = {"type": "rect", "xref": "paper", "x0": 0, "x1": 1, "y0": -2, "y1": 2, "layer": "below"}
    band |= {"fillcolor": "#e3ebf4", "line": {"width": 0}}
    return Chapter(
        titled("Innovations", motion),
        "Each slow sample less the filter's prediction, in sigmas, cut off at 10. They should look "
        "like noise, with 95 % in the shaded band. A pattern means that the sensors disagree.",
        [plots.plot(traces, TIME_AXIS, "Innovation [σ]", height=260, shapes=[band])],
    )


def _levels(figures: Mapping[str, Any]) -> Chapter:
    channels = dict(list(figures["channels"].items())[:MOST_CHANNELS])
    keys = next(iter(channels.values()))["estimated"]
    rows = [
        [
            key,
            *(number(entry["estimated"][key], 2) for entry in channels.values()),
            _LEVEL_UNITS.get(key, "m"),
        ]
        for key in keys
    ]
    text = "Estimated from the data unless the rig gave them. Noise is that of one sample."
    return Chapter("Noise levels", text, [Table(["Rig key", *channels, "Unit"], rows)])
