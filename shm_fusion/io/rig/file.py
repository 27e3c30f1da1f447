"""Rig files: reading with `--set` applied, and writing."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

from pydantic import BaseModel, ValidationError

from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Rig
from shm_fusion.core.settings.section import PATH_MARK
from shm_fusion.io.rig.errors import explain, refuse_booleans, takes_text
from shm_fusion.io.rig.yaml_file import dump_yaml, load_yaml, parse_yaml

RigSource = Rig | Mapping[str, Any] | str | os.PathLike[str] | None


def load_rig(source: RigSource, settings: Mapping[str, Any] | None = None) -> Rig:
    """The rig from a file, a mapping or nothing, with dotted `settings` on top."""
    settings = _by_key(settings or {})
    if isinstance(source, Rig):
        return _validated(source.model_dump(exclude_unset=True), settings, "")
    if not isinstance(source, str | os.PathLike):
        return _validated(source or {}, settings, "")
    path = Path(source)
    tree = load_yaml(path)
    if not isinstance(tree, dict | None):
        raise InputError(f"{path} is not a rig file: it must hold lines such as `accel: ...`.")
    # Checked as a whole, so that a setting can supply or mend what the file lacks.
    rig = _validated(tree or {}, settings, f"{path}: ")
    typed = tuple(f"{key}." for key in settings)
    return rig.updated(
        {
            key: _beside(path, text)
            for key, text in paths_in(rig).items()
            if not f"{key}.".startswith(typed)
        }
    )


def _by_key(settings: Mapping[str, Any]) -> dict[str, Any]:
    """`accel: {unit: g}` means `accel.unit: g`. It must not drop the rig's gain or lag."""
    keyed: dict[str, Any] = {}
    for key, value in settings.items():
        is_section = key in Rig.model_fields and isinstance(value, Mapping) and value
        keyed |= {f"{key}.{name}": v for name, v in value.items()} if is_section else {key: value}
    return keyed


def _beside(rig_path: Path, text: str) -> str:
    """A path from the rig file's folder. Backslashes of Windows are understood."""
    if "\\" in text and not os.path.exists(rig_path.parent / text.partition(":")[0]):
        text = text.replace("\\", "/")
    return os.path.join(os.path.dirname(rig_path), os.path.expanduser(text))


def _validated(tree: Mapping[str, Any], settings: Mapping[str, Any], where: str) -> Rig:
    merged: dict[str, Any] = {}
    for key, value in tree.items():
        _put(merged, str(key), _without_empty_sections(value, str(key)), keep=True)
    for key, value in settings.items():
        _put(merged, key, value, keep=False)
    refuse_booleans(merged)
    try:
        return Rig.model_validate({key: value for key, value in merged.items() if value != {}})
    except ValidationError as error:
        raise InputError(explain(error, where, settings)) from None


def _without_empty_sections(value: Any, key: str) -> Any:
    """`accel:` with all its lines commented out is an empty section, not an error."""
    return {} if value is None and key in Rig.model_fields else value


def _put(tree: dict[str, Any], key: str, value: Any, *, keep: bool) -> None:
    """Set a dotted key. With `keep`, a mapping joins what is there instead of replacing it."""
    *parents, leaf = key.split(".")
    for parent in parents:
        branch = tree.get(parent)
        branch = branch.model_dump(exclude_unset=True) if isinstance(branch, BaseModel) else branch
        tree[parent] = dict(branch) if isinstance(branch, Mapping) else {}
        tree = tree[parent]
    both_mappings = isinstance(tree.get(leaf), Mapping) and isinstance(value, Mapping)
    tree[leaf] = {**tree[leaf], **value} if keep and both_mappings else value


def parse_settings(pairs: list[str]) -> dict[str, Any]:
    """`KEY=VALUE` texts from `--set`. A value is read as YAML, unless its key takes text."""
    settings: dict[str, Any] = {}
    for pair in pairs:
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not (key and equals and text):
            raise InputError(f"--set {pair} is not KEY=VALUE, as in --set accel.unit=g.")
        if takes_text(key) and text != "null" and text[0] not in "\"'":
            settings[key] = text
        else:
            settings[key] = parse_yaml(text, f"--set {key}")
    return settings


def dump_rig(rig: Rig) -> str:
    """YAML with the keys that were set."""
    tree = {"format_version": rig.format_version, **rig.model_dump(mode="json", exclude_unset=True)}
    return dump_yaml(tree)


def map_paths(rig: Rig, change: Callable[[str], str]) -> Rig:
    """The rig with `change` applied to each path in it."""
    return rig.updated({key: change(text) for key, text in paths_in(rig).items()})


def paths_in(section: BaseModel, prefix: str = "") -> dict[str, str]:
    """The rig's paths by dotted key. A source keeps its `:COLUMN` or `:/topic`."""
    paths: dict[str, str] = {}
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        if isinstance(value, BaseModel):
            paths |= paths_in(value, f"{prefix}{name}.")
        elif isinstance(value, str) and (PATH_MARK in field.metadata or _marked(field.annotation)):
            paths[prefix + name] = value
    return paths


def _marked(annotation: Any) -> bool:
    return any(
        get_origin(a) is Annotated and PATH_MARK in a.__metadata__ for a in get_args(annotation)
    )
