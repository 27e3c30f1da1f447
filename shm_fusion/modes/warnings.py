"""What a reader of the results must be told about the modes and the channels."""

import numpy as np

from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.series import Series
from shm_fusion.modes.grid import even_grid
from shm_fusion.modes.impacts import pull_rows
from shm_fusion.modes.model import ModalModel, steps_of
from shm_fusion.modes.offline import excerpt
from shm_fusion.modes.summary import ModeSummary

_FEW_CYCLES = 10
_MOST_UNEXPLAINED = 0.5


def mode_warnings(found: list[ModeSummary]) -> list[str]:
    """Warnings about modes that were not seen, or that may be no modes."""
    warnings = []
    for mode in found:
        if mode.track is None:
            warnings.append(
                f"There is no mode for {mode.name}: nothing there stands out of the noise, "
                "so its frequency is left empty."
            )
        elif (cycles := mode.tracked_s * mode.frequency_hz) < _FEW_CYCLES:
            warnings.append(
                f"{mode.name} was followed for only {cycles:.0f} cycles, so its figures are rough, "
                "and it may be no mode. Record for longer, or excite the structure again."
            )
        elif harmonic := next(filter(None, (_harmonic(mode, other) for other in found)), None):
            warnings.append(harmonic)
    return warnings


def _harmonic(mode: ModeSummary, other: ModeSummary) -> str | None:
    if mode.track is None or other.track is None or mode.forced or mode.stochastic:
        return None
    _, own, theirs = np.intersect1d(mode.track.time_s, other.track.time_s, return_indices=True)
    if len(own) < len(mode.track.time_s) / 2:
        return None
    ratio = mode.track.frequency_hz[own] / other.track.frequency_hz[theirs]
    order = round(float(np.median(ratio)))
    if not 2 <= order <= 5 or np.median(np.abs(ratio / order - 1)) > 0.001:
        return None
    return (
        f"{mode.name} stays at {order} times the frequency of {other.name}. "
        "It may be a harmonic of that motion, and not a mode."
    )


def channel_warnings(series: Series, model: ModalModel) -> list[str]:
    """Warnings about channels that were left out, or that differ in unit."""
    warnings = []
    dead = [name for name, noise in zip(series.names, model.noise, strict=True) if np.isinf(noise)]
    if dead:
        warnings.append(f"{series.label}: {', '.join(dead)} left out, as empty or constant.")
    if len(set(series.units)) > 1:
        warnings.append(
            f"{series.label} mixes units ({', '.join(sorted(set(series.units)))}). Each amplitude "
            "is in the unit of the channel where its shape is largest."
        )
    return warnings


def record_warnings(series: Series, model: ModalModel, *, causal: bool) -> list[str]:
    """Warnings about what drove the structure, and about motion that no mode explains."""
    warnings = []
    if pull := None if causal else pull_rows(series.values):
        start_s, end_s = (series.stamp_ns[[pull.start, pull.stop]] - series.stamp_ns[0]) / NS_PER_S
        warnings.append(
            f"The structure is pulled from {start_s:.3g} s and released at {end_s:.3g} s. "
            "The release is taken as an impact, and no mode is tracked during the pull."
        )
    if model.excitation == "event":
        warnings.append(
            "The motion is one brief event, such as an earthquake. A peak of the forces' own "
            "spectrum may be taken for a mode, and a mode may be missed: compare several events."
        )
    if model.paces and np.isfinite(model.noise).sum() < 3:
        warnings.append(
            "Walkers force the structure, and fewer than three channels tell their harmonics from "
            "its modes poorly. A mode near a multiple of their pace may be missed, or be off by "
            "more than its sigma. Add channels, or record while nobody walks."
        )
    for index, mode in enumerate(() if model.named or causal else model.modes):
        if mode.pole and not mode.pole.forced and index not in model.reported:
            warnings.append(
                f"The record has a resonance near {mode.frequency_hz:.3g} Hz that is too faint to "
                "follow, so no mode is reported there. Record while machines and walkers rest."
            )
    if not pull and (rest := _unexplained(series, model)) and rest[0] > _MOST_UNEXPLAINED:
        warnings.append(
            f"The modes explain only {1 - rest[0]:.0%} of the motion above the noise. The rest is "
            f"strongest near {rest[1]:.3g} Hz. If a mode lies there, name it in modal.frequencies."
        )
    return warnings


def _unexplained(series: Series, model: ModalModel) -> tuple[float, float] | None:
    """The share of the power above the noise that is far from every mode, and its peak in Hz."""
    grid = even_grid(*excerpt(steps_of(series.stamp_ns), series.values, 8), model.step_s)[0]
    power = np.sum(
        np.abs(np.fft.rfft(np.diff(grid / model.noise, axis=0), axis=0)[1:]) ** 2, axis=1
    )
    bins_hz = np.fft.rfftfreq(len(grid) - 1, model.step_s)[1:]
    # Undo the difference, but not below the lowest mode: drift is no vibration.
    lowest_hz = min(mode.band_hz[0] for mode in model.modes)
    power /= np.sin(np.pi * model.step_s * np.maximum(bins_hz, lowest_hz)) ** 2
    width = max(len(power) // 512, 1)
    power, bins_hz = (
        x[: len(x) // width * width].reshape(-1, width).mean(1) for x in (power, bins_hz)
    )
    excess = np.maximum(power - (1.5 + 8 / width) * np.median(power), 0.0)
    if not (total := excess.sum()) > 0.1 * power.sum():
        return None
    bands_hz = [
        (m.band_hz[0] - 5 * m.spread_hz, m.band_hz[1] + 5 * m.spread_hz) for m in model.modes
    ]
    bands_hz += [
        (0.8 * k * p.frequency_hz, 1.2 * k * p.frequency_hz) for p in model.paces for k in (1, 2, 3)
    ]
    for low, high in bands_hz:
        excess[(bins_hz > 0.95 * low - bins_hz[1]) & (bins_hz < 1.05 * high + bins_hz[1])] = 0.0
    return float(excess.sum() / total), float(bins_hz[excess.argmax()])
