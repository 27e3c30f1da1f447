"""SAC, K-NET, SLIST, GCF, EVT and the other waveform formats of ObsPy.

ObsPy is always told the format: left to find it, some releases would try to unpickle the file.
"""

import glob
import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from shm_fusion.core.errors import InputError
from shm_fusion.core.units import Quantity, parse_unit
from shm_fusion.io import signatures
from shm_fusion.io.instruments.common import guarded, library
from shm_fusion.io.instruments.isolated import Stored, in_a_process
from shm_fusion.io.recording import Recording
from shm_fusion.io.seismic.traces import SeismicTrace, as_channels
from shm_fusion.io.table.decoding import whole_text

# Each is known only by its own reader's test; the surest tests come first.
_UNMARKED = (
    "MSEED", "SAC", "SEISAN", "Y", "REFTEK130", "SEG2", "SEGY", "RG16", "AH", "GCF", "DMX", "WIN",
    "SU", "CSS", "NNSA_KB_CORE", "ALSEP_PSE", "ALSEP_WTN", "ALSEP_WTH", "CYBERSHAKE",
)  # fmt: skip
_TEXT = ("KNET", "SLIST", "TSPAIR", "SACXY", "SH_ASC")
_IN_PYTHON = (*_TEXT, "SAC", "KINEMETRICS_EVT")  # the others' compiled decoders can crash
_NAMES = {"KNET": "K-NET", "KINEMETRICS_EVT": "Kinemetrics EVT", "MSEED": "SEED"}
# SAC's `idep`. Its nominal nanometres are so seldom kept to that the unit is asked for.
_SAC_QUANTITIES: dict[int, Quantity] = {6: "displacement", 7: "velocity", 8: "acceleration"}
_SAC_VOLTS = 50
_LEAST_ACCELEROMETER_HZ = 20  # a force-balance sensor's natural frequency is 50 Hz or more


def read(path: Path) -> Recording:
    text = signatures.as_text(signatures.head_of(path))
    form = next((n for n, mark in signatures.WAVEFORMS.items() if re.match(mark, text, re.S)), "")
    if not form and find_spec("obspy") is None:
        raise _unknown(path, " GCF and other seismic formats need ObsPy: pip install obspy.")
    if form in _IN_PYTHON:
        with guarded(path, _NAMES.get(form, form)):
            stored = list(load(path, form))
    else:
        stored = in_a_process(load, path, form or "seismic waveform", form)
    traces = [
        SeismicTrace(name, facts["unit"], facts["start_ns"], facts["rate_hz"], values)
        for name, values, facts in stored
    ]
    channels, by_name = as_channels(traces), {each.name: each.facts for each in stored}
    for channel in channels:
        facts = by_name[channel.name.partition("#")[0]]
        channel.measures = facts["measures"] or channel.measures
        channel.warnings = tuple(facts["warnings"])
    form = stored[0].facts["format"] if stored else form
    return Recording(_NAMES.get(form, form), channels)


def _unknown(path: Path, advice: str = "") -> InputError:
    return InputError(
        f"{path} is a binary file of an unknown format. Readable are text tables, xlsx, Parquet, "
        "ROS bags, NMEA, UBX, RTKLIB, TDMS, LVM, UFF, WAV, HDF5, MAT, NPY, ULog, ArduPilot logs "
        f"and seismic records.{advice}"
    )


def load(path: Path, form: str) -> Iterator[Stored]:
    """Each trace, in its unit where the file gives that."""
    obspy = library("obspy", "obspy", path)
    if form:
        with tempfile.TemporaryDirectory(prefix="shm_fusion-") as scratch:
            file = _plain_copy(path, Path(scratch) / "plain") if form in _TEXT else path
            stream = _stream(obspy, file, form)
    else:
        form, stream = _detected(obspy, path)
    traces = [t for t in stream if len(t.data) and t.data.dtype.kind in "iuf"]
    for number, trace in enumerate(traces, 1):
        stats, warnings = trace.stats, list[str]()
        sac = stats.get("sac", {})
        if sac.get("iftype", 1) != 1 or sac.get("leven", 1) == 0:
            raise InputError(f"{path} is a SAC file, but not of an evenly sampled time series.")
        if not 1e-6 < stats.sampling_rate < 1e9 or abs(stats.starttime.ns) > 2**62:
            raise InputError(f"{path} has an impossible start or rate: {stats.sampling_rate:g} Hz.")
        name = trace.id.lstrip(".") if stats.channel else f"{stats.station}.ch{number}".lstrip(".")
        values, unit = _in_its_unit(trace, f"{path}: {name}", warnings)
        declared = round(stats.knet.duration * stats.sampling_rate) if "knet" in stats else 0
        if len(values) < (declared := declared or stats.npts):
            warnings.append(f"{path} declares {declared} samples, but holds {len(values)}.")
        facts = {
            "format": form,
            "unit": unit,
            "start_ns": stats.starttime.ns,
            "rate_hz": float(stats.sampling_rate),
            "measures": _SAC_QUANTITIES.get(sac.get("idep")),
            "warnings": warnings,
        }
        yield Stored(name.replace("#", " "), values, facts)


def _stream(obspy: Any, path: Path, form: str) -> Any:
    return obspy.read(glob.escape(str(path)), format=form, check_compression=False)


def _detected(obspy: Any, path: Path) -> tuple[str, Any]:
    """Some tests pass files of other formats, so only a reading settles it."""
    for form in _UNMARKED:
        with suppress(Exception):  # either may fail in any way on a file of another format
            (test,) = entry_points(group=f"obspy.plugin.waveform.{form}", name="isFormat")
            if test.load()(str(path)):
                return form, _stream(obspy, path, form)
    raise _unknown(path)


def _plain_copy(path: Path, copy: Path) -> Path:
    """In ASCII with line feeds, and without a last number that may have lost digits."""
    text = whole_text(path, []).lstrip("\n")
    if cut := re.search(r"(\S+)\s+(\S+)\Z", text[-200:]):
        text = text[: -len(cut[2])] if len(cut[2].lstrip("-")) < len(cut[1].lstrip("-")) else text
    copy.write_bytes(text.encode("ascii", "replace") + b"\n" * (not text.endswith("\n")))
    return copy


def _in_its_unit(trace: Any, subject: str, warnings: list[str]) -> tuple[Any, str]:
    stats, values = trace.stats, np.asarray(trace.data, np.float64)
    if "knet" in stats:
        return values * stats.calib * 100, "gal"
    evt = stats.get("kinemetrics_evt", {})
    if evt.get("chan_natfreq", 0) > _LEAST_ACCELEROMETER_HZ and evt["chan_sensitivity"] > 0:
        warnings.append(
            f"{subject} is scaled by the recorder's settings: {evt['chan_fullscale']:g} V at "
            f"full scale, and {evt['chan_sensitivity']:g} V/g."
        )
        return values * evt["chan_fullscale"] / 2**23 / evt["chan_sensitivity"], "g"
    if unit := parse_unit(stats.get("ascii", {}).get("unit", "")):
        return values, unit.symbol
    if stats.get("sac", {}).get("idep") == _SAC_VOLTS:
        return values, "V"
    return values, "counts" if np.array_equal(values, np.rint(values)) else ""
