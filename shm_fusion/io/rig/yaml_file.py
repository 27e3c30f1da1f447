"""YAML as people and other tools write it, read safely: plain data only, of bounded size."""

import re
from pathlib import Path
from typing import Any

import yaml

from shm_fusion.core.errors import InputError

MAX_BYTES = 2_000_000
MAX_DEPTH = 32
MAX_ALIASES = 100
MAX_NODES = 200_000  # with aliases expanded

# Those of YAML 1.2, where 1e-3 is a number, 010 is ten, and 12:30 and 2024-01-01 are text.
_SCALARS = (
    ("null", r"~|null|Null|NULL|"),
    ("bool", r"(?i:true|false)"),
    ("int", r"[-+]?[0-9]{1,40}|0x[0-9a-fA-F]{1,32}"),
    ("float", r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:[-+]?\.inf|\.nan)"),
    ("merge", r"<<"),
)
_TAG = "tag:yaml.org,2002:"


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = self._aliases = 0
        self._sizes: dict[int, int] = {}

    def fetch_flow_collection_start(self, TokenClass: Any) -> None:
        if self.flow_level >= MAX_DEPTH:  # the scanner runs ahead of `compose_node`
            raise self._problem(f"it is nested deeper than the limit of {MAX_DEPTH}")
        super().fetch_flow_collection_start(TokenClass)

    def compose_node(self, parent: Any, index: Any) -> Any:
        is_alias = self.check_event(yaml.AliasEvent)
        self._aliases += is_alias
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise self._problem(f"it is nested deeper than the limit of {MAX_DEPTH}")
        if self._aliases > MAX_ALIASES:
            raise self._problem(f"it has more aliases than the limit of {MAX_ALIASES}")
        node: Any = super().compose_node(parent, index)
        self._depth -= 1
        if not is_alias:
            self._measure(node)
        elif id(node) not in self._sizes:
            raise self._problem("an alias stands inside what it refers to")
        return node

    def _measure(self, node: Any) -> None:
        children = [] if isinstance(node, yaml.ScalarNode) else node.value
        if isinstance(node, yaml.MappingNode):
            keys = [key for key, _ in children if isinstance(key, yaml.ScalarNode)]
            seen = set()
            for key in keys:
                if key.value in seen:
                    raise self._problem(f"the key {key.value} is given twice", key.start_mark)
                seen.add(key.value)
            children = [child for pair in children for child in pair]
        self._sizes[id(node)] = size = 1 + sum(self._sizes[id(child)] for child in children)
        if size > MAX_NODES:
            raise self._problem(f"it expands to more values than the limit of {MAX_NODES}")

    def _problem(self, text: str, mark: Any = None) -> yaml.YAMLError:
        mark = mark or self.get_mark()
        return yaml.MarkedYAMLError(problem=text, problem_mark=mark)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


def _mapping(loader: Any, node: Any) -> Any:
    return loader.construct_mapping(node, deep=True)


for _name, _pattern in _SCALARS:
    _Loader.add_implicit_resolver(_TAG + _name, re.compile(rf"(?:{_pattern})\Z"), None)
    _Dumper.add_implicit_resolver(_TAG + _name, re.compile(rf"(?:{_pattern})\Z"), None)
_Loader.add_constructor(_TAG + "int", lambda _, n: int(n.value, 16 if "x" in n.value else 10))
_Loader.add_constructor(_TAG + "opencv-matrix", _mapping)


def load_yaml(path: Path) -> Any:
    """The file's content; None if it is empty. OpenCV's matrices are read as mappings."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES} bytes for a YAML file.")
    return parse_yaml(_decoded(data), str(path))


def _decoded(data: bytes) -> str:
    try:
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def parse_yaml(text: str, label: str) -> Any:
    text = re.sub(r"\A%YAML:1\.0", "", text).replace("\u00a0", " ")
    text = re.sub(r"(?m)^```\w*\s*$", "", text)
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = (
            f", line {error.problem_mark.line + 1}" if error.problem_mark and "\n" in text else ""
        )
        problem = error.problem or "it is not valid YAML"
        if "'\\t'" in problem:
            problem = "it has a tab, where YAML needs spaces"
        elif "escape" in problem:
            problem += "; put a Windows path in single quotes"
        elif "constructor" in problem:
            problem = "it has a tag such as !!python, and only plain data are read"
        raise InputError(f"{label}{line}: {problem}.") from None
    except (
        yaml.YAMLError,
        ValueError,
        LookupError,
        AttributeError,
        TypeError,
        OverflowError,
    ) as error:
        raise InputError(
            f"{label} is not valid YAML: {str(error).splitlines()[0][:200]}."
        ) from None


def dump_yaml(tree: Any) -> str:
    """Text that this loader and PyYAML both read back as it was."""
    return yaml.dump(
        tree, Dumper=_Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True
    )
