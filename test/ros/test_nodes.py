"""Nodes over real DDS, seen from their topics."""

from array import array

import numpy as np
import pytest

import shm_fusion
from shm_fusion.core.errors import InputError
from shm_fusion.io.rig.file import load_rig

pytest.importorskip("shm_fusion.msg", reason="ROS 2 or the messages are absent")
import rclpy.qos
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PointStamped
from sensor_msgs.msg import Image, Imu
from shm_fusion.msg import Displacement, LimitEvent, Samples
from std_srvs.srv import Trigger

from shm_fusion.io.messages import header_stamp_ns
from shm_fusion.ros.base import encode
from shm_fusion.ros.base.node import RigNode
from shm_fusion.ros.drivers import outlets
from shm_fusion.ros.executables import node_type
from shm_fusion.sim import playback, uav
from shm_fusion.sim.render import target_frames
from shm_fusion.sim.uav_motion import motion_of
from shm_fusion.vision.lens import Lens

START_NS = 1_800_000_000 * 10**9


@pytest.fixture
def peer(session):
    """Another program's node, with `hear(type, topic)` to collect messages."""
    node = session.add(RigNode, "peer")

    def hear(kind, topic):
        heard = []
        node.create_subscription(kind, topic, heard.append, 5000)
        return heard

    node.hear = hear
    return node


def status_of(session, peer, node, label):
    """The level, text and values that a node puts on /diagnostics."""
    heard, name = peer.hear(DiagnosticArray, "/diagnostics"), node.get_fully_qualified_name()[1:]
    node.publish_diagnostics()

    def found():
        return [s for message in heard for s in message.status if s.name == f"{name}: {label}"]

    session.until(found)
    status = found()[0]
    return status.level[0], status.message, {v.key: float(v.value) for v in status.values}


def imu_message(stamp_ns, az=0.0):
    message = Imu(header=encode.header(stamp_ns))
    message.linear_acceleration.z = az
    return message


def test_parameters_are_declared_and_override_the_rig_file(session, tmp_path):
    (tmp_path / "rig.yaml").write_text("accel: {noise: 0.5, gain: 2}\n")
    given = {"rig": str(tmp_path / "rig.yaml"), "accel.noise": 0.1, "rest": "[[0, 8]]", "spede": 1}
    node = session.add(node_type("fusion"), parameters=given)
    assert (node.rig.accel.noise, node.rig.accel.gain, node.rig.rest) == (0.1, 2, ((0, 8),))
    assert node.get_parameter("accel.gain").value == 2
    assert "stamp" in node.describe_parameter("accel.lag").description
    assert node.unknown_parameters() == ["spede"]
    with pytest.raises(InputError, match="empty"):  # as ROS reads `[]` in a parameter file
        session.add(RigNode, "node", parameters={"modal.frequencies": None})
    with pytest.raises(InputError, match="nosie"):
        session.add(node_type("fusion"), parameters={"accel.nosie": 0.1})


def test_fusion_follows_standard_messages_from_best_effort_publishers(session, peer):
    rig = load_rig({"accel": {"topic": "imu:az"}, "displacement": {"topic": "point:z"}})
    node = session.add(node_type("fusion"), rig=rig)
    imu = peer.create_publisher(Imu, "imu", rclpy.qos.qos_profile_sensor_data)
    point = peer.create_publisher(PointStamped, "point", rclpy.qos.qos_profile_sensor_data)
    heard = peer.hear(Displacement, "displacement")
    session.until(lambda: imu.get_subscription_count() and point.get_subscription_count())
    noise = np.random.default_rng(0).normal(size=(2, 800))
    for i in range(800):
        true_m = 0.01 * np.sin(2 * np.pi * i / 100)
        if i % 5 == 0:
            message = PointStamped(header=encode.header(START_NS + i * 10**7))
            message.point.z = true_m + 3e-4 * noise[0, i]
            point.publish(message)
        accel = 9.81 - (2 * np.pi) ** 2 * true_m + 5e-3 * noise[1, i]
        imu.publish(imu_message(START_NS + i * 10**7, accel))
        session.until(lambda i=i: node.inputs["accel"].received > i)
    session.until(lambda: heard and header_stamp_ns(heard[-1]) > START_NS + 7.5e9)
    angle = 2 * np.pi * np.array([header_stamp_ns(m) - START_NS for m in heard[-300:]]) / 1e9
    got = np.array([[m.displacement[0], m.velocity[0], m.sigma[0]] for m in heard[-300:]]).T
    assert np.std(got[0] - 0.01 * np.sin(angle)) < 2.5e-4
    assert np.std(got[1] - 0.02 * np.pi * np.cos(angle)) < 2e-3
    assert 2e-5 < np.median(got[2]) < 4e-4
    assert {"nis", "displacement.lag"} <= set(status_of(session, peer, node, "filter")[2])


