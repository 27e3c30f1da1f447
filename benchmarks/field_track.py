"""Vision in the field: ordinary footage, with and without regions."""

import tempfile
import warnings
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path

import cv2
import numpy as np
from scipy import fft

from benchmarks import field
from benchmarks.harness import DATA, Figure, Note
from benchmarks.track_scenes import Scene, texture
from benchmarks.vision import best_times, noisy, pyidi, rms
from shm_fusion import InputError, Rig, track
from shm_fusion.core.settings.camera import Camera
from shm_fusion.jobs.track import follow
from shm_fusion.vision.target_tracker import TargetTracker

FAULTS = "stands still|background|disagree|look-alike|moves against|repeated|rolling|eaten|shakes"
FIRST_SEED = 2000
CASES = {  # the scene, and the most RMS error in px
    "A region half on still background": (Scene(above=17), 0.06),
    "A shadow's edge that takes 60 % of the light": (Scene(shadow=0.6), 0.08),
    "One of four fixed regions sways": (Scene(fixed=True, sway=1.5), 0.06),
    "A slanted cable against the sky": (Scene(surface="cable", sky=True), 0.03),
    "Shake through a rolling shutter": (Scene(fixed=True, shake=2, readout=0.75), 0.15),
    "Interlaced": (Scene(interlaced="tff", amplitude=3, frequency_hz=4), 0.15),
    "A plain girder against still background": (Scene(surface="plain", above=17), None),
    "Flicker at an edge against a clipped sky": (
        Scene(surface="plain", above=17, sky=True, flicker=0.2),
        None,
    ),
}
CLIPS = {  # capture rate if the file lacks it, region, frequency in Hz, amplitude in px
    "shaker_gopro/GOPR0842_2_100.mp4": (None, None, 2, None),
    "shaker_gopro/GOPR0831_37.mp4": (None, None, 37, None),
    "shaker_gopro/GOPR0839_72_200.mp4": (None, None, 72, None),
    "clips/fork128.mp4": (500, (292, 55, 40, 76), 127.95, 0.049),
    "clips/crane_crop.mp4": (None, (150, 130, 50, 50), 0.25, 0.088),
}


def run() -> Iterator[Figure | Note]:
    threads = cv2.getNumThreads()
    cv2.setNumThreads(1)
    try:
        yield from field.figures("track", lambda seed: scene(FIRST_SEED + seed), 100)
        yield from named_cases()
        yield from natural_points()
        if DATA.is_dir():
            yield from real_clips()
    finally:
        cv2.setNumThreads(threads)
    yield Note(
        "Scenes are 256×176 px and 45 frames long, drawn in linear light and encoded by x264: the "
        "random ones at a CRF of 10 to 23, the named ones at 12. The 500 points lie on a rendered "
        "texture that bends by 4 px and sways by 2, with noise of 2 grey levels. OpenCV's KLT is "
        "given its better accuracy, of frame to frame and against the first frame, and the speed "
        "of its default window; pyIDI has our window. Speeds are CPU time on one thread."
    )


def drawn(seed: int) -> tuple[Scene, list[str]]:
    """Up to three effects, or none."""
    random = np.random.default_rng(seed)
    some, either = random.uniform, random.choice
    sizes = {
        "background in the region": {"above": int(random.integers(6, 22))},
        "a plain girder": {"surface": "plain", "above": 17},
        "a cable": {"surface": "cable"},
        "ribs": {"surface": "ribs", "amplitude": some(1, 14)},
        "a shadow": {"shadow": some(0.3, 0.8)},
        "flicker": {"flicker": some(0.05, 0.3)},
        "a clipped sky": {"sky": True},
        "heat haze": {"haze": some(0.1, 0.5), "fixed": bool(either(2))},
        "shake with a rolling shutter": {
            "shake": some(0.3, 3),
            "readout": some(-0.9, 0.9),
            "fixed": True,
        },
        "a swaying fixed region": {"sway": some(0.5, 2), "fixed": True},
        "a passing cover": {"cover": True},
        "repeated frames": {"repeat": int(random.integers(2, 7))},
        "interlacing": {"interlaced": str(either(["tff", "bff"]))},
        "slow motion": {"capture_hz": int(either([120, 240]))},
    }
    effects = sorted(either(list(sizes), either(4), replace=False).tolist())
    keys = {"amplitude": either([-1, 1]) * np.exp(some(-0.7, 1.6)), "frequency_hz": some(0.8, 4)}
    keys |= {"seed": seed, "noise": some(0.7, 3), "crf": int(random.integers(10, 24))}
    for effect in effects:
        keys |= sizes[effect]
    if keys.get("fixed"):  # nobody marks a blank sky as fixed
        keys["sky"] = False
    return Scene(**keys), effects


def scene(seed: int) -> field.FieldRun:
    footage, effects = drawn(seed)
    try:
        error_px, sigma_px, said = errors(footage)
    except InputError as refusal:
        return field.FieldRun(effects, np.empty(0), [str(refusal)])
    return field.FieldRun(effects, error_px / sigma_px, field.naming_a_fault(said, FAULTS))


