"""Nodes of one process that reach each other without DDS, as in `live`."""

import numpy as np
import pytest

pytest.importorskip("shm_fusion.msg", reason="ROS 2 or the messages are absent")
from rclpy.qos import DurabilityPolicy, QoSProfile
from rosbags.highlevel import AnyReader
from sensor_msgs.msg import CameraInfo, Image, Range
from shm_fusion.msg import Displacement

from shm_fusion.core import topics
from shm_fusion.devices.protocol import Sample
from shm_fusion.io.messages import header_stamp_ns
from shm_fusion.io.rig.file import load_rig
from shm_fusion.ros.base.link import Link
from shm_fusion.ros.base.node import RigNode
from shm_fusion.ros.drivers import outlets
from shm_fusion.ros.executables import node_type


@pytest.fixture
def direct():
    return True


def listen(node, topic):
    heard = []
    Link(node, topic, heard.append)
    return heard


def test_a_listener_hears_what_dds_gives_from_the_first_message(session):
    node = session.add(RigNode, "node")
    near = listen(node, topics.SENSORS["laser"])
    outlet = outlets.RangeOutlet(node, (0.1, 1.3))
    for i, distance_m in enumerate([1.2345678912, 1.3, 1e99]):
        outlet.put(Sample("laser", i + 1, (distance_m,)))
    assert node.count_subscribers(outlet.publisher.topic_name) == 0
    far, late = [], QoSProfile(depth=9, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    node.create_subscription(Range, topics.SENSORS["laser"], far.append, late)
    session.until(lambda: len(near) == len(far) == 3)
    assert near == far


def test_a_stall_keeps_only_the_newest_frames_and_others_can_watch(session):
    node = session.add(RigNode, "node")
    outlet = outlets.ImageOutlet(node, None)
    near, far = listen(node, topics.SENSORS["camera"]), []
    frames = [np.full((8, 8), i, np.uint16) for i in range(21)]
    for i, frame in enumerate(frames[:20]):  # nothing is delivered before the first spin
        outlet.put(Sample("camera", i, frame))
    session.until(lambda: len(near) == 8)
    assert [(header_stamp_ns(m), m.data[0]) for m in near] == [(i, i) for i in range(12, 20)]
    node.create_subscription(Image, topics.SENSORS["camera"], far.append, 1)
    session.until(lambda: node.count_subscribers(outlet.publisher.topic_name))
    session.until(lambda: outlet.put(Sample("camera", 20, frames[20])) or far)
    assert (far[0].encoding, far[0].step, far[0].data[0]) == ("mono16", 16, 20)


def test_what_a_listener_raises_ends_the_session(session):
    node = session.add(RigNode, "node")
    Link(node, topics.SENSORS["laser"], lambda message: 1 / 0)
    outlets.RangeOutlet(node).put(Sample("laser", 1, (1.0,)))
    with pytest.raises(ZeroDivisionError):
        session.until(lambda: False)


def test_an_independent_reader_accepts_each_recorded_type(session, tmp_path, capfd):
    sensors = {key: {"source": "."} for key in ("imu", "laser")}
    camera = {"source": ".", "board": {"corners": [9, 6], "square": 0.02}}
    rig = load_rig({**sensors, "camera": camera, "recording": {"images": True}})
    recorder = session.add(node_type("recorder"), rig=rig, parameters={"record": str(tmp_path)})
    node = session.add(RigNode, "node")
    outlets.ImuOutlet(node).put(Sample("imu", 1, (0.0,) * 6))
    outlets.RangeOutlet(node).put(Sample("laser", 1, (1.0,)))
    outlets.ImageOutlet(node, None).put(Sample("camera", 1, np.zeros((8, 9), np.uint8)))
    node.advertise(Displacement, topics.DISPLACEMENT).publish(Displacement())  # arrays are empty
    wanted = {kind.__name__ for kind in (CameraInfo, Displacement, Image, Range)} | {"Imu"}

    def recorded():
        if not (tmp_path / "metadata.yaml").exists():
            return set()
        return {name for name in wanted if f"/{name}\n" in (tmp_path / "metadata.yaml").read_text()}

    session.until(lambda: recorded() == wanted)
    session.end(recorder)
    with AnyReader([tmp_path]) as reader:
        assert all(reader.deserialize(raw, c.msgtype) for c, _, raw in reader.messages())
    assert "number of timers" not in capfd.readouterr().out  # rclpy warns at eight on a clock
