"""Coverage-guided fuzzing of the parsers written here. Needs `pip install atheris`.

    python test/io/fuzz_readers.py table|record|rig CORPUS_FOLDER -max_total_time=300

Any input must give a sound result or an InputError, without a warning from NumPy.
"""

import io
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["shm_fusion"]):
    import numpy as np

    from shm_fusion.core.errors import InputError
    from shm_fusion.core.settings import Rig, Sensor
    from shm_fusion.io import signatures
    from shm_fusion.io.gnss import rtklib  # noqa: F401  (imported here to be instrumented)
    from shm_fusion.io.rig.file import dump_rig, load_rig, parse_settings
    from shm_fusion.io.rig.yaml_file import parse_yaml
    from shm_fusion.io.seismic import strong_motion  # noqa: F401
    from shm_fusion.io.sources import load_imu, load_matrix, load_poses, load_series
    from shm_fusion.io.stretch import Stretch
    from shm_fusion.io.table import decoding, excerpt, reader  # noqa: F401
    from shm_fusion.jobs.inspect import inspect

RTKLIB = (
    "%  GPST latitude(deg) longitude(deg) height(m)\n"
    + "2024/03/15 12:00:18.000 35.1 136.9 104.8 1 9 0.002 0.002 0.006 0.0 0.0 0.0 0.0 9.9\n" * 2
)


def table(path):
    size = path.stat().st_size
    # Small blocks and parts, so that a short input has many.
    decoding.BLOCK_BYTES = (300, 4_000_000)[size % 5 == 0]
    excerpt.PART_BYTES, excerpt._HEAD_BYTES, excerpt._LONGEST_LINE = 150, 80, 60
    with suppress(InputError):
        if size % 4 == 0:
            inspect(path)
        elif size % 16 == 1:
            (load_imu if size % 32 == 1 else load_poses)(path, Sensor())
        elif size % 16 == 2:
            assert np.isfinite(load_matrix(path)[1]).all()
        else:
            sensor = Sensor(unit="g", rate=100) if size % 3 == 0 else Sensor()
            stretch = Stretch(Rig(start=0.2, end=0.4)) if size % 7 == 0 else None
            series = load_series(
                path, sensor, key="accel", quantity="acceleration", stretch=stretch
            )
            assert len(series) and not np.isinf(series.values).any()


def record(path):
    with suppress(InputError):
        series = load_series(path, Sensor(), key="modal", quantity=None)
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
    import field_files as made
    from test_table_forms import FORMS

    made.COUNT, made.GAL = 20, made.GAL[:20]
    if target is record:
        peer = made.peer("NPTS= 20, DT= .01", made.GAL)
        return [peer, made.csmip(), made.cosmos(), made.esm(values=made.GAL), made.emlid()[:600]]
    tables = [text[:900] for text, _ in made.RECORDS.values() if isinstance(text, str)]

    return [RTKLIB, *tables, *(form[:600] for form in FORMS.values())]


def is_ours(data, path):
    """Whether one of our parsers gets it, and not a library in a process of its own."""
    with suppress(InputError):
        module = signatures.reader_of(data, path)
        if module is None:
            next(decoding.text_blocks(io.BytesIO(data), "", []), None)
        return module in (None, "seismic.strong_motion", "gnss.rtklib", "gnss.log")
    return False


def main():
    target, corpus = (
        {"table": table, "record": record, "rig": rig}[sys.argv.pop(1)],
        Path(sys.argv[1]),
    )
    if not corpus.exists():
        corpus.mkdir()
        for number, seed in enumerate(seeds(target)):
            (corpus / str(number)).write_bytes(seed if isinstance(seed, bytes) else seed.encode())
    warnings.simplefilter("error", RuntimeWarning)
    with tempfile.TemporaryDirectory() as folder:

        def run(data):
            path = Path(folder) / "input.txt"
            path.write_bytes(data)
            if target is rig or is_ours(data, path):
                target(path)

        atheris.Setup(sys.argv, run)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
