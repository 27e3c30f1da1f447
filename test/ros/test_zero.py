"""Zeros: surveyed, set on station, kept across restarts, and read back from a bag."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pymap3d
import pytest

import shm_fusion
from shm_fusion.analysis.zeros import Zeros, zeroed
from shm_fusion.core.arrays import to_stamps
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings.zero import Zero
from shm_fusion.io import kept_zero
from shm_fusion.io.rig.file import load_rig
from shm_fusion.io.sources import load_series

SITE = (45.0, 10.0, 100.0)
START_NS = 1_800_000_000 * 10**9
STAMPS = to_stamps(np.arange(2000) / 100)
STEPS_M = np.repeat([0.3, 0.5], 1000)[:, None]
SIGMA_M = np.full_like(STEPS_M, 1e-3)


def test_a_zero_holds_from_the_end_of_its_period_whatever_the_chunks():
    history = [Zero(start=0, end=0, offset=[0.1]), Zero(start=3, end=5, offset=[9])]
    moved, sigma = zeroed(history, STAMPS, STEPS_M, SIGMA_M)
    assert moved[[0, 500, 501, -1], 0] == pytest.approx([0.2, 0.2, 0, 0.2])
    assert sigma[-1] == pytest.approx(2**0.5 * 1e-3)
    zeros, chunks = Zeros(history), np.array_split(np.arange(2000), 300)
    parts = [p for rows in chunks for p in zeros.push(STAMPS[rows], STEPS_M[rows], SIGMA_M[rows])]
    assert np.concatenate([part.displacement for part in parts]) == pytest.approx(moved)
    # A record that begins after the period takes the offset that was recorded.
    assert zeroed(history, STAMPS[600:], STEPS_M[600:], SIGMA_M[600:])[0][0] == pytest.approx(-8.7)


def test_a_zero_that_falls_into_a_gap_is_measured_after_it():
    zeros, rows = Zeros(), np.r_[0:10, 1000:2000]
    zeros.ask(0, 5)
    list(zeros.push(STAMPS[rows], STEPS_M[rows], SIGMA_M[rows]))
    assert [zero.offset for zero in zeros.applied] == [pytest.approx((0.5,))]


def test_a_surveyed_origin_is_the_zero_of_a_file(tmp_path):
    latitude, longitude, height = pymap3d.enu2geodetic(0.03, -0.04, -0.2, *SITE)
    rows = "".join(f"{t},{latitude:.12f},{longitude:.12f},{height:.6f}\n" for t in range(9))
    (tmp_path / "fix.csv").write_text(f"time_s,lat,lon,height\n{rows}")

    def read(origin):
        gnss = load_rig({"gnss": {"origin": origin}}).gnss
        return load_series(tmp_path / "fix.csv", gnss, key="gnss", quantity="displacement")

    assert read(SITE).values[0] == pytest.approx([0.03, -0.04, -0.2], abs=1e-5)
    with pytest.raises(InputError, match="not the height above sea level"):
        read((45, 10, 53))


@pytest.mark.parametrize(
    ("keys", "lost"),
    [
        ({"gnss.topic": "a"}, True),
        ({"gnss.topic": "a", "gnss.origin": SITE}, False),
        ({"gnss.topic": "a", "zero.keep": "kept"}, False),
        ({"camera.topic": "a"}, True),
        ({"displacement.topic": "a"}, False),
        ({"displacement.topic": "a", "rest": [[0, 5]]}, True),
        ({"imu.topic": "a", "laser.topic": "b", "zero.keep": "kept"}, True),
    ],
)
def test_a_limit_on_a_zero_that_a_restart_loses_is_warned_of(keys, lost):
    assert bool(kept_zero.restart_warning(load_rig({"limits.displacement": 0.1, **keys}))) == lost


def test_a_zero_kept_for_other_settings_is_refused(tmp_path):
    rig = load_rig({"displacement.topic": "a", "zero.keep": tmp_path})
    kept_zero.keep_zero(rig, Zero(start=0, end=1, offset=[0.2], sigma=[0]), None)
    assert kept_zero.with_kept_zero(rig).zero.history[0].offset == (0.2,)
    with pytest.raises(InputError, match=r"another displacement\.gain"):
        kept_zero.with_kept_zero(rig.updated({"displacement.gain": -1}))


class Deck:
    """A bridge deck's accelerometer and RTK receiver, as topics that run ahead of real time."""

    def __init__(self, session):
        from sensor_msgs.msg import NavSatFix
        from shm_fusion.msg import Displacement, LimitEvent, Samples

        from shm_fusion.ros.base.node import RigNode

        self.session, self.node = session, session.add(RigNode, "deck")
        self.accel = self.node.create_publisher(Samples, "accel", 1000)
        self.fix = self.node.create_publisher(NavSatFix, "fix", 1000)
        self.results, self.events, self.time_s = [], [], 0
        self.node.create_subscription(Displacement, "displacement", self.results.append, 5000)
        self.node.create_subscription(LimitEvent, "events", self.events.append, 100)
        self.random = np.random.default_rng(0)

    def play(self, seconds, up_m, accel=np.zeros_like):
        from shm_fusion.ros.base import encode

        for _ in range(5 * seconds):
            time_s = self.time_s + np.arange(10) / 50
            stamp_ns, self.time_s = START_NS + to_stamps(time_s), self.time_s + 0.2
            fix = encode.stamped(self.fix.msg_type, stamp_ns[0], "")
            fix.latitude, fix.longitude = SITE[:2]
            fix.altitude = SITE[2] + up_m(time_s[0]) + 0.005 * self.random.normal()
            fix.status.status, fix.position_covariance_type = 2, 2
            fix.position_covariance[::4] = 0.005**2
            self.fix.publish(fix)
            values = 9.81 + accel(time_s) + 0.002 * self.random.normal(size=10)
            self.accel.publish(encode.samples(stamp_ns, values[:, None], ["z"], ["m/s^2"]))
        end_s = START_NS / 1e9 + self.time_s - 1.5
        self.session.until(lambda: self.results and self.results[-1].header.stamp.sec >= end_s, 300)
        return self.results[-1].displacement[0]


