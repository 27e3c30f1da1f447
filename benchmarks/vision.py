"""Vision: tracks and board poses."""

import contextlib
import io
import tempfile
import time
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.harness import DATA, Figure, Note, best_time
from shm_fusion.core.settings import Rig
from shm_fusion.core.settings.camera import Board, Camera
from shm_fusion.io.rig.calibration import calibration_yaml
from shm_fusion.io.video.writer import write_video
from shm_fusion.jobs.calibrate_camera import calibrate_camera
from shm_fusion.jobs.pose import pose, poses_from_video
from shm_fusion.jobs.track import follow, track
from shm_fusion.sim.render import board_frames, pinhole, target_frames
from shm_fusion.vision.board_tracker import BoardTracker
from shm_fusion.vision.lens import Lens
from shm_fusion.vision.target_tracker import TargetTracker

BOARD = Board(corners=(9, 6), square=0.02)
ROUNDS = 5
SHAKERS = {  # region, frequency in Hz, amplitude in px
    "GOPR0842_2_100": ((62, 78, 161, 40), 2, 0.875),
    "GOPR0831_37": ((144, 112, 172, 40), 37, 1.13),
    "GOPR0839_72_200": ((82, 111, 161, 40), 72, 0.055),
}


def run() -> Iterator[Figure | Note]:
    threads = cv2.getNumThreads()
    cv2.setNumThreads(1)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            yield from rings(Path(scratch))
            yield from board(Path(scratch))
            yield from shake()
            if DATA.is_dir():
                yield from real_tracks()
                yield from real_boards(Path(scratch))
    finally:
        cv2.setNumThreads(threads)
    yield Note(
        "The rings are 58 px across, in 4096×500 frames, with the light falling to 45 % and noise "
        "of 2 grey levels. They move as a beam filmed at 1000 frames a second: 5.5 px at 32 Hz, "
        "0.55 px at 145 and 400 Hz, and 5.5 px of sway at 7 Hz. Errors are per axis, from the "
        "first frame. OpenCV's KLT is given its cheapest task: one point a ring, one direction, "
        "the default window. Speeds are CPU time on one thread; rates with decoding are wall time "
        "on H.264 with fresh noise in every pixel, which is costly to decode."
    )


def rings(scratch: Path) -> Iterator[Figure]:
    time_s, along = np.arange(150)[:, None] / 1000, np.linspace(0, 1, 33)
    modes = ((5.5, 7, 0), (5.5, 32, 1.5), (0.55, 145, 4.7), (0.55, 400, 7.9))
    y = 250 + sum(a * np.sin(2 * np.pi * f * time_s) * np.cos(k * (1 - along)) for a, f, k in modes)
    centres = np.stack([100.3 + 3900 * along + 2 * np.sin(2 * np.pi * 7 * time_s), y], axis=2)
    frames = noisy(target_frames((4096, 500), centres, seed=0, noise=0, dimmest=0.45))
    tracker = TargetTracker(Camera(), None, frames[0])
    found = len(tracker.names)
    yield Figure("Rings found of 33, no setting (simulated)", found, "", at_most=33, at_least=33)

    def error(pixels):
        return rms((pixels - pixels[0]) - (centres - centres[0])[: len(pixels)])

    fresh = [TargetTracker(Camera(), None, frames[0]) for _ in range(ROUNDS + 1)]

    def ours():
        push = fresh.pop().push
        return np.array([push(frame).pixels for frame in frames])

    def klt():
        points = [centres[0].astype(np.float32)]
        for before, after in pairwise(frames):
            points.append(cv2.calcOpticalFlowPyrLK(before, after, points[-1], None)[0])
        return np.array(points)

    peer = pyidi(frames[:50], centres[0], scratch) if find_spec("pyidi") else None
    beside = f"OpenCV's KLT {error(klt()):.4f}"
    beside += f"; pyIDI {error(peer[0]):.4f}" if peer else "; pyIDI is not installed"
    yield Figure("Ring error, RMS (simulated)", error(ours()), "px", at_most=0.008, beside=beside)
    rate, klt_rate = len(frames) / best_times(ours, klt)
    beside = f"OpenCV's KLT {klt_rate:.0f}" + (f"; pyIDI {peer[1]:.0f}" if peer else "")
    beside += "; Lo Feudo 3.3"
    yield Figure("33 rings, decoding aside", rate, "frames/s", at_least=1000, beside=beside)
    yield Figure("33 rings, speed over OpenCV's KLT", rate / klt_rate, "×", at_least=8)
    papers = TargetTracker(Camera(method="klt"), None, frames[0])
    pixels = np.array([papers.push(frame).pixels for frame in frames[:50]])
    yield Figure("Ring error with `--method klt`, 50 frames (simulated)", error(pixels), "px")
    rig = Rig(camera=Camera(source=filmed(scratch / "rings.mp4", frames[:90], 1000)))
    yield Figure("33 rings, with decoding and finding", 90 / wall(lambda: follow(rig)), "frames/s")


