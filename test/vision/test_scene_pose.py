from dataclasses import replace

import cv2
import numpy as np
import pytest
from ground_scenes import LENS, errors, film, flight_path, followed, ground
from scipy.spatial.transform import Rotation
from vision_scenes import rms

from shm_fusion import InputError
from shm_fusion.io.rig.calibration import calibration_yaml
from shm_fusion.io.sources import load_poses
from shm_fusion.io.video.writer import write_video
from shm_fusion.jobs.pose import pose
from shm_fusion.vision.lens import Lens
from shm_fusion.vision.scene.geometry import normalised, project, tangents

PATH = flight_path()


@pytest.fixture(scope="module")
def frames():
    return film(PATH, 90)


def check(poses, path, within_m, fewest, covered=0.85):
    error, sigma = errors(poses, path)
    assert len(poses) >= fewest
    assert rms(error) < within_m
    assert np.mean(np.abs(error) < 2 * sigma) > covered


def test_the_derivatives_of_a_ray_are_those_of_finite_differences():
    rng, step = np.random.default_rng(0), 1e-7
    points = normalised(rng.uniform((-0.5, -0.5, 1, 0), (0.5, 0.5, 1, 2), (5, 4)))
    turn, position = Rotation.from_rotvec([0.1, -0.2, 0.3]), np.array([0.1, 0.05, -0.1])
    view = project(points, turn.as_matrix(), position)
    for k, change in enumerate(step * np.eye(9)):
        sideways = points[:, :3] + change[6:8] @ tangents(points)
        moved = project(
            np.column_stack([sideways, points[:, 3] + change[8]]),
            (Rotation.from_rotvec(change[3:6]) * turn).as_matrix(),
            position + change[:3],
        )
        stated = np.dstack([view.by_pose, view.by_point])[:, :, k]
        assert (moved.rays - view.rays) / step == pytest.approx(stated, abs=1e-5)


@pytest.mark.parametrize(("causal", "fewest"), [(False, 87), (True, 55)])
def test_a_hover_gives_its_poses_and_its_readout_despite_jittered_stamps(frames, causal, fewest):
    jitter_s = np.random.default_rng(0).uniform(-0.002, 0.002, len(frames))
    stamps_ns = (1e9 * (np.arange(len(frames)) / 30 + jitter_s)).astype(int).tolist()
    poses, tracker = followed(frames, causal=causal, stamps_ns=stamps_ns)
    check(poses, PATH, 0.06e-3, fewest)
    assert tracker.readout.seconds == pytest.approx(0.02, abs=1e-4)
    assert tracker.problem() is None


def test_a_wrong_readout_that_is_given_is_kept_and_named(frames):
    poses, tracker = followed(frames[:50], reference="scene", readout=0.0)
    assert tracker.readout == (0, 0)
    assert poses and "but the frames show about 0.0" in tracker.warnings(0.0)[0]


WIDE = Lens.checked((400, 240), [260, 0, 205, 0, 262, 116, 0, 0, 1], [-0.25, 0.07, 0.001, -0.002])


@pytest.mark.parametrize(
    ("relief", "mount", "lens", "readout_s"),
    [
        (0.0, (180, 0, -90), LENS, 0.0),
        (0.0, (-140, 0, -90), LENS, 0.03),
        (0.5, (180, 0, -90), WIDE, -0.01),
    ],
    ids=["flat", "oblique", "rough"],
)
def test_other_ground_and_other_cameras(relief, mount, lens, readout_s):
    path = flight_path(1, camera_rpy_deg=mount)
    poses, tracker = followed(film(path, 60, ground(1.2, relief), lens, readout_s), lens)
    check(poses, path, 0.1e-3, 57)
    assert tracker.readout.seconds == pytest.approx(readout_s, abs=2e-4)


