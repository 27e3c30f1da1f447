"""The report of `modal`."""

from typing import Any

import numpy as np

from shm_fusion.core import blocks
from shm_fusion.core.arrays import Floats
from shm_fusion.core.series import Series
from shm_fusion.modes.model import ModalModel
from shm_fusion.modes.summary import ModeSummary
from shm_fusion.report import plots
from shm_fusion.report.page import Chapter, Headline, Plot, Report, Table, number

Scalogram = tuple[Floats, Floats, Floats]  # times in s, frequencies in Hz, amplitudes

_POINTS = 1500
_FLOOR_DB = -50
_TIME = "Time from the start [s]"


def no_mode() -> Report:
    """The report of a record that shows no mode."""
    return Report("Modes", [Headline("Result", "no mode")])


def report(
    table: Series,
    found: list[ModeSummary],
    scalograms: dict[str, Scalogram],
    channels: tuple[str, ...],
    positions_m: tuple[float, ...],
    model: ModalModel,
) -> Report:
    """An overview, the shapes, then a chapter for each mode."""
    seen = [mode for mode in found if mode.track]
    chapters = [_overview(table, seen)]
    if model.diagram is not None:
        chapters.append(_stabilisation(model.diagram, seen))
    if len(channels) > 1:
        chapters.append(_shapes(seen, channels, positions_m))
    chapters += [_chapter(table, mode, scalograms[mode.name]) for mode in seen]
    headlines = [Headline(mode.name, _in_brief(mode)) for mode in found]
    headlines += [
        Headline("footfall", f"{pace.frequency_hz:.2f} ± {pace.frequency_sigma_hz:.2f} Hz, forced")
        for pace in model.paces
    ]
    return Report("Modes", headlines, chapters)


def _colour(mode: ModeSummary) -> str:
    return plots.COLOURS[(int(mode.name.removeprefix("mode")) - 1) % len(plots.COLOURS)]


def _frequency(mode: ModeSummary) -> str:
    if mode.track is None:
        return "no mode"
    low, high = mode.range_hz
    if high - low > 0.005 * high:
        return f"{number(low, 4)} to {number(high, 4)} Hz"
    return f"{number(mode.frequency_hz, 4)} Hz"


def _damping(mode: ModeSummary) -> str:
    if mode.damping is None:
        return "forced motion" if mode.forced else "no free decay"
    margin = number(100 * mode.damping.sigma, 2)
    return f"{100 * mode.damping.ratio:.{len(margin.partition('.')[2])}f} ± {margin} %"


def _in_brief(mode: ModeSummary) -> str:
    damping = f", damping {number(100 * mode.damping.ratio, 2)} %" if mode.damping else ""
    return (
        _frequency(mode)
        + damping
        + (", forced" if mode.forced else ", rigid-body" if mode.rigid else "")
    )


def _titled(text: str, unit: str) -> str:
    return f"{text} [{unit}]" if unit else text


def _overview(table: Series, seen: list[ModeSummary]) -> Chapter:
    header = ["Mode", "Frequency", "Usual σ [Hz]", "Peak amplitude", "Damping (± σ)", "Tracked"]
    rows, frequencies, energies = [], [], []
    for mode in seen:
        assert mode.track is not None and mode.backbone is not None
        sigma = number(float(np.median(mode.track.frequency_sigma_hz)), 2)
        peak = f"{mode.peak_amplitude:.3g} {mode.unit}"
        rows.append([mode.name, _frequency(mode), sigma, peak, _damping(mode), f"{mode.share:.0%}"])
        frequency_hz = _while_tracked(table, mode, "frequency")
        frequencies.append(
            plots.line(table.elapsed_s, frequency_hz, mode.name, _colour(mode), points=_POINTS)
        )
        energies.append(_points(mode.backbone.energy, mode.backbone.frequency_hz, mode))
    unit = seen[0].displacement_unit
    energy = _titled("Energy per unit modal mass", "J/kg" if unit == "m" else f"({unit or 1}/s)²")
    log_x = {"type": "log", "exponentformat": "power"}
    wide = max(m.frequency_hz for m in seen) > 5 * min(m.frequency_hz for m in seen)
    return Chapter(
        "Overview",
        "A line breaks where its mode is lost in the noise. "
        "In the frequency-energy plot, a linear mode is level.",
        [
            Table(header, rows),
            plots.plot(frequencies, _TIME, "Frequency [Hz]", log_y=wide),
            plots.plot(energies, energy, "Frequency [Hz]", log_y=wide, xaxis=log_x),
        ],
    )


def _stabilisation(diagram: Floats, seen: list[ModeSummary]) -> Chapter:
    frequency_hz, order, stable = diagram.T
    traces: list[plots.Trace] = [
        {
            "x": plots.numbers(frequency_hz[rows]),
            "y": order[rows].tolist(),
            "name": name,
            "mode": "markers",
            "marker": {"color": colour, "size": size},
        }
        for name, rows, colour, size in (
            ("Pole", stable == 0, plots.GREY, 3),
            ("Stable pole", stable > 0, "#1d2733", 5),
        )
    ]
    traces += [
        plots.line(np.full(2, m.frequency_hz), np.array([0, order.max() + 2]), m.name, _colour(m))
        for m in seen
    ]
    return Chapter(
        "Stabilisation diagram",
        "Subspace identification fits models of rising order. A mode's pole stays put from order "
        "to order, and is reported if it is also a significant peak of the spectrum. The lines of "
        "machines are taken out beforehand.",
        [plots.plot(traces, "Frequency [Hz]", "Model order", xaxis={"type": "log"})],
    )


