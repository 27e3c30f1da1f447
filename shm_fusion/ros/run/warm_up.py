"""Compiles the nodes' kernels before any sensor is read: a callback that compiles loses samples."""

import hashlib
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from shm_fusion.core.settings import Rig

_PACKAGE = Path(__file__).parents[2]
_SOURCES = ("core", "analysis")  # that any kernel may use
# Each part of `jobs.rehearse`, with the further packages that hold its kernels.
_PARTS = {
    "point": ("fusion/point", "fusion/time_offset"),
    "uav": ("fusion/platform", "fusion/laser"),
    "modal": ("modes",),
    "limits": (),
    "board": ("vision",),
    "scene": ("vision",),
    "targets": ("vision",),
}
_PARTS_OF_NODE = {
    "fusion": ("point",),
    "platform": ("uav",),
    "laser": ("uav",),
    "modal": ("modal",),
    "limits": ("limits",),
    "vision": ("board", "scene", "targets"),
}


def warm_up(nodes: Iterable[str], rig: Rig | None = None) -> None:
    """Rehearse these nodes' estimators, unless that was done since their sources last changed.

    Another process does it, so that the compiler's memory does not stay in this one.
    """
    parts = dict.fromkeys(part for node in nodes for part in _PARTS_OF_NODE.get(node, ()))
    if rig is not None:
        used = rig.camera.reference if rig.camera.has_reference else "targets"
        for part in set(_PARTS_OF_NODE["vision"]) - {used}:
            parts.pop(part, None)
    cold = [part for part in parts if not _is_warm(part)]
    command = [sys.executable, "-m", "shm_fusion.jobs.rehearse", *cold]
    if cold and subprocess.run(command, check=False).returncode == 0:
        mark_warm(cold)


def mark_warm(parts: Iterable[str]) -> None:
    """Note, beside the compiled kernels, that these parts have been rehearsed."""
    for part in parts:
        with suppress(OSError):
            _stamp(part).write_text(_digest(part))


def _is_warm(part: str) -> bool:
    with suppress(OSError):
        return _stamp(part).read_text() == _digest(part)
    return False


def _stamp(part: str) -> Path:
    from shm_fusion.analysis.limits import cache_folder

    return Path(cache_folder(), f"{part}.py{sys.version_info.minor}.warm")


def _digest(part: str) -> str:
    digest = hashlib.sha256(metadata.version("numba").encode())
    for package in (*_SOURCES, *_PARTS[part]):
        for path in sorted((_PACKAGE / package).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()
