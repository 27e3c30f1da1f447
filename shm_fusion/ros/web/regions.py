"""The regions that were picked on the page, in a file that overrides the rig's targets.

Other regions mean other channels and another zero. So the nodes start again when the file changes,
and each bag and each kept zero belongs to one set of regions.
"""

import atexit
import json
import os
import shutil
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Rig
from shm_fusion.io.kept_zero import write_whole
from shm_fusion.io.rig.file import load_rig

_NAME = "regions.json"


def regions_file(rig: Rig, *, web: bool) -> str:
    """Beside the kept zero, or else where it lasts as long as this process. Empty if unused."""
    folder = rig.zero.folder
    if not rig.camera.present or rig.imu.present or not (web or folder):
        return ""
    if folder is None:
        folder = tempfile.mkdtemp(prefix="shm_fusion_")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return str(Path(folder, _NAME).expanduser().absolute())


def version(file: str) -> tuple[int, int] | None:
    """Changes whenever regions are picked."""
    try:
        found = os.stat(file)
    except OSError:
        return None
    return found.st_ino, found.st_mtime_ns


def with_picked(rig: Rig, file: str) -> Rig:
    """The rig with the file's regions, unless its own targets were edited since to other ones."""
    picked = _read(file)
    if picked is None or _targets(rig) not in (picked["instead_of"], picked["camera"]):
        return rig
    rig = _with_targets(rig, picked["camera"])
    if rig.zero.folder is None:
        return rig
    return rig.updated({"zero.keep": str(Path(file).parent / picked["zero"])})


def with_regions(rig: Rig, regions: Any) -> Rig:
    """The rig with the page's list of `name`, `box` and `fixed`. An empty one finds targets."""
    try:
        boxes = {region["name"]: list(region["box"]) for region in regions}
        fixed = [region["name"] for region in regions if region.get("fixed")]
    except (TypeError, LookupError):
        raise InputError("Give `regions`, a list in which each has a name and a box.") from None
    if len(boxes) < len(regions):
        raise InputError("Two regions have the same name.")
    return _with_targets(rig, {"targets": boxes, "fixed": fixed})


def keep_picked(file: str, running: Rig, picked: Rig) -> None:
    """Store the targets of `picked`. Their zero gets a new folder, so that the old one stays."""
    earlier = _read(file)
    overridden = (
        earlier["instead_of"] if earlier and earlier["camera"] == _targets(running) else None
    )
    content = {
        "camera": _targets(picked),
        "instead_of": overridden or _targets(running),
        "zero": f"picked_{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}_{os.urandom(2).hex()}",
    }
    try:
        write_whole(Path(file), json.dumps(content, indent=1).encode())
    except OSError as error:
        raise InputError(f"The regions cannot be stored in {file}: {error.strerror}.") from None


def _targets(rig: Rig) -> dict[str, Any]:
    return rig.camera.model_dump(mode="json", include={"targets", "fixed"})


def _with_targets(rig: Rig, camera: Mapping[str, Any]) -> Rig:
    tree = rig.model_dump(exclude_unset=True)
    tree["camera"].update(camera)
    if distances := rig.camera.distances:
        tree["camera"]["distances"] = {k: m for k, m in distances.items() if k in camera["targets"]}
    for key in ("frame", "history"):  # they belong to the earlier targets
        tree.get("zero", {}).pop(key, None)
    return load_rig(tree)  # its messages name the key and the mend


def _read(file: str) -> dict[str, Any] | None:
    if not os.path.isfile(file):
        return None
    try:
        content = json.loads(Path(file).read_bytes())
        camera = {key: content["camera"][key] for key in ("targets", "fixed")}
        return {"camera": camera, "instead_of": content["instead_of"], "zero": str(content["zero"])}
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{file} is damaged. Delete it, and pick the regions again.") from None