def test_new_features_join_until_none_of_the_first_is_left_and_that_is_said():
    def path(time_s):
        position, attitude = PATH(time_s)
        return position + np.outer(time_s, (0.1, 0.7, 0)), attitude

    poses, tracker = followed(film(path, 110), causal=True)
    assert len(poses) > 75 and rms(errors(poses, path)[0]) < 1e-3
    assert "errors add up" in tracker.problem()


@pytest.mark.parametrize(
    ("start_s", "speed", "causal"),
    [(0, 0.1, True), (2.0, 0.004, True), (2.0, 0.004, False)],
    ids=["water", "structure, live", "structure"],
)
def test_a_third_of_the_view_may_move(frames, start_s, speed, causal):
    def relative(time_s):
        position, attitude = PATH(time_s)
        return position + np.outer(np.maximum(time_s - start_s, 0), (speed, speed, 0)), attitude

    mixed = [
        np.hstack([moving[:, :135], still[:, 135:]])
        for moving, still in zip(film(relative, len(frames)), frames, strict=True)
    ]
    poses, tracker = followed(mixed, causal=causal)
    check(poses, PATH, 0.15e-3, 35, covered=0.75)  # its first twentieth of a pixel drags the map
    assert tracker.health()["moving"] > 20


def test_the_platforms_shadow_does_no_harm(frames):
    light = np.ones(frames[0].shape, np.float32)
    cv2.line(light, (120, 60), (260, 180), 0.4, 25)
    cv2.line(light, (120, 180), (260, 60), 0.4, 25)
    light = cv2.GaussianBlur(light, (0, 0), 3)
    check(followed([(f * light).astype(np.uint8) for f in frames[:60]])[0], PATH, 0.1e-3, 57)


def test_the_same_map_is_found_again_after_a_covered_turn():
    def path(time_s):
        position, attitude = PATH(time_s)
        turn = Rotation.from_rotvec(np.outer(np.clip((time_s - 1.55) / 0.2, 0, 1), (0, 0, 0.6)))
        return position, turn * attitude

    frames = film(path, 75)
    frames[45:55] = [np.zeros_like(frames[0])] * 10
    poses, tracker = followed(frames)
    check(poses, path, 0.1e-3, 52)
    assert "are gaps" in tracker.warnings(0.0)[0]


def test_a_frame_can_be_drawn_before_the_first_is_tracked(frames):
    _, tracker = followed([])
    assert tracker.annotated(frames[0]).shape == (*frames[0].shape, 3)


def test_too_little_texture_is_named():
    plain = replace(ground(), texture=np.full((8, 8), 120, np.float32))
    poses, tracker = followed(film(PATH, 20, plain))
    assert not poses
    assert "too little texture" in str(tracker.failure("it"))


def test_a_camera_that_only_turns_is_named():
    def path(time_s):
        position, attitude = PATH(time_s)
        return 0 * position, attitude

    poses, tracker = followed(film(path, 65))
    assert not poses
    assert "too little parallax" in str(tracker.failure("it"))


def test_the_job_writes_poses_without_a_unit_that_read_back(frames, tmp_path):
    video = tmp_path / "a.mp4"
    write_video(video, ((round(k * 1e9 / 30), f) for k, f in enumerate(frames[:45])), 30)
    (tmp_path / "lens.yaml").write_text(calibration_yaml(LENS))
    camera = {"calibration": str(tmp_path / "lens.yaml")}
    result = pose(video, rig={"camera": camera | {"reference": "scene"}}, output=tmp_path / "out")
    assert result.warnings == ()
    assert result.summary["readout_s"] == pytest.approx(0.02, abs=2e-4)
    assert "[m]" not in (tmp_path / "out/poses.csv").read_text()
    written = load_poses(tmp_path / "out/poses.csv", result.rig.camera)
    assert written.warnings == ()
    assert written.values[0, :7] == pytest.approx([0, 0, 0, 0, 0, 0, 1], abs=1e-4)
    assert np.isfinite(written.values).all()
    with pytest.raises(InputError, match="reference to scene"):
        pose(video, rig={"camera": camera})