def test_diagnostics_tell_of_absence_drops_a_qos_mismatch_and_silence(session, peer):
    node = session.add(node_type("fusion"), rig=load_rig({"accel": {"topic": "imu:az"}}))
    assert "nothing publishes" in status_of(session, peer, node, "accel")[1]
    reliable = peer.create_publisher(Imu, "imu", 100)
    session.until(reliable.get_subscription_count)
    for i in [*range(50), *range(57, 70)]:
        reliable.publish(imu_message(START_NS + i * 10**7))
    session.until(lambda: node.inputs["accel"].received == 63)
    assert status_of(session, peer, node, "accel")[2]["dropped"] == 7

    lossy = peer.create_publisher(Imu, "imu", rclpy.qos.qos_profile_sensor_data)
    assert status_of(session, peer, node, "accel")[2]["qos_mismatches"] == 1
    session.until(lossy.get_subscription_count)
    lossy.publish(imu_message(START_NS + 70 * 10**7))
    session.until(lambda: node.inputs["accel"].received == 64)
    session.drain(1.1)
    level, text, _ = status_of(session, peer, node, "accel")
    assert (level, text[:10]) == (2, "silent for")


def test_silence_does_not_hide_the_faults_before_it(session, peer):
    publisher = peer.advertise(Imu, "imu")
    node = session.add(node_type("fusion"), rig=load_rig({"accel": {"topic": "imu:az"}}))
    for timer in node.timers:  # so that this is the first report
        timer.cancel()
    session.until(publisher.get_subscription_count)
    for _ in range(2):
        publisher.publish(imu_message(START_NS))
    session.until(lambda: node.inputs["accel"].received == 2)
    session.drain(1.1)
    text = status_of(session, peer, node, "accel")[1]
    assert text.startswith("silent for") and text.endswith("s, 1 duplicate")


def test_a_malformed_batch_is_reported_and_the_node_goes_on(session, peer):
    publisher = peer.advertise(Samples, "sensors/accel")
    node = session.add(node_type("fusion"))
    message = encode.samples(np.array([START_NS]), np.zeros((1, 1)), ["a"], ["m/s^2"])
    message.values = array("d", [1, 2, 3])
    publisher.publish(message)
    session.until(lambda: node.inputs["accel"].received)
    level, text, _ = status_of(session, peer, node, "accel")
    assert level == 2 and "do not fit" in text
    message.values = array("d", [1])
    publisher.publish(message)
    session.until(lambda: node.inputs["accel"].received == 2)
    assert status_of(session, peer, node, "accel")[0] < 2


def test_limit_events_are_published_once_each_way(session, peer):
    publisher = peer.advertise(Displacement, "displacement")
    rig = load_rig({"limits": {"displacement": 0.01, "hold": 0}})
    node = session.add(node_type("limits"), rig=rig)
    heard = peer.hear(LimitEvent, "events")
    for i, value in enumerate([0.0, 0.011, 0.0095, 0.02, 0.008]):
        message = Displacement(header=encode.header(START_NS + i), name=["a", "b"])
        message.valid, message.sigma = [False, True], [np.inf, 1e-4]
        message.displacement = [0.0, value]
        publisher.publish(message)
        session.until(lambda i=i: node.inputs["displacement"].received > i)
        if i == 2:
            assert status_of(session, peer, node, "filter")[:2] == (
                2,
                "over the limit: displacement of b; unknown: displacement of a is lost or too "
                "uncertain",
            )
    session.until(lambda: len(heard) == 2)
    assert [(e.channel, e.exceeded, e.peak, e.onset.nanosec) for e in heard] == [
        ("b", True, 0.011, 1),
        ("b", False, 0.02, 1),
    ]


