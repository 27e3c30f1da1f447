"""What a reader of the results must be told about the modes and the channels."""

import numpy as np

from shm_fusion.core.series import Series
from shm_fusion.modes.model import ModalModel, steps_of
from shm_fusion.modes.offline import overlooked_hz
from shm_fusion.modes.summary import ModeSummary

_FEW_CYCLES = 10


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
    if mode.track is None or other.track is None:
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


def late_mode_warnings(series: Series, model: ModalModel) -> list[str]:
    """A warning if the live tracker chose its modes before the strongest one began."""
    if model.named or not (hz := overlooked_hz(model, steps_of(series.stamp_ns), series.values)):
        return []
    return [
        f"The strongest motion, near {hz:.3g} Hz, began after the live tracker had "
        "chosen its modes, so it is not among them. Name it in modal.frequencies."
    ]