def _shapes(
    seen: list[ModeSummary], channels: tuple[str, ...], places: tuple[float, ...]
) -> Chapter:
    placed = len(places) == len(channels)
    x = np.array(places) if placed else np.arange(1.0, len(channels) + 1)
    order = np.argsort(x)
    names = [plots.text(channels[i]) for i in order]
    traces = [
        _points(x[order], mode.shape[order], mode) | {"hovertext": names}
        for mode in seen
        if mode.shape is not None
    ]
    return Chapter(
        "Shapes",
        "A channel moves by its value here times the mode's amplitude.",
        [plots.plot(traces, "Position [m]" if placed else "Channel", "Shape")],
    )


def _points(x: Floats, y: Floats, mode: ModeSummary) -> plots.Trace:
    style = {"color": _colour(mode), "size": 5}
    line = {"color": _colour(mode), "width": 1.3}
    trace = {"x": x.tolist(), "y": y.tolist(), "name": mode.name, "mode": "lines+markers"}
    return trace | {"marker": style, "line": line}


def _while_tracked(table: Series, mode: ModeSummary, field: str) -> Floats:
    return blocks.blanked(table[f"{mode.name}.{field}"], table[f"{mode.name}.tracked"])


def _banded(table: Series, mode: ModeSummary, field: str, colour: str) -> list[plots.Trace]:
    time_s, value = table.elapsed_s, _while_tracked(table, mode, field)
    sigma = table[f"{mode.name}.{field}_sigma"]
    return [
        plots.sigma_band(time_s, value, sigma, 3, colour, points=_POINTS),
        plots.line(time_s, value, field.capitalize(), colour, points=_POINTS),
    ]


def _chapter(table: Series, mode: ModeSummary, scalogram: Scalogram) -> Chapter:
    time_s, frequencies_hz, amplitude = scalogram
    level_db = 20 * np.log10(np.maximum(amplitude / amplitude.max(), 10 ** (_FLOOR_DB / 20)))
    wavelet: dict[str, Any] = {
        "type": "heatmap",
        "x": plots.numbers(time_s, 9),
        "y": plots.numbers(frequencies_hz),
        "z": np.rint(level_db).astype(np.int64).tolist(),
        "colorscale": [[0, "#ffffff"], [0.6, "#d5dbe1"], [1, "#7c8894"]],
        "zsmooth": "best",
        "showscale": False,
        "hoverinfo": "skip",
    }
    tracks = [wavelet, *_banded(table, mode, "frequency", "#c23b3b")]
    view = {"range": [float(frequencies_hz[0]), float(frequencies_hz[-1])]}
    amplitudes = _banded(table, mode, "amplitude", _colour(mode))
    content = [
        plots.plot(tracks, _TIME, "Frequency [Hz]", yaxis=view),
        plots.plot(amplitudes, _TIME, _titled("Amplitude", mode.unit), log_y=True, height=280),
    ]
    text = f"The grey is a wavelet transform of the record, over {-_FLOOR_DB} dB. "
    if mode.stiffness is None:
        text += "The amplitude hardly changes, or the frequency does not follow it."
    else:
        terms = (
            f"{c:+.5g}" + ["", " A", " A²", " A³", " A⁴"][power]
            for power, c in enumerate(mode.stiffness)
            if c
        )
        text += f"Stiffness per unit modal mass fits {' '.join(terms).lstrip('+')} in 1/s², "
        text += f"where A is the displacement amplitude in {mode.displacement_unit or 'its unit'}."
    return Chapter(f"{mode.name}: {_frequency(mode)}", text, [*content, *_backbone(mode)])


def _backbone(mode: ModeSummary) -> list[Plot]:
    curve = mode.backbone
    if curve is None or len(curve.amplitude) < 3:
        return []
    errors = {"array": (3 * curve.sigma_hz).tolist(), "thickness": 1, "width": 0}
    points = _points(curve.amplitude, curve.frequency_hz, mode)
    points |= {"name": "Backbone ± 3σ", "error_y": errors}
    shown = [plots.plot([points], _titled("Amplitude", mode.unit), "Frequency [Hz]", height=280)]
    if mode.stiffness is not None and len(mode.stiffness) > 1:
        x = np.linspace(0, curve.displacement.max(), 100)
        fit = plots.line(x, np.polynomial.polynomial.polyval(x, mode.stiffness), "Fit", plots.GREY)
        measured = _points(curve.displacement, curve.stiffness, mode) | {"mode": "markers"}
        title = _titled("Displacement amplitude", mode.displacement_unit)
        shown.append(plots.plot([fit, measured], title, "Modal stiffness [1/s²]", height=280))
    return shown
