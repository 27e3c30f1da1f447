"""What the user should know about the laser's result."""

import numpy as np

from shm_fusion.core.arrays import Floats
from shm_fusion.core.settings import Rig
from shm_fusion.core.stream import Diagnostics
from shm_fusion.fusion.laser import state as at
from shm_fusion.fusion.laser.surface import Surface
from shm_fusion.fusion.platform.state import ROUGH_LAG_S

NEW_MAP = (
    "The platform filter started again, and without a board the camera's map may now be another. "
    "The zero does not hold across that: set it again while the structure rests."
)


def laser_warnings(
    rig: Rig, diagnostics: Diagnostics, surface: Surface | None, sigma: Floats
) -> list[str]:
    """What was left out, assumed or found odd."""
    counts, found = diagnostics.counts, []
    if count := counts["laser.gaps"]:
        found.append(f"The laser paused {count} times, and the result has a gap each time.")
    if count := counts["laser.unmeasured"]:
        found.append(
            f"{count} laser readings are gaps: they were out of range or off the surface, or "
            "the platform's pose was not known well enough."
        )
    if count := counts["laser.without_zero"]:
        found.append(f"{count} laser readings are gaps. {NEW_MAP}")
    if count := counts["laser.spikes"]:
        found.append(f"{count} laser readings stood alone, far from their neighbours: gaps.")
    if not (rig.rest or rig.zero.history):
        square = "" if rig.laser.normal else ", and the surface is taken as square to the beam"
        found.append(
            f"There is no `rest`, so the first moment is the zero{square}. Give a period in which "
            "the structure is still, as in --set 'rest=[[0, 8]]'."
        )
    if surface is None:
        return found
    often_m = float(np.quantile(sigma, 0.75))
    if rig.rest and often_m > 4 * max(surface.expected, surface.scatter):
        found.append(
            f"Sigma is often above {often_m * 1e3:.2g} mm, far more than in `rest`. Most likely "
            "the platform has left the range of motion that it covered then, so the surface and "
            "the rig are not calibrated there. Rest longer, and let the platform move as much "
            "during `rest` as afterwards."
        )
    elif rig.rest and not diagnostics.gauges.get("rest_enough", 1) and not surface.model.cosine:
        found.append(
            "The rest ended while the rig's calibration was still improving. Sigma allows for "
            "that; a longer rest would lower it."
        )
    if abs(surface.lag) > 2 * ROUGH_LAG_S:
        found.append(
            f"During `rest` the laser lags the platform by {surface.lag * 1e3:.0f} ms, which was "
            "taken off its stamps. A laser that averages does so; a wrong camera.lag looks alike."
        )
    found += _beyond_a_ruler(surface)
    if (moved_m := max(surface.scatter, surface.slow_sigma)) > max(2.5 * surface.expected, 3e-4):
        found.append(
            f"During `rest` the result moves by {moved_m * 1e3:.2g} mm rms, where "
            f"{surface.expected * 1e3:.2g} mm is expected; sigma is widened by that. "
            + (
                "This method leaves out the lever arm and the surface's tilt."
                if surface.model.cosine
                else "The poses may err slowly, the surface be rough, or the structure not still."
            )
        )
    return found


def _beyond_a_ruler(surface: Surface) -> list[str]:
    """Corrections so large that a value in the rig is more likely mistaken than rough."""
    values, ruler, found = surface.values, at.RULER, []
    scale = 0.0 if surface.model.scale_sigma else values[at.SCALE]
    if abs(apart := scale - values[at.GAIN]) > 3 * np.hypot(ruler[at.SCALE], ruler[at.GAIN]):
        found.append(
            f"During `rest` the laser and the camera differ in scale by {100 * abs(apart):.1f} %, "
            "which was corrected. The rest cannot show which is wrong, and the laser's error is "
            "also the displacement's. Check camera.board.square and laser.gain."
        )
    if max(np.abs(values[part] / ruler[part]).max() for part in (at.POSITION, at.DIRECTION)) > 3:
        found.append(
            f"During `rest` the laser's mounting was corrected by "
            f"{1e3 * np.linalg.norm(values[at.POSITION]):.0f} mm and "
            f"{np.degrees(np.linalg.norm(values[at.DIRECTION])):.1f}°, more than a ruler errs. "
            "Check laser.position, laser.direction, camera.position and the camera's calibration."
        )
    return found
