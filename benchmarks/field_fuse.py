"""`fuse` in the field: seeded scenes with several effects, each effect alone, and real pairs."""

from collections.abc import Iterator

import numpy as np

import shm_fusion
from benchmarks import field, point_real
from benchmarks.harness import DATA, Figure, Note
from benchmarks.point_scenes import camera, drawn, gnss

SCENES, SEEDS = 200, range(3)
FAULTS = (
    r"jumps \d|new level|frozen|saturates|clipped|AC-coupled|tilts by|heading of|gains differ|"
    r"contradict|disagree|departs from|set aside|aligned by correlation|outage"
)
LONG = {"duration_s": 240.0}
# Each with the largest RMS error in mm, if the data can show the truth.
CASES = {
    "Tripod knocked by 4 mm": (lambda s: camera(s, {"knock": 4e-3}), 0.7),
    "Wrong fix of 8 cm for 10 s": (lambda s: gnss(s, {"wrong fix": 0.08}, **LONG), 1.6),
    "RTK float for 30 s": (lambda s: gnss(s, {"float": 0.15}, **LONG), 2.2),
    "Camera frozen for 3 s": (lambda s: camera(s, {"frozen": 3.0}), 0.15),
    "Heat shimmer of 0.5 mm": (
        lambda s: camera(s, {"shimmer": 5e-4}, aid_hz=30.0, aid_noise_m=1e-4),
        0.35,
    ),
    "GNSS noise correlated over 1 s": (
        lambda s: gnss(s, {"tracking loop": None}, aid_hz=10.0, **LONG),
        2.8,
    ),
    "Camera creeps 30 mm beside GNSS": (lambda s: camera(s, {"creep": 0.03}), None),
    "Camera's scale 25 % high": (lambda s: camera(s, {"scale": 0.25}), None),
    "AC coupling at 0.5 Hz": (lambda s: gnss(s, {"AC coupling": 0.5}, **LONG), 2.2),
    "Tilt of 0.05 rad per m": (lambda s: gnss(s, {"tilt": 0.05}, **LONG), 1.6),
    "Heading 35° off": (lambda s: gnss(s, {"heading": 35.0}, aid_noise_m=4e-3), 1.0),
    "One train, clock 2 s late": (
        lambda s: camera(s, {"lag": 2.0}, "train", duration_s=400.0),
        0.15,
    ),
    "One train, sensor reversed": (
        lambda s: camera(s, {"reversed": None}, "train", duration_s=400.0),
        0.15,
    ),
    "Steady vibration, lag 0.36 s": (
        lambda s: camera(s, {"lag": 0.36}, "steady", aid_hz=15.0),
        0.15,
    ),
}


def scene(seed: int) -> field.FieldRun:
    """One drawn site, fused with nothing set."""
    site = drawn(seed)
    try:
        result, error_m, sigma_m = site.fused()
    except shm_fusion.InputError as refusal:
        return field.FieldRun(list(site.effects), np.empty(0), [str(refusal)])
    faults = field.naming_a_fault(result.warnings, FAULTS)
    return field.FieldRun(list(site.effects), (error_m / sigma_m).ravel(), faults)


def scores(site) -> tuple[float, float, float]:
    """RMS error and median sigma in mm, and the percentage beyond 4 sigma; of a train, its own."""
    _, error_m, sigma_m = site.fused()
    if site.motion == "train":
        rows = slice(int(0.68 * len(error_m)), int(0.82 * len(error_m)))
        error_m, sigma_m = error_m[rows], sigma_m[rows]
    far = np.abs(error_m) > field.FAR_SIGMAS * sigma_m
    return 1e3 * np.sqrt(np.mean(error_m**2)), 1e3 * np.median(sigma_m), 100 * far.mean()


def run() -> Iterator[Figure | Note]:
    """Every figure of `fuse` in the field."""
    yield from field.figures("fuse", scene, SCENES)
    worst = 0.0
    for name, (make, bound_mm) in CASES.items():
        rms_mm, sigma_mm, far = np.mean([scores(make(seed)) for seed in SEEDS], axis=0)
        beside, worst = f"median σ {sigma_mm:.2g} mm; {far:.1f} % beyond 4σ", max(worst, far)
        yield Figure(f"{name}, simulated: RMS error", rms_mm, "mm", at_most=bound_mm, beside=beside)
    yield Figure("The worst of those cases: rows beyond 4σ", worst, "%", at_most=1)
    if DATA.is_dir():
        yield from point_real.run()
    yield Note(
        f"Single effects are means over {len(SEEDS)} seeds. The baseline is the accelerometer's "
        "double integral plus a cubic spline through its difference from the slow sensor. At "
        "Illapel both are scored at GNSS fixes that were withheld, so the figures hold GNSS's own "
        "error too."
    )
