"""`FILE`, `FILE:COLUMN,...` and `BAG:/topic`, taken apart."""

import difflib
import glob
import os
from pathlib import Path

from shm_fusion.core.errors import InputError


def split_source(source: str | os.PathLike[str]) -> tuple[Path, str]:
    """The path, and what follows its colon. It exists, or is a pattern that some files match.

    A path may itself hold colons.
    """
    text = os.path.expanduser(os.fspath(source))
    colons = [index for index, letter in enumerate(text) if letter == ":"]
    for end in (len(text), *reversed(colons)):
        if os.path.exists(text[:end]):
            return Path(text[:end]), text[end + 1 :].strip()
    for end in (len(text), *reversed(colons)):
        if glob.has_magic(text[:end]) and any(map(os.path.isfile, glob.iglob(text[:end]))):
            return Path(text[:end]), text[end + 1 :].strip()
    path = Path(text[: next((index for index in colons if index > 1), len(text))])
    raise InputError(f"{path if text else 'A file without a name'} does not exist.{_nearest(path)}")


def _nearest(path: Path) -> str:
    try:
        names = difflib.get_close_matches(path.name, os.listdir(path.parent), 1, 0.75)
    except (OSError, ValueError):
        return ""
    return f" Did you mean {path.with_name(names[0])}?" if names else ""
