"""Recording for months: the budget, what is kept, and a full disk."""

import os
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from shm_fusion.core.settings import Sensor
from shm_fusion.core.settings.recording import RecordingSettings
from shm_fusion.io.bag.reader import open_bag
from shm_fusion.io.sources import load_series
from shm_fusion.ros.bag.archive import LIMIT_EVENT, Archive
from shm_fusion.ros.bag.recording import SerializedMessage

ROOT = Path(__file__).parents[2]
START_S, STEP_S, DAY_S = 1_800_000_000, 120, 86_400
EVENTS_S = [(7200, 7680), (60_000, 60_120), (120_000, 121_200)]
SAMPLES = "shm_fusion/msg/Samples"
STORE = get_typestore(Stores.ROS2_JAZZY)
STORE.register(get_types_from_msg((ROOT / "msg" / "Samples.msg").read_text(), SAMPLES))


def batch_at(time_s, topic="/sensors/accel"):
    """Two minutes of noise at 5 Hz, which hardly compresses."""
    types, count = STORE.types, 5 * STEP_S
    stamp = types["builtin_interfaces/msg/Time"](START_S + time_s, 0)
    values = np.random.default_rng(time_s).normal(size=count)
    fields = (np.arange(count) * 200_000_000, ["z"], ["m/s^2"], values, np.zeros(1 * count))
    message = types[SAMPLES](types["std_msgs/msg/Header"](stamp, ""), *fields)
    data = bytes(STORE.serialize_cdr(message, SAMPLES))
    return [SerializedMessage((START_S + time_s) * 10**9, topic, SAMPLES, data)]


def archive_in(folder, **settings):
    return Archive(
        folder / "bag", RecordingSettings(**settings), {"rig.yaml": b""}, keep_start=True
    )


def size_of(folder):
    return sum(path.stat().st_size for path in folder.glob("bag*/*"))


@pytest.fixture
def unsynced(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


def test_two_days_with_a_restart_stay_in_the_budget_and_keep_each_event(tmp_path, unsynced):
    memory = []
    for day in range(2):
        archive = archive_in(tmp_path, budget_mb=1)
        for time_s in range(day * DAY_S, (day + 1) * DAY_S, STEP_S):
            batch = batch_at(time_s)
            if any(time_s in event for event in EVENTS_S):
                batch.append(batch[0]._replace(topic="/events", msgtype=LIMIT_EVENT))
            archive.write(batch, during_event=any(a <= time_s < b for a, b in EVENTS_S))
            assert size_of(tmp_path) <= 1e6
            if time_s == 160_080:
                tracemalloc.start()
            if time_s in (163_200, 172_680):
                memory.append(tracemalloc.get_traced_memory()[0])
        if day == 0:
            os.close(archive._writer._file._descriptor) if archive._writer._file else None  # a kill
    tracemalloc.stop()
    archive.close()
    assert archive.deleted > 100 and memory[1] < memory[0] + 100_000
    kept_s = []
    for name in ("bag", "bag_2"):
        series = load_series(
            f"{tmp_path / name}:/sensors/accel", Sensor(), key="accel", quantity=None
        )
        assert not [text for text in series.warnings if "declares" in text or "lacks" in text]
        with AnyReader([tmp_path / name]) as reader:
            assert reader.message_count == len(list(reader.messages()))
        kept_s += (series.stamp_ns // 10**9 - START_S).tolist()
    wanted_s = [0, DAY_S, 2 * DAY_S - 1, *(t for a, b in EVENTS_S for t in range(a, b + 60))]
    assert set(wanted_s) <= set(kept_s)


def test_only_a_budget_deletes_and_only_the_recorders_own_files(tmp_path, unsynced):
    first = archive_in(tmp_path, split_mb=0.02)
    for step in range(250):
        first.write(batch_at(step * STEP_S))
    first.close()
    assert not first.deleted and size_of(tmp_path) > 1e6
    shutil.copytree(tmp_path / "bag", tmp_path / "bag_2")
    (tmp_path / "bag" / "notes_1.mcap").write_text("the user's")
    copied = sorted((tmp_path / "bag_2").iterdir())
    third = archive_in(tmp_path, budget_mb=1)
    third.write(batch_at(0))
    assert third.deleted and third.folder.name == "bag_3"
    assert sorted((tmp_path / "bag_2").iterdir()) == copied
    assert (tmp_path / "bag" / "notes_1.mcap").exists()


def test_every_file_repeats_the_zero_in_force(tmp_path, unsynced):
    archive = archive_in(tmp_path, split_mb=0.001)
    archive.write(batch_at(0, "/zeros"))
    archive.write(batch_at(STEP_S))
    with open_bag(tmp_path / "bag" / "bag_1.mcap") as bag:
        assert bag.topics["/zeros"].count == 1


FULL_THEN_CLEARED = """
mount -t tmpfs -o size=8m none disk || exit 77
cat /dev/zero > disk/filler 2> /dev/null
ROS_HOME=$PWD/disk/ros "$@" > log 2>&1 &
until grep -q 'recording: error' log && grep -q 'modal: displacement: ok' log; do
    kill -0 $! || exit 1; sleep 0.2
done
rm disk/filler
until [ -f disk/bag/metadata.yaml ]; do kill -0 $! || exit 1; sleep 0.2; done
kill -TERM $!; wait $!
[ $? = 2 ] && [ -f disk/bag/rig.yaml ]
"""


def test_a_station_starts_on_a_full_disk_and_records_once_there_is_room(ros, tmp_path):
    (tmp_path / "disk").mkdir()
    if not shutil.which("unshare") or subprocess.run(["unshare", "--mount", "true"]).returncode:
        pytest.skip("this user may not mount a small disk")
    live = [sys.executable, "-m", "shm_fusion", "live", "--rig", ROOT / "config" / "beam.yaml"]
    live += ["--simulate", "beam", "--record", "disk/bag", "--namespace", f"full_{os.getpid()}"]
    command = ["unshare", "--mount", "sh", "-c", FULL_THEN_CLEARED, "sh", *live]
    run = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"ROS_DOMAIN_ID": "230"}, timeout=400
    )
    assert run.returncode == 0, (tmp_path / "log").read_text()
