"""What hindsight adds: modes from the whole record, and smoothing in overlapping blocks."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import Floats, Stamps
from shm_fusion.core.parallel import on_all_cores
from shm_fusion.modes.ambient.offline import smooth_ambient
from shm_fusion.modes.block_smoother import smooth_block
from shm_fusion.modes.filter import ModeFilter
from shm_fusion.modes.given import GivenModes
from shm_fusion.modes.grid import without_spikes
from shm_fusion.modes.identify import identify, identify_ambient
from shm_fusion.modes.impacts import pull_rows
from shm_fusion.modes.model import ModalModel, ModeEstimates, blank, gathered
from shm_fusion.modes.state import ModalPreset
from shm_fusion.modes.validate import validate_modes

ROUNDS = 4
BLOCK_ROWS = 2**17
_OVERLAP_CYCLES, _MOST_OVERLAP = 1000, 2**16
_EXCERPT_ROWS, _EXCERPT_VALUES = 2**18, 8_000_000
_EXCERPT_PIECES = 8


def estimate_record(
    stamp_ns: Stamps, steps_s: Floats, values: Floats, given: GivenModes, preset: ModalPreset
) -> tuple[ModalModel | None, ModeEstimates]:
    """The modes of rows that are in order, and their estimates."""
    if pull := pull_rows(values):  # what follows is the response to an impact from rest
        values = values.copy()
        after = values[pull.stop :]
        seen = np.isfinite(after).any(axis=0)
        values[pull, seen] = np.nanmedian(after[:, seen], axis=0)
    if (model := find_model(steps_s, values, given, ambient=preset.adaptive)) is None:
        return None, blank(stamp_ns, 0)
    if preset.smoothed:
        estimates = smooth_record(model, stamp_ns, steps_s, values)
        # A few seconds of steady vibration can be mistaken for a mode under random forces.
        unfollowed = model.random and not _follows_a_mode(model, estimates)
        if unfollowed and (coherent := find_model(steps_s, values, given, ambient=False)):
            model, estimates = coherent, smooth_record(coherent, stamp_ns, steps_s, values)
    else:
        forward = ModeFilter(model, preset)
        estimates = gathered(
            forward.estimates(stamp_ns[rows], forward.advance(steps_s[rows], values[rows]))
            for rows in blocks.slices(len(values))
        )
    if pull:
        estimates.tracked[pull] = False
    return _without_unseen(model, estimates)


def find_model(
    steps_s: Floats, values: Floats, given: GivenModes, *, ambient: bool = True
) -> ModalModel | None:
    """The record's modes, or None."""
    part = excerpt(steps_s, values, _EXCERPT_PIECES)
    model = identify(*part, given, ambient=ambient)
    if model and model.random and len(part[0]) < len(values):  # damping needs unbroken rows
        unbroken = excerpt(steps_s, values, 1)
        if better := identify_ambient(*unbroken, given):
            model, part = better, unbroken
    return validate_modes(model, *part) if model else None


def excerpt(steps_s: Floats, values: Floats, pieces: int) -> tuple[Floats, Floats]:
    """The rows to look for modes in: of a long record, the liveliest piece of each part."""
    most = max(min(_EXCERPT_ROWS, _EXCERPT_VALUES // values.shape[1]), 2**14)
    if len(values) > most:
        length = most // pieces
        starts = np.arange(0, len(values) - length + 1, length)
        liveliness = np.array([_liveliness(values[i : i + length]) for i in starts])
        parts = np.array_split(np.arange(len(starts)), pieces)
        firsts = starts[[part[liveliness[part].argmax()] for part in parts]]
        rows = (firsts[:, None] + np.arange(length)).ravel()
        steps_s, values = steps_s[rows], values[rows]
        steps_s[length::length][np.diff(firsts) > length] = np.inf
    return steps_s, without_spikes(values)


def smooth_record(
    model: ModalModel,
    stamp_ns: Stamps,
    steps_s: Floats,
    values: Floats,
    block_rows: int = BLOCK_ROWS,
) -> ModeEstimates:
    """Each row's estimate, from the rows on both sides of it."""
    if model.random:
        return smooth_ambient(model, stamp_ns, steps_s, values)
    lowest_hz = min(mode.band_hz[0] for mode in model.modes)
    overlap = min(int(_OVERLAP_CYCLES / (lowest_hz * model.step_s)), _MOST_OVERLAP)
    result, running = blank(stamp_ns, len(model.reported)), ModeFilter(model)
    starts: list[tuple[ModeFilter, int, int]] = []
    reached = start = 0
    while start < len(values):
        first, stop = max(start - overlap, 0), start + block_rows
        stop = len(values) if stop + overlap >= len(values) else stop
        if first > reached:  # each block starts from the state that the filter had there
            running.advance(steps_s[reached:first], values[reached:first])
            reached = first
        starts.append((deepcopy(running), start, stop))
        start = stop

    def smooth(block: tuple[ModeFilter, int, int]) -> None:
        before, start, stop = block
        rows = slice(max(start - overlap, 0), stop + overlap)
        fields = smooth_block(deepcopy(before), steps_s[rows], values[rows], ROUNDS)
        own = fields[:, start - rows.start : stop - rows.start]
        for whole, part in zip(
            result[1:], before.estimates(stamp_ns[start:stop], own)[1:], strict=True
        ):
            whole[start:stop] = part

    on_all_cores(smooth, starts)
    return result


def _follows_a_mode(model: ModalModel, estimates: ModeEstimates) -> bool:
    poles = [model.modes[index].pole if index >= 0 else None for index in model.reported]
    tracked = zip(poles, map(np.any, estimates.tracked.T), strict=True)
    return any(pole is not None and not pole.forced and seen for pole, seen in tracked)


def _without_unseen(
    model: ModalModel, estimates: ModeEstimates
) -> tuple[ModalModel, ModeEstimates]:
    """Without the columns of peaks that nobody named and that were never tracked."""
    seen = np.flatnonzero(estimates.tracked.any(axis=0))
    if model.named or len(seen) in (0, len(model.reported)):
        return model, estimates
    columns = (blocks.mapped(lambda part: part[:, seen], field) for field in estimates[1:])
    fewer = ModeEstimates._make([estimates.stamp_ns, *columns])
    return replace(model, reported=model.reported[seen]), fewer


def _liveliness(values: Floats) -> float:
    return float(np.nansum(np.square(np.diff(values, axis=0))))
