"""Footage without targets, and the slips that once were silent."""

import av
import cv2
import numpy as np
import pytest
from vision_scenes import discs, follow, photograph, rms, texture

from benchmarks import field_track
from benchmarks.track_scenes import Scene
from shm_fusion import InputError, modal, track
from shm_fusion.analysis.vibration import VibrationRecord
from shm_fusion.io.video.writer import write_video
from shm_fusion.vision.targets import find_targets

SHORT = Scene(seed=3, frames=30)


@pytest.mark.parametrize(
    ("effects", "most_px", "warning"),
    [
        ({}, 0.05, None),
        ({"above": 17}, 0.06, "texture stands still"),
        ({"above": 22, "amplitude": 4}, 0.08, "texture stands still"),
        ({"surface": "cable", "sky": True}, 0.03, "straight edge"),
        ({"surface": "plain", "above": 17, "amplitude": 5}, np.inf, "background"),
        ({"surface": "plain", "above": 17, "sky": True, "flicker": 0.25}, 0.06, "straight edge"),
        ({"surface": "ribs", "amplitude": 14}, np.inf, "repeats every 8 px"),
        ({"shadow": 0.7}, 0.08, None),
        ({"haze": 0.3}, np.inf, "heat haze"),
        ({"fixed": True, "sway": 1.5}, 0.06, "a: named as fixed"),
        ({"fixed": True, "shake": 2, "readout": 0.75}, 0.15, "readout of 2"),
        ({"repeat": 4, "amplitude": 3}, 0.2, "frames are repeated"),
        ({"interlaced": "tff", "amplitude": 3}, 0.15, "is interlaced"),
        ({"interlaced": "bff", "amplitude": 3}, 0.15, "is interlaced"),
        ({"capture_hz": 240, "frequency_hz": 13.6}, 0.05, "slow-motion tag, 240"),
        ({"amplitude": 0.1, "crf": 26}, np.inf, "may have eaten"),
    ],
)
def test_an_effect_of_the_field_is_corrected_or_inside_sigma_and_named(effects, most_px, warning):
    error_px, sigma_px, warnings = field_track.errors(SHORT._replace(**effects))
    assert np.sqrt(np.nanmean(error_px**2)) < most_px
    assert np.mean(np.abs(error_px) > 4 * sigma_px) <= 0.05
    assert warning in " ".join(warnings) if warning else not warnings


def test_a_few_field_scenes_are_not_silently_wrong():
    assert not any(field_track.scene(seed).silently_wrong for seed in range(3))


def test_a_covered_region_does_not_take_its_look_alike():
    def frame(covered):
        def scene(x, y):
            bay, other = texture()(x % 80, y), texture((31, 17))(x, y)
            seen = np.where(x < 80, bay, np.where(x < 160, 0.7 * bay + 0.3 * other, other))
            return np.where(covered & (x < 80), 120, seen)

        return photograph(scene, (240, 80), np.random.default_rng(0), fine=1)

    _, tracks = follow(
        map(frame, [False, False, *[True] * 4, False]), targets={"a": (15, 20, 50, 40)}
    )
    np.testing.assert_allclose(
        tracks.pixels[:, 0, 0], [39.5] * 2 + [np.nan] * 4 + [39.5], atol=0.05
    )


def test_distances_separate_the_cameras_shift_from_its_turn():
    rng, distances = np.random.default_rng(0), {"t1": 10, "t2": 20, "t3": 40, "t4": 80}
    homes = np.array([(40.0, 40), (110, 40), (180, 40), (250, 40)])
    turn, shift = rng.normal(0, 1, (2, 8, 1, 2)) * (np.arange(8) > 0)[:, None, None]
    places = homes + turn + 20 * shift / np.array([*distances.values()])[:, None]
    frames = [photograph(discs(at, 14, hole=0.3), (290, 80), rng, fine=2) for at in places]
    _, tracks = follow(frames, fixed=("t2", "t3", "t4"), distances=distances)
    assert rms(tracks.moved[:, 0]) < 0.1
    _, tracks = follow(frames, fixed=("t4",), distances=distances)
    assert (
        rms(tracks.moved[:, 0]) > 1
        and (np.abs(tracks.moved) < 4 * tracks.moved_sigma)[:, 0].mean() > 0.8
    )


def test_a_direction_may_be_an_angle():
    rng = np.random.default_rng(0)
    frames = [photograph(discs([at], 14, hole=0.3), (80, 80), rng) for at in ((40, 40), (44, 37))]
    tracker, tracks = follow(frames, scale=1.0, direction=30)
    assert tracker.displacement(tracks)[0][1, 0] == pytest.approx(4 * 0.75**0.5 + 1.5, abs=0.03)