def pyidi(frames, starts, scratch, side=65):
    """Positions by pyIDI's compiled Lucas-Kanade, and its frames per second."""
    import pyidi

    method = pyidi.LucasKanade(pyidi.VideoReader(np.array(frames), root=str(scratch)))
    method.set_points(np.rint(starts[:, ::-1]).astype(int))
    method.configure(roi_size=(side, side), tol=1e-3, verbose=0, show_pbar=False)
    with contextlib.redirect_stdout(io.StringIO()):
        seconds = best_time(lambda: method.get_displacements(autosave=False), 2)
    return method.displacements.transpose(1, 0, 2)[..., ::-1], len(frames) / seconds


def board(scratch: Path) -> Iterator[Figure]:
    lens, time_s = pinhole(), np.arange(90)[:, None] / 30
    position = (0.08, 0.05, -0.65) + (0.05, 0.03, 0.02) * np.sin(time_s * (2, 3, 1))
    turns = Rotation.from_rotvec(0.08 * np.sin(time_s * (2.2, 1.3, 1)))
    frames = noisy(board_frames(lens, BOARD, np.c_[position, turns.as_quat()], seed=0, noise=0))
    points = np.array([(0.02 * i, 0.02 * j, 0) for j in range(6) for i in range(9)])

    def ours():
        tracker = BoardTracker(Camera(board=BOARD), lens)
        return np.array([tracker.push(k, frame).pose.position for k, frame in enumerate(frames)])

    def detect(frame):
        corners = cv2.findChessboardCorners(frame, (9, 6))[1]
        corners = cv2.cornerSubPix(frame, corners, (11, 11), (-1, -1), (3, 30, 0.001))
        _, turn, shift = cv2.solvePnP(points, corners, lens.matrix, None)
        return -cv2.Rodrigues(turn)[0].T @ shift.ravel()

    def peer():
        return np.array([detect(frame) for frame in frames[::6]])

    error_mm, peer_mm = (
        1e3 * np.sqrt(3) * rms(e) for e in (ours() - position, peer() - position[::6])
    )
    name, beside = (
        "Camera position, board at 0.65 m, 1080p, RMS (simulated)",
        "OpenCV in every frame",
    )
    yield Figure(name, error_mm, "mm", at_most=0.4, beside=f"{beside} {peer_mm:.3f}")
    rate, peer_rate = (len(frames), len(frames) / 6) / best_times(ours, peer)
    yield Figure("Board pose, decoding aside", rate, "frames/s", beside=f"{beside} {peer_rate:.0f}")
    yield Figure("Board pose, speed over detecting every frame", rate / peer_rate, "×", at_least=5)
    camera = Camera(source=filmed(scratch / "board.mp4", frames[:60], 30), board=BOARD)
    rig = Rig(camera=camera.updated({"calibration": saved(scratch, lens)}))
    yield Figure("Board pose, with decoding", 60 / wall(lambda: poses_from_video(rig)), "frames/s")


