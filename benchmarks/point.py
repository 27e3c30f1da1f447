"""The point estimator: accuracy on real and simulated records, and speed beside FilterPy."""

from collections.abc import Iterator

import numpy as np
from scipy.interpolate import CubicSpline

import shm_fusion
from benchmarks.harness import DATA, Figure, Note, best_time
from benchmarks.point_peer import LEVELS, filterpy_smoother, recording
from shm_fusion.fusion.point import block_smoother
from shm_fusion.fusion.point.measurements import PointMeasurements
from shm_fusion.fusion.point.model import build_model
from shm_fusion.fusion.point.state import PointTuning
from shm_fusion.fusion.time_offset.clock import AidClock
from shm_fusion.sim import frame, geophone, gnss

SEEDS = range(10)
CASES = {
    "Steel frame, MEMS": ("steel_frame", "accel_mems.csv", 0.80),
    "Steel frame, piezo": ("steel_frame", "accel_piezo.csv", 1.0),
    "Shake table": ("shake_table", "accel.csv", 0.45),
}


def run() -> Iterator[Figure | Note]:
    """Every figure of `fuse`."""
    if DATA.is_dir():
        yield from _real()
    yield from _simulated()
    yield _drifting()
    yield from _speed()
    yield Note(
        "Nothing is set unless a row says so. In the real records the accelerometer and the "
        "reference are measured, but the slow sensor is made from the reference: 10 Hz, with 1 "
        "mm of white noise. They are scored by `compare`, which removes the lag, without the "
        "first 2 s and the last second. Simulated rows are means over ten seeds of the whole "
        "record, with no shift. Speeds are CPU time on 100 s at 200 Hz with a 10 Hz aid, four "
        "states, noise given."
    )


def _real() -> Iterator[Figure]:
    for name, (case, accel, target_mm) in CASES.items():
        folder, skip = DATA / "cases" / case, {"compare.skip": [2, 1]}
        result = shm_fusion.fuse(folder / accel, displacement=folder / "slow.csv")
        table = result.tables["displacement"]
        slow = np.loadtxt(folder / "slow.csv", delimiter=",", skiprows=1)
        spline = table.time_s, CubicSpline(*slow.T)(table.time_s) / 1e3
        ours, peer = (
            shm_fusion.compare(s, folder / "reference.csv", settings=skip).summary
            for s in (table, spline)
        )
        beside = f"spline through the slow sensor: {peer['rmse'] * 1e3:.2f} mm"
        yield Figure(
            f"{name}, real: RMS error", ours["rmse"] * 1e3, "mm", at_most=target_mm, beside=beside
        )
        yield Figure(f"{name}, real: errors within 2σ", 100 * ours["within_2_sigma"], "%")
        if accel == "accel_mems.csv":
            residual_mm = result.summary["channels"]["accel"]["residual_m"] * 1e3
            yield Figure(
                "Steel frame, real: permanent drift", residual_mm, "mm", beside="transducer: 4.1 mm"
            )


def _scores(make, **options) -> tuple[float, float]:
    """The mean RMS error in mm, and the percentage within 2 sigma."""
    scores = []
    for scenario in map(make, SEEDS):
        table = shm_fusion.fuse(**scenario.sensors, rig=scenario.rig, **options).tables[
            "displacement"
        ]
        error = table["displacement"] - np.interp(
            table.time_s, scenario.truth.time_s, scenario.truth["displacement"]
        )
        scores.append(
            (1e3 * np.sqrt(np.mean(error**2)), 100 * np.mean(np.abs(error) < 2 * table["sigma"]))
        )
    return tuple(np.mean(scores, axis=0))


