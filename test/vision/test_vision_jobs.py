import json
import re

import numpy as np
import pytest
from vision_scenes import poses

from shm_fusion import InputError, Rig
from shm_fusion.core.settings.camera import Board
from shm_fusion.io.rig.calibration import calibration_yaml, read_calibration
from shm_fusion.io.sources import load_poses
from shm_fusion.io.video.writer import write_video
from shm_fusion.jobs.calibrate_camera import calibrate_camera
from shm_fusion.jobs.pose import pose, poses_from_video
from shm_fusion.jobs.target import target
from shm_fusion.jobs.track import displacement_from_video, track
from shm_fusion.report.vision_setup import sheet_image
from shm_fusion.sim.render import board_frames, pinhole, target_frames
from shm_fusion.vision.sheet import ring_sheet
from shm_fusion.vision.targets import find_targets

TIME_S = np.arange(100) / 50
SWAY_PX = 4 * np.sin(2 * np.pi * 5 * TIME_S)


def film(path, frames):
    write_video(path, ((k * 20_000_000, frame) for k, frame in enumerate(frames)), 50)
    return path


@pytest.fixture(scope="module")
def rings(tmp_path_factory):
    centres = np.tile([(60.0, 50.0), (160.0, 50.0)], (100, 1, 1))
    centres[:, 1, 0] += SWAY_PX
    centres[40:43, 1] = np.nan
    frames = target_frames((220, 100), centres, seed=0, diameter_px=40)
    return film(tmp_path_factory.mktemp("rings") / "rings.mp4", frames)


def test_track_writes_pixels_metres_and_a_rig_that_repeats_the_run(cli, rings, tmp_path):
    run = cli(
        "track", rings, "--set", "camera.target_size=0.08", "--set", "camera.fixed=[t1]", "-o", "a"
    )
    assert run.returncode == 0 and "t2 in 3" in run.stdout, run.stderr
    assert (
        (tmp_path / "a/tracks.csv").read_text().startswith("time [s],t1.x [px],t1.y [px],t2.x [px]")
    )
    text = (tmp_path / "a/displacement.csv").read_text()
    assert text.startswith("time [s],displacement [m],sigma [m]\n")
    sigma_mm = float(re.search(r"\(1σ\) +([\d.]+) mm", run.stdout)[1])
    table = np.genfromtxt(tmp_path / "a/displacement.csv", delimiter=",", skip_header=1)
    assert table[:, 0] == pytest.approx(TIME_S)
    assert sigma_mm == pytest.approx(1e3 * np.nanmedian(table[:, 2]), rel=0.05)
    assert np.nanmax(np.abs(table[:, 1] - 0.002 * SWAY_PX)) < 1e-4
    summary = json.loads((tmp_path / "a/summary.json").read_text())
    assert summary["targets"]["t2"]["peaks"][0]["frequency_hz"] == pytest.approx(5, abs=0.05)
    track(rig=tmp_path / "a/rig.yaml", output=tmp_path / "b")
    assert (tmp_path / "b/displacement.csv").read_text() == text


def test_fusion_gets_metres_in_the_given_direction_and_modal_pixels_without_a_scale(rings):
    camera = {"source": str(rings), "targets": {"deck": 2}, "direction": "left"}
    assert displacement_from_video(Rig(camera=camera))[0].units == ("px",)
    series, _ = displacement_from_video(Rig(camera=camera | {"scale": 0.001}))
    assert series["deck"][:40] == pytest.approx(-0.001 * SWAY_PX[:40], abs=3e-5)
    series, _ = displacement_from_video(Rig(camera=camera | {"scale": 0.001, "direction": "up"}))
    assert any("also move sideways" in warning for warning in series.warnings)


@pytest.mark.parametrize(("roi", "message"), [("200,10,50,50", "outside"), ("1,2,3", "X,Y,W,H")])
def test_a_bad_region_exits_with_one_message(cli, rings, roi, message):
    run = cli("track", rings, "--roi", roi)
    assert (run.returncode, len(run.stderr.splitlines())) == (2, 1) and message in run.stderr


def test_one_bare_region_is_not_taken_for_four_targets(rings):
    with pytest.raises(InputError, match=r"roi=\[\(1, 2, 2, 1\)\]"):
        track(rings, roi=(1, 2, 2, 1))


