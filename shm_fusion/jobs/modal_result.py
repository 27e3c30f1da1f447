"""The files, summary and warnings of `modal`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import NS_PER_S, Floats
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.core.stamps import stamp_warnings
from shm_fusion.io.results import text_cell
from shm_fusion.jobs.limits import with_limits
from shm_fusion.jobs.result import Result
from shm_fusion.modes.grid import morlet, resampled
from shm_fusion.modes.model import ModalModel, ModeEstimates
from shm_fusion.modes.summary import ModeSummary, footfall_summaries, summarize
from shm_fusion.modes.warnings import channel_warnings, mode_warnings, record_warnings
from shm_fusion.report import modal as shown

_WAVELET_ROWS = 2**18


def result_of(
    rig: Rig,
    key: str,
    series: Series,
    estimates: ModeEstimates,
    model: ModalModel | None,
    counts: Mapping[str, int],
) -> Result:
    """The result for these estimates of the input with this rig key, whose rows are in order."""
    warnings = [*series.warnings, *stamp_warnings(counts, {key: series.label})]
    summary: dict[str, Any] = {
        "method": rig.modal.method,
        "causal": rig.causal,
        "channels": series.names,
        "counts": {name: count for name, count in counts.items() if count},
    }
    found = summarize(estimates, model, series.units) if model and len(estimates.stamp_ns) else []
    table = (
        _table(estimates, found) if found else Series(series.stamp_ns, series.values[:, :0], (), ())
    )
    summary["modes"] = [mode.as_dict() for mode in found]
    if model is None or not any(mode.track for mode in found):
        warnings.append(
            f"There is no mode in {series.label}: no peak stands out of the noise, or the record "
            "is too short for its ten cycles. Excite the structure harder, or record for longer."
        )
        return Result("modal", summary, {"modes": table}, rig, tuple(warnings), shown.no_mode())

    warnings += [*mode_warnings(found), *channel_warnings(series, model)]
    warnings += record_warnings(series, model, causal=rig.causal)
    summary["modes"] += [pace.as_dict() for pace in footfall_summaries(model)]
    others = [m.frequency_hz for i, m in enumerate(model.modes) if i not in model.reported]
    summary |= {"other_frequencies_hz": others}
    if not rig.modal.frequencies and model.reported.min() >= 0 and not (rig.causal or model.random):
        starts = [float(f"{model.modes[i].frequency_hz:.7g}") for i in model.reported]
        rig = rig.updated({"modal.frequencies": starts})
    scalograms = {m.name: _scalogram(series, table, m, model) for m in found if m.track}
    report = shown.report(table, found, scalograms, series.names, rig.modal.positions, model)
    files = {"backbone.csv": _backbones(found), "shapes.csv": _shapes(found)}
    result = Result("modal", summary, {"modes": table}, rig, tuple(warnings), report, files)
    if not rig.limits.frequency_shift:
        return result
    return _with_frequency_limits(result, estimates, found)


def _with_frequency_limits(
    result: Result, estimates: ModeEstimates, found: list[ModeSummary]
) -> Result:
    """Forced motion raises no limit."""
    modes, rig = [i for i, mode in enumerate(found) if not mode.forced], result.rig
    if not modes:
        return replace(result, summary={**result.summary, "limit_events": []})
    frequency_hz = blocks.blanked(estimates.frequency_hz, estimates.tracked)
    frequency_hz, sigma_hz = (
        blocks.mapped(lambda part: part[:, modes], field)
        for field in (frequency_hz, estimates.frequency_sigma_hz)
    )
    forced = set(range(len(found))) - set(modes)
    references = [hz for i, hz in enumerate(rig.limits.frequencies) if i not in forced]
    result = replace(result, rig=rig.updated({"limits.frequencies": references}))
    names = tuple(found[i].name for i in modes)
    result = with_limits(result, estimates.stamp_ns, names, frequency_hz, sigma_hz, modes=True)
    return replace(result, rig=rig)


def _table(estimates: ModeEstimates, found: list[ModeSummary]) -> Series:
    """Each mode's frequency and amplitude; then each mode's sigmas and flag."""
    first, then = [], []
    for i, mode in enumerate(found):
        first += [
            (f"{mode.name}.frequency", "Hz", estimates.frequency_hz[:, i]),
            (f"{mode.name}.amplitude", mode.unit, estimates.amplitude[:, i]),
        ]
        then += [
            (f"{mode.name}.frequency_sigma", "Hz", estimates.frequency_sigma_hz[:, i]),
            (f"{mode.name}.amplitude_sigma", mode.unit, estimates.amplitude_sigma[:, i]),
            (f"{mode.name}.tracked", "", estimates.tracked[:, i]),
        ]
    names, units, columns = zip(*first, *then, strict=True)
    values = blocks.mapped(lambda *parts: np.column_stack(parts), *columns)
    table = Series(estimates.stamp_ns, values, names, units)
    for mode in found:
        if mode.track is None:  # a start value is no measurement
            unknown = ["frequency"] if mode.shape is not None else ["frequency", "amplitude"]
            for field in unknown:
                table[f"{mode.name}.{field}"][:] = table[f"{mode.name}.{field}_sigma"][:] = np.nan
    return table


def _scalogram(
    series: Series, table: Series, mode: ModeSummary, model: ModalModel
) -> shown.Scalogram:
    """The record as the mode's shape sees it; of a long record, around the mode's peak."""
    assert mode.shape is not None
    peak_ns = table.stamp_ns[blocks.largest_at(table[f"{mode.name}.amplitude"])]
    peak = int(series.stamp_ns.searchsorted(peak_ns))
    first = max(min(peak - _WAVELET_ROWS // 8, len(series) - _WAVELET_ROWS), 0)
    part = series.rows(slice(first, first + _WAVELET_ROWS))
    weights = mode.shape / model.noise**2
    seen = blocks.mapped(
        lambda x: np.nan_to_num(x - model.offset, posinf=0.0, neginf=0.0) @ weights, part.values
    )
    signal = resampled(part.elapsed_s, seen - seen.mean(), model.step_s, 2 * _WAVELET_ROWS)
    low, high = mode.range_hz
    margin = max(0.3 * (high - low), 0.04 * high, 8 / (len(signal) * model.step_s))
    band_hz = np.linspace(max(low - margin, low / 2), min(high + margin, 0.5 / model.step_s), 50)
    time_s, amplitude = morlet(signal, model.step_s, band_hz)
    return time_s + (part.stamp_ns[0] - table.stamp_ns[0]) / NS_PER_S, band_hz, amplitude


def _csv(header: list[str], rows: Floats) -> bytes:
    lines = [",".join(map(text_cell, header))]
    lines += [",".join(f"{value:.9g}" for value in row) for row in rows]
    return ("\n".join(lines) + "\n").encode()


def _shapes(found: list[ModeSummary]) -> bytes:
    shapes = {mode.name: mode.shape for mode in found if mode.shape is not None}
    return _csv(list(shapes), np.column_stack(list(shapes.values())))


def _backbones(found: list[ModeSummary]) -> bytes:
    unit, length = found[0].unit or "1", found[0].displacement_unit or "1"
    energy = "J/kg" if length == "m" else f"{length}^2/s^2"
    header = ["mode", f"amplitude [{unit}]", "frequency [Hz]", "frequency_sigma [Hz]"]
    header += ["stiffness [1/s^2]", f"energy [{energy}]"]
    rows = [
        np.column_stack(
            np.broadcast_arrays(n, c.amplitude, c.frequency_hz, c.sigma_hz, c.stiffness, c.energy)
        )
        for n, mode in enumerate(found, start=1)
        if (c := mode.backbone)
    ]
    return _csv(header, np.vstack(rows))
