"""The driver nodes, from a pseudo-terminal or a video to their messages."""

import math
import threading
import time

import cv2
import numpy as np
import pytest

from benchmarks.wire import Cable, gga, imu_frame, laser_frame, until

pytest.importorskip("rclpy", reason="ROS 2 is not installed")

from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import CameraInfo, Image, Imu, NavSatFix, Range
from shm_fusion.msg import Samples

from shm_fusion.core import topics
from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Rig, Sensor
from shm_fusion.devices.camera import CameraReader
from shm_fusion.io.messages import header_stamp_ns
from shm_fusion.io.rig.calibration import calibration_yaml
from shm_fusion.io.video.writer import write_video
from shm_fusion.ros.base.health import ERROR, OK, WARN
from shm_fusion.ros.executables import node_type
from shm_fusion.ros.run.session import open_session
from shm_fusion.vision.lens import Lens


class Bench:
    def __init__(self, session, cable):
        self.session, self.cable = session, cable

    def start(self, executable, **sections):
        self.node = self.session.add(node_type(executable), rig=Rig(**sections))

    def open(self, driver, **sections):
        for section in sections.values():
            section["device"] = {"driver": driver, "port": self.cable.path, **section["device"]}
        self.start(f"{driver}_driver", **sections)
        self.until(self.cable.is_open)

    def listen(self, message_type, topic):
        heard = []
        qos = QoSProfile(depth=2000, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self.node.create_subscription(message_type, topic, heard.append, qos)
        return heard

    def until(self, condition):
        return until(condition, wait=lambda: self.session.spin_once(0.01))

    def status(self):
        self.node.publish_diagnostics()
        (status,) = self.node.statuses.values()
        return status


@pytest.fixture
def bench(tmp_path):
    with Cable(tmp_path / "port") as cable, open_session(private=True) as session:
        yield Bench(session, cable)


def test_arduino(bench):
    bench.open("arduino", imu={"device": {}}, laser={"device": {"span": [1.5, 1.25]}})
    imu, laser = bench.listen(Imu, "sensors/imu"), bench.listen(Range, "sensors/laser")
    bench.cable.write(
        imu_frame(0, 0, (0, 0, 8192, 655, 0, 0))
        + laser_frame(1, 1000, 32768)
        + imu_frame(2, 10_000)
        + laser_frame(4, 23_000, 0)
    )
    bench.until(lambda: len(imu) == len(laser) == 2)
    assert imu[0].linear_acceleration.z == pytest.approx(9.80665)
    assert imu[0].angular_velocity.x == pytest.approx(math.radians(10))
    assert imu[0].orientation_covariance[0] == -1
    assert header_stamp_ns(imu[1]) - header_stamp_ns(imu[0]) == 10_000_000
    assert [message.range for message in laser] == [1.375, math.inf]
    assert (laser[0].min_range, laser[0].max_range) == (1.25, 1.5)
    assert bench.status().values["lost"] == 1
    assert bench.status().level == OK
    bench.cable.unplug()
    bench.until(lambda: bench.status().level == ERROR)
    assert bench.cable.path in bench.status().text


def test_keyence(bench):
    bench.open("keyence", laser={"device": {}}, displacement={"device": {"columns": [2, 3]}})
    laser = bench.listen(Range, "sensors/laser")
    displacement = bench.listen(Samples, "sensors/displacement")
    for reply in (b"M0,+0500.0,+01.250,-00.500\r\n", b"M0,+9999.9,-99.998,+EE.EEE\r\n"):
        bench.cable.read()
        bench.cable.write(reply)
    bench.until(lambda: len(laser) == 2 and displacement)
    bench.session.drain(0.2)
    assert len(displacement) == 1  # a row without any reading is a gap
    assert [message.range for message in laser] == [1.5, -math.inf]
    assert list(displacement[0].values) == [0.00125, -0.0005]
    assert list(displacement[0].name) == ["displacement1", "displacement2"]


def test_gnss(bench):
    bench.open("gnss", gnss={"device": {}})
    fixes = bench.listen(NavSatFix, "sensors/gnss")
    bench.cable.play([gga(0, 30.0001), gga(0.1, quality=0), gga(0.2, quality=5)], 0.1)
    bench.until(lambda: len(fixes) == 3)
    assert [fix.status.status for fix in fixes] == [2, -1, 2]
    assert (fixes[0].latitude, fixes[0].altitude) == pytest.approx(
        (42.3382463467, 1.3001), abs=1e-9
    )
    assert np.sqrt([fix.position_covariance[8] for fix in fixes[::2]]) == pytest.approx(
        [0.02, 0.6], rel=1e-3
    )
    assert (bench.status().level, bench.status().values["fix_quality"]) == (WARN, 5)
    assert "RTK float" in bench.status().text


def test_lines_at_2_khz_come_in_batches(bench):
    bench.open("lines", accel={"unit": "g", "gain": -1, "rate": 2000, "device": {"columns": [1]}})
    batches = bench.listen(Samples, "sensors/accel")
    chunks = [b"\n", *(b"%d\n%d\n" % (i, i + 1) for i in range(0, 3000, 2))]
    threading.Thread(target=bench.cable.play, args=(chunks, 0.001)).start()
    bench.until(lambda: sum(len(batch.values) for batch in batches) == 3000)
    assert np.concatenate([b.values for b in batches]) == pytest.approx(np.arange(3000) * -9.80665)
    stamps = np.concatenate([header_stamp_ns(b) + np.array(b.offset_ns) for b in batches])
    assert np.diff(stamps) == pytest.approx(500_000, rel=0.05)
    assert len(batches) < 100
    assert (list(batches[0].name), list(batches[0].unit)) == (["accel"], ["m/s^2"])


def test_a_wrong_baud_rate_is_suspected(bench):
    bench.open("gnss", gnss={"device": {}})
    bench.cable.write(bytes(range(128, 256)))
    bench.until(lambda: bench.status().level == ERROR)
    assert "check baud" in bench.status().text


@pytest.fixture
def camera(tmp_path):
    """Six frames at uneven times, each of one grey level, and a calibration."""
    import av

    with av.open(tmp_path / "video.mkv", "w") as container:
        stream = container.add_stream("ffv1", rate=100, width=64, height=48, pix_fmt="gray")
        for step in (0, 3, 6, 13, 16, 20):
            frame = av.VideoFrame.from_ndarray(np.full((48, 64), step, np.uint8), "gray")
            frame.pts = step
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    lens = Lens.checked((64, 48), [70, 0, 31.5, 0, 71, 23.5, 0, 0, 1], [0.1])
    (tmp_path / "ost.yaml").write_text(calibration_yaml(lens))
    device = {"driver": "camera", "file": str(tmp_path / "video.mkv")}
    return {"calibration": str(tmp_path / "ost.yaml"), "device": device}


def test_a_video_plays_with_its_own_frame_times(bench, camera):
    bench.start("camera_driver", camera=camera)
    images = bench.listen(Image, topics.SENSORS["camera"])
    infos = bench.listen(CameraInfo, topics.CAMERA_INFO)
    bench.until(lambda: len(images) == len(infos) == 6)
    elapsed = [(header_stamp_ns(image) - header_stamp_ns(images[0])) / 1e7 for image in images]
    assert elapsed == [image.data[0] for image in images] == [0, 3, 6, 13, 16, 20]
    assert (images[0].encoding, images[0].step, len(images[0].data)) == ("mono8", 64, 64 * 48)
    assert [info.header for info in infos] == [image.header for image in images]
    assert (infos[0].k[4], infos[0].p[5], infos[0].d[0], infos[0].width) == (71, 71, 0.1, 64)
    bench.until(bench.node.finished.is_set)


def test_a_calibration_for_another_size_ends_the_node(bench, camera, tmp_path):
    lens = Lens.checked((640, 480), [700, 0, 320, 0, 700, 240, 0, 0, 1])
    (tmp_path / "ost.yaml").write_text(calibration_yaml(lens))
    bench.start("camera_driver", camera=camera)
    bench.listen(Image, topics.SENSORS["camera"])
    with pytest.raises(InputError, match="640×480"):
        bench.until(lambda: False)


def test_a_missing_camera_is_waited_for_and_a_missing_file_is_refused(bench, tmp_path):
    absent = str(tmp_path / "video0")
    bench.start("camera_driver", camera={"device": {"driver": "camera", "port": absent}})
    bench.until(lambda: "not there" in bench.status().text)
    with pytest.raises(InputError, match="video0"):
        bench.start("camera_driver", camera={"device": {"driver": "camera", "file": absent}})


def test_a_camera_keeps_its_capture_times_and_is_opened_again(tmp_path):
    """OpenCV reads a video here, paced like a camera whose stream breaks off."""
    frames = [(k * 20_000_000, np.full((48, 64), 4 * k, np.uint8)) for k in range(50) if k != 40]
    write_video(tmp_path / "video.mp4", frames, 50)

    class Filmed(CameraReader):
        def _open(self):
            return cv2.VideoCapture(str(tmp_path / "video.mp4"))

    reader = Filmed(Sensor(device={"driver": "camera", "port": "unused"}), None)
    for _ in range(2):
        samples, start_ns = [], time.time_ns()
        for stamp_ns, _ in frames:
            time.sleep(max(0, start_ns + stamp_ns - time.time_ns()) / 1e9)
            samples += reader.poll()
        levels = np.array([sample.value.mean() for sample in samples])
        steps_ns = np.diff([sample.stamp_ns for sample in samples])
        assert levels[-1] == pytest.approx(196, abs=2)
        assert steps_ns / 20e6 == pytest.approx(np.rint(np.diff(levels) / 4), rel=0.03)
        assert reader.poll() == []
        assert "stopped giving frames" in reader.fault
    assert (reader.counts["lost"], reader.counts["disconnects"]) == (2, 2)


def test_a_camera_that_gives_jpegs_is_decoded_to_grey_and_a_bad_one_is_skipped(tmp_path):
    """OpenCV hands over a video's packets here, as it does those of a V4L2 camera."""
    path = tmp_path / "video.avi"
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*"MJPG"), 50, (64, 48))
    for _ in range(50):
        writer.write(np.full((48, 64, 3), (200, 100, 50), np.uint8))
    writer.release()
    before, _, after = path.read_bytes().rpartition(b"\xff\xd8")
    path.write_bytes(before + b"\0\0" + after)

    class Filmed(CameraReader):
        def _open(self):
            return cv2.VideoCapture(str(path), cv2.CAP_FFMPEG, [cv2.CAP_PROP_FORMAT, -1])

    reader, samples = Filmed(Sensor(device={"driver": "camera", "port": "unused"}), None), []
    for _ in range(50):
        time.sleep(0.02)
        samples += reader.poll()
    assert samples[-1].value == pytest.approx(np.full((48, 64), 96), abs=3)
    assert (reader.counts["corrupt"], reader.counts["disconnects"]) == (1, 0)
