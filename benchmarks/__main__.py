"""Measure every figure and write docs/benchmarks.md. Arguments name the parts to measure again."""

import os
import platform
import re
import subprocess
import sys
from importlib import import_module, metadata
from pathlib import Path

from benchmarks.harness import Figure, Note

PAGE = Path(__file__).resolve().parents[1] / "docs" / "benchmarks.md"
PARTS = {
    "point": "One point",
    "uav": "UAV",
    "vision": "Vision",
    "modal": "Modes",
    "field_fuse": "One point in the field",
    "field_uav": "UAV in the field",
    "hover": "UAV without a board",
    "field_track": "Vision in the field",
    "field_modal": "Modes in the field",
    "commands": "Whole commands",
    "reading": "Reading files",
    "devices": "Drivers",
    "live": "Live",
    "station": "Station",
    "endurance": "Endurance",
}
INTRODUCTION = """\
# Benchmarks

`make bench` measures every figure here and writes this page; `make bench ONLY=uav` redoes one part.
Each peer runs in the same run as the figure beside it. Figures on real records need the public
data sets in `../shared/data`, which are credited in [Methods](methods.md#data).

Machine: {machine}.
"""


def machine() -> str:
    """The processor and the versions that matter for speed."""
    cpuinfo = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    versions = [f"{name} {metadata.version(name)}" for name in ("NumPy", "Numba", "FilterPy")]
    processor = f"{os.cpu_count()} cores of {found[1] if found else platform.machine()}"
    return ", ".join([processor, f"Python {platform.python_version()}", *versions])


def shown(value: float) -> str:
    """Three significant digits, and no exponent for large values."""
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def row(figure: Figure) -> str:
    """A figure as a line of a table."""
    limits = {"≥": figure.at_least, "≤": figure.at_most}
    target = ", ".join(f"{sign} {limit:g}" for sign, limit in limits.items() if limit is not None)
    target += "" if figure.met else " **missed**"
    return f"| {figure.name} | {shown(figure.value)} {figure.unit} | {target} | {figure.beside} |"


def measure(part: str) -> str:
    """One part's table and notes."""
    results = list(import_module(f"benchmarks.{part}").run())
    rows = [row(result) for result in results if isinstance(result, Figure)]
    table = "\n".join(["| Figure | Measured | Target | Beside |", "|---|---|---|---|", *rows])
    return "\n\n".join([table, *(r.text.strip() for r in results if isinstance(r, Note))])


def update_page(title: str, text: str) -> None:
    """Replace one section, and keep the others."""
    old = PAGE.read_text() if PAGE.exists() else ""
    texts = dict(re.findall(r"^## (.+?)\n\n(.*?)(?=\n^## |\Z)", old, re.MULTILINE | re.DOTALL))
    texts[title] = text
    sections = [f"## {t}\n\n{texts[t].strip()}\n" for t in PARTS.values() if t in texts]
    PAGE.write_text("\n".join([INTRODUCTION.format(machine=machine()), *sections]))


def main(parts: list[str]) -> int:
    """Each part runs in its own process, so that none warms or fills another's."""
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"No such part: {', '.join(unknown)}. There are {', '.join(PARTS)}.")
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    for part in parts or PARTS:
        command = [sys.executable, "-m", "benchmarks", "--print", part]
        output = subprocess.run(
            command, env=one_thread, stdout=subprocess.PIPE, text=True, check=True
        ).stdout
        text = output[output.index("| Figure |") :]  # peers may chatter first
        print(f"## {PARTS[part]}\n\n{text}", flush=True)
        update_page(PARTS[part], text)
    return int("**missed**" in PAGE.read_text())


if __name__ == "__main__":
    if sys.argv[1:2] == ["--print"]:
        print(measure(sys.argv[2]))
    else:
        sys.exit(main(sys.argv[1:]))