@pytest.mark.parametrize(("cycles", "gap"), [(2.0, 0), (3.3, 0), (9.0, 0), (61.3, 0), (61.3, 150)])
def test_the_largest_vibration_is_found_in_any_direction(cycles, gap):
    time_s, rng = np.arange(600) / 60, np.random.default_rng(0)
    motion = (
        np.outer(np.sin(2 * np.pi * cycles * time_s / 10 + 1), (0.6, 0.8)) + 0.1 * time_s[:, None]
    )
    motion += rng.normal(0, 0.05, motion.shape) + np.outer(
        np.sin(2 * np.pi * 17 * time_s), (0.7, 0)
    )
    motion[100 : 100 + gap] = motion[400 : 400 + gap // 5] = np.nan
    largest, second = VibrationRecord(time_s).vibrations(motion)[:2]
    assert largest == pytest.approx((cycles / 10, 1.0, 53.1), rel=0.05)
    assert second[:2] == pytest.approx((17, 0.7), rel=0.05)


def test_aruco_markers_are_targets_and_letters_are_not():
    frame = np.full((200, 460), 220, np.uint8)
    for left, name, number in ((30, cv2.aruco.DICT_4X4_50, 7), (200, cv2.aruco.DICT_6X6_250, 23)):
        frame[20:68, left : left + 48] = cv2.aruco.getPredefinedDictionary(
            name
        ).generateImageMarker(number, 48)
    cv2.putText(frame, "H NE", (10, 160), cv2.FONT_HERSHEY_SIMPLEX, 2, 30, 6)
    cv2.circle(frame, (198, 139), 20, 30, 6)
    cv2.circle(frame, (400, 139), 20, 30, 6)
    found, _ = find_targets(cv2.GaussianBlur(frame, (0, 0), 0.7))
    assert [target.kind for target in found] == ["aruco", "aruco", "ring"]
    assert np.array([t.centre for t in found]) == pytest.approx(
        np.array([(53.5, 43.5), (223.5, 43.5), (400, 139)]), abs=0.2
    )
    assert np.hypot(*found[0].stretch) == pytest.approx([48, 48], abs=0.7)


@pytest.fixture(scope="module")
def beam(tmp_path_factory):
    """A textured beam in its second mode at 6 Hz, under a still wall."""
    path, rng = tmp_path_factory.mktemp("beam") / "beam.mp4", np.random.default_rng(0)
    wall = photograph(texture(), (240, 120), rng, fine=1, noise=0)
    y, x = np.indices(wall.shape, np.float32)

    def frame(k):
        lift = np.float32(np.sin(2 * np.pi * 6 * k / 50)) * np.sin(2 * np.pi * x / 240) * (y > 60)
        return k * 20_000_000, cv2.remap(
            wall, x, y + lift, cv2.INTER_LINEAR, None, cv2.BORDER_REFLECT
        )

    write_video(path, map(frame, range(260)), 50)
    return path


def test_natural_points_give_the_frequency_the_shape_and_what_stands_still(beam, tmp_path):
    summary = track(beam, overlay=20, output=tmp_path).summary
    main, points = summary["main_vibrations"][0], summary["targets"]
    assert (main["frequency_hz"], main["amplitude_px"]) == pytest.approx((6, 1), rel=0.07)
    x, y = np.array([point["first_px"] for point in points.values()]).T
    moves, shape = (
        np.array([p["moves"] for p in points.values()]),
        np.array([*main["shape_px"].values()]),
    )
    true, low = np.sin(2 * np.pi * x / 240), y > 73
    assert abs(np.corrcoef(shape[low, 1], true[low])[0, 1]) > 0.99
    assert moves[low & (np.abs(true) > 0.4)].all() and (y < 45).any() and not moves[y < 45].any()
    with av.open(str(tmp_path / "overlay.mp4")) as video:
        frames = [frame.to_ndarray(format="rgb24") for frame in video.decode(video=0)]
    k = np.flatnonzero(low)[np.argmax(true[low])]  # in frame 2, it is lifted by 1 px
    red, green, blue = frames[2][round(y[k] - 20 * true[k]), round(x[k])]
    assert len(frames) == 260 and min(red, green) > 180 > 100 > blue


def test_natural_points_feed_modal(beam):
    assert pytest.approx(6, abs=0.05) in [m["frequency_hz"] for m in modal(beam).summary["modes"]]


def test_an_impossible_magnification_is_refused_at_once():
    with pytest.raises(InputError, match="--overlay is 0"):
        track("absent.mp4", overlay=0)


def test_the_real_mechanisms_dot_never_takes_a_neighbour(data):
    result = track(data / "clips/mechanism", settings={"camera.rate": 30})
    x, y = (result.tables["tracks"].values[:, axis:22:2] for axis in (0, 1))
    k = np.argmin(np.hypot(x[0] - 424.3, y[0] - 322.8))
    assert (x[8, k], y[8, k]) == pytest.approx((422, 324.5), abs=0.3)
    assert np.nanmax(np.hypot(np.diff(x, axis=0), np.diff(y, axis=0))) < 1.5


def test_a_real_cranes_two_cycles_are_found_without_a_region(data):
    summary = track(data / "clips/crane_crop.mp4").summary
    assert summary["main_vibrations"][0]["frequency_hz"] == pytest.approx(0.25, abs=0.01)
    assert summary["direction"] == "right"
