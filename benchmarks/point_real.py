"""`fuse` on pairs of real sensors, beside the double integral plus a spline."""

from collections.abc import Iterator

import numpy as np
from scipy import signal
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

import shm_fusion
from benchmarks.harness import DATA, Figure

BRIB_GAINS = {"Z": (4.71278e-6, 1.64061e-9), "N": (4.64111e-6, 1.60818e-9)}


def run() -> Iterator[Figure]:
    """Two earthquakes and a shake table."""
    for axis, peak_mm, share in [("Z", -1.0, 0.1), ("N", 3.3, 0.35)]:
        (channel,) = brib(axis).summary["channels"].values()
        low, high = sorted(round(peak_mm * (1 + side * share), 2) for side in (-1, 1))
        name = f"Accelerometer and seismometer BRIB {axis}, real: peak"
        yield Figure(name, 1e3 * channel["peak_m"], "mm", at_least=low, at_most=high)
    for name, part in [("every second fix", "every2"), ("a 22 s outage", "outage")]:
        ours, baseline = illapel(part)
        name = f"Illapel earthquake, real, {name} withheld: RMS error"
        yield Figure(name, ours, "mm", at_most=round(baseline, 2), beside="target: the baseline")
    ours, baseline, within = steel_frame()
    name = "Steel frame with its own transducer at 10 Hz, real"
    yield Figure(
        f"{name}: RMS error", ours, "mm", at_most=round(baseline, 3), beside="target: the baseline"
    )
    yield Figure(f"{name}: errors below 4 Hz within 2σ, while it shakes", within, "%", at_least=85)


def brib(axis: str, **options):
    """One direction's pair, from counts."""
    settings = {"accel.unit": "m/s^2", "velocity.unit": "m/s", "velocity.corner_hz": 0.00833}
    settings |= dict(zip(("accel.gain", "velocity.gain"), BRIB_GAINS[axis], strict=True))
    accel, velocity = (DATA / "brib" / f"BK.BRIB.01.{code}{axis}.mseed" for code in ("HN", "HH"))
    return shm_fusion.fuse(accel, velocity=velocity, settings=settings, **options)


def illapel(part: str) -> tuple[float, float]:
    """Our RMS error and the baseline's in mm, over three axes."""
    accel, given = DATA / "illapel/CO03_accel.csv.gz", DATA / f"illapel/PEDR_gnss_{part}.csv"
    table = shm_fusion.fuse(accel, gnss=given).tables["displacement"]
    fixes, used = _rows(DATA / "illapel/PEDR_gnss.csv"), _rows(given)
    withheld = fixes[~np.isin(fixes[:, 0], used[:, 0]) & (fixes[:, 0] < used[-1, 0])]
    estimates = CubicSpline(table.time_s, table.values[:, ::4]), _baseline(_rows(accel), used)
    return tuple(_rms_mm(each(withheld[:, 0]) - withheld[:, 1:]) for each in estimates)


def steel_frame() -> tuple[float, float, float]:
    """Our RMS error and the baseline's in mm by `compare`, and the percentage within 2 sigma."""
    names = "mems.csv.gz", "transducer_10Hz.csv", "transducer.csv.gz"
    accel, slow, dense = (DATA / "steel_frame_271" / f"f01_271_{name}" for name in names)
    table = shm_fusion.fuse(accel, displacement=slow).tables["displacement"]
    truth_m = np.interp(table.time_s, *_rows(dense).T) / 1e3
    error_m = table["displacement"] - truth_m
    baseline_m = _baseline(_rows(accel), _rows(slow) / [1, 1e3])(table.time_s)[:, 0]
    slow_m = signal.sosfiltfilt(signal.butter(4, 4, fs=table.rate_hz, output="sos"), error_m)
    within = (np.abs(slow_m) < 2 * table["sigma"])[(table.time_s > 5) & (table.time_s < 35)]
    ours, baseline = (
        1e3 * shm_fusion.compare(each, dense).summary["rmse"]
        for each in (table, (table.time_s, baseline_m))
    )
    return ours, baseline, 100 * within.mean()


def _baseline(accel: np.ndarray, slow: np.ndarray):
    moved = accel[:, 1:] - accel[:, 1:].mean(axis=0)
    for _ in range(2):
        moved = cumulative_trapezoid(moved, accel[:, 0], axis=0, initial=0)
    integral = CubicSpline(accel[:, 0], moved)
    difference = CubicSpline(slow[:, 0], slow[:, 1:] - integral(slow[:, 0]))
    return lambda time_s: integral(time_s) + difference(time_s)


def _rows(path) -> np.ndarray:
    return np.loadtxt(path, delimiter=",", skiprows=1)


def _rms_mm(error_m: np.ndarray) -> float:
    return 1e3 * float(np.sqrt(np.mean(error_m**2)))
