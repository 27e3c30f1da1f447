"""What is wrong with a rig, in plain words: the key, what was expected, the nearest valid name."""

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Rig

_MOST_PROBLEMS = 4
# Words that people use for a key, which no likeness of spelling would find.
_SYNONYMS = {
    "accelerometer": "accel",
    "acceleration": "accel",
    "gps": "gnss",
    "geophone": "velocity",
    "file": "source",
    "path": "source",
    "fs": "rate",
    "frequency": "rate",
    "delay": "lag",
    "sigma": "noise",
    "std": "noise",
}


def explain(error: ValidationError, where: str, settings: Mapping[str, Any]) -> str:
    """One message. `where` names the file; a key from `settings` is not blamed on it."""
    problems: dict[str, str] = {}
    # A misspelt key is the cause of the missing one.
    for detail in sorted(error.errors(), key=lambda d: d["type"] != "extra_forbidden"):
        # Pydantic also names the member of a union that it tried, such as `tuple[int, int]`.
        parts = [
            p
            for p in detail["loc"]
            if not re.fullmatch(r"int|str|float|datetime|constrained-.*|.*\[.*", str(p))
        ]
        key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in parts).lstrip(".")
        typed = next(
            (k for k in settings if f"{k}.".startswith(f"{key}.") or key.startswith(k)), ""
        )
        if detail["type"] == "extra_forbidden":
            text = _unknown([str(part) for part in detail["loc"]], typed)
        else:
            text = _invalid(key or "The rig", detail)
        problems.setdefault(key.partition("[")[0], text if typed else where + text)
    return " ".join(list(problems.values())[:_MOST_PROBLEMS])


def _unknown(parts: list[str], typed: str) -> str:
    *parents, name = parts
    section = _section(parents)
    valid = list(section.model_fields) if section else []
    prefix = "".join(f"{parent}." for parent in parents)
    rest = typed.removeprefix(prefix + name) if typed.startswith(f"{prefix}{name}.") else ""
    near = _nearest(name, valid)
    elsewhere = [key for key in _keys(Rig, "") if key.endswith(f".{name}")]
    if elsewhere and not (near and parents):
        hint = f" Did you mean {' or '.join(elsewhere[:2])}? Check the indentation."
    else:
        hint = f" Did you mean {prefix}{near}{rest}?" if near else ""
    of = f" of {prefix[:-1]}" if prefix else ""
    return f"{prefix}{name[:80]}{rest} is not a rig key.{hint} The keys{of} are {', '.join(valid)}."


def _invalid(key: str, detail: Any) -> str:
    kind, given = detail["type"], detail["input"]
    shown = "empty" if given is None else repr(given)[:80]
    if key in ("start", "end"):
        return f"{key} is {shown}, but must be seconds, or a date such as 2024-03-15T12:00:00."
    if kind == "missing":
        return f"{key} is missing."
    if kind == "value_error":
        reason = str(detail["ctx"]["error"])
        return f"{key}: {reason}." if isinstance(given, Mapping) else f"{key} is {shown}: {reason}."
    expected = _expected(key, kind, detail["msg"])
    near = _nearest(str(given), re.findall(r"'([^']*)'", expected))
    return f"{key} is {shown}, but must {expected}." + (f" Did you mean {near}?" if near else "")


def _expected(key: str, kind: str, message: str) -> str:
    if kind == "model_type" and (section := _section(key.split("."))):
        return f"be a section with keys such as {', '.join(list(section.model_fields)[:4])}"
    if kind in ("tuple_type", "list_type"):
        return f"be a list such as {'[[0, 8]]' if key.startswith('rest') else '[1, 2]'}"
    if kind == "float_parsing":
        return "be a plain number, with a decimal point and without a unit"
    return re.sub(r"^\w+ should |, unable to parse.*| after validation", "", message)


def _nearest(name: str, valid: Iterable[str]) -> str:
    name, names = name.lower()[:100], list(valid)
    if _SYNONYMS.get(name) in names:
        return _SYNONYMS[name]
    within = [word for word in re.split(r"[_ -]", name) if word in names]
    return next(iter(difflib.get_close_matches(name, names, 1, 0.6) or within), "")


def _types_in(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _types_in(argument)


def _model_in(annotation: Any) -> type[BaseModel] | None:
    plain = (t for t in _types_in(annotation) if isinstance(t, type) and not get_args(t))
    return next((t for t in plain if issubclass(t, BaseModel)), None)


def _section(parents: list[str]) -> type[BaseModel] | None:
    section: type[BaseModel] | None = Rig
    for parent in parents:
        field = section.model_fields.get(parent) if section else None
        section = _model_in(field.annotation) if field else None
    return section


def _keys(section: type[BaseModel], prefix: str) -> Iterator[str]:
    for name, field in section.model_fields.items():
        yield prefix + name
        if inner := _model_in(field.annotation):
            yield from _keys(inner, f"{prefix}{name}.")


def _types_of(key: str) -> list[Any]:
    *parents, name = key.split(".")
    section = _section(parents)
    field = section.model_fields.get(name) if section else None
    return list(_types_in(field.annotation)) if field else []


def takes_text(key: str) -> bool:
    """Whether a dotted key holds one text, such as a path, which YAML could misread."""
    types = _types_of(key)
    return str in types and not any(getattr(t, "__origin__", None) in (tuple, dict) for t in types)


def refuse_booleans(tree: Mapping[str, Any], prefix: str = "") -> None:
    """Pydantic would take `gain: true` for a gain of 1."""
    for name, value in tree.items():
        key = f"{prefix}{name}"
        if isinstance(value, Mapping):
            refuse_booleans(value, f"{key}.")
        elif isinstance(value, bool) and {float, int} & {
            t for t in _types_of(key) if isinstance(t, type)
        }:
            raise InputError(f"{key} is {value}, but must be a number.")
