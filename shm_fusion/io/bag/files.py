"""Which files make up a bag, and how many messages its metadata declares."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from shm_fusion.core.errors import InputError

MCAP, SQLITE, ROS1, ZSTD = b"\x89MCAP", b"SQLite format 3", b"#ROSBAG V", b"\x28\xb5\x2f\xfd"

_STORAGE_NAME = re.compile(r"(?i).*\.(mcap|db3|bag|bag\.active)(\.zstd?)?")
_METADATA = "metadata.yaml"


class BagFiles(NamedTuple):
    paths: list[Path]
    declared: dict[str, int]  # messages by topic
    warnings: list[str]


def magic_of(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            head = file.read(16)
    except OSError:
        return b""
    return next((magic for magic in (MCAP, SQLITE, ROS1, ZSTD) if head.startswith(magic)), b"")


def is_bag(path: Path) -> bool:
    """A bag's folder, its `metadata.yaml`, or one of its storage files."""
    if path.is_dir():
        return (path / _METADATA).is_file() or bool(_storage_files(path))
    if path.name == _METADATA:
        return bool(_storage_files(path.parent))
    magic = magic_of(path) if path.is_file() else b""
    return bool(magic) and (magic != ZSTD or bool(_STORAGE_NAME.fullmatch(path.name)))


def _storage_files(folder: Path) -> list[Path]:
    """In order of their numbers, so that `bag_10` comes after `bag_9`."""
    names = {p.name for p in folder.iterdir() if _STORAGE_NAME.fullmatch(p.name) and p.is_file()}
    unpacked = {name for name in names if re.sub(r"\.zstd?$", "", name) in names - {name}}
    in_order = sorted(names - unpacked, key=lambda n: re.sub(r"\d+", lambda m: m[0].zfill(20), n))
    return [folder / name for name in in_order if not name.startswith("._")]


def find_files(path: Path) -> BagFiles:
    folder = path.parent if path.name == _METADATA else path
    if not folder.is_dir():
        stem = re.sub(r"_\d+\..*", "_", path.name)
        parts = [
            p for p in _storage_files(path.parent) if stem != path.name and p.name.startswith(stem)
        ]
        note = f"{path} is one of {len(parts)} parts of a bag. To read them all, name their folder."
        return BagFiles([path], {}, [note] if len(parts) > 1 else [])
    paths = _storage_files(folder)
    if not paths:
        raise InputError(f"{folder} has a {_METADATA}, but no .mcap or .db3 file.")
    if not (folder / _METADATA).is_file():
        stems = {re.sub(r"[_\d-]*\..*", "", p.name) for p in paths}
        if len(stems) > 1:
            raise InputError(f"{folder} holds several bags. Name one, such as {paths[0]}.")
        return BagFiles(paths, {}, [])
    try:
        return _with_metadata(folder, paths)
    except (InputError, LookupError, TypeError, ValueError):
        note = f"{folder / _METADATA} cannot be read, so the number of messages is not checked."
        return BagFiles(paths, {}, [note])


def _with_metadata(folder: Path, paths: list[Path]) -> BagFiles:
    from shm_fusion.io.rig.yaml_file import load_yaml

    tree: Any = load_yaml(folder / _METADATA)["rosbag2_bagfile_information"]
    declared = {
        str(topic["topic_metadata"]["name"]): int(topic["message_count"])
        for topic in tree["topics_with_message_count"]
    }
    present = {re.sub(r"\.zstd?$", "", path.name) for path in paths}
    listed = [re.sub(r"\.zstd?$", "", Path(name).name) for name in tree["relative_file_paths"]]
    absent = [name for name in listed if name not in present]
    note = f"{folder} lacks {', '.join(absent[:5])}, which its metadata lists."
    return BagFiles(paths, declared, [note] if absent and len(paths) < len(listed) else [])
