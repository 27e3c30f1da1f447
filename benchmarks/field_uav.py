"""`uav` on free hovers with rigs as they are built: named cases, and seeded mixtures of them."""

import numpy as np

from benchmarks import field
from benchmarks.harness import Figure, Note
from benchmarks.uav_scenes import Faults, hover
from shm_fusion import InputError, Rig
from shm_fusion.fusion.uav import UavInputs, estimate, uav_warnings

FAULT = "vibration|widened|more than a ruler|differ in scale|IMU's axes|started again"
SEEDS = range(1000, 1003)
# Each case's faults, and the limit of its RMS error after the rest in mm.
CASES = {
    "a clean rig": (Faults(), 0.35),
    "the board 1 % wrong": (Faults(board_scale=0.01), 0.4),
    "the laser's scale 1 % wrong": (Faults(laser_gain=0.01), 0.4),
    "the focal length 1 % wrong": (Faults(focal=0.01), 0.4),
    "the beam 0.5° off on both axes": (Faults(laser_turn_deg=(0, 0.5, 0.5)), 0.4),
    "mounts 3 mm and 0.3° off, the board 0.5 %, the laser 5 ms": (
        Faults(
            board_scale=0.005,
            laser_turn_deg=(0, 0.3, -0.3),
            laser_shift_m=(0.003, -0.003, 0.003),
            camera_turn_deg=(0.3, -0.3, 0.3),
            camera_shift_m=(-0.003, 0.003, -0.003),
            laser_lag_s=0.005,
        ),
        0.4,
    ),
    "four rotors, aliased": (Faults(rotor=0.5), None),
    "those rotors, and poses that scatter by 2 mm": (Faults(rotor=0.5, corner_px=0.03), 1.0),
    "a tank of 5 m radius": (Faults(curvature=0.2), None),
    "poses of unknown scale": (Faults(unit_m=3.0), 0.4),
}


def run():
    for name, (faults, limit_mm) in CASES.items():
        flights = [hover(seed, faults) for seed in SEEDS]
        smoothed, causal = (
            np.mean([rms_mm(f, causal) for f in flights]) for causal in (False, True)
        )
        name = f"Simulated hover, 20 s of rest, {name}: RMS error after it"
        yield Figure(name, smoothed, "mm", limit_mm, beside=f"causal: {causal:.2f}")
    yield Note(
        "The hovers drift by about 0.1 m and turn by 2°, 1.5 m above a board, whose poses scatter "
        f"by 4 mm unless stated. Each case is the mean of {len(SEEDS)} seeds. Of the scenes, which "
        "rest for 8 to 20 s, every fifth runs with `--causal`."
    )
    yield from field.figures("uav", lambda seed: scene(1000 + seed), 100)


def errors(flight, causal=False):
    """Time, error and sigma of each row, and the warnings."""
    rig = Rig.model_validate(flight.rig).updated({"causal": causal})
    inputs = UavInputs(*flight.sensors.values())
    estimates = estimate(rig, inputs)
    stamp_ns, displacement, sigma = estimates.displacements
    truth = np.interp(stamp_ns, flight.truth.stamp_ns, flight.truth["displacement"])
    return stamp_ns / 1e9, displacement - truth, sigma, uav_warnings(rig, inputs, estimates)


def rms_mm(flight, causal=False):
    time_s, error, _, _ = errors(flight, causal)
    return 1e3 * np.sqrt(np.mean(error[time_s > flight.rig["rest"][0][1]] ** 2))


def drawn(seed):
    """The names of a scene's effects, and its flight. Every fourth is clean."""
    random = np.random.default_rng([seed, 8])
    normal, uniform = random.normal, random.uniform
    effects = {
        "board size": {"board_scale": normal(0, 0.01)},
        "focal length": {"focal": normal(0, 0.01)},
        "laser scale": {"laser_gain": normal(0, 0.007)},
        "mounting": {
            "laser_turn_deg": normal(0, 0.5, 3),
            "laser_shift_m": normal(0, 0.005, 3),
            "camera_turn_deg": normal(0, 0.5, 3),
            "camera_shift_m": normal(0, 0.005, 3),
        },
        "laser lag": {"laser_lag_s": uniform(0, 0.02)},
        "curved surface": {"curvature": random.choice([-1, 1]) / uniform(3, 40)},
        "rotor vibration": {"rotor": uniform(0.1, 1)},
        "slow pose errors": {"slow_error_m": uniform(2e-4, 1e-3), "slow_error_s": uniform(0.3, 5)},
        "laser spikes": {"spikes": random.integers(2, 20)},
        "unknown scale": {"unit_m": uniform(1, 8)},
    }
    names = random.choice(list(effects), random.integers(2, 5) * (seed % 4 > 0), replace=False)
    faults = Faults(**{key: value for name in names for key, value in effects[name].items()})
    return names.tolist(), hover(seed, faults, uniform(8, 20), uniform(0.05, 0.15))


def scene(seed):
    """Every fifth runs as it would live."""
    effects, flight = drawn(seed)
    try:
        _, error, sigma, warnings = errors(flight, causal=seed % 5 == 0)
    except InputError as refusal:
        return field.FieldRun(effects, np.empty(0), [str(refusal)])
    return field.FieldRun(effects, error / sigma, field.naming_a_fault(warnings, FAULT))
