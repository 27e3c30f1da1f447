"""What the scene's tracker says when it has no pose, or a doubtful one."""

from shm_fusion.core.errors import InputError
from shm_fusion.vision.scene.features import FEWEST

_POOR_FIT_PX = 0.5
_MUCH_MOVES = 0.3  # of the features; at a half, the moving ones would pass for the still ones

LOST = (
    "The scene is lost: too few of its features are in view. The frames may be blurred or "
    "covered, or the ground have too little texture. Return to where it was last seen."
)
AWAY = (
    "The features of the first view have gone, and poses rest on later ones. Their errors add up "
    "as the view moves on, by more than sigma says. Start the recording in the hover itself."
)


def failure(
    where: str, parallax: tuple[float, float] | None, focal_px: float, *, enough: bool
) -> InputError:
    """`parallax` is the angle reached and the one needed, or None without features to follow."""
    if parallax is None:
        return InputError(
            f"There is too little texture in {where}: fewer than {FEWEST} features could be "
            "followed from frame to frame. Film still ground with detail, such as gravel or "
            "paving, in focus and with a short exposure; or lay a board."
        )
    if not enough:
        return InputError(f"There is too little footage in {where}: a scene needs 60 frames.")
    found_px, needed_px = (focal_px * angle for angle in parallax)
    if found_px < needed_px:
        return InputError(
            f"There is too little parallax in {where}: the camera's travel shifts the scene by "
            f"{found_px:.1f} px, and its depth needs {needed_px:.1f} px. Turning does not count. "
            "Let the camera drift farther, or fly lower."
        )
    return InputError(
        f"There is too little parallax in {where}: two shapes of the scene fit alike. Let the "
        "camera drift farther, and in more than one direction."
    )


def gap_warnings(lost: int, frames: int) -> list[str]:
    """About the frames without a pose."""
    text = (
        f"{lost} of {frames} frames show too few of the scene's features, and are gaps. They may "
        "be blurred or covered, or the ground have too little texture."
    )
    return [text] if lost else []


def fit_warnings(error_px: float, moving_share: float) -> list[str]:
    """From the features' reprojection error, and the share of them that move."""
    warnings = []
    if error_px > _POOR_FIT_PX:
        warnings.append(
            f"The scene's features miss the fitted pose by {error_px:.1f} px; under "
            f"{_POOR_FIT_PX:g} is usual. Check that the calibration is this camera's at this zoom, "
            "that image stabilisation is off, and that the ground is still."
        )
    if moving_share > _MUCH_MOVES:
        warnings.append(
            f"{moving_share:.0%} of the scene's features move, and are left out. If over half do, "
            "the poses follow them. Aim the camera at more still ground."
        )
    return warnings