def shake() -> Iterator[Figure]:
    lens, random = pinhole(1280, 720, 1400), np.random.default_rng(0)
    rays = np.array([(-0.38, -0.2, 1), (0.0, 0.0, 1), (0.2, 0.01, 1), (0.38, 0.2, 1)])
    seen = rays @ Rotation.from_rotvec(random.normal(0, 0.002, (60, 3))).as_matrix()
    centres = lens.pixels((seen[..., :2] / seen[..., 2:]).reshape(-1, 2)).reshape(60, 4, 2)
    frames = list(target_frames(lens.size, centres, seed=0, diameter_px=40))
    for known, text in ((lens, "calibrated"), (None, "not calibrated")):
        tracker = TargetTracker(Camera(fixed=("t1", "t4")), known, frames[0])
        left = rms([tracker.push(frame).moved[tracker.moving] for frame in frames])
        removed = 100 * (1 - left / rms((centres - centres[0])[:, 1:3]))
        name = f"Camera rotation removed by two fixed targets, 49° lens, {text} (simulated)"
        yield Figure(name, removed, "%", at_least=95 if known else None)
    turn = np.exp(1j * random.normal(0, 0.002, (60, 1)))
    flat = (centres[0] @ (1, 1j)) * turn + random.normal(0, 3, (60, 1, 2)) @ (1, 1j)
    centres = np.stack([flat.real, flat.imag], axis=2)
    frames = list(target_frames(lens.size, centres, seed=0, diameter_px=40))
    tracker = TargetTracker(Camera(fixed=("t1", "t4")), None, frames[0])
    left = rms([tracker.push(frame).moved[tracker.moving] for frame in frames])
    removed = 100 * (1 - left / rms((centres - centres[0])[:, 1:3]))
    yield Figure(
        "Camera shift and roll removed, not calibrated (simulated)", removed, "%", at_least=95
    )


def real_tracks() -> Iterator[Figure]:
    targets = track(DATA / "frame_dots", settings={"camera.rate": 1}).summary["targets"].values()
    whole = sum(target["frames_found"] == 90 for target in targets)
    name = "Dots followed through all 90 frames, of 28 (C. M. Yeum's model frame)"
    yield Figure(name, whole, "", at_most=28, at_least=28, beside=f"{len(targets)} found")
    for video, (box, frequency_hz, amplitude_px) in SHAKERS.items():
        result = track(DATA / "shaker_gopro" / f"{video}.mp4", roi=[box])
        found_hz, found_px = result.summary["targets"]["t1"]["peaks"][0].values()
        name = f"Shaker video, {frequency_hz} Hz and {amplitude_px} px"
        yield Figure(f"{name}: frequency error", abs(found_hz - frequency_hz), "Hz", at_most=0.1)
        yield Figure(
            f"{name}: amplitude error", 100 * abs(found_px / amplitude_px - 1), "%", at_most=15
        )


def real_boards(scratch: Path) -> Iterator[Figure]:
    matrix = [1127.635, 0, 675.725, 0, 1130.158, 355.774, 0, 0, 1]
    lens = Lens.checked((1280, 720), matrix, [0.162225, -0.961476, -0.006377, 0.008626, 1.973051])
    camera = {"board": {"corners": (8, 6), "square": 0.025}, "calibration": saved(scratch, lens)}
    poses = pose(DATA / "chessboard_video/chessboard.mp4", rig={"camera": camera}).tables["poses"]
    turns = Rotation.from_quat(poses.values[:, 3:7])
    step_deg = np.degrees((turns[1:] * turns[:-1].inv()).magnitude().max())
    yield Figure("Hand-held video: frames with a pose, of 260", len(poses), "", at_least=260)
    yield Figure("Hand-held video: largest turn between frames", step_deg, "°", at_most=5)
    rig = {"camera": {"board": {"corners": (9, 6), "square": 0.025}}}
    fit = calibrate_camera(DATA / "opencv_chessboard", rig=rig).summary
    beside = f"reprojection {fit['reprojection_px']:.2f} px, published 0.39"
    name = "OpenCV's sample photos: focal length from the published one"
    yield Figure(name, 100 * abs(fit["focal_px"][0] / 535.9 - 1), "%", at_most=1, beside=beside)


def noisy(frames):
    """The frames, with noise of 2 grey levels in every pixel."""
    cv2.setRNGSeed(0)
    grains = ((frame, cv2.randn(np.empty(frame.shape, np.float32), 0, 2)) for frame in frames)
    return [cv2.add(frame, grain, dtype=cv2.CV_8U) for frame, grain in grains]


def filmed(path: Path, frames, rate_hz: int) -> str:
    write_video(path, ((k * 10**9 // rate_hz, frame) for k, frame in enumerate(frames)), rate_hz)
    return str(path)


def saved(scratch: Path, lens: Lens) -> str:
    (scratch / "lens.yaml").write_text(calibration_yaml(lens))
    return str(scratch / "lens.yaml")


def best_times(*works, rounds=ROUNDS):
    """Timed in turn, so that a busy spell of the machine falls on all alike."""
    return np.min([[best_time(work, 1) for work in works] for _ in range(rounds)], axis=0)


def wall(work) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def rms(errors) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))
