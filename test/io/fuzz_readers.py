"""Coverage-guided fuzzing of the table and rig readers. Needs `pip install atheris`.

    python test/io/fuzz_readers.py table|rig CORPUS_FOLDER -max_total_time=300

Any input must give a sound result or an InputError, without a warning from NumPy.
"""

import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["shm_fusion"]):
    import numpy as np

    from shm_fusion.core.errors import InputError
    from shm_fusion.core.settings import Sensor
    from shm_fusion.io.gnss import rtklib  # noqa: F401  (imported here to be instrumented)
    from shm_fusion.io.rig.file import dump_rig, load_rig, parse_settings
    from shm_fusion.io.rig.yaml_file import parse_yaml
    from shm_fusion.io.sources import load_imu, load_matrix, load_poses, load_series
    from shm_fusion.io.table import reader  # noqa: F401
    from shm_fusion.jobs.inspect import inspect

RTKLIB = (
    "%  GPST latitude(deg) longitude(deg) height(m)\n"
    + "2024/03/15 12:00:18.000 35.1 136.9 104.8 1 9 0.002 0.002 0.006 0.0 0.0 0.0 0.0 9.9\n" * 2
)


def table(path):
    size = path.stat().st_size
    with suppress(InputError):
        if size % 4 == 0:
            inspect(path)
        elif size % 16 == 1:
            (load_imu if size % 32 == 1 else load_poses)(path, Sensor())
        elif size % 16 == 2:
            assert np.isfinite(load_matrix(path)[1]).all()
        else:
            sensor = Sensor(unit="g", rate=100) if size % 3 == 0 else Sensor()
            series = load_series(path, sensor, key="accel", quantity="acceleration")
            assert len(series) and not np.isinf(series.values).any()


def rig(path):
    with suppress(InputError):
        load_rig(None, parse_settings([path.read_text("utf-8", "replace")[:200]]))
    try:
        loaded = load_rig(path)
    except InputError:
        return
    assert load_rig(parse_yaml(dump_rig(loaded), "rig")) == loaded


def seeds(target):
    if target is rig:
        from test_rig_file import BOMB, RIG

        examples = (Path(__file__).parents[2] / "config").glob("*.yaml")
        return [RIG, BOMB, "accel.noise=[1e-3]", *(path.read_bytes() for path in examples)]
    from test_table_forms import FORMS

    return [RTKLIB, *(form[:600] for form in FORMS.values())]


def main():
    target, corpus = {"table": table, "rig": rig}[sys.argv.pop(1)], Path(sys.argv[1])
    if not corpus.exists():
        corpus.mkdir()
        for number, seed in enumerate(seeds(target)):
            (corpus / str(number)).write_bytes(seed if isinstance(seed, bytes) else seed.encode())
    warnings.simplefilter("error", RuntimeWarning)
    with tempfile.TemporaryDirectory() as folder:

        def run(data):
            path = Path(folder) / "input.txt"
            path.write_bytes(data)
            target(path)

        atheris.Setup(sys.argv, run)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
