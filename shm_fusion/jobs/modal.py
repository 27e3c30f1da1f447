"""`modal`: each mode's frequency and amplitude over time."""

import os
from collections.abc import Iterator, Sequence

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig, Sensor
from shm_fusion.io.rig.file import RigSource
from shm_fusion.io.sources import Source, load_matrix, load_series
from shm_fusion.jobs.arguments import Settings, resolve_rig
from shm_fusion.jobs.modal_result import result_of
from shm_fusion.jobs.result import Folder, Result, check_output, deliver
from shm_fusion.modes.beam import beam_modes
from shm_fusion.modes.clock import Clock
from shm_fusion.modes.estimates import ModeEstimates, Model, blank
from shm_fusion.modes.given import Given
from shm_fusion.modes.record import find_model, smooth_record, without_unseen
from shm_fusion.modes.release import without_pull
from shm_fusion.modes.tracker import ModalTracker

_SENSORS = ("displacement", "accel", "velocity")
_ROWS_AT_ONCE = 4096
_ROWS_FOR_NO_MODE = 256


def modal(
    source: Source | None = None,
    *,
    shapes: str | os.PathLike[str] | None = None,
    frequencies: Sequence[float] | None = None,
    causal: bool | None = None,
    rig: RigSource = None,
    settings: Settings = None,
    output: Folder | None = None,
    force: bool = False,
) -> Result:
    """Track the modes in a record of displacement, velocity or acceleration.

    `shapes` is a CSV with a row per channel and a column per mode; `frequencies` are rough values
    in Hz. Without either, all modes that stand out of the noise are reported.
    """
    flags = {
        "modal.source": source,
        "modal.shapes": shapes,
        "modal.frequencies": None if frequencies is None else np.atleast_1d(frequencies).tolist(),
        "causal": causal,
    }
    resolved = resolve_rig(rig, settings, flags)
    check_output(output, force=force)
    given = _given(resolved)
    series = _read(resolved, source)
    model, estimates = _estimate(series, given, causal=resolved.causal)
    return deliver(result_of(resolved, series, estimates, model), output, force=force)


def build_tracker(rig: Rig) -> ModalTracker:
    """The streaming estimator, with the rig's shapes read or computed."""
    return ModalTracker(_given(rig))


def present(rig: Rig, series: Series, estimates: ModeEstimates) -> Result:
    """The result of what a live tracker published for this input."""
    tracker = build_tracker(rig)  # messages carry no shapes, so its start is repeated
    for _ in _published(tracker, series):
        if tracker.model:
            break
    return result_of(rig, series, estimates, tracker.model)


def _published(tracker: ModalTracker, series: Series) -> Iterator[ModeEstimates]:
    for start in range(0, len(series), _ROWS_AT_ONCE):
        part = series.rows(slice(start, start + _ROWS_AT_ONCE))
        yield tracker.push("modal", part.stamp_ns, part.values)
    yield tracker.flush()


def _given(rig: Rig) -> Given:
    section = rig.modal
    if section.shapes is not None:
        return Given(section.frequencies, load_matrix(section.shapes)[1], section.shapes)
    if section.beam is not None:
        shapes = beam_modes(section.beam, section.positions)[1]
        return Given(section.frequencies, shapes, "modal.beam at modal.positions")
    return Given(section.frequencies)


def _read(rig: Rig, source: Source | None) -> Series:
    source = rig.modal.source if source is None else source
    if source is None and rig.camera.source and not any(rig.sensor(k).source for k in _SENSORS):
        from shm_fusion.jobs.track import displacement_from_video

        return displacement_from_video(rig)[0]
    key, sensor = "modal", Sensor()
    # A sensor's keys apply to its own file, or to any file if it names none.
    for name in _SENSORS:
        own = rig.sensor(name)
        same = isinstance(source, str | os.PathLike) and own.source == os.fspath(source)
        if same or (own.source if source is None else own.model_fields_set and not own.present):
            key, sensor, source = name, own, own.source or source
            break
    if source is None:
        raise InputError("No record is given. Name one, as in `shm-fusion modal record.csv`.")
    sensor = sensor.updated(rig.modal.model_dump(include={"unit", "rate"}, exclude_none=True))
    return load_series(source, sensor, key=key, quantity=None)


def _estimate(series: Series, given: Given, *, causal: bool) -> tuple[Model | None, ModeEstimates]:
    given.check_shapes(len(series.names))
    stamp_ns, steps_s, values = Clock().admit(series.stamp_ns, series.values)
    given.check_record(series.label, steps_s)
    if causal:
        tracker = ModalTracker(given)
        estimates = ModeEstimates._make(blocks.joined_fields(_published(tracker, series)))
        model = tracker.model
    elif model := find_model(steps_s, values := without_pull(values), given):
        model, estimates = without_unseen(model, smooth_record(model, stamp_ns, steps_s, values))
    else:
        estimates = blank(stamp_ns, 0)
    if model is None and len(values) < _ROWS_FOR_NO_MODE:
        raise InputError(
            f"{series.label}: no mode shows in these {len(values)} samples, but the record is too "
            f"short to tell: that takes {_ROWS_FOR_NO_MODE}, and ten cycles. Record for longer."
        )
    return model, estimates
