"""`modal`: each mode's frequency and amplitude over time."""

import os
from collections import Counter
from collections.abc import Sequence

import numpy as np

from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig, Sensor
from shm_fusion.core.stamps import in_order
from shm_fusion.core.stream import feed
from shm_fusion.io.bag.zeros import with_recorded_zeros
from shm_fusion.io.rig.file import RigSource
from shm_fusion.io.sources import Source, load_matrix, load_series
from shm_fusion.io.stretch import Moment, Stretch
from shm_fusion.jobs.arguments import Settings, resolve_rig
from shm_fusion.jobs.modal_result import result_of
from shm_fusion.jobs.result import Folder, Result, check_output, deliver
from shm_fusion.modes.beam_model import beam_modes
from shm_fusion.modes.estimator import ModalEstimator
from shm_fusion.modes.given import GivenModes
from shm_fusion.modes.model import ModeEstimates, gathered, steps_of
from shm_fusion.modes.offline import estimate_record
from shm_fusion.modes.state import PRESETS

_VIDEOS = (".mp4", ".mov", ".m4v", ".avi", ".mkv", ".mts", ".mpg", ".webm", ".wmv")
_SENSORS = ("displacement", "accel", "velocity")
_READING_KEYS = {"unit", "rate", "time_unit", "layout", "response"}
_ROWS_AT_ONCE = 4096
_ROWS_FOR_NO_MODE = 256


def modal(
    source: Source | None = None,
    *,
    shapes: str | os.PathLike[str] | None = None,
    frequencies: Sequence[float] | None = None,
    method: str | None = None,
    causal: bool | None = None,
    start: Moment = None,
    end: Moment = None,
    rig: RigSource = None,
    settings: Settings = None,
    output: Folder | None = None,
    force: bool = False,
) -> Result:
    """Track the modes in a record of displacement, velocity or acceleration.

    `shapes` is a CSV with a row per channel and a column per mode; `frequencies` are rough values
    in Hz. Without either, all modes that stand out of the noise are reported. `method` is
    `auto`, or `ksami` for the paper's own filter.
    """
    flags = {
        "modal.source": source,
        "modal.shapes": shapes,
        "modal.frequencies": None if frequencies is None else np.atleast_1d(frequencies).tolist(),
        "modal.method": method,
        "causal": causal,
    }
    resolved = with_recorded_zeros(resolve_rig(rig, settings, flags, start, end))
    check_output(output, force=force)
    given = _given(resolved)
    key, series = _read(resolved, source)
    return deliver(_estimate(resolved, given, key, series), output, force=force)


def build_estimator(rig: Rig, key: str = "modal") -> ModalEstimator:
    """The streaming estimator of the input with this rig key, with its shapes read or computed."""
    return ModalEstimator(_given(rig), key, PRESETS[rig.modal.method])


def present(rig: Rig, series: Series, estimates: ModeEstimates, live: ModalEstimator) -> Result:
    """The result of what a live estimator published for this input."""
    used = in_order({live.sensor: series}, Counter())[live.sensor]
    return result_of(rig, live.sensor, used, estimates, live.model, live.diagnostics.counts)


def _given(rig: Rig) -> GivenModes:
    section = rig.modal
    if section.shapes is not None:
        return GivenModes(section.frequencies, load_matrix(section.shapes)[1], section.shapes)
    if section.beam is not None:
        shapes = beam_modes(section.beam, section.positions)[1]
        return GivenModes(section.frequencies, shapes, "modal.beam at modal.positions")
    return GivenModes(section.frequencies)


def _read(rig: Rig, source: Source | None) -> tuple[str, Series]:
    source = rig.modal.source if source is None else source
    filmed = isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(_VIDEOS)
    if filmed:
        rig = rig.updated({"camera.source": source})
    if filmed or (
        source is None and rig.camera.source and not any(rig.sensor(k).source for k in _SENSORS)
    ):
        from shm_fusion.jobs.track import displacement_from_video

        return "displacement", displacement_from_video(rig)[0]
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
    sensor = sensor.updated(rig.modal.model_dump(include=_READING_KEYS, exclude_none=True))
    return key, load_series(source, sensor, key=key, quantity=None, stretch=Stretch(rig))


def _estimate(rig: Rig, given: GivenModes, key: str, series: Series) -> Result:
    given.check_shapes(len(series.names))
    counts, preset = Counter[str](), PRESETS[rig.modal.method]
    used = in_order({key: series}, counts)[key]
    steps_s, values = steps_of(used.stamp_ns), used.values
    given.check_record(series.label, steps_s)
    if rig.causal:
        live = ModalEstimator(given, key, preset)
        chunk_ns = int(_ROWS_AT_ONCE * NS_PER_S / used.rate_hz)
        published = feed(live, {key: series}, chunk_ns=chunk_ns)
        estimates = gathered(published)
        model, counts = live.model, live.diagnostics.counts
    else:
        model, estimates = estimate_record(used.stamp_ns, steps_s, values, given, preset)
    if model is None and len(values) < _ROWS_FOR_NO_MODE:
        raise InputError(
            f"{series.label}: no mode shows in these {len(values)} samples, but the record is too "
            f"short to tell: that takes {_ROWS_FOR_NO_MODE}, and ten cycles. Record for longer."
        )
    return result_of(rig, key, used, estimates, model, counts)
