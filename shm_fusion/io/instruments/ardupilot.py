"""ArduPilot's logs, binary or as text: the first IMU, range finder and GNSS receiver."""

from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from shm_fusion.core.arrays import Floats, Stamps
from shm_fusion.io import signatures
from shm_fusion.io.instruments.common import library
from shm_fusion.io.instruments.flight import gnss_channels, imu_channels
from shm_fusion.io.instruments.isolated import Stored, in_a_process
from shm_fusion.io.recording import Channel, Clock, Recording, numbered

_FIELDS = {
    "IMU": ("AccX", "AccY", "AccZ", "GyrX", "GyrY", "GyrZ"),
    "RFND": ("Dist", "Dist1", "Stat", "Stat1"),  # numbered before ArduPilot 4.0
    "GPS": ("Lat", "Lng", "Alt", "Status"),
    "GPA": ("HAcc", "VAcc"),
}
_GOOD_RANGE = 4


def read(path: Path) -> Recording:
    tables = {name: rows for name, rows, _ in in_a_process(load, path, "ArduPilot log")}
    channels = []
    if "IMU" in tables:
        columns = dict(zip(_FIELDS["IMU"], tables["IMU"].T[1:], strict=True))
        channels += imu_channels(_stamps(tables["IMU"]), columns, path, "ArduPilot")
    if "RFND" in tables:
        distance, status = (np.fmax(*tables["RFND"].T[k : k + 2]) for k in (1, 3))
        good = (np.isnan(status) | (status == _GOOD_RANGE)) & (distance > 0)
        clock = Clock.of_stamps(_stamps(tables["RFND"]))
        channels.append(Channel("range", "m", np.where(good, distance, np.nan), clock))
    if "GPS" in tables:
        fixes, accuracy = tables["GPS"], tables.get("GPA")
        sigmas = [
            None if accuracy is None else np.interp(fixes[:, 0], accuracy[:, 0], accuracy[:, k])
            for k in (1, 2)
        ]
        channels += gnss_channels(_stamps(fixes), fixes[:, 1:4], fixes[:, 4], sigmas)
    warnings = [] if channels else [f"It has none of the messages {', '.join(_FIELDS)}."]
    return Recording("ArduPilot log", numbered(channels), warnings)


def _stamps(table: Floats) -> Stamps:
    return np.clip(table[:, 0], 0, 2**52).astype(np.int64) * 1000


def load(path: Path) -> Iterator[Stored]:
    """For each message a table: microseconds since boot, then its fields."""
    reader = library("pymavlink.DFReader", "pymavlink", path)
    is_binary = signatures.head_of(path).startswith(b"\xa3")
    log = (reader.DFReader_binary if is_binary else reader.DFReader_text)(str(path))
    rows = {kind: array("d") for kind in _FIELDS}
    while (message := log.recv_match(type=list(_FIELDS))) is not None:
        kind, fields = message.get_type(), message.to_dict()
        # In old logs, GPS has the time since boot as T, and the time of the week as TimeMS.
        time_us = fields.get("TimeUS", 1000 * fields.get("T", fields.get("TimeMS", np.nan)))
        if np.isfinite(time_us) and not fields.get("I", fields.get("Instance", 0)):
            rows[kind].extend([time_us, *(fields.get(name, np.nan) for name in _FIELDS[kind])])
    for kind, numbers in rows.items():
        if numbers:
            yield Stored(kind, np.frombuffer(numbers).reshape(-1, 1 + len(_FIELDS[kind])), {})
