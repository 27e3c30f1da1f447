"""What other drivers and tools really send, each built from its own definition."""

import subprocess
import sys
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from device_bench import sensors
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from shm_fusion import InputError
from shm_fusion.core.settings.camera import Board
from shm_fusion.core.topics import is_rectified
from shm_fusion.devices.reader import PortReader
from shm_fusion.io.messages import NAV_SAT_FIX, Extractor, header_stamp_ns
from shm_fusion.io.rig.calibration import calibration_yaml, message_lens, read_calibration
from shm_fusion.io.video.images import decode_picture
from shm_fusion.vision.board import charuco_board
from shm_fusion.vision.lens import Lens
from shm_fusion.vision.lens_check import LensCheck, example_warnings

K = np.array([[800.0, 0, 650], [0, 790, 350], [0, 0, 1]])
D = np.array([-0.3, 0.1, 0, 0, 0])
P = np.column_stack([cv2.getOptimalNewCameraMatrix(K, D, (1280, 720), 0)[0], np.zeros(3)])


def camera_info(binning=0, roi=(0, 0, 0, 0)):
    area = SimpleNamespace(
        **dict(zip(("x_offset", "y_offset", "width", "height"), roi, strict=True))
    )
    return SimpleNamespace(
        width=1280, height=720, k=K.ravel(), d=D, p=P.ravel(), distortion_model="plumb_bob",
        binning_x=binning, binning_y=binning, roi=area,
    )  # fmt: skip


def test_rectified_frames_use_the_projection_matrix(tmp_path):
    raw, ray = message_lens(camera_info(), "info"), np.array([[0.5, -0.3]])
    # As image_proc does it.
    pixel = cv2.undistortPoints(raw.pixels(ray)[None], K, D, P=P)[0]
    text = calibration_yaml(raw).partition("projection_matrix")[0]
    (tmp_path / "no_p.yaml").write_text(text)
    (tmp_path / "ost.yaml").write_text(f"{text}projection_matrix: {{data: {P.ravel().tolist()}}}")
    for lens in (
        message_lens(camera_info(), "info", rectified=True),
        read_calibration(tmp_path / "ost.yaml", rectified=True),
    ):
        assert lens.rays(pixel) == pytest.approx(ray, abs=1e-3)
    with pytest.raises(InputError, match="no projection matrix"):
        read_calibration(tmp_path / "no_p.yaml", rectified=True)
    assert is_rectified("/cam/image_rect_color/compressed") and not is_rectified(
        "/direct/corrected"
    )


def test_binning_and_a_region_of_interest_move_the_lens():
    whole = Lens.checked((1280, 720), K, D)
    part = message_lens(camera_info(2, (200, 100, 640, 480)), "info")
    assert part.size == (320, 240)
    # The first binned pixel is the mean of the sensor's (200, 100) to (201, 101).
    assert part.rays(np.zeros((1, 2))) == pytest.approx(whole.rays(np.array([[200.5, 100.5]])))


@pytest.mark.parametrize("focal_px", [438.783367, 600, 800])
def test_another_cameras_lens_is_named(focal_px):
    given = Lens.checked((1280, 720), [focal_px, 0, 650, 0, focal_px * 79 / 80, 350, 0, 0, 1], D)
    check, random = LensCheck(given), np.random.default_rng(0)
    points = 0.02 * np.array([(x, y, 0.0) for x in range(9) for y in range(6)])
    for time_s in np.arange(150) / 30:
        turn = 0.15 * np.sin(time_s * np.array([2, 1.3, 1]))
        pixels = cv2.projectPoints(points, turn, np.array([0.02, -0.05, 0.4]), K, D)[0][:, 0]
        check.add(points, pixels + random.normal(0, 0.05, pixels.shape))
    assert bool(check.warnings()) == (focal_px != 800)
    assert bool(example_warnings(given)) == (focal_px < 500)


def test_a_jpeg_that_lost_bytes_in_its_middle_is_dropped():
    texture = cv2.resize(
        np.random.default_rng(0).integers(0, 255, (30, 40, 3), np.uint8), (320, 240)
    )
    jpeg = cv2.imencode(".jpg", texture)[1].tobytes()
    expected = cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_GRAYSCALE)
    assert np.abs(decode_picture(jpeg, "frame").astype(int) - expected).max() <= 1
    middle = len(jpeg) // 2
    assert decode_picture(jpeg[:middle] + jpeg[middle + 1000 :], "frame") is None


def test_px4_messages_carry_their_time_in_microseconds():
    store, name = get_typestore(Stores.EMPTY), "px4_msgs/msg/SensorCombined"
    store.register(get_types_from_msg("uint64 timestamp\nfloat32[3] accelerometer_m_s2", name))
    message = store.types[name](1_700_000_000_123_456, np.zeros(3, np.float32))
    assert header_stamp_ns(message) == 1_700_000_000_123_456_000
    assert header_stamp_ns(SimpleNamespace(timestamp=5)) == 0  # another package's unit is unknown


def test_a_fix_without_altitude_keeps_east_and_north():
    def enu(latitude, altitude, read=Extractor(NAV_SAT_FIX).read):  # noqa: B008
        fix = SimpleNamespace(
            latitude=latitude, longitude=8.0, altitude=altitude, status=SimpleNamespace(status=2),
            position_covariance=[0.0] * 9, position_covariance_type=0,
        )  # fmt: skip
        return read(fix).values[:3]

    assert enu(47, np.nan) == pytest.approx((0, 0, np.nan), nan_ok=True)
    assert enu(47, 400.0) == pytest.approx((0, 0, 0), abs=1e-6)
    assert enu(47.000001, np.nan) == pytest.approx((0, 0.1112, np.nan), abs=1e-4, nan_ok=True)


def test_brltty_is_named_where_it_is_installed(tmp_path, monkeypatch):
    (tmp_path / "brltty").touch(0o755)
    reader = PortReader(sensors(gnss={"device": {"driver": "gnss", "port": f"{tmp_path}/ttyUSB0"}}))
    for path, named in ((tmp_path / "empty", False), (tmp_path, True)):
        monkeypatch.setenv("PATH", str(path))
        reader.poll()
        assert ("brltty is installed" in reader.fault) == named


def test_charuco_is_refused_plainly_by_an_old_opencv(monkeypatch):
    monkeypatch.setattr(cv2.aruco, "CharucoBoard", object)  # as in 4.6: no setLegacyPattern
    with pytest.raises(InputError, match=r"OpenCV 4\.8"):
        charuco_board(Board(corners=(5, 4), square=0.02, marker=0.015))


def test_a_parameter_file_that_rcl_refuses_gives_one_message(tmp_path):
    pytest.importorskip("shm_fusion.msg", reason="ROS 2 or the messages are absent")
    path = tmp_path / "parameters.yaml"
    path.write_text("/**:\n  ros__parameters:\n    camera.position: [0.25, 0, -0.05]\n")
    node = [sys.executable, "-m", "shm_fusion.ros.executables", "limits"]
    command = [*node, "--ros-args", "--params-file", path]
    run = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert run.returncode == 2 and "Traceback" not in run.stderr
    assert "write 0.0 for 0" in run.stderr