def test_the_zero_service_makes_the_present_position_zero_also_in_the_bag(session, peer, tmp_path):
    flight = uav.Flight(motion_of("TY", 0), duration_s=16, rest_s=30, camera_hz=15)
    sensors = uav.fly(flight, seed=0).sensors
    sensors["laser"].values[sensors["laser"].time_s > 7] -= 0.02  # the structure comes nearer
    ports = {"imu": outlets.ImuOutlet, "camera": outlets.PoseOutlet, "laser": outlets.RangeOutlet}
    ports = {key: kind(peer) for key, kind in ports.items()}
    rig = load_rig(flight.rig(), {"rest": [[0, 6]]})
    platform, laser = (session.add(node_type(name), rig=rig) for name in ("platform", "laser"))
    recorded = rig.updated({f"{key}.source": "." for key in ports})
    recorder = session.add(
        node_type("recorder"), rig=recorded, parameters={"record": str(tmp_path)}
    )
    heard, client = (
        peer.hear(Displacement, "displacement"),
        peer.create_client(Trigger, "laser/zero"),
    )
    inputs, sent, call = platform.inputs | laser.inputs, dict.fromkeys(ports, 0), None
    samples = [sample for key in ports for sample in playback.rows(key, sensors[key])]
    for sample in sorted(samples, key=lambda sample: sample.stamp_ns):
        if call is None and sample.stamp_ns > 9e9:
            call = client.call_async(Trigger.Request())
            session.until(call.done)
        ports[sample.sensor].put(sample)
        sent[sample.sensor] += 1
        session.until(lambda: all(inputs[key].received == sent[key] for key in sent))
    session.until(lambda: heard and header_stamp_ns(heard[-1]) > 15.5e9)
    before = [m.displacement[0] for m in heard if m.reset_count == 0 and header_stamp_ns(m) > 7.1e9]
    after = [m.displacement[0] for m in heard if m.reset_count == 1]
    assert call.result().success
    assert np.mean(before) == pytest.approx(0.02, abs=5e-4)
    assert len(after) > 100 and np.abs(after).max() < 2e-3
    session.drain(1.5)  # the recorder finds the results' topics within a second
    session.end(recorder)
    for causal in (False, True):
        table = shm_fusion.uav(rig=tmp_path / "rig.yaml", causal=causal).tables["displacement"]
        moved_m, time_s = table["displacement"], table.time_s
        assert moved_m[(time_s > 7.1) & (time_s < 8.5)].mean() == pytest.approx(0.02, abs=5e-4)
        assert np.abs(moved_m[time_s > 10]).max() < 2e-3
    assert moved_m[-200:] == pytest.approx(after[-200:], abs=1e-3)


def test_rectified_frames_take_the_camera_info_without_its_distortion(session, peer):
    lens = Lens.checked((64, 48), [70, 0, 31.5, 0, 71, 23.5, 0, 0, 1], [-0.3])
    outlet = outlets.ImageOutlet(peer, lens)
    outlet.publisher = peer.advertise(Image, "camera/image_rect")
    camera = {"topic": "camera/image_rect", "board": {"corners": [9, 6], "square": 0.02}}
    node = session.add(node_type("vision"), rig=load_rig({"camera": camera}))
    for i in range(2):
        outlet.put(playback.Sample("camera", START_NS + i, np.zeros((48, 64), np.uint8)))
        session.until(lambda i=i: all(port.received > i for port in node.inputs.values()))
        node.settle()
    used = node.work.tracker._lens
    assert np.array_equal(used.matrix, lens.matrix) and not used.distortion.any()


def test_vision_marks_a_lost_target_draws_on_request_and_drops_the_oldest(session, peer):
    centres_px = np.array([[[50 + 0.5 * i, 48], [150, 48]] for i in range(3)])
    frames = list(target_frames((200, 96), centres_px, seed=0, diameter_px=40))
    frames[2][:, 110:] = frames[2][0, -1]
    outlet = outlets.ImageOutlet(peer, None)
    rig = load_rig({"camera": {"scale": 1e-3, "direction": "right"}})
    node = session.add(node_type("vision"), rig=rig)
    heard, drawn = peer.hear(Displacement, "displacement"), peer.hear(Image, "camera/annotated")

    def show(i, frame):
        outlet.put(playback.Sample("camera", START_NS + i * 10**8, frame))
        session.until(lambda: node.inputs["camera"].received > i)

    for i, frame in enumerate(frames):
        show(i, frame)
        session.until(lambda i=i: len(heard) > i and len(drawn) > i)
    last = heard[-1]
    assert (header_stamp_ns(last), last.valid) == (START_NS + 2 * 10**8, [True, False])
    assert list(last.displacement) == pytest.approx([1e-3, 0], abs=3e-5)
    assert last.sigma[1] == np.inf
    assert (drawn[0].encoding, drawn[0].width) == ("bgr8", 200)

    node.settle()
    with node._changed:  # hold up the worker, as a slow frame would
        for i in range(3, 10):
            show(i, frames[0])
    session.until(lambda: len(heard) == 7)
    assert [(header_stamp_ns(m) - START_NS) // 10**8 for m in heard[3:]] == [6, 7, 8, 9]
    assert status_of(session, peer, node, "filter")[2]["frames_dropped"] == 3
