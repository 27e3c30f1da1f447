import struct
import threading
import zlib
from pathlib import Path
from types import SimpleNamespace

import av
import cv2
import numpy as np
import pytest
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore

from shm_fusion import InputError
from shm_fusion.io.rig.calibration import calibration_yaml, read_calibration
from shm_fusion.io.video.footage import Video
from shm_fusion.io.video.images import message_image
from shm_fusion.io.video.writer import write_video


def picture(k=0):
    image = np.full((48, 64), 40 + 3 * k, np.uint8)
    image[:16, :16] = 220
    return image


def read(*arguments):
    video = Video(*arguments)
    stamps, images = zip(*video.frames(), strict=True)
    return np.array(stamps), images, " ".join(video.warnings)


def encode(path, count=40, codec="libx264", rate=30, pixels="yuv420p", **options):
    rng = np.random.default_rng(0)
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, rate=rate)
        stream.width, stream.height, stream.pix_fmt = 64, 48, pixels
        for k in range(count):
            grey = picture(k) + rng.integers(0, 30, (48, 64), dtype=np.uint8)
            container.mux(stream.encode(av.VideoFrame.from_ndarray(grey, format="gray")))
        container.mux(stream.encode())
    return path


def test_a_variable_rate_keeps_each_frames_time_and_grey_levels(tmp_path):
    stamps = np.cumsum([0, 33367, 33366, 50000, 16683, 100100]) * 1000
    write_video(tmp_path / "a.mp4", ((int(t), picture(k)) for k, t in enumerate(stamps)), 29.97)
    found, images, warnings = read(tmp_path / "a.mp4", 30.0)
    assert found.tolist() == stamps.tolist()
    assert np.abs(images[5].astype(int) - picture(5)).max() <= 3
    assert not warnings


@pytest.mark.parametrize(
    ("name", "codec", "pixels", "depth"),
    [
        ("a.mov", "libx264", "yuv420p", np.uint8),
        ("a.avi", "libx264", "yuv420p", np.uint8),
        ("a.avi", "mjpeg", "yuvj422p", np.uint8),
        ("a.avi", "rawvideo", "bgr24", np.uint8),
        ("a.ts", "libx264", "yuv420p", np.uint8),
        ("a.mkv", "ffv1", "gray16le", np.uint16),
        ("ä b%d:.mp4", "libx264", "yuv420p10le", np.uint16),
    ],
)
def test_containers_and_depths(tmp_path, name, codec, pixels, depth):
    stamps, images, warnings = read(encode(tmp_path / name, 40, codec, 25, pixels))
    assert stamps.tolist() == [k * 40_000_000 for k in range(40)]
    assert images[0].dtype == depth and images[0][8, 8] > 2 * images[0][40, 40]
    assert not warnings


def test_a_bare_stream_needs_a_rate_and_slow_motion_takes_one(tmp_path):
    with pytest.raises(InputError, match=r"camera\.rate"):
        read(encode(tmp_path / "a.h264"))
    assert read(tmp_path / "a.h264", 50.0)[0][2] == 40_000_000
    stamps, _, warnings = read(encode(tmp_path / "a.mp4"), 1000.0)
    assert stamps[7] == 7_000_000 and "rescaled" in warnings


def test_a_phones_portrait_video_is_turned_upright(tmp_path):
    content = bytearray(encode(tmp_path / "a.mp4", 2).read_bytes())
    at = content.index(b"tkhd") + 44
    content[at : at + 20] = struct.pack(">5i", 0, 1 << 16, 0, -(1 << 16), 0)  # 90° clockwise
    (tmp_path / "a.mp4").write_bytes(content)
    image = read(tmp_path / "a.mp4")[1][0]
    assert image.shape == (64, 48) and image[8, 40] > 200


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.avi"])
def test_a_truncated_video_gives_its_frames_and_a_warning(tmp_path, name):
    options = {"movflags": "+faststart"} if name == "a.mp4" else {}
    path = encode(tmp_path / name, 60, "mpeg4" if name == "a.avi" else "libx264", **options)
    whole = dict(zip(*read(path)[:2], strict=True))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    stamps, images, warnings = read(path)
    assert 3 < len(stamps) < 55 and "truncated" in warnings
    assert all((whole[stamp] == image).all() for stamp, image in zip(stamps, images, strict=True))


def test_what_is_no_video_is_refused(tmp_path):
    content = encode(tmp_path / "whole.mp4").read_bytes()
    cases = {"cut.mp4": (content[:3000], "index"), "empty.mp4": (b"", "no readable video")}
    cases["table.txt"] = (b"time,x\n0,1\n" * 200, "video")
    for name, (content, message) in cases.items():
        (tmp_path / name).write_bytes(content)
        with pytest.raises(InputError, match=message):
            read(tmp_path / name)


def test_stopping_early_leaves_no_thread(tmp_path):
    before, frames = threading.active_count(), Video(encode(tmp_path / "a.mp4")).frames()
    next(frames)
    frames.close()
    assert threading.active_count() == before


