"""A job's arguments, folded into one rig."""

import os
from collections.abc import Mapping
from typing import Any

from shm_fusion.core.settings import Rig
from shm_fusion.io.rig.file import RigSource, load_rig
from shm_fusion.io.stretch import Moment

Settings = Mapping[str, Any] | None


def resolve_rig(
    rig: RigSource,
    settings: Settings,
    flags: Mapping[str, object],
    start: Moment = None,
    end: Moment = None,
) -> Rig:
    """The rig, with `settings` and then `flags` on top; both have dotted keys.

    A flag of None was not given. A source given as arrays clears the rig's path for it.
    """
    changes = dict(settings or {})
    for key, value in {**flags, "start": start, "end": end}.items():
        if key.endswith("source") and not isinstance(value, str | os.PathLike | None):
            changes[key] = None
        elif value is not None:
            changes[key] = value
    return load_rig(rig, changes)


def dotted(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested keys as dotted ones."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        nested = isinstance(value, Mapping) and len(value) > 0
        flat |= dotted(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return flat