def errors(footage: Scene):
    """Each row's error and sigma in px, and the warnings."""
    with tempfile.TemporaryDirectory() as scratch:
        series = follow(
            Rig(camera=footage.camera(footage.film(Path(scratch, "a.mp4"))))
        ).displacement()
    error_px = 1e3 * series.values[:, 0] - footage.truth(series.elapsed_s)
    return error_px, 1e3 * series.sigma[:, 0], series.warnings


def named_cases() -> Iterator[Figure]:
    for name, (footage, most_px) in CASES.items():
        error_px, sigma_px, _ = errors(footage._replace(seed=FIRST_SEED))
        beside = f"{100 * np.mean(np.abs(error_px) > 4 * sigma_px):.0f} % of rows beyond 4σ"
        error = float(np.sqrt(np.nanmean(error_px**2)))
        yield Figure(f"{name}, RMS (simulated)", error, "px", at_most=most_px, beside=beside)


def natural_points() -> Iterator[Figure]:
    width, height, time_s = 1920, 1080, np.arange(24)[:, None] / 100
    light = cv2.GaussianBlur(texture(np.random.default_rng(0), (height, width), 0.5), (0, 0), 0.8)
    by_row = fft.rfft(np.float32(200 * light ** (1 / 2.2)), axis=0)
    right = 2 * np.sin(2 * np.pi * 3 * time_s)
    down = 4 * np.sin(2 * np.pi * 7 * time_s) * np.sin(np.pi * np.arange(width) / width)

    def frame(k):  # shifts by Fourier's theorem favour no tracker's interpolation
        bent = fft.irfft(
            by_row * np.exp(np.complex64(-2j * np.pi * fft.rfftfreq(height)[:, None] * down[k])),
            axis=0,
        )
        return fft.irfft(
            fft.rfft(bent) * np.complex64(np.exp(-2j * np.pi * fft.rfftfreq(width) * right[k]))
        )

    frames, camera = noisy(map(frame, range(len(time_s)))), Camera(pattern="natural", points=500)
    tracker = TargetTracker(camera, None, frames[0])
    homes = np.array([target.centre for target in tracker.targets.values()])
    truth = np.stack(np.broadcast_arrays(right, down[:, homes[:, 0].astype(int)]), axis=2)
    side, starts = next(iter(tracker.targets.values())).size[0], homes.astype(np.float32)
    inner = (np.abs(homes - (width / 2, height / 2)) < (width / 2 - side, height / 2 - side)).all(
        axis=1
    )

    def error(pixels):
        return rms((pixels - pixels[0] - truth[: len(pixels)])[1:, inner])

    def ours():
        return np.array([tracker.push(frame).pixels for frame in frames])

    def stepwise(window=21):
        points = [starts]
        for pair in pairwise(frames):
            points.append(
                cv2.calcOpticalFlowPyrLK(*pair, points[-1], None, winSize=(window, window))[0]
            )
        return np.array(points)

    exact = {"winSize": (side, side), "criteria": (3, 30, 0.001)}
    anchored = [cv2.calcOpticalFlowPyrLK(frames[0], f, starts, None, **exact)[0] for f in frames]
    found, klt_error = ours(), min(error(np.array(anchored)), error(stepwise(side)))
    frames += frames[-2:0:-1]  # back again, so that a timed round ends where the next begins
    for back in frames[len(time_s) :]:
        tracker.push(back)
    rate, klt_rate = len(frames) / best_times(ours, stepwise, rounds=2)
    peers = {"OpenCV's KLT": (klt_error, klt_rate)}
    if find_spec("pyidi"):
        with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of points at the border, which are not scored
            pixels, peer_rate = pyidi(frames[: len(time_s)], homes, scratch, side)
        peers["pyIDI"] = error(pixels), peer_rate
    least, most = min(e for e, _ in peers.values()), max(r for _, r in peers.values())
    name = f"{len(homes)} natural points at 1080p"
    beside = "; ".join(f"{peer} {e:.4f}" for peer, (e, _) in peers.items())
    yield Figure(f"{name}, RMS (simulated)", error(found), "px", beside=beside)
    yield Figure(f"{name}, error over the better peer's", error(found) / least, "×", at_most=1)
    beside = "; ".join(f"{peer} {r:.0f}" for peer, (_, r) in peers.items())
    yield Figure(f"{name}, decoding aside", rate, "frames/s", beside=beside)
    yield Figure(f"{name}, speed over the faster peer's", rate / most, "×", at_least=2)


def real_clips() -> Iterator[Figure]:
    for clip, (rate_hz, region, frequency_hz, amplitude_px) in CLIPS.items():
        name, rig = (
            f"{Path(clip).name}, {frequency_hz:g} Hz",
            Rig(camera={"source": str(DATA / clip), "rate": rate_hz}),
        )
        found_hz = follow(rig).motion.main[0].vibration.frequency_hz
        yield Figure(
            f"{name}, no region: frequency error",
            100 * abs(found_hz / frequency_hz - 1),
            "%",
            at_most=3,
        )
        if region:
            found_hz, found_px = (
                track(rig=rig, roi=[region]).summary["targets"]["t1"]["peaks"][0].values()
            )
            beside = f"{found_hz:.5g} Hz"
            yield Figure(
                f"{name}, {amplitude_px} px in a region: amplitude error",
                100 * abs(found_px / amplitude_px - 1),
                "%",
                at_most=15,
                beside=beside,
            )
