"""What an unattended graph notices: silence, a second rig, a missing clock; and its watchdog."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from shm_fusion.io.rig.file import load_rig

pytest.importorskip("shm_fusion.msg", reason="ROS 2 or the messages are absent")
from rosgraph_msgs.msg import Clock
from shm_fusion.msg import Displacement, Samples

from shm_fusion.io.bag.reader import open_bag
from shm_fusion.jobs.rehearse import PARTS
from shm_fusion.ros.base import encode
from shm_fusion.ros.base.node import RigNode
from shm_fusion.ros.executables import node_type
from shm_fusion.ros.run.watchdog import Watchdog

LIMITS = load_rig({"limits": {"displacement": 0.01}})


def text_of(node, label):
    return node.statuses[label].text if label in node.statuses else ""


def test_a_limit_is_unknown_before_the_first_value_with_a_wide_sigma_and_in_silence(session):
    PARTS["limits"]()  # a callback that compiles would look like silence
    publisher = session.add(RigNode, "peer").advertise(Displacement, "displacement")
    node = session.add(node_type("limits"), rig=LIMITS)
    session.until(lambda: text_of(node, "filter") == "unknown: no displacement yet")
    for n, (sigma, text) in enumerate([(0.02, "too uncertain"), (1e-4, "within limits")]):
        fields = {"name": ["a"], "valid": [True], "displacement": [0.0], "sigma": [sigma]}
        publisher.publish(Displacement(header=encode.header(1 + n), **fields))
        session.until(lambda n=n: node.inputs["displacement"].received > n)
        node.publish_diagnostics()
        assert text in text_of(node, "filter")
    session.until(lambda: "s old" in text_of(node, "filter"))
    assert node.statuses["filter"].level == 1 and node.statuses["filter"].values["age_s"] > 2


def test_a_second_rig_on_the_same_topics_is_an_error_but_a_silent_publisher_is_not(session):
    node = session.add(node_type("limits"), rig=LIMITS)
    left_over = session.add(node_type("limits"), rig=LIMITS)  # as DDS lists a killed node
    for timer in left_over.timers:
        timer.cancel()
    session.drain(2.5)
    assert "namespace" not in node.statuses
    session.add(node_type("limits"), rig=LIMITS)
    session.until(lambda: "its own --namespace" in text_of(node, "namespace"))


def test_the_recorder_holds_messages_until_simulated_time_begins(session, tmp_path):
    peer, rig = session.add(RigNode, "peer"), load_rig({"accel": {"topic": "accel"}})
    publisher, clock = peer.advertise(Samples, "accel"), peer.create_publisher(Clock, "/clock", 1)
    given = {"record": str(tmp_path), "use_sim_time": True}
    node = session.add(node_type("recorder"), rig=rig, parameters=given)
    publisher.publish(encode.samples(np.array([1]), np.zeros((1, 1)), ["z"], ["m/s^2"]))
    session.until(lambda: "no /clock" in text_of(node, "recording"))
    assert not list(tmp_path.glob("*.mcap"))
    tick = Clock(clock=encode.time(10**18))
    session.until(lambda: clock.publish(tick) or (tmp_path / "metadata.yaml").exists())
    session.end(node)
    with open_bag(tmp_path) as bag:
        assert publisher.topic_name in bag.topics
        assert {message.time_ns for message in bag.messages()} == {10**18}


def test_the_watchdog_is_fed_on_the_socket_that_systemd_names(tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        monkeypatch.chdir(tmp_path)
        systemd.bind("notify")
        systemd.settimeout(5)
        monkeypatch.setenv("NOTIFY_SOCKET", "notify")
        Watchdog().feed()
        assert systemd.recv(99).split() == [b"READY=1", b"WATCHDOG=1"]


def test_a_node_that_is_its_own_program_logs_events_and_errors(session, capfd):
    publisher = session.add(RigNode, "peer").advertise(Displacement, "displacement")
    node = session.add(node_type("limits"), rig=LIMITS)
    node.logs_to_console = True
    fields = {"name": ["deck"], "valid": [True], "displacement": [-0.02], "sigma": [1e-4]}
    publisher.publish(Displacement(header=encode.header(1), **fields))
    session.until(lambda: "over the limit" in text_of(node, "filter"))
    node.publish_diagnostics()
    log = capfd.readouterr().err
    assert "displacement of deck is over its limit of 10 mm: -20 mm" in log
    assert log.count("filter: over the limit") == 1


def test_a_cold_start_says_that_it_compiles_and_a_warm_one_does_nothing(tmp_path):
    program = "from shm_fusion.ros.run.warm_up import warm_up; warm_up(['limits'])"
    cache = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}
    cold, warm = (
        subprocess.run([sys.executable, "-c", program], env=cache, capture_output=True, text=True)
        for _ in range(2)
    )
    assert cold.stderr.count("Compiling") == 1 and "data saved" in cold.stdout
    assert (warm.returncode, warm.stdout, warm.stderr) == (0, "", "")
