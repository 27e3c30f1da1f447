"""`replay` over real DDS gives what the offline commands give with --causal."""

import json
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore

from benchmarks.field_modal_scenes import Structure
from shm_fusion.core.arrays import to_stamps
from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.io.bag.writer import write_bag
from shm_fusion.jobs.simulate import scenario_named

pytest.importorskip("shm_fusion.msg", reason="ROS 2 or the messages are absent")
from geometry_msgs.msg import PoseStamped, TwistStamped
from rclpy.serialization import serialize_message
from sensor_msgs.msg import Image, Imu, NavSatFix, Range
from std_msgs.msg import Float64

from shm_fusion.ros.base import encode
from shm_fusion.ros.run.replay import replay

EPOCH_NS = 1_800_000_000 * 10**9


def first_seconds(name, seconds):
    scenario = scenario_named(name, 0)
    sensors = {key: one.rows(one.time_s < seconds) for key, one in scenario.sensors.items()}
    return replace(scenario, sensors=sensors)


def assert_same_files(folder, job, settings=None, **sources):
    """Run the offline command on the rig that the replay wrote, or on these sources."""
    rig = settings if sources else folder / "rig.yaml"
    offline = folder.with_name("offline")
    getattr(import_module(f"shm_fusion.jobs.{job}"), job)(
        **sources, rig=rig, causal=True, output=offline
    )
    assert {path.name for path in folder.iterdir()} == {path.name for path in offline.iterdir()}
    for path in offline.glob("*.csv"):
        ours, theirs = (file.read_text().splitlines() for file in (folder / path.name, path))
        assert [row.partition(",")[0] for row in ours] == [row.partition(",")[0] for row in theirs]
        assert ours[0] == theirs[0]
        ours, theirs = (np.genfromtxt(rows[1:], delimiter=",") for rows in (ours, theirs))
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["job"] == job
    assert len((folder / summary["files"][0]).read_text().splitlines()) > 50
    return summary


def third_party_bag(path, topics):
    """Standard messages under other people's names, stored topic by topic."""
    store = get_typestore(Stores.ROS2_JAZZY)
    with Writer(path, version=8) as bag:
        for topic, (series, build) in topics.items():
            connection = None
            for stamp_ns, row in zip(
                series.stamp_ns + EPOCH_NS, series.values.tolist(), strict=True
            ):
                message = build(encode.header(stamp_ns), *row)
                msgtype = f"{type(message).__module__.split('.')[0]}/msg/{type(message).__name__}"
                connection = connection or bag.add_connection(topic, msgtype, typestore=store)
                bag.write(connection, int(stamp_ns), serialize_message(message))
    return path


def imu(header, *values):
    message = Imu(header=header)
    a, g = message.linear_acceleration, message.angular_velocity
    a.x, a.y, a.z, g.x, g.y, g.z = (
        values if len(values) == 6 else (0.0, 0.0, *values, 0.0, 0.0, 0.0)
    )
    return message


def pose(header, *values):
    message = PoseStamped(header=header)
    p, q = message.pose.position, message.pose.orientation
    p.x, p.y, p.z, q.x, q.y, q.z, q.w = values[:7]
    return message


def fix(header, up_m):
    message = NavSatFix(header=header, latitude=45.0, longitude=10.0, altitude=100 + up_m)
    message.status.status, message.position_covariance_type = 2, 2
    message.position_covariance[::4] = 1e-4
    return message


def twist(header, velocity):
    message = TwistStamped(header=header)
    message.twist.linear.z = velocity
    return message


@pytest.mark.parametrize(
    ("name", "job", "seconds"), [("frame", "fuse", 15), ("uav", "uav", 12), ("beam", "modal", 3)]
)
def test_replay_equals_causal(tmp_path, name, job, seconds):
    scenario = first_seconds(name, seconds)
    write_bag(tmp_path / "bag", scenario.sensors)
    rig = {**scenario.rig, "limits": {"peak_to_peak": 0.005, "frequency_shift": 0.02}}
    replay(tmp_path / "bag", rig=rig, output=tmp_path / "out")
    assert assert_same_files(tmp_path / "out", job)["limit_events"]


