"""A compiled reader, run in a process of its own: a damaged file can crash it, or hang it."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from shm_fusion.core.errors import InputError
from shm_fusion.io.instruments.common import guarded

_PATIENCE_S = 120
_SLOWEST_BYTES_PER_S = 100_000


class Stored(NamedTuple):
    """An array as a file holds it."""

    name: str
    values: Any
    facts: dict[str, Any]  # what JSON can hold


def in_a_process(
    load: Callable[..., Iterable[Stored]], path: Path, kind: str, *arguments: str
) -> list[Stored]:
    """`list(load(path, *arguments))`. `kind` names the format in a message."""
    patience_s = _PATIENCE_S + path.stat().st_size / _SLOWEST_BYTES_PER_S
    with tempfile.TemporaryDirectory(prefix="shm_fusion-") as scratch:
        order = [load.__module__, load.__name__, scratch, kind, str(path), *arguments]
        # Neither `-m` nor a plain `-c`, which would import from the user's own folder.
        program = f"import sys; sys.path[:] = {[*map(os.path.abspath, sys.path)]!r}; "
        program += f"from {__name__} import serve; serve(*sys.argv[1:])"
        try:
            run = subprocess.run(
                [sys.executable, "-c", program, *order],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=patience_s,
                check=False,
            )
        except subprocess.TimeoutExpired:
            raise InputError(
                f"{path} is not a readable {kind} file: its reader hung for {patience_s:.0f} s."
            ) from None
        index = Path(scratch, "index.json")
        if not index.exists():
            raise InputError(
                f"{path} is not a readable {kind} file: it is damaged so that its reader ended "
                f"with status {run.returncode}."
            )
        outcome = json.loads(index.read_text("ascii"))
        if isinstance(outcome, str):
            raise InputError(outcome)
        return [
            Stored(name, np.load(Path(scratch, f"{number}.npy"), allow_pickle=False), facts)
            for number, (name, facts) in enumerate(outcome)
        ]


def serve(module: str, function: str, folder: str, kind: str, file: str, *arguments: str) -> None:
    """The other side: arrays as files, then their index or else the error's text."""
    index = []
    try:
        with guarded(Path(file), kind):
            load = getattr(import_module(module), function)
            for number, (name, values, facts) in enumerate(load(Path(file), *arguments)):
                np.save(Path(folder, f"{number}.npy"), values, allow_pickle=False)
                index.append((name, facts))
        text = json.dumps(index)
    except InputError as error:
        text = json.dumps(str(error))
    Path(folder, "index.json").write_text(text, "ascii")
