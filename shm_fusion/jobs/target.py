"""`target`: a true-to-scale sheet to print."""

from shm_fusion.core.errors import InputError
from shm_fusion.core.settings.camera import Board
from shm_fusion.io.rig.file import RigSource, load_rig
from shm_fusion.jobs.arguments import Settings, resolve_rig
from shm_fusion.jobs.result import Folder, Result, check_output, deliver
from shm_fusion.report.vision_setup import sheet_pdf, sheet_report
from shm_fusion.vision.sheet import board_sheet, ring_sheet

# Odd by even, so that the board looks different after half a turn.
_BOARD = Board(corners=(9, 6), square=0.02)
_RING_M = 0.04


def target(
    kind: str = "board",
    *,
    paper: str = "A4",
    rig: RigSource = None,
    settings: Settings = None,
    output: Folder | None = None,
    force: bool = False,
) -> Result:
    """Write `target.pdf`: a `board` as in `camera.board`, or `ring`s of `camera.target_size`."""
    resolved = resolve_rig(rig, _completed(rig, settings), {})
    check_output(output, force=force)
    if kind == "board":
        board = resolved.camera.board or _BOARD
        sheet = board_sheet(board, paper)
        resolved = resolved.updated({"camera.board": board.model_dump(exclude_unset=True)})
    elif kind == "ring":
        diameter_m = resolved.camera.target_size or _RING_M
        sheet = ring_sheet(diameter_m, paper)
        if not resolved.camera.has_scale:
            resolved = resolved.updated({"camera.target_size": diameter_m})
    else:
        raise InputError(f"There is no target {kind!r}. Choose board or ring.")
    summary = {"kind": kind, "paper_m": [side / 1e3 for side in sheet.size]}
    files = {"target.pdf": sheet_pdf(sheet)}
    result = Result("target", summary, {}, resolved, (), sheet_report(sheet), files)
    return deliver(result, output, force=force)


def _completed(rig: RigSource, settings: Settings) -> Settings:
    """Settings such as `camera.board.square` change the default board if the rig has none."""
    partial = any(key.startswith("camera.board.") for key in settings or {})
    if not partial or load_rig(rig).camera.board is not None:
        return settings
    return {"camera.board": _BOARD.model_dump(exclude_unset=True), **(settings or {})}
