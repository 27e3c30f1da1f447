"""The channels that the logs of all flight controllers give, in time since boot."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from shm_fusion.core.arrays import Floats, Stamps
from shm_fusion.core.geodesy import LocalFrame
from shm_fusion.io.recording import Channel, Clock

# MAVLink's: 3D, differential, RTK float and RTK fixed. Higher ones are not measured.
_MEASURED_FIXES = (3, 4, 5, 6)


def imu_channels(
    stamp_ns: Stamps, columns: dict[str, Floats], path: Path, system: str
) -> list[Channel]:
    """`columns` are the accelerometer's three, then the gyro's, by the log's own names."""
    clock = Clock.of_stamps(stamp_ns)
    note = (f"{path}: {system}'s axes are forward, right and down, so at rest az is -9.8 m/s^2.",)
    names = zip(("ax", "ay", "az", "gx", "gy", "gz"), columns.items(), strict=True)
    return [
        Channel(n, "m/s^2" if n[0] == "a" else "rad/s", values, clock, alias=own, warnings=note)
        for n, (own, values) in names
    ]


def gnss_channels(
    stamp_ns: Stamps, geodetic: Floats, fix: Floats, sigmas: Sequence[Floats | None]
) -> list[Channel]:
    """`sigmas` are the horizontal and the vertical one."""
    geodetic = np.where(np.isin(fix, _MEASURED_FIXES)[:, None], geodetic, np.nan)
    enu, clock = LocalFrame().to_enu(geodetic), Clock.of_stamps(stamp_ns)
    axes = zip(("east", "north", "up"), enu.T, (sigmas[0], *sigmas), strict=True)
    return [Channel(name, "m", values, clock, sigma=sigma) for name, values, sigma in axes]
