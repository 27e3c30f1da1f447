"""The rig as ROS parameters: one for each key, named as for `--set`."""

import json
from array import array
from collections.abc import Iterator, Mapping
from typing import Any, get_args

from pydantic import BaseModel

from shm_fusion.core.settings import Rig
from shm_fusion.io.rig.file import load_rig, parse_settings


def rig_parameters(rig: Rig) -> Iterator[tuple[str, Any, str]]:
    """Name, value and description of each key; the value is None where the rig has none."""
    return _leaves(Rig, rig.model_dump(mode="json"), "")


def parameters_of(rig: Rig) -> dict[str, Any]:
    """The parameters that give a node this rig: only the keys that were set."""
    leaves = _leaves(Rig, rig.model_dump(mode="json", exclude_unset=True), "")
    return {name: value for name, value, _ in leaves if value is not None}


def rig_from(parameters: Mapping[str, Any]) -> Rig:
    """The file that the parameter `rig` names, if any, with the other parameters on top."""
    settings = {
        name: _from_parameter(name, value)
        for name, value in parameters.items()
        if name.partition(".")[0] in Rig.model_fields
    }
    return load_rig(str(parameters.get("rig") or "") or None, settings)


def _leaves(
    model: type[BaseModel], tree: Mapping[str, Any], prefix: str
) -> Iterator[tuple[str, Any, str]]:
    for name, field in model.model_fields.items():
        kinds = (field.annotation, *get_args(field.annotation))
        section = next((k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel)), None)
        value = tree.get(name)
        if section and isinstance(value, dict | None):
            yield from _leaves(section, value or {}, f"{prefix}{name}.")
        else:
            yield prefix + name, _to_parameter(value), field.description or ""


def _to_parameter(value: Any) -> Any:
    """ROS has only scalars and flat lists of one type; anything else goes as YAML text."""
    if isinstance(value, list):
        kinds = {type(item) for item in value}
        if kinds == {int, float}:
            return [float(item) for item in value]
        if len(kinds) == 1 and kinds <= {bool, int, float, str}:
            return value
    return json.dumps(value) if isinstance(value, list | dict) else value


def _from_parameter(name: str, value: Any) -> Any:
    if isinstance(value, str) and value[:1] in {"[", "{"}:
        return parse_settings([f"{name}={value}"])[name]
    return list(value) if isinstance(value, array) else value
