"""A hover without a board: the whole chain from video, real footage, and the live graph's cost."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import shm_fusion
from benchmarks import hover_live
from benchmarks.harness import DATA, Figure, Note
from shm_fusion.io.rig.calibration import calibration_yaml
from shm_fusion.sim import hover
from shm_fusion.vision.lens import Lens
from shm_fusion.vision.scene.geometry import best_similarity

SEED = 11
_PHONE = Lens.checked(
    (1280, 720),
    [1127.635, 0, 675.725, 0, 1130.158, 355.774, 0, 0, 1],
    [0.162225, -0.961476, -0.006377, 0.008626, 1.973051],
)


def run():
    with tempfile.TemporaryDirectory() as scratch:
        yield from simulated(Path(scratch))
        if (video := DATA / "chessboard_video" / "chessboard.mp4").exists():
            yield from real(video, Path(scratch))
        yield from hover_live.run(Path(scratch))
    yield Note(
        f"The hover is `simulate uav --test hover --seed {SEED}`, read from its H.264 video with "
        "only the lens, the mounting and `rest` given; errors count from the end of the first "
        "rest. The hand-held phone travels 0.35 m at 0.45 m from the floor, and the board's own "
        "poses carry errors too. The live graph is vision, platform and laser in one process, "
        "fed in lockstep over DDS; its CPU time includes making the messages. Nothing has "
        "been flown."
    )
    yield Note(what_it_buys())


def scored(result, flight):
    """The RMS error in mm after the first rest, and the per cent of errors within 2 sigma."""
    table = result.tables["displacement"]
    time_s = table.stamp_ns / 1e9
    error = table["displacement"] - flight.structure(time_s, flight.rest_s)
    after = time_s > flight.rest_s
    assert after.sum() > 0.98 * (flight.duration_s - flight.rest_s) * flight.laser_hz
    covered = np.abs(error) < 2 * table["sigma"]
    return 1e3 * np.sqrt(np.mean(error[after] ** 2)), 100 * covered[after].mean()


def simulated(folder):
    shm_fusion.simulate("uav", test="hover", seed=SEED, output=folder / "hover")
    flight = hover.hover_flight(SEED)
    for name, causal, most_mm in (("smoothed", False, 0.4), ("live", True, 0.8)):
        result = shm_fusion.uav(rig=folder / "hover" / "rig.yaml", causal=causal)
        error_mm, covered = scored(result, flight)
        beside = f"warnings: {len(result.warnings)}"
        yield Figure(f"Simulated hover, {name}: RMS error", error_mm, "mm", most_mm, beside=beside)
        yield Figure("… within 2 sigma", covered, "%", at_least=85)


def what_it_buys():
    """One change at a time, from the poses that the true map would give."""
    cases = {
        "The hover as it is": {},
        "Wall at 1 m": {"wall_distance": 1.0},
        "Wall at 10 m": {"wall_distance": 10.0},
        "First rest of 5 s": {"rest_s": 5.0, "duration_s": 25.0},
        "First rest of 20 s": {"rest_s": 20.0, "duration_s": 40.0},
        "Fair texture, 0.1 px": {"feature_px": 0.1},
        "Poor texture, 0.3 px": {"feature_px": 0.3},
    }
    lines = ["| Simulated, without rendering | Smoothed, mm | Live, mm |", "|---|---|---|"]
    for name, changes in cases.items():
        feature_px, errors = changes.pop("feature_px", 0.03), []
        for seed in range(SEED, SEED + 3):
            flight = replace(hover.hover_flight(seed), **changes)
            flown = hover.scenario(seed, flight, feature_px)
            imu, poses, laser = (flown.sensors[key] for key in ("imu", "camera", "laser"))
            inputs = {"poses": poses, "laser": laser, "rig": flown.rig}
            results = (shm_fusion.uav(imu, **inputs, causal=causal) for causal in (False, True))
            errors.append([scored(result, flight)[0] for result in results])
        smoothed, live = np.sqrt(np.mean(np.square(errors), axis=0))
        lines.append(f"| {name} | {smoothed:.2f} | {live:.2f} |")
    method = "RMS over three seeds, from the true map and 250 features of 0.03 px unless stated."
    return "\n".join([*lines, "", method])


def real(video, folder):
    (folder / "phone.yaml").write_text(calibration_yaml(_PHONE))

    def poses(causal=False, **camera):
        rig = {"camera": {"calibration": str(folder / "phone.yaml"), **camera}, "causal": causal}
        return shm_fusion.pose(video, rig=rig).tables["poses"]

    board = poses(board={"corners": (8, 6), "square": 0.025})
    for name, causal in (("offline", False), ("live", True)):
        scene = poses(causal, reference="scene")
        error, sigma = against(scene, board.rows(np.isin(board.stamp_ns, scene.stamp_ns)))
        size_mm, sigma_mm = (1e3 * np.sqrt(np.square(v).sum(axis=1).mean()) for v in (error, sigma))
        yield Figure(
            f"Real hand-held video as a scene, {name}: RMS distance from its board poses after a "
            "similarity fit",
            size_mm,
            "mm",
            beside=f"the scene's own sigma: {sigma_mm:.2f} mm; {len(scene)} of {len(board)} frames",
        )
        covered = 100 * np.mean(np.abs(error) < 2 * sigma)
        yield Figure("… coordinates within 2 sigma", covered, "%", at_least=85)


def against(scene, board):
    """The positions' differences and the scene's sigmas, in the board's frame."""
    (turns, places), (board_turns, board_places) = (
        (Rotation.from_quat(poses.values[:, 3:7]).as_matrix(), poses.values[:, :3])
        for poses in (scene, board)
    )
    change = best_similarity(turns, places, board_turns, board_places)
    names = [[f"cov_{min(i, j)}{max(i, j)}" for j in range(3)] for i in range(3)]
    covariances = np.array([[scene[name] for name in row] for row in names]).transpose(2, 0, 1)
    variances = (change.rotation @ covariances @ change.rotation.T).diagonal(0, 1, 2)
    return change.positions(places) - board_places, change.scale * np.sqrt(variances)