def test_a_folder_is_read_in_natural_order_with_its_depth_and_gaps(tmp_path):
    for k in range(1, 13):
        cv2.imwrite(str(tmp_path / f"f{k}.TIF"), picture().astype(np.uint16) * k)
    (tmp_path / "._f1.TIF").write_bytes(b"a Mac's side file")
    (tmp_path / "f5.TIF").write_bytes(b"damaged")
    with pytest.raises(InputError, match=r"camera\.rate"):
        read(tmp_path)
    stamps, images, warnings = read(tmp_path, 100.0)
    numbers = [k for k in range(1, 13) if k != 5]
    assert [image[0, 0] // 220 for image in images] == numbers
    assert (stamps // 10**7 + 1).tolist() == numbers and "f5.TIF" in warnings


@pytest.mark.parametrize("side", [9000, 60000])
def test_an_absurd_picture_is_refused_from_its_header(tmp_path, side):
    content = bytearray(cv2.imencode(".png", picture())[1].tobytes())
    content[16:24] = struct.pack(">2I", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    (tmp_path / "1.png").write_bytes(content)
    with pytest.raises(InputError, match="67 million pixels"):
        read(tmp_path, 1.0)


@pytest.mark.parametrize(
    ("encoding", "pixel", "grey"),
    [
        ("mono8", [90], 90),
        ("mono16", [1, 2], 258),
        ("rgb8", [200, 0, 0], 60),
        ("bgra8", [200, 0, 0, 9], 23),
        ("yuv422", [128, 70], 70),
        ("yuv422_yuy2", [70, 128], 70),
        ("bayer_rggb8", [80], 80),
    ],
)
def test_image_messages_with_padded_rows(encoding, pixel, grey):
    row = bytes(pixel * 10 + [0, 0])
    fields = {"width": 10, "height": 8, "step": len(row), "is_bigendian": 1, "encoding": encoding}
    image = message_image(SimpleNamespace(data=row * 8, **fields))
    assert image.shape == (8, 10) and (image == grey).all()
    with pytest.raises(InputError, match="too few"):
        message_image(SimpleNamespace(data=row * 7, **fields))


def test_a_bag_gives_header_stamps_and_its_camera_info(tmp_path):
    store = get_typestore(Stores.ROS2_HUMBLE)

    def make(name, *fields):
        return store.types[name.replace("/", "/msg/")](*fields)

    matrix, start = np.array([50.0, 0, 32, 0, 50, 24, 0, 0, 1]), 1_700_000_000
    with Writer(tmp_path / "bag", version=8) as bag:
        links = {}
        for k in range(3):
            header = make("std_msgs/Header", make("builtin_interfaces/Time", start, k + 1), "")
            area = make("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
            info = (48, 64, "plumb_bob", np.zeros(5), matrix, np.zeros(9), np.zeros(12), 0, 0, area)
            png = cv2.imencode(".png", picture(k))[1].ravel()
            for topic, message in {
                "/cam/raw": make(
                    "sensor_msgs/Image", header, 48, 64, "mono8", 0, 64, picture(k).ravel()
                ),
                "/cam/raw/compressed": make("sensor_msgs/CompressedImage", header, "png", png),
                "/cam/camera_info": make("sensor_msgs/CameraInfo", header, *info),
            }.items():
                kind = message.__msgtype__
                links[topic] = links.get(topic) or bag.add_connection(topic, kind, typestore=store)
                bag.write(links[topic], 5 + k, store.serialize_cdr(message, kind))
    for topic in ("/cam/raw", "/cam/raw/compressed"):
        stamps, images, _ = read(f"{tmp_path}/bag:{topic}")
        assert (stamps - start * 10**9).tolist() == [1, 2, 3] and (images[2] == picture(2)).all()
        assert Video(f"{tmp_path}/bag:{topic}").lens.focal_px == 50


OPENCV = """%YAML:1.0
---
image_width: 640
image_height: 480
camera_matrix: !!opencv-matrix
  rows: 3
  cols: 3
  dt: d
  data: [ 5.0e+02, 0., 320., 0., 510., 240., 0., 0., 1. ]
distortion_coefficients: !!opencv-matrix
  rows: 5
  cols: 1
  dt: d
  data: [ -0.2, 1e-2, 0., 0., 0. ]
"""
KALIBR = """cam0:
  camera_model: pinhole
  intrinsics: [500, 510, 320, 240]
  distortion_model: radtan
  distortion_coeffs: [-0.2, 0.01, 0, 0]
  resolution: [640, 480]
"""


def lens_in(folder: Path, text):
    (folder / "lens.yaml").write_text(text)
    return read_calibration(folder / "lens.yaml")


@pytest.mark.parametrize("text", [OPENCV, KALIBR], ids=["opencv", "kalibr"])
def test_calibrations_are_read_and_survive_the_ros_format(tmp_path, text):
    lens = lens_in(tmp_path, calibration_yaml(lens_in(tmp_path, text)))
    assert lens.matrix.ravel().tolist() == [500, 0, 320, 0, 510, 240, 0, 0, 1]
    assert (lens.size, lens.distortion.tolist()) == ((640, 480), [-0.2, 0.01, 0, 0, 0])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pinhole", "omni", "omni"),
        ("radtan", "fov", "fov"),
        ("500", "-5", "focal"),
        ("500,", "", "numbers"),
        ("intrinsics", "other", "neither"),
        ("distortion_coeffs", "other", "no distortion"),
    ],
)
def test_unusable_calibrations_are_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"lens.yaml.*{message}"):
        lens_in(tmp_path, KALIBR.replace(old, new))


@pytest.mark.parametrize("codec", ["libx264", "mpeg4"])
def test_damage_in_the_middle_gives_gaps_and_never_an_altered_frame(tmp_path, codec):
    path = encode(tmp_path / "a.mp4", 60, codec)
    whole, content = dict(zip(*read(path)[:2], strict=True)), bytearray(path.read_bytes())
    with av.open(str(path)) as container:
        packet = list(container.demux())[30]
    content[packet.pos : packet.pos + packet.size] = b"\x7f" * packet.size
    path.write_bytes(content)
    stamps, images, warnings = read(path)
    assert 3 < len(stamps) < 60 and "damaged" in warnings
    assert all((whole[stamp] == image).all() for stamp, image in zip(stamps, images, strict=True))
