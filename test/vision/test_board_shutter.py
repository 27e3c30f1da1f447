import cv2
import numpy as np
import pytest
from ground_scenes import errors, film, followed
from scipy.spatial.transform import Rotation
from vision_scenes import poses, rms

from shm_fusion.core.settings.camera import Board
from shm_fusion.sim.hover_render import Ground
from shm_fusion.sim.render import board_frames, pinhole
from shm_fusion.vision.shutter import ShutterTracks, at_stamp

BOARD = Board(corners=(9, 6), square=0.02)
LENS = pinhole(480, 360, 600)


def printed_ground():
    """Squares of 40 texels about the world's origin, 0.45 m below the camera."""
    squares = np.pad(30 + 190 * (np.indices((7, 10)).sum(axis=0) % 2), 2, constant_values=220)
    sheet = np.kron(squares, np.ones((40, 40))).astype(np.float32)
    texture = cv2.GaussianBlur(np.pad(sheet, ((180, 180), (120, 120))), (0, 0), 1.2)
    return Ground(texture, np.full((4, 4), -0.45, np.float32), 0.4)


def waved(time_s):
    waves = np.sin(2 * np.pi * np.outer(time_s, (0.5, 0.4, 0.3, 1.1, 1.4, 0.8)) + np.arange(6))
    down = Rotation.from_euler("x", np.pi)
    return 0.015 * waves[:, :3], Rotation.from_rotvec(0.04 * waves[:, 3:]) * down


def test_a_track_is_shifted_to_the_time_of_the_middle_row():
    def ray(time_s):
        return np.array([[0.1 * np.sin(5 * time_s), 0.3 + 0.1 * np.cos(4 * time_s)]])

    tracks, readout_s = ShutterTracks(1000), 0.025
    for k in (0, 1, 3, 4):  # one frame is dropped
        time_s = k / 60
        for _ in range(9):
            time_s = k / 60 + readout_s * ray(time_s)[0, 1]
        row_px = 499.5 + 1000 * ray(time_s)[:, 1]
        frame = tracks.push(round(k / 60 * 1e9), np.array([7]), ray(time_s), row_px, 1.0)
    rays, slope = at_stamp(frame.seen, readout_s)
    assert rays == pytest.approx(ray(3 / 60), abs=5e-6)  # of a skew of 5e-3
    assert slope == pytest.approx((at_stamp(frame.seen, readout_s + 1e-7)[0] - rays) / 1e-7, 1e-4)


@pytest.mark.parametrize("readout_s", [0.008, 0.025])
def test_the_readout_is_found_and_its_skew_removed(readout_s):
    frames = film(waved, 90, printed_ground(), LENS, readout_s)
    skewed, misled = followed(frames, LENS, board=BOARD, readout=0)
    found, tracker = followed(frames, LENS, board=BOARD)
    error, sigma = errors(found, waved)
    assert tracker.readout.seconds == pytest.approx(readout_s, rel=0.02)
    assert rms(error) < min(0.15e-3, rms(errors(skewed, waved)[0]) / 5)
    assert np.mean(np.abs(error) < 2 * sigma) > 0.85
    assert tracker.warnings(0.0) == []
    assert "but the frames show about" in misled.warnings(0.0)[0]
    live, _ = followed(frames, LENS, board=BOARD, causal=True)
    assert np.diff([stamp_ns for stamp_ns, _ in live]) == pytest.approx(1e9 / 30)
    assert rms(errors(live[-20:], waved)[0]) < 0.15e-3


def test_a_global_shutter_loses_nothing():
    frames = film(waved, 60, printed_ground(), LENS, 0.0)
    given, _ = followed(frames, LENS, board=BOARD, readout=0)
    found, tracker = followed(frames, LENS, board=BOARD)
    assert tracker.readout.seconds == 0
    assert np.array_equal([p.values for _, p in found], [p.values for _, p in given])


@pytest.mark.parametrize("distance", [0.8, 1.2, 1.6])
def test_a_small_board_that_tilts_through_square_on_is_never_mirrored_with_a_tight_sigma(distance):
    board, lens = Board(corners=(5, 4), square=0.02), pinhole(320, 240, 800)
    turns = np.outer(np.radians(20 - np.arange(40)), (1, 0, 0))
    path = poses((0.04, 0.03, 0) - Rotation.from_rotvec(turns).apply((0, 0, distance)), turns)
    frames = list(board_frames(lens, board, path, seed=0, noise=4.0))
    found, _ = followed(frames, lens, board=board)
    tilts = [Rotation.from_matrix(pose.rotation).as_rotvec()[0] for _, pose in found]
    sigmas = [np.sqrt(pose.covariance[3, 3]) for _, pose in found]
    assert np.abs((tilts - turns[:, 0]) / sigmas).max() < 4
