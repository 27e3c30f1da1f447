"""`start` and `end` cut all sensors alike, and spare reading the rest."""

import datetime
import inspect as signatures

import cv2
import field_files as made
import numpy as np
import polars as pl
import pytest
from scipy.io import wavfile

import shm_fusion
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Rig, Sensor
from shm_fusion.io.bag.reader import Bag
from shm_fusion.io.sources import load_series
from shm_fusion.io.stretch import Stretch
from shm_fusion.io.table import excerpt, parquet
from shm_fusion.io.table.rows import RowSplitter
from shm_fusion.io.video.footage import Video
from shm_fusion.jobs import fuse, uav

TIME_S = np.arange(60_000) / 100
VALUES = np.round(np.random.default_rng(0).normal(size=len(TIME_S)), 4)
EPOCH_S = made.START_NS // 10**9


def read(source, start=None, end=None, **settings):
    stretch, sensor = Stretch(Rig(start=start, end=end)), Sensor(**settings)
    return load_series(source, sensor, key="accel", quantity=None, stretch=stretch)


@pytest.mark.parametrize(
    "job",
    ["fuse", "uav", "modal", "track", "pose", "compare", "inspect", "batch", "calibrate_mount"],
)
def test_every_job_takes_them(job):
    assert {"start", "end"} <= set(signatures.signature(getattr(shm_fusion, job)).parameters)


@pytest.mark.parametrize(
    ("accel_s", "aid_s", "lag_s", "expected_s", "warned"),
    [
        (EPOCH_S, EPOCH_S + 7, None, EPOCH_S + 20, False),
        (0, 7, None, 20, False),
        (EPOCH_S, 3, None, 23, True),
        (5000, 3, None, 23, True),
        (0, 5000, 5002.0, 5022, False),
    ],
)
def test_the_aid_is_cut_where_the_accelerometer_is(accel_s, aid_s, lag_s, expected_s, warned):
    rig = Rig(start=20, end=30, displacement={"lag": lag_s})
    given = {
        "displacement": (aid_s + TIME_S[::10], VALUES[::10]),
        "accel": (accel_s + TIME_S, VALUES),
    }
    inputs = fuse.read(rig, given)[1]
    aid = inputs.aids["displacement"]
    assert inputs.accel.time_s[[0, -1]] == pytest.approx(
        [accel_s + 20, accel_s + 30], abs=0.011, rel=0
    )
    assert aid.time_s[[0, -1]] == pytest.approx([expected_s, expected_s + 10], abs=0.11, rel=0)
    assert any("a clock of its own" in warning for warning in aid.warnings) == warned


def test_a_platforms_sensors_in_a_bag_are_cut_and_the_rest_is_not_decoded(tmp_path, monkeypatch):
    shm_fusion.simulate("uav", video=False, output=tmp_path)
    monkeypatch.setattr("shm_fusion.io.bag.excerpt._MARGIN_NS", 10**8)
    decoded, decode = [], Bag.decode
    monkeypatch.setattr(Bag, "decode", lambda *both: decoded.append(1) or decode(*both))
    bag = tmp_path / "bag"
    whole = uav.read(Rig(), bag, bag, None, bag)
    count, first_ns = len(decoded), whole.imu.stamp_ns[0]
    part = uav.read(Rig(start=3, end=5), bag, bag, None, bag)
    assert len(decoded) - count < count / 3
    for cut, series in zip(part.by_key().values(), whole.by_key().values(), strict=True):
        inside = np.abs(series.stamp_ns - first_ns - 4 * 10**9) <= 10**9
        np.testing.assert_array_equal(cut.values, series.values[inside])


def long_table(form):
    if form == "time of day":  # which passes midnight
        time = np.datetime64("2024-01-01T23:57") + (TIME_S * 1e3).round().astype("m8[ms]")
        return made.rows("%s,%.4f", [text[11:] for text in time.astype(str)], VALUES)
    time_s = {"seconds": TIME_S + EPOCH_S, "restarts": TIME_S % 250}[form]
    return made.rows("%.2f,%.4f", time_s, VALUES)


