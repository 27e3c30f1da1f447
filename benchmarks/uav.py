"""The moving platform: Sanei's four tests in simulation, a real flight, an hour, and speed."""

from dataclasses import replace

import numpy as np

from benchmarks import uav_speed
from benchmarks.harness import DATA, Figure, Note
from shm_fusion import Rig, Series, uav
from shm_fusion.analysis.comparison import compared
from shm_fusion.fusion.platform.offline import smooth_recording
from shm_fusion.fusion.platform.recording import aligned, prepare
from shm_fusion.fusion.platform.state import PlatformModel
from shm_fusion.fusion.uav import UavInputs, estimate
from shm_fusion.sim.render import pinhole
from shm_fusion.sim.uav import FOCAL_PX, Flight, fly, scenario
from shm_fusion.sim.uav_motion import TESTS, motion_of
from shm_fusion.vision.board_tracker import BoardTracker

SEEDS = range(3)
# Peak, RMS and peak-to-peak error in mm, without and with fusion.
TABLE_4 = {
    "T": ((4.61, 2.33, 1.41), (2.41, 1.24, 0.47)),
    "TP": ((5.97, 2.73, 0.65), (1.45, 0.83, 0.23)),
    "TY": ((6.53, 3.60, 1.78), (1.33, 0.78, 0.90)),
    "TR": ((5.45, 3.04, 0.69), (1.78, 0.87, 0.25)),
    "Mean": ((5.64, 2.93, 1.13), (1.74, 0.93, 0.46)),
}
COLUMNS = {
    "`camera-only`": {"platform.method": "camera-only"},
    "`cosine`": {"platform.method": "cosine"},
    "default, causal": {"causal": True},
    "default": {},
}


def run():
    flights = {test: [scenario(seed=seed, test=test) for seed in SEEDS] for test in TESTS}
    scores = {
        column: np.array([[score(one, settings) for one in flights[test]] for test in TESTS])
        for column, settings in COLUMNS.items()
    }
    yield from four_tests(flights, scores)
    yield from from_video(flights)
    yield from real_flight()
    yield from one_hour()
    yield from uav_speed.run()
    yield Note(table_4(scores))


def comparison(flight, settings, poses=None):
    sensors = flight.sensors
    inputs = UavInputs(sensors["imu"], poses or sensors["camera"], sensors["laser"])
    moved = estimate(Rig.model_validate(flight.rig).updated(settings), inputs).displacements
    time_s = moved.stamp_ns / 1e9
    truth = np.interp(time_s, flight.truth.time_s, flight.truth["displacement"])
    return compared("displacement", "m", time_s, moved.displacement, truth, moved.sigma)


def score(flight, settings, poses=None):
    """Peak, RMS and peak-to-peak error in mm, and the share of errors within 2 sigma."""
    found = comparison(flight, settings, poses)
    errors_m = found.errors.peak, found.errors.rmse, np.abs(found.cycle_errors).mean()
    return *(1e3 * np.array(errors_m)), found.within_2_sigma


def four_tests(flights, scores):
    bare = [(one, one.sensors["camera"].channels(range(7))) for one, *_ in flights.values()]
    for column, how, limits in (
        ("default", "smoothed", (0.8, 0.25)),
        ("default, causal", "causal", (1.5, 0.45)),
    ):
        peak, rms, _, within = scores[column].mean(axis=(0, 1))
        name = f"Four simulated tests, {how}"
        yield Figure(f"{name}: RMS error", rms, "mm", limits[1], beside="Sanei's real rig: 0.93")
        yield Figure(f"{name}: peak error", peak, "mm", limits[0], beside="Sanei's real rig: 1.74")
        yield Figure(f"{name}: errors within 2σ", 100 * within, "%", at_least=90)
        rms = np.mean([score(one, COLUMNS[column], poses)[1] for one, poses in bare])
        yield Figure(f"{name}, poses without covariance: RMS error", rms, "mm", limits[1])


