"""Reading tables."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import Figure, Note, best_time
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Rig, Sensor
from shm_fusion.io.rig.file import load_rig
from shm_fusion.io.sources import load_series
from shm_fusion.io.stretch import Stretch

TEN_HOURS = 7_200_000
# In a process of its own, so that its peak memory is the reader's alone.
MEASURE = """
import sys, time
from shm_fusion.core.settings import Sensor
from shm_fusion.io.sources import load_series
start = time.process_time()
load_series(sys.argv[1], Sensor(), key="accel", quantity="acceleration")
status = open("/proc/self/status").read()
print(time.process_time() - start, status.split("VmHWM:")[1].split()[0])
"""


def write(path: Path, rows: int, *, european: bool = False) -> Path:
    accel = np.random.default_rng(0).normal(size=rows)
    table = pl.DataFrame({"time [s]": np.arange(rows) / 200, "accel [g]": accel})
    text = table.write_csv(float_precision=6)
    path.write_text(text.replace(",", ";").replace(".", ",") if european else text)
    return path


def read(path: Path) -> None:
    load_series(path, Sensor(), key="accel", quantity="acceleration")


def refuse(path: Path) -> None:
    with suppress(InputError):
        (load_rig if path.suffix == ".yaml" else read)(path)
        raise AssertionError(f"{path} was not refused")


def run() -> Iterator[Figure | Note]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        long = write(folder / "long.csv", TEN_HOURS)
        output = subprocess.check_output([sys.executable, "-c", MEASURE, long], text=True)
        seconds, peak_kb = map(float, output.split())
        peer = best_time(lambda: np.loadtxt(long, delimiter=",", skiprows=1), 1)
        name = "Read ten hours at 200 Hz, 7.2 million rows of CSV"
        yield Figure(f"{name}: CPU time", seconds, "s", beside=f"numpy.loadtxt: {peer:.1f} s")
        yield Figure(f"{name}: peak memory", peak_kb / 1024, "MB", at_most=700)

        def minute() -> None:
            stretch = Stretch(Rig(start=18_000, end=18_060))
            load_series(long, Sensor(), key="accel", quantity="acceleration", stretch=stretch)

        yield Figure("Read one minute from the middle of those", best_time(minute, 2), "s")

        for european, form in ((False, "clean"), (True, "semicolons and decimal commas")):
            few, many = (
                best_time(partial(read, write(folder / "t.csv", rows, european=european)), 2)
                for rows in (200_000, 2_000_000)
            )
            yield Figure(f"Time for ten times the rows ({form})", many / few, "×", at_most=13)

        beyond = {
            "line.csv": "1" * 50_000_000,
            "columns.csv": ("1," * 100_000 + "\n") * 50,
            "nesting.yaml": "rest: " + "[" * 1_000_000,
            "aliases.yaml": "a0: &a0 [1]\n"
            + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(45)),
        }
        for file, text in beyond.items():
            (folder / file).write_text(text)
        slowest = max(best_time(partial(refuse, folder / file), 1) for file in beyond)
        yield Figure("Slowest refusal of a file beyond a limit", slowest, "s", at_most=1)
    yield Note("The tables are simulated: a time column and one channel of noise.")