def test_a_sunken_deck_and_its_alarm_outlast_a_kill_and_are_in_the_bag(session, tmp_path):
    rig = {"accel.topic": "accel", "gnss.topic": "fix", "limits.displacement": 0.1}
    (tmp_path / "rig.yaml").write_text(json.dumps({**rig, "zero.keep": "kept"}))
    program, where = [sys.executable, "-m", "shm_fusion"], ["--namespace", session.namespace]
    station = [*program, "live", "--rig", "rig.yaml", "--record", "bag", *where]
    options = {
        "cwd": tmp_path,
        "env": os.environ | {"ROS_DOMAIN_ID": str(session.context.get_domain_id())},
    }
    deck = Deck(session)

    def start():
        """Wait for the fusion node and the recorder of a new process."""
        known = {bytes(i.endpoint_gid) for i in listeners()}
        process = subprocess.Popen(station, **options)
        session.until(lambda: len({bytes(i.endpoint_gid) for i in listeners()} - known) >= 4, 300)
        session.drain(1.5)
        return process

    def listeners():
        names = (deck.accel.topic_name, deck.fix.topic_name)
        return [info for name in names for info in deck.node.get_subscriptions_info_by_topic(name)]

    with start() as process:
        try:
            assert deck.play(10, lambda t: 0) == pytest.approx(0, abs=0.015)
            rate = np.pi / 4  # it sinks by 200 mm in 4 s
            deck.play(
                4,
                lambda t: 0.1 * (np.cos(rate * (t - 10)) - 1),
                lambda t: -0.1 * rate**2 * np.cos(rate * (t - 10)),
            )
            assert deck.play(4, lambda t: -0.2) == pytest.approx(-0.2, abs=0.015)
            session.until(lambda: deck.events)
        finally:
            process.kill()
    deck.events.clear()
    with start() as process:
        try:
            assert deck.play(8, lambda t: -0.2) == pytest.approx(-0.2, abs=0.015)
            session.until(lambda: deck.events and deck.events[-1].exceeded)
            answer = subprocess.check_output([*program, "zero", *where], text=True, **options)
            assert "kept across restarts" in answer
            assert deck.play(10, lambda t: -0.2) == pytest.approx(0, abs=0.015)
            session.until(lambda: not deck.events[-1].exceeded)
            session.drain(0.5)
        finally:
            process.send_signal(signal.SIGINT)
    from shm_fusion.ros.run.replay import replay

    (replayed,) = replay(tmp_path / "bag_2", output=tmp_path / "out").values()
    for result in (shm_fusion.fuse(rig=tmp_path / "bag_2" / "rig.yaml"), replayed):
        moved_m = result.tables["displacement"]["displacement"]
        assert moved_m[[100, -1]] == pytest.approx([-0.2, 0], abs=0.015)
        assert len(result.summary["limit_events"]) == 1


def test_a_camera_measures_from_the_frame_that_it_kept(session, tmp_path):
    from shm_fusion.devices.protocol import Sample
    from shm_fusion.ros.base.node import RigNode
    from shm_fusion.ros.drivers.outlets import ImageOutlet
    from shm_fusion.ros.executables import node_type
    from shm_fusion.sim.render import target_frames

    frames = target_frames((160, 200), np.array([[[80, 50]], [[80, 130]]]), seed=0, diameter_px=40)
    rig = load_rig(
        {
            "camera": {"topic": "camera/image_raw", "scale": 1e-3, "direction": "up"},
            "zero.keep": tmp_path,
        }
    )
    outlet = ImageOutlet(session.add(RigNode, "camera"), None)
    for start, frame in enumerate(frames):
        node = session.add(node_type("vision"), rig=rig)
        for i in range(3):
            outlet.put(Sample("camera", START_NS + (3 * start + i) * 10**8, frame))
            session.until(lambda node=node, i=i: node.inputs["camera"].received > i)
            node.settle()
        assert node.outputs[0].latest.displacement[0] == pytest.approx(-0.08 * start, abs=1e-4)
        session.end(node)
