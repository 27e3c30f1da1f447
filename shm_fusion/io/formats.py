"""Tell a file's format from its content, and read it."""

from functools import partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Sensor
from shm_fusion.core.units import Quantity
from shm_fusion.io import several, signatures
from shm_fusion.io.bag.files import is_bag
from shm_fusion.io.channels.time_unit import share_time_unit
from shm_fusion.io.recording import Recording
from shm_fusion.io.request import Request

_TAKE_A_REQUEST = (
    "table.packed", "table.parquet", "instruments.arrays", "instruments.wav", "seismic.miniseed"
)  # fmt: skip
_DEEPEST_ARCHIVE = 2  # data centres pack each station's zip into one for the event


class Opened(NamedTuple):
    recording: Recording
    columns: str  # the part of the selector that names columns
    sensor: Sensor  # the settings that apply to this source
    label: str


def open_source(
    path: Path, selector: str, sensor: Sensor, quantity: Quantity | None, request: Request
) -> Opened:
    """Read a file, or one topic of a bag: the one that fits the key and quantity, unless named."""
    if not is_bag(path):
        return Opened(read(path, request), selector, sensor, str(path))
    from shm_fusion.io.bag import reader, topics
    from shm_fusion.io.messages import as_published

    with reader.open_bag(path) as bag:
        topic, columns = topics.find_topic(bag, selector, request.key, quantity)
        channels = topics.read_topic(bag, topic, request.window)
        recording = Recording(bag.kind, channels, bag.warnings)
    return Opened(recording, columns, as_published(sensor, topic.msgtype), f"{path}:{topic.name}")


def read(path: Path, request: Request) -> Recording:
    """Read any file but a bag; or the files of a folder or a pattern, as one recording."""
    if path.is_dir() or not path.exists():
        recording = several.read_files(path, partial(_read_file, request=_whole(request)))
    else:
        recording = _read_file(path, request)
    share_time_unit(recording.channels)
    return recording


def _whole(request: Request) -> Request:
    """For one file among several, which alone can tell neither the first sample nor a column."""
    return request._replace(narrow=None, window=None)


def _read_file(path: Path, request: Request, depth: int = 0) -> Recording:
    module = signatures.reader_of(signatures.head_of(path), path)
    if module is None:
        from shm_fusion.io.table.decoding import NotText
        from shm_fusion.io.table.reader import read_table

        try:
            return read_table(path, request)
        except NotText:
            module = "seismic.waveforms"  # several of its formats have no mark
    if module == "table.packed" and depth < _DEEPEST_ARCHIVE:
        read_member = partial(_read_file, request=_whole(request), depth=depth + 1)
        if members := several.read_archive(path, read_member):
            return members
    reader = import_module(f"shm_fusion.io.{module}")
    recording: Recording = (
        reader.read(path, request) if module in _TAKE_A_REQUEST else reader.read(path)
    )
    if not recording.channels:
        raise InputError(" ".join([f"{path} holds no time series.", *recording.warnings]))
    return recording
