"""The report on a moving camera's poses."""

import numpy as np

from shm_fusion.core.arrays import Floats, steady_seconds
from shm_fusion.core.series import Series
from shm_fusion.report import plots
from shm_fusion.report.displacement import TIME_AXIS
from shm_fusion.report.page import Chapter, Headline, Picture, Plot, Report, mm, number
from shm_fusion.report.vision import frames_text

_POINTS = 3000
_BOARD = "The first view, with the board's axes. z points into it."
_SCENE = (
    "Green features are in use; red ones move. Video alone has no scale, so lengths are in "
    "thousandths (‰) of the first view's median depth."
)


def pose_report(table: Series, first_view: Picture, readout_s: float, *, scene: bool) -> Report:
    """`table` has a row for every frame, with NaN where there is no pose."""
    from scipy.spatial.transform import Rotation

    time_s, found = steady_seconds(table.stamp_ns), np.isfinite(table["x"])
    position = table.values[:, :3]
    sigma = np.sqrt(np.column_stack([table[f"cov_{i}{i}"] for i in range(3)]))
    rotations = Rotation.from_quat(table.values[found, 3:7])
    turn_deg = np.full_like(position, np.nan)
    turn_deg[found] = np.degrees((rotations * rotations[0].inv()).as_rotvec())
    unit, points = ("‰", "features") if scene else ("mm", "corners")

    def over_time(values: Floats, names: str | list[str], title: str, height: int = 320) -> Plot:
        columns = zip(values.reshape(len(time_s), -1).T, names, strict=True)
        lines = [plots.line(time_s, column, name, points=_POINTS) for column, name in columns]
        return plots.plot(lines, TIME_AXIS, title, height=height, showlegend=len(names) > 1)

    height_m, error_px, usual = (
        float(np.nanmedian(values))
        for values in (-position[:, 2], table["reprojection"], np.linalg.norm(sigma, axis=1))
    )
    headlines = [
        Headline("Frames", frames_text(len(table), table.rate_hz)),
        Headline("With a pose", str(found.sum())),
        *([] if scene else [Headline("Height over the board", f"{number(height_m)} m")]),
        Headline("Reprojection error", f"{number(error_px, 2)} px"),
        Headline(
            "Usual uncertainty (1σ)", f"{number(1e3 * usual, 2)} ‰" if scene else mm(usual, 2)
        ),
        *([Headline("Rolling shutter", f"{number(1e3 * readout_s)} ms")] if readout_s else []),
    ]
    motion = [
        over_time(1e3 * (position - position[found][0]), "xyz", f"Position [{unit}]"),
        over_time(turn_deg, "xyz", "Rotation [°]"),
    ]
    fit = [
        over_time(1e3 * sigma, "xyz", f"σ [{unit}]", 220),
        over_time(table["reprojection"], ["error"], "Reprojection [px]", 180),
        over_time(table["corners"], [points], f"{points.capitalize()} used", 180),
    ]
    axes = "first view's" if scene else "board's"
    chapters = [
        Chapter(*(("Scene", _SCENE) if scene else ("Board", _BOARD)), [first_view]),
        Chapter("Camera motion", f"From the first pose, in the {axes} axes.", motion),
        Chapter(
            "Fit", f"σ follows from the {points}' scatter. It omits the calibration's error.", fit
        ),
    ]
    return Report("Camera poses", headlines, chapters)
