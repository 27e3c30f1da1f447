"""`live --record` as a process: killed, stopped, and out of space."""

import os
import random
import resource
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import yaml
from mcap.reader import make_reader
from rosbags.highlevel import AnyReader

import shm_fusion
from shm_fusion.io.messages import header_stamp_ns
from shm_fusion.jobs.modal import modal
from shm_fusion.ros.bag.recording import BagWriter, SerializedMessage

RIG = Path(__file__).parents[2] / "config" / "beam.yaml"
SENSOR = "/own/sensors/displacement"


@contextmanager
def live(folder, *arguments, **options):
    command = [sys.executable, "-m", "shm_fusion", "live", "--rig", RIG, "--simulate", "beam"]
    command += ["--namespace", "own", "--record", folder / "bag", *arguments]
    private = {"ROS_DOMAIN_ID": str(random.SystemRandom().randrange(215, 233))}
    with subprocess.Popen(
        command, env=os.environ | private, stdout=-1, stderr=-2, text=True, **options
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for_bytes(process, bag, size):
    deadline_s = time.monotonic() + 120
    while sum(path.stat().st_size for path in bag.glob("*.mcap")) < size:
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline_s
        time.sleep(0.05)


def read(bag, topic):
    """By an independent reader, which also parses the stored definitions."""
    with AnyReader([bag]) as reader:
        wanted = [connection for connection in reader.connections if connection.topic == topic]
        return [(t, reader.deserialize(raw, c.msgtype)) for c, t, raw in reader.messages(wanted)]


def first_values(bag):
    batches = [np.reshape(m.values, (len(m.offset_ns), -1)) for _, m in read(bag, SENSOR)]
    return np.concatenate(batches)


@pytest.fixture(scope="module")
def simulated():
    return shm_fusion.simulate("beam").tables["displacement"].values


def test_kill_loses_under_a_second(ros, tmp_path, simulated):
    with live(tmp_path) as process:
        wait_for_bytes(process, tmp_path / "bag", 300_000)
        time.sleep(0.3)
        killed_ns = time.time_ns()
    assert killed_ns - header_stamp_ns(read(tmp_path / "bag", SENSOR)[-1][1]) < 1e9
    values = first_values(tmp_path / "bag")
    assert values == pytest.approx(simulated[: len(values)], abs=1e-9)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_with_an_indexed_split_bag_and_the_results(ros, tmp_path, number):
    bag, out = tmp_path / "bag", tmp_path / "out"
    with live(tmp_path, "-o", out, "--set", "recording.split_mb=0.2") as process:
        wait_for_bytes(process, bag, 700_000)
        process.send_signal(number)
        assert process.wait(120) == 0, process.stdout.read()
    assert len(list(bag.glob("*.mcap"))) >= 3
    for path in bag.glob("*.mcap"):
        with path.open("rb") as file:
            assert make_reader(file).get_summary().chunk_indexes
    offline = modal(rig=bag / "rig.yaml", causal=True).tables["modes"]
    written = np.genfromtxt(out / "modes.csv", delimiter=",", skip_header=1)
    np.testing.assert_allclose(written[:, 1:], offline.values, rtol=1e-6, atol=1e-9)


def test_a_full_disk_stops_the_recording_but_not_the_measuring(ros, tmp_path, simulated):
    def no_more_space():
        resource.setrlimit(resource.RLIMIT_FSIZE, (600_000, 600_000))

    with live(tmp_path, preexec_fn=no_more_space) as process:
        output = process.communicate(timeout=180)[0]
    assert process.returncode == 2 and "Traceback" not in output
    _, stopped, after = output.partition("recorder: recording: error, Recording to")
    assert stopped and "limits: filter: error, over the limit" in after
    values = first_values(tmp_path / "bag")
    assert values[:1000] == pytest.approx(simulated[:1000], abs=1e-9)
    assert (tmp_path / "bag" / "bag_1.mcap").exists()  # the limit is on one file, so it resumed


def test_the_metadata_lists_every_file_but_dumps_only_the_last(tmp_path, monkeypatch):
    recording, dump, sizes = BagWriter(tmp_path, split_bytes=1), yaml.dump, []

    def measured(*arguments):
        sizes.append(len(text := dump(*arguments)))
        return text

    monkeypatch.setattr(yaml, "dump", measured)
    for time_ns in range(30):
        recording.write([SerializedMessage(time_ns, "/a", "shm_fusion/msg/LimitEvent", b"0000")])
    assert max(sizes) < 1.1 * max(sizes[:3])
    (bag,) = yaml.safe_load((tmp_path / "metadata.yaml").read_text()).values()
    assert bag["relative_file_paths"] == [file["path"] for file in bag["files"]]
    assert [f["starting_time"]["nanoseconds_since_epoch"] for f in bag["files"]] == [*range(30)]


def test_a_name_in_use_gets_a_new_folder(ros, tmp_path):
    (tmp_path / "bag").mkdir()
    (tmp_path / "bag" / "metadata.yaml").write_text("earlier")
    with live(tmp_path, "--duration", "2", "--set", "recording.budget_mb=1") as process:
        assert process.wait(120) == 0, process.stdout.read()
    assert (tmp_path / "bag" / "metadata.yaml").read_text() == "earlier"
    assert len(first_values(tmp_path / "bag_2"))
