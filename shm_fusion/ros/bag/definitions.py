"""The text of an installed message type, as bags store it."""

import os
import re
import sys
from importlib.resources import files
from pathlib import Path

# A field whose type is a message: that starts with a capital, after an optional package.
_NESTED = re.compile(r"^\s*(?:(\w+)/(?:msg/)?)?([A-Z]\w*)", re.MULTILINE)


def definition(msgtype: str) -> str:
    """The `.msg` file and those of all nested types; empty if one is not installed as text."""
    package, _, name = msgtype.split("/")
    wanted = [(package, name)]
    parts: list[str] = []
    for package, name in wanted:  # the list grows meanwhile
        text = _text(package, name)
        if text is None:
            return ""
        parts.append(f"{'=' * 80}\nMSG: {package}/{name}\n{text}" if parts else text)
        nested = dict.fromkeys((other or package, kind) for other, kind in _NESTED.findall(text))
        wanted += [kind for kind in nested if kind not in wanted]
    return "\n".join(parts)


def _text(package: str, name: str) -> str | None:
    if package == "shm_fusion":
        return (files("shm_fusion.io") / "msg" / f"{name}.msg").read_text("utf-8")
    prefixes = [*os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep), sys.prefix]
    paths = (Path(prefix, "share", package, "msg", f"{name}.msg") for prefix in prefixes if prefix)
    return next((path.read_text("utf-8") for path in paths if path.is_file()), None)
