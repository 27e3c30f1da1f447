"""StationXML: each channel's gain, and a seismometer's corner."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from shm_fusion.core.arrays import NS_PER_S
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.core.units import SI, parse_unit
from shm_fusion.io.instruments.common import guarded, library
from shm_fusion.io.locator import split_source
from shm_fusion.io.recording import Channel, listing

_SAME_CORNER = 0.05  # the components of one seismometer differ by less


class _Response(NamedTuple):
    gain: float  # SI a count, well above any corner
    unit: str
    corner_hz: float | None = None
    damping: float | None = None


class Stations:
    def __init__(self, file: str) -> None:
        self.path = split_source(file)[0]
        obspy = library("obspy", "obspy", self.path)
        with guarded(self.path, "StationXML"), self.path.open("rb") as stream:
            inventory = obspy.read_inventory(stream, format="STATIONXML")
        self._epochs = [
            (".".join((network.code, station.code, epoch.location_code, epoch.code)), epoch)
            for network in inventory
            for station in network
            for epoch in station
        ]

    def response(self, name: str, stamp_ns: int) -> _Response:
        """Of the channel NETWORK.STATION.LOCATION.CHANNEL, as it was installed at that time."""
        name, time_s = name.partition("#")[0], stamp_ns / NS_PER_S
        epochs = [
            epoch
            for own, epoch in self._epochs
            if own.replace("--", "") == name.replace("--", "")
            and (not epoch.start_date or epoch.start_date.timestamp <= time_s)
            and (not epoch.end_date or time_s < epoch.end_date.timestamp)
        ]
        stated = [e.response for e in epochs if e.response and e.response.instrument_sensitivity]
        if not stated:
            raise InputError(
                f"{self.path} has no sensitivity for {name} on "
                f"{np.datetime64(stamp_ns // NS_PER_S, 's')}. It describes "
                f"{listing(list(dict.fromkeys(own for own, _ in self._epochs))) or 'no channel'}."
            )
        responses = {self._reduced(response, name) for response in stated}
        if len(responses) > 1:
            raise InputError(f"{self.path} has {len(responses)} responses for {name} at that time.")
        return responses.pop()

    def _reduced(self, response: Any, name: str) -> _Response:
        sensitivity = response.instrument_sensitivity
        unit = parse_unit(sensitivity.input_units or "")
        if not (unit and unit.quantity and sensitivity.value):
            raise InputError(
                f"{self.path} gives {name} {sensitivity.value} counts per "
                f"{sensitivity.input_units}, which is no gain for a motion."
            )
        gain = unit.scale / sensitivity.value
        poles = _lowest_poles(response) if unit.quantity == "velocity" else []
        if len(poles) < 2:
            return _Response(gain, SI[unit.quantity])
        # s² / (s² + 2ζω s + ω²), which is not yet 1 where the sensitivity is stated.
        omega = math.sqrt(abs(poles[0] * poles[1]))
        if s := 2j * math.pi * (sensitivity.frequency or 0):
            gain *= abs(s**2 / ((s - poles[0]) * (s - poles[1])))
        damping = -sum(poles).real / (2 * omega)
        return _Response(gain, SI[unit.quantity], omega / (2 * math.pi), damping)


def _lowest_poles(response: Any) -> list[complex]:
    """The pendulum's two poles in rad/s, of a sensor whose response starts with s²."""
    for stage in response.response_stages:
        kind = getattr(stage, "pz_transfer_function_type", "")
        if kind.startswith("LAPLACE") and sum(zero == 0 for zero in stage.zeros) >= 2:
            scale = 2 * math.pi if "HERTZ" in kind else 1
            poles = sorted((complex(p) * scale for p in stage.poles if p.real < 0), key=abs)
            pair = [pole for pole in poles[:3] if pole.imag]
            # A real pole below a complex pair is an electronic high-pass.
            return pair if len(pair) == 2 else poles[:2]
    return []


def calibrate(channels: Sequence[Channel], file: str) -> None:
    """Turn the counts of each channel that the file describes into SI."""
    stations, problems = Stations(file), []
    raw = [c for c in channels if c.unit in ("", "counts") and c.clock.whole is not None]
    for channel in raw:
        assert channel.clock.whole is not None
        try:
            response = stations.response(channel.name, int(channel.clock.whole[0]))
        except InputError as error:
            problems.append(error)
            channel.warnings += (str(error),)
            continue
        if not np.array_equal(channel.values, np.rint(channel.values), equal_nan=True):
            channel.warnings += (
                f"{channel.name} does not hold whole counts. If it has been calibrated already, "
                f"do not give {stations.path}.",
            )
        channel.values, channel.unit = channel.values * response.gain, response.unit
    if not raw:
        raise InputError(f"{stations.path} is of no use here: no dated channel is in counts.")
    if len(problems) == len(raw):
        raise problems[0]


def with_corner(rig: Rig, velocity: Series) -> Rig:
    """The rig with the seismometer's corner and damping from its StationXML, unless given."""
    if rig.velocity.response is None or rig.velocity.corner_hz is not None:
        return rig
    stations = Stations(rig.velocity.response)
    found = [stations.response(name, int(velocity.stamp_ns[0])) for name in velocity.names]
    corners = np.array([(r.corner_hz, r.damping) for r in found if r.corner_hz])
    if not len(corners):
        return rig
    if len(corners) < len(found) or np.ptp(corners[:, 0]) > _SAME_CORNER * corners[:, 0].mean():
        raise InputError(
            f"{stations.path} gives {listing(velocity.names)} different corners. "
            "Fuse them one at a time, as FILE:COLUMN."
        )
    corner_hz, damping = (float(f"{value:.5g}") for value in corners.mean(axis=0))
    given = "damping" in rig.velocity.model_fields_set
    return rig.updated(
        {"velocity.corner_hz": corner_hz} | ({} if given else {"velocity.damping": damping})
    )