def _drifting() -> Figure:
    time_s, accel, slow_s, slow = recording(5 * 3600)
    wandering_s = slow_s * (1 + 30e-6) + 0.02 * np.sin(slow_s / 3000)
    shared, apart = (
        shm_fusion.fuse((time_s, accel), displacement=(stamps_s, slow)).tables["displacement"]
        for stamps_s in (slow_s, wandering_s)
    )
    return Figure(
        "Five hours with clocks 30 ± 7 ppm apart, simulated: RMS difference from one clock",
        1e3 * float(np.sqrt(np.mean((apart["displacement"] - shared["displacement"]) ** 2))),
        "mm",
        beside=f"usual σ: {1e3 * np.median(shared['sigma']):.2g} mm",
    )


def _simulated() -> Iterator[Figure]:
    def meng(seed):
        return gnss.scenario(seed=seed)

    def noisy(seed):
        return gnss.scenario(seed=seed, accel_noise=0.083)

    def ponsi(seed):
        return frame.scenario(seed=seed)

    for name, make, target_mm, beside in [
        ("Meng's bridge with a 3 s outage", meng, 2.2, ""),
        ("Meng's bridge at the stated 0.5 m/s/√h", noisy, None, ""),
        ("Ponsi's test 2", ponsi, 0.08, "camera alone: 0.3 mm"),
        (
            "40 mm sag, velocity sensor",
            lambda s: geophone.scenario(seed=s, test="sag"),
            0.2,
            "paper, on its real rig: 0.957 mm",
        ),
        ("6 mm at 0.6 Hz, 1 Hz geophone", lambda s: geophone.scenario(seed=s), 0.3, ""),
    ]:
        rms_mm, within = _scores(make)
        yield Figure(
            f"{name}, simulated: RMS error", rms_mm, "mm", at_most=target_mm, beside=beside
        )
        yield Figure(f"{name}, simulated: errors within 2σ", within, "%", at_least=90, at_most=99)
    for name, make, options, beside in [
        ("Meng's bridge, `closed-loop`", meng, {"method": "closed-loop"}, "paper: 4.1 mm"),
        ("Meng's bridge at 0.5 m/s/√h, `closed-loop`", noisy, {"method": "closed-loop"}, ""),
        ("Meng's bridge, `--causal`", meng, {"causal": True}, "paper, also forward: 4.1 mm"),
        ("Ponsi's test 2, `multirate`", ponsi, {"method": "multirate"}, ""),
        (
            "Ponsi's test 2, `--causal`, lag given",
            ponsi,
            {"causal": True, "settings": {"displacement.lag": 0.137}},
            "",
        ),
        (
            "Ponsi's test 2, `--causal`, lag learned",
            ponsi,
            {"causal": True},
            "",
        ),
    ]:
        yield Figure(
            f"{name}, simulated: RMS error", _scores(make, **options)[0], "mm", beside=beside
        )


def _speed() -> Iterator[Figure]:
    time_s, accel, slow_s, slow = recording(100.0)
    accel -= accel.mean()
    rig = shm_fusion.Rig().updated({"fusion.method": "closed-loop"})
    tuning = PointTuning(LEVELS, time_s[1], {}, {"accel": 0.0, "displacement": 0.0})
    model, out = build_model(rig, ("displacement",), tuning), np.empty((len(time_s), 4))

    def ours() -> None:
        aid = np.column_stack([slow_s, slow, np.full(len(slow), np.nan)])
        record = PointMeasurements(
            block_smoother.in_hindsight(time_s, accel), {"displacement": aid}
        )
        block_smoother.run(model, record, {"displacement": AidClock()}, tuning, out, smoothed=True)

    peer = []
    ours_s = best_time(ours, 5)
    peer_s = best_time(lambda: peer.append(filterpy_smoother(time_s, accel, slow)), 2)
    beside = (
        f"{1e9 * ours_s / len(time_s):.0f} ns a sample; FilterPy {1e6 * peer_s / len(time_s):.1f} "
        "µs"
    )
    yield Figure(
        "Filter and smoother, speed over FilterPy's",
        peer_s / ours_s,
        "×",
        at_least=50,
        beside=beside,
    )
    yield Figure(
        "Largest difference from FilterPy's result",
        1e6 * np.abs(out[:, 0] - peer[0]).max(),
        "µm",
        at_most=10,
    )