@pytest.mark.parametrize(
    ("form", "spared"), [("seconds", True), ("time of day", True), ("restarts", False)]
)
def test_a_long_table_is_read_only_near_the_stretch(tmp_path, monkeypatch, form, spared):
    (path := tmp_path / "a.csv").write_text("time [s],accel [g]\n" + long_table(form))
    whole = read(path)
    monkeypatch.setattr(excerpt, "PART_BYTES", 50_000)
    monkeypatch.setattr(excerpt, "_HEAD_BYTES", 5000)
    sizes, split = [], RowSplitter.split
    monkeypatch.setattr(RowSplitter, "split", lambda s, b: sizes.append(len(b)) or split(s, b))
    for start, end in ((200, 210), (0, 1), (1, 30), (590 if spared else 245, 700)):
        sizes.clear()
        part, inside = read(path, start, end), (whole.elapsed_s >= start) & (whole.elapsed_s <= end)
        assert part.stamp_ns.tolist() == whole.stamp_ns[inside].tolist()
        assert part.values.tolist() == whole.values[inside].tolist()
        assert (sum(sizes) < path.stat().st_size / 4) == spared


@pytest.mark.parametrize("name", ["a.wav", "a.mseed", "a.parquet"])
def test_other_long_records(tmp_path, monkeypatch, name):
    monkeypatch.setattr(parquet, "_ROWS_A_STEP", 10_000)
    path = tmp_path / name
    if name == "a.wav":
        wavfile.write(path, 100, VALUES)
    elif name == "a.mseed":
        made.waveform(path, "MSEED", values=VALUES / 100)
    else:
        pl.DataFrame({"time [s]": TIME_S, "x": VALUES}).write_parquet(path)
    whole = read(path)
    for start, end in ((0, 5), (300, 410), (590, 700)):
        part, rows = read(path, start, end), slice(start * 100, end * 100 + 1)
        assert part.stamp_ns.tolist() == whole.stamp_ns[rows].tolist()
        assert part.values.tolist() == whole.values[rows].tolist()


def test_footage_is_cut(tmp_path):
    video = cv2.VideoWriter(str(tmp_path / "a.mp4"), cv2.VideoWriter_fourcc(*"mp4v"), 25, (64, 48))
    for number in range(100):
        video.write(np.full((48, 64, 3), 2 * number, np.uint8))
    video.release()
    whole = [(stamp, image.sum()) for stamp, image in Video(tmp_path / "a.mp4").frames()]
    part = Video(tmp_path / "a.mp4", stretch=Stretch(Rig(start=2)))
    assert [(stamp, image.sum()) for stamp, image in part.frames()] == whole[50:]
    assert not part.warnings
    (channel,) = shm_fusion.inspect(tmp_path / "a.mp4", start=1, end=2).summary["channels"]
    assert (channel["start_s"], channel["samples"]) == (1, 26)


def test_dates_and_what_is_refused(tmp_path, cli):
    dated = (EPOCH_S + TIME_S, VALUES)
    for start in (
        "2024-03-15T13:00:10+01:00",
        datetime.datetime(2024, 3, 15, 12, 0, 10),
        EPOCH_S + 10,
    ):
        assert read(dated, start, 20).time_s[0] == EPOCH_S + 10
    for source, start, end, message in (
        (dated, 700, None, r"no samples within start 700.*2024-03-15T12:00:00 UTC.*599.99 s"),
        (dated, 5, 2, "must come after start"),
        ((TIME_S, VALUES), "2024-03-15 12:00", None, "the record has no dates"),
    ):
        with pytest.raises(InputError, match=message):
            read(source, start, end)
    made.write(tmp_path, "new.AT2")
    assert "duration 3 s" in cli("inspect", "new.AT2", "--start", "2", "--end", "5").stdout
    assert "or a date" in cli("inspect", "new.AT2", "--start", "noon").stderr
