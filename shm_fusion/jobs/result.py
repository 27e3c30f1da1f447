"""What every job returns, and how it is written."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from shm_fusion import __version__
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Rig
from shm_fusion.io import results
from shm_fusion.io.rig.file import dump_rig, map_paths, paths_in
from shm_fusion.report.page import Report, render

FORMAT_VERSION = 1
Folder = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Result:
    """A job's tables, its summary in SI, and the rig with each estimated value."""

    job: str
    summary: dict[str, Any]
    tables: dict[str, Series]  # by file name without `.csv`
    rig: Rig
    warnings: tuple[str, ...]
    _report: Report = field(repr=False)
    # Any other files, by name: their content, or what writes them.
    _files: Mapping[str, bytes | Callable[[Path], None]] = field(default_factory=dict, repr=False)
    # Rig keys that name one of those files, which exists only once it is written.
    _file_keys: Mapping[str, str] = field(default_factory=dict, repr=False)

    def write(self, output: Folder, *, force: bool = False) -> None:
        """Write the tables, `summary.json`, `report.html` and `rig.yaml`: all, or nothing."""
        folder = Path(output)
        names = [f"{name}.csv" for name in self.tables]
        names += [*self._files, "report.html", "rig.yaml", "summary.json"]
        own = names if self.job == "simulate" else []  # its rig names the files written here
        paths = (text for key, text in paths_in(self.rig).items() if key not in self._file_keys)
        inputs = [os.path.realpath(text) for text in paths if text not in own]
        for name in names:
            if (folder / name).exists() and _is_input(folder / name, inputs):
                raise InputError(f"{folder / name} is an input. Choose another folder with -o.")
        # Left beside the new summary, an earlier run's other tables would pass for this run's.
        stale = [folder / name for name in _earlier_tables(folder) if name not in names]
        summary = {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "job": self.job,
            **self.summary,
            "warnings": self.warnings,
            "files": names,
        }
        rig = map_paths(self.rig, lambda text: text if text in own else _seen_from(folder, text))
        rig = rig.updated(dict(self._file_keys))
        with results.staged_folder(folder, force=force) as stage:
            for name, table in self.tables.items():
                results.write_csv(stage / f"{name}.csv", table)
            for name, content in self._files.items():
                if isinstance(content, bytes):
                    (stage / name).write_bytes(content)
                else:
                    content(stage / name)
            (stage / "report.html").write_text(
                render(self._report, self.warnings), "utf-8", "replace"
            )
            (stage / "rig.yaml").write_text(dump_rig(rig), "utf-8", "replace")
            (stage / "summary.json").write_text(results.to_json(summary), "utf-8", "replace")
        for path in stale:
            if not _is_input(path, inputs):
                path.unlink(missing_ok=True)

    def __str__(self) -> str:
        """The headline figures and warnings, as the commands print them."""
        width = max((len(line.label) for line in self._report.headlines), default=0)
        lines = [f"  {line.label:<{width}}  {line.text}" for line in self._report.headlines]
        return "\n".join([self._report.title, *lines, *(f"Warning: {w}" for w in self.warnings)])


def check_output(output: Folder | None, *, force: bool) -> None:
    """Refuse an occupied folder before the work, not after it."""
    if output is not None:
        results.refuse_overwrite(Path(output), ["summary.json", "rig.yaml"], force=force)


def deliver(result: Result, output: Folder | None, *, force: bool) -> Result:
    """The result, written first if there is an output folder."""
    if output is not None:
        result.write(output, force=force)
    return result


def _is_input(path: Path, inputs: list[str]) -> bool:
    real = os.path.realpath(path)
    return any(text == real or text.startswith(real + ":") for text in inputs)


def _earlier_tables(folder: Path) -> list[str]:
    try:
        summary = json.loads((folder / "summary.json").read_text("utf-8"))
        if summary["job"] == "simulate":  # those are recordings, not results
            return []
        return [n for n in summary["files"] if n.endswith(".csv") and Path(n).name == n]
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return []


def _seen_from(folder: Path, source: str) -> str:
    """A source's path relative to the folder; its `:COLUMN` or `:/topic` is left alone."""
    ends = [len(source), *(i for i in reversed(range(len(source))) if source[i] == ":")]
    end = next((i for i in ends if os.path.exists(source[:i])), len(source))
    path = Path(source[:end])
    if not path.is_absolute():
        path = Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve()))
    return f"{path}{source[end:]}"