def test_poses_csv_reads_back_as_what_the_platform_filter_gets(tmp_path):
    lens, board = pinhole(640, 480, 700), {"corners": (9, 6), "square": 0.02}
    path = poses(np.linspace((0.07, 0.05, -0.5), (0.09, 0.06, -0.48), 8), np.full((8, 3), 0.05))
    path[3] = np.nan
    video = film(tmp_path / "a.mp4", board_frames(lens, Board(**board), path, seed=0))
    (tmp_path / "lens.yaml").write_text(calibration_yaml(lens))
    rig = {"camera": {"board": board, "calibration": str(tmp_path / "lens.yaml")}}
    result = pose(video, rig=rig, output=tmp_path / "out")
    assert "1 of 8 frames" in result.warnings[0]
    written = load_poses(tmp_path / "out/poses.csv", result.rig.camera)
    assert written.values[:, :7] == pytest.approx(np.delete(path, 3, axis=0), abs=1e-3)
    assert written.values == pytest.approx(poses_from_video(result.rig).values, rel=1e-4, abs=1e-12)
    with pytest.raises(InputError, match=r"corners=\[9, 6\]"):
        pose(video, rig=rig, settings={"camera.board.corners": [10, 7]})


def test_the_sheets_are_true_to_scale(tmp_path):
    target("board", output=tmp_path)
    pdf = (tmp_path / "target.pdf").read_text()
    assert pdf.count("20.0000 20.0000 re") == 35 and "2.83464567 0 0" in pdf
    for number, offset in enumerate(re.findall(r"(\d{10}) 00000 n", pdf), 1):
        assert pdf[int(offset) :].startswith(f"{number} 0 obj")
    rings, _ = find_targets(sheet_image(ring_sheet(0.04, "A4"), 2))
    assert [ring.stretch[0, 0] for ring in rings] == pytest.approx([80] * 12, abs=0.4)
    with pytest.raises(InputError, match="A3"):
        target("board", settings={"camera.board": {"corners": [9, 6], "square": 0.035}})


def test_one_key_changes_the_default_board():
    board = target(settings={"camera.board.square": 0.025}).rig.camera.board
    assert (board.corners, board.square) == ((9, 6), 0.025)


def test_real_dots_are_all_followed_through_the_release(data):
    result = track(data / "frame_dots", settings={"camera.rate": 1})
    targets = result.summary["targets"].values()
    assert [entry["frames_found"] for entry in targets] == [90] * 28
    assert result.summary["targets"]["t12"]["first_px"] == pytest.approx([790.2, 928.6], abs=0.5)
    top_floor = np.array([result.tables["tracks"][f"t{k}.x"] for k in range(1, 8)])
    assert top_floor[:, 0] - top_floor[:, :56].min(axis=1) == pytest.approx([69] * 7, abs=4)


def test_a_real_shakers_twentieth_of_a_pixel(data):
    result = track(data / "shaker_gopro/GOPR0839_72_200.mp4", roi=[(82, 111, 161, 40)])
    peak = result.summary["targets"]["t1"]["peaks"][0]
    assert peak["frequency_hz"] == pytest.approx(72, abs=0.1)
    assert peak["amplitude_px"] == pytest.approx(0.055, rel=0.15)


def test_real_photos_give_the_published_focal_length_and_pose(data):
    folder, rig = (
        data / "opencv_chessboard",
        {"camera": {"board": {"corners": [9, 6], "square": 0.025}}},
    )
    assert calibrate_camera(folder, rig=rig).summary["focal_px"] == pytest.approx(
        [535.9] * 2, rel=0.01
    )
    result = pose(
        folder, rig=rig, settings={"camera.calibration": str(folder / "left_intrinsics.yml")}
    )
    distance = np.linalg.norm(result.tables["poses"].values[0, :3])
    assert distance == pytest.approx(np.linalg.norm([0.0752, 0.1090, 0.3997]), abs=5e-4)


def test_the_rig_of_a_calibration_gives_poses_and_calibrates_again(data, tmp_path):
    board = {"camera.board": {"corners": [9, 6], "square": 0.025}}
    calibrate_camera(data / "opencv_chessboard", settings=board, output=tmp_path)
    calibrate_camera(rig=tmp_path / "rig.yaml", output=tmp_path, force=True)
    distance = np.linalg.norm(pose(rig=tmp_path / "rig.yaml").tables["poses"].values[0, :3])
    assert distance == pytest.approx(np.linalg.norm([0.0752, 0.1090, 0.3997]), rel=0.01)


@pytest.mark.parametrize(
    ("name", "fx", "model"),
    [
        ("ros_camera_calibration/ost.yaml", 2930.024078, "plumb_bob"),
        ("calib_files/euroc_asl/cam0/sensor.yaml", 458.654, "plumb_bob"),
        ("calib_files/openvins_tum_vi/kalibr_imucam_chain.yaml", 190.978477, "equidistant"),
    ],
)
def test_real_calibration_files(data, name, fx, model):
    lens = read_calibration(data / name)
    assert (lens.matrix[0, 0], lens.model) == (pytest.approx(fx), model)