def test_a_mode_that_is_found_late_extends_the_message(tmp_path):
    structure = Structure(np.random.default_rng(0), [5.3, 2.1], rate_hz=16.0, duration_s=200.0)
    structure.forces[structure.fine_s < 70, 1] = 0.0
    time_s, values = structure.record()
    series = Series(to_stamps(time_s), values, tuple("abcd"), ("m",) * 4)
    write_bag(tmp_path / "bag", {"displacement": series})
    rig = {"modal": {"frequencies": []}, "limits": {"frequency_shift": 0.02}}
    replay(tmp_path / "bag", rig=rig, output=tmp_path / "out")
    modes = assert_same_files(tmp_path / "out", "modal")["modes"]
    assert [mode["frequency_hz"] for mode in modes] == pytest.approx([5.3, 2.1], rel=0.01)


def test_a_uav_bag_whose_topics_are_plain_by_type(tmp_path):
    scenario = first_seconds("uav", 12)
    topics = {
        "/mavros/imu/data_raw": (scenario.sensors["imu"], imu),
        "/tag/pose": (scenario.sensors["camera"], pose),
        "/lidar": (scenario.sensors["laser"], lambda header, m: Range(header=header, range=m)),
    }
    bag = third_party_bag(tmp_path / "bag", topics)
    replay(bag, rig=scenario.rig, output=tmp_path / "out")
    assert_same_files(tmp_path / "out", "uav", scenario.rig, imu=bag, poses=bag, laser=bag)


def test_a_gnss_bag_with_faults_whose_topics_the_rig_names(tmp_path):
    accel, gnss = first_seconds("gnss", 15).sensors.values()
    accel = accel.rows(np.r_[:500, 499, 500:700, 701, 700, 702:900, 950:1500])
    accel.values[300] = gnss.values[40] = np.nan
    topics = {"/a/imu": (accel, imu), "/b/imu": (accel.rows(slice(9)), imu), "/fix": (gnss, fix)}
    bag = third_party_bag(tmp_path / "bag", topics)
    with pytest.raises(InputError, match=r"several topics.*/a/imu.*/b/imu"):
        replay(bag, output=tmp_path / "out")
    rig = {"accel": {"source": f"{bag}:/a/imu:az"}, "gnss": {"source": f"{bag}:/fix"}}
    replay(bag, rig=rig, output=tmp_path / "out")
    assert assert_same_files(tmp_path / "out", "fuse")["counts"]["accel.duplicates"] == 1


def test_messages_without_stamps_take_the_time_of_recording(tmp_path):
    accel, velocity = (
        s.rows(slice(0, None, 4)) for s in first_seconds("geophone", 12).sensors.values()
    )
    topics = {
        "/accel": (accel, lambda _, value: Float64(data=value / 9.80665)),
        "/twist": (velocity, lambda _, value: twist(encode.header(0), value)),
    }
    bag = third_party_bag(tmp_path / "bag", topics)
    rig = {"accel": {"topic": "/accel", "unit": "g"}, "velocity": {"topic": "/twist:vz"}}
    replay(bag, rig=rig, output=tmp_path / "out")
    assert "time of recording" in str(assert_same_files(tmp_path / "out", "fuse")["warnings"])


def test_frames_go_through_the_vision_node(tmp_path):
    scenario = first_seconds("frame", 8)
    frames = scenario.footage.frames()

    def image(header, _):
        frame = next(frames)[1]
        height, width = frame.shape
        size = {"height": height, "width": width, "step": width}
        return Image(header=header, encoding="mono8", data=frame.tobytes(), **size)

    topics = {
        "/imu": (scenario.sensors["accel"], imu),
        "/cam/image": (scenario.sensors["displacement"], image),
    }
    bag = third_party_bag(tmp_path / "bag", topics)
    rig = {**scenario.rig, "accel": {"source": f"{bag}:/imu:az"}}
    replay(bag, rig=rig, output=tmp_path / "out")
    assert_same_files(tmp_path / "out", "fuse")


def test_the_command_refuses_bad_input_and_writes_nothing(cli, tmp_path):
    write_bag(tmp_path / "bag", {"accel": first_seconds("frame", 2).sensors["accel"]})
    for arguments, words in [
        (["nowhere"], "does not exist"),
        (["bag", "--speed", "0"], "above 0"),
        (["bag", "--set", "gnss.topic=/fix"], "no messages on /fix"),
    ]:
        done = cli("replay", *arguments)
        assert (done.returncode, words in done.stderr) == (2, True), done.stderr
    assert not (tmp_path / "results").exists()
