"""NMEA and UBX logs, and the channels that every GNSS file gives."""

from pathlib import Path

import numpy as np

from shm_fusion.core.arrays import Floats, Stamps
from shm_fusion.core.errors import InputError
from shm_fusion.core.geodesy import LocalFrame
from shm_fusion.devices.gnss import Fix, GnssDecoder, Quality
from shm_fusion.io.recording import Channel, Clock, Recording, numbered

_AXES = ("east", "north", "up")


def read(path: Path) -> Recording:
    decoder = GnssDecoder()
    epochs: list[Fix] = []
    with path.open("rb") as file:
        wide = file.peek(2)[:2] in (b"\xff\xfe", b"\xfe\xff")  # captured by PowerShell
        while chunk := file.read(1_000_000):
            epochs += decoder.feed(chunk.replace(b"\0", b"") if wide else chunk)
    epochs += decoder.flush()
    fixes = [epoch for epoch in epochs if epoch.quality != Quality.NONE]
    unfixed = len(epochs) - len(fixes) + decoder.counts["untimed"]
    warnings = [f"{path}: left out {unfixed} epoch(s) without a fix."] if unfixed else []
    if corrupt := decoder.counts["corrupt"]:
        warnings.append(f"{path}: left out {corrupt} message(s) with a wrong or missing checksum.")
    if not fixes:
        why = (
            f"the receiver had no fix in any of its {unfixed} epochs"
            if unfixed
            else "it has no valid GGA, NAV-PVT, NAV-POSLLH, NAV-HPPOSLLH or NAV-RELPOSNED message"
        )
        raise InputError(
            " ".join([f"{path} holds no position: {why}.", *warnings[bool(unfixed) :]])
        )

    geodetic = np.array([(fix.latitude_deg, fix.longitude_deg, fix.height_m) for fix in fixes])
    enu = LocalFrame().to_enu(geodetic)
    baseline = np.array([fix.baseline_m or (np.nan,) * 3 for fix in fixes])
    if np.isnan(enu).all():
        enu = baseline - baseline[0]
    stamp_ns = np.array([fix.time_ns for fix in fixes]) + (decoder.first_midnight_ns or 0)
    sigma = np.array([fix.sigma_m for fix in fixes])
    quality = np.array([fix.quality for fix in fixes], dtype=np.float64)
    channels = position_channels(stamp_ns, enu, sigma, geodetic, baseline, quality)
    steps_m = np.median([fix.step_m for fix in fixes], axis=0)
    for channel, step_m in zip(channels, steps_m, strict=False):
        channel.warnings = _too_coarse(channel, step_m, path)
    warnings += mixed_quality(int((quality == Quality.RTK_FIXED).sum()), len(fixes), path)
    return Recording("GNSS log", channels, warnings)


def position_channels(
    stamp_ns: Stamps,
    enu: Floats,
    sigma: Floats,
    geodetic: Floats,
    baseline: Floats,
    quality: Floats,
) -> list[Channel]:
    """East, north and up with their sigmas; then, to be named, what they were made from."""
    clock = Clock.of_stamps(stamp_ns)
    channels = [
        Channel(name, "m", enu[:, i], clock, sigma=sigma[:, i]) for i, name in enumerate(_AXES)
    ]
    others = [
        *zip(("latitude", "longitude", "height"), ("deg", "deg", "m"), geodetic.T, strict=True),
        *((f"baseline_{name}", "m", baseline[:, i]) for i, name in enumerate(_AXES)),
        ("quality", "", quality),
    ]
    channels += [
        Channel(*other, clock, auxiliary=True) for other in others if np.isfinite(other[2]).any()
    ]
    return numbered(channels)


def mixed_quality(fixed: int, count: int, path: Path) -> list[str]:
    text = (
        f"{path}: {fixed} of {count} positions are RTK fixed. The others can be decimetres to "
        "metres off, and are weighted accordingly."
    )
    return [text] if fixed < count else []


def _too_coarse(channel: Channel, step_m: float, path: Path) -> tuple[str, ...]:
    values = channel.values[np.isfinite(channel.values)]
    if step_m < 0.002 or not len(values) or np.ptp(np.percentile(values, [5, 95])) > 20 * step_m:
        return ()
    return (
        f"{path} gives {channel.name} in steps of {step_m * 1e3:.3g} mm, which is coarse beside "
        "the motion. Switch on the receiver's high-precision output.",
    )