def from_video(flights):
    errors = []
    for flight, *_ in flights.values():
        tracker = BoardTracker(Rig.model_validate(flight.rig).camera, pinhole(focal_px=FOCAL_PX))
        views = [(stamp, tracker.push(stamp, image)) for stamp, image in flight.footage.frames()]
        stamps, poses = zip(*((stamp, view.pose) for stamp, view in views if view), strict=True)
        values = np.array([[*pose.values, *pose.covariance[np.triu_indices(6)]] for pose in poses])
        seen = replace(flight.sensors["camera"], stamp_ns=np.array(stamps), values=values)
        errors.append(score(flight, {}, seen)[1])
    name = "Four simulated tests from rendered 1080p frames, smoothed: RMS error"
    yield Figure(name, np.mean(errors), "mm", at_most=0.25)


def euroc_errors(data, **options):
    """Each axis's RMS error in m, after 3 s and before the last; the gyro bias's worst error."""
    folder = data / "euroc_v1_02" / "mav0"
    result = uav(folder / "imu0" / "data.csv", poses=data / "cases/euroc/poses.csv", **options)
    truth = np.loadtxt(folder / "state_groundtruth_estimate0" / "data.csv", delimiter=",")
    found: Series = result.tables["platform"]
    time_s, true_s = (found.stamp_ns - truth[0, 0]) / 1e9, (truth[:, 0] - truth[0, 0]) / 1e9
    error = found.values[:, :3] - np.transpose([np.interp(time_s, true_s, x) for x in truth.T[1:4]])
    scored = (time_s > 3) & (time_s < true_s[-1] - 1)
    bias_error = result.summary["gyro_bias_rad_s"] - truth[:, 11:14].mean(axis=0)
    return np.sqrt(np.mean(error[scored] ** 2, axis=0)), np.abs(bias_error).max()


def real_flight():
    if not DATA.is_dir():
        return
    name = "EuRoC V1_02, real IMU, poses made from its truth (20 Hz, 2 mm, 0.2°)"
    errors_m, bias_error = euroc_errors(DATA)
    yield Figure(f"{name}: worst axis, smoothed", errors_m.max() * 1e3, "mm", at_most=0.85)
    yield Figure(
        f"{name}: worst axis, causal", euroc_errors(DATA, causal=True)[0].max() * 1e3, "mm"
    )
    yield Figure(f"{name}: gyro bias against the data set's", bias_error, "rad/s", at_most=0.002)


def one_hour():
    flight = fly(Flight(motion_of("TR", 0), duration_s=3600, clock_drift=2e-5), 0)
    found = comparison(flight, {"causal": True})
    error_mm = 1e3 * (found.estimate - found.reference)
    first, last = (np.sqrt(np.mean(part**2)) for part in np.array_split(error_mm, 12)[::11])
    name = "A simulated hour, causal"
    beside = f"the first five: {first:.3f}"
    yield Figure(f"{name}: RMS error of the last five minutes", last, "mm", 0.45, beside=beside)
    model = PlatformModel.of(Rig.model_validate(flight.rig))
    final = smooth_recording(aligned(prepare(model, flight.sensors))).final
    free = np.flatnonzero(np.diag(final.cov))
    covariance = final.cov[np.ix_(free, free)]
    scale = np.sqrt(np.diag(covariance))
    least = np.linalg.eigvalsh(covariance / np.outer(scale, scale))[0]
    yield Figure(f"{name}: least eigenvalue of the states' correlation", least, "", at_least=1e-12)


def table_4(scores):
    lines = [
        "Sanei's Table 4, beside the same tests here: peak / RMS / peak-to-peak error, in mm. "
        "**The paper's columns are from a real rig. Ours are simulated** (the mean of "
        f"{len(SEEDS)} seeds), so they compare methods with each other, not with that hardware.",
        "",
        f"| Test | Paper, no fusion | Paper, fusion | {' | '.join(scores)} |",
        "|---" * (3 + len(scores)) + "|",
    ]
    for n, (test, published) in enumerate(TABLE_4.items()):
        ours = [
            s[n].mean(axis=0) if test in TESTS else s.mean(axis=(0, 1)) for s in scores.values()
        ]
        cells = (" / ".join(f"{value:.2f}" for value in three[:3]) for three in (*published, *ours))
        lines.append(f"| {test} | {' | '.join(cells)} |")
    return "\n".join(lines)
