"""`modal` on simulated structures in service, on real bridges, and beside pyOMA2."""

import tempfile
from collections.abc import Iterator

import numpy as np

import shm_fusion
from benchmarks import field
from benchmarks.field_modal_scenes import AMBIENT, Structure, case
from benchmarks.harness import DATA, Figure, Note, best_time
from benchmarks.modal_peers import pyoma_stable_modes
from shm_fusion.modes.given import GivenModes
from shm_fusion.modes.identify import identify_ambient

FAULT = "explain only|no mode|brief event|rough|harmonic"
_EFFECTS = ("close modes", "machine", "walkers", "gusts", "drift", "step", "late mode", "dropouts")
_WITHIN = {"close": 0.5, "machine": 0.5, "many": 0.8, "walking": 1.0}  # %
_SEEDS = range(3000, 3010)
PAINTER_STREET = "painter_street/*.csv.gz", "ch4,ch6,ch7,ch8,ch9"


def drawn(seed):
    """A structure with up to three effects, its record, and those effects."""
    random = np.random.default_rng([seed, 1400])
    count = 0 if random.random() < 0.25 else random.integers(1, 4)
    effects = [str(effect) for effect in random.choice(_EFFECTS, count, replace=False)]
    frequency_hz = random.uniform(1.5, 3) * np.cumprod([1, *random.uniform(1.4, 2.2, 2)])
    if "close modes" in effects:
        frequency_hz[1] = frequency_hz[0] * random.uniform(1.02, 1.06)
    channels = int(random.integers(3 if "close modes" in effects else 1, 7))
    noise = AMBIENT * 10 ** random.uniform(-1.5, -0.5)
    structure = Structure(
        random, frequency_hz, random.uniform(0.005, 0.025, 3), channels, noise=noise
    )
    if channels < 3:  # or a sensor may sit on a node
        structure.shapes = random.choice([-1, 1], (channels, 3)) * random.uniform(
            0.5, 1, (channels, 3)
        )
    time_s, sign = structure.fine_s, random.choice([-1, 1])
    if "gusts" in effects:
        knots = np.exp(0.6 * random.normal(size=16))
        structure.forces *= np.interp(time_s, np.linspace(0, time_s[-1], 16), knots)[:, None]
    if "late mode" in effects:
        structure.forces[time_s < random.uniform(100, 190), 2] = 0.0
    if "walkers" in effects:
        structure.walkers(random.uniform(1.7, 2.0), random.uniform(28, 45), random.uniform(10, 40))
    if "machine" in effects:
        mode = random.integers(3)
        line_hz = frequency_hz[mode] * (1 + sign * random.uniform(0.03, 0.2))
        structure.machine(line_hz, mode, random.uniform(0.5, 4), random.uniform(0, 0.001))
    if "drift" in effects:
        structure.scale += sign * random.uniform(0.003, 0.01) * time_s / time_s[-1]
    if "step" in effects:
        structure.scale[time_s > random.uniform(100, 200)] *= 1 - random.uniform(0.01, 0.03)
    time_s, values = structure.record()
    if "dropouts" in effects:
        values[random.random(values.shape) < 0.01] = np.nan
        values[random.integers(len(values), size=5), 0] = 100 * AMBIENT
        kept = np.abs(time_s - random.uniform(50, 250)) > random.uniform(1, 8)
        time_s, values = time_s[kept], values[kept]
    return structure, (time_s, values), effects


def modes_of(result):
    """The summary's entries that are no forced motion."""
    return [mode for mode in result.summary["modes"] if mode["kind"] == "mode"]


def scene(seed):
    structure, record, effects = drawn(seed)
    result = shm_fusion.modal(record)
    table, modes = result.tables["modes"], modes_of(result)
    sigmas = np.full((len(table), 3), np.inf)
    if len(modes) == 3:
        for i, (mode, true_hz) in enumerate(
            zip(modes, structure.true_hz(table.time_s).T, strict=True)
        ):
            found_hz, sigma_hz, tracked = (
                table[f"{mode['name']}.{name}"]
                for name in ("frequency", "frequency_sigma", "tracked")
            )
            sigmas[:, i] = np.where(tracked > 0, (found_hz - true_hz) / sigma_hz, np.nan)
    return field.FieldRun(effects, sigmas.ravel(), field.naming_a_fault(result.warnings, FAULT))


def run() -> Iterator[Figure | Note]:
    yield from field.figures("modal", lambda seed: scene(seed + 3000), 100)
    yield from _cases()
    yield from _live()
    yield from _beside_pyoma()
    if DATA.is_dir():
        yield from _real()
    yield Note(
        "Nothing is given to `modal`. A scene with a false or a missing mode is wrong. The named "
        "cases have 1 % damping and last 300 s (15 modes: 200 s). pyOMA2 gets 30 block rows (15 "
        "modes: 8) and orders up to 60, and its stable poles are grouped by frequency and shape. "
        "The times are those of the identification alone."
    )


def _cases():
    ratios, sigmas = [], []
    for name, most in _WITHIN.items():
        errors = []
        for seed in _SEEDS:
            structure = case(name, seed)
            modes = modes_of(shm_fusion.modal(structure.record()))
            if len(modes) == len(structure.frequency_hz):
                errors.append([m["frequency_hz"] for m in modes] / structure.frequency_hz - 1)
                ratios += [m["damping_ratio"] / 0.01 - 1 for m in modes if name != "many"]
                sigmas += [(m["damping_ratio"] - 0.01) / m["damping_ratio_sigma"] for m in modes]
        title = f"Simulated `{name}`, {len(_SEEDS)} seeds"
        yield Figure(f"{title}: exactly the true modes", len(errors), "", at_least=len(_SEEDS))
        yield Figure(
            f"{title}: worst frequency error", 100 * np.abs(errors).max(), "%", at_most=most
        )
    yield Figure("Those of 300 s: mean damping error", 100 * np.abs(ratios).mean(), "%", at_most=25)
    yield Figure("All: damping error over its sigma, RMS", np.sqrt(np.mean(np.square(sigmas))), "")


def watched(structure):
    """The result of `--causal` with a limit of 1 %."""
    return shm_fusion.modal(
        structure.record(), causal=True, settings={"limits.frequency_shift": 0.01}
    )


def _live():
    delays_s, errors = [], []
    for seed in _SEEDS:
        result = watched(structure := case("drop", seed, 320.0))
        table, events = result.tables["modes"], result.summary["limit_events"]
        rows = (table.time_s > 90) & (table.time_s < 200)
        for mode in modes_of(result):
            starts_s = [e["start_s"] - 200 for e in events if e["channel"] == mode["name"]]
            delays_s.append(min(starts_s, default=np.inf))
            ratio = table[f"{mode['name']}.frequency"][rows, None] / structure.frequency_hz
            errors.append(np.sqrt(np.mean((ratio - 1) ** 2, axis=0)).min())
    title = f"Simulated, live, {len(_SEEDS)} seeds"
    yield Figure(f"{title}: worst RMS error after 90 s", 100 * max(errors), "%", at_most=0.5)
    caught = 100 * np.mean((np.array(delays_s) > 0) & (np.array(delays_s) <= 90))
    beside = f"median {np.median(delays_s):.0f} s"
    yield Figure(
        f"{title}: modes whose 2 % drop trips 1 % in 90 s", caught, "%", at_least=100, beside=beside
    )
    events = [watched(case("plain", seed, 3600.0)).summary["limit_events"] for seed in _SEEDS[:3]]
    yield Figure("Simulated, live, three hours: false events", sum(map(len, events)), "", at_most=0)


def _beside_pyoma():
    counts, times_s = np.zeros((2, 2), int), np.zeros(2)
    for name in _WITHIN:
        structure = case(name, _SEEDS[0])
        values, found = structure.record()[1], {}
        steps_s = np.full(len(values), 1 / structure.rate_hz)

        def ours(values=values, steps_s=steps_s, found=found):
            model = identify_ambient(steps_s, values, GivenModes())
            found[0] = [mode.frequency_hz for mode in model.modes if not mode.pole.forced]

        def peer(values=values, rate_hz=structure.rate_hz, found=found):
            found[1] = pyoma_stable_modes(values, rate_hz, 8 if values.shape[1] > 8 else 30, 60)

        times_s += best_time(ours, 2), best_time(peer, 2)
        if found[1] is None:
            return
        for i, found_hz in found.items():
            true = int(
                (np.abs(np.divide.outer(found_hz, structure.frequency_hz) - 1).min(0) < 0.01).sum()
            )
            counts[i] += true, len(found_hz) - true
    (true, false), (peer_true, peer_false) = counts
    title = "The four simulated cases, beside pyOMA2"
    yield Figure(
        f"{title}: true modes", true, "", at_least=peer_true, beside=f"pyOMA2: {peer_true}"
    )
    yield Figure(
        f"{title}: false modes", false, "", at_most=peer_false, beside=f"pyOMA2: {peer_false}"
    )
    beside = f"{times_s[0]:.2f} s; pyOMA2: {times_s[1]:.2f} s"
    yield Figure(f"{title}: speed", times_s[1] / times_s[0], "×", at_least=5, beside=beside)


def _real():
    modes = modes_of(shm_fusion.modal(f"{DATA}/hayward/berkeley2018.csv.gz:ch23,ch13,ch15,ch20"))
    name = "Real Hayward bridge (CSMIP): lowest mode"
    yield Figure(name, modes[0]["frequency_hz"], "Hz", 0.9, 0.86, "pyOMA2: 0.879 Hz")
    pattern, channels = PAINTER_STREET
    with tempfile.TemporaryDirectory() as folder:
        records = [f"{path}:{channels}" for path in sorted(DATA.glob(pattern))]
        trend = shm_fusion.batch("modal", records, output=folder).summary["trend"]
    lowest = min((m for m in trend if len(m["recordings"]) > 2), key=lambda m: m["frequency_hz"])
    found_hz = np.array([each["frequency_hz"] for each in lowest["recordings"].values()])
    name = "Real Painter Street bridge (CSMIP): of six earthquakes, lowest mode in one column"
    inside = (found_hz > 0.95 * 3.41) & (found_hz < 1.05 * 3.41)
    beside = f"{found_hz.min():.2f} to {found_hz.max():.2f} Hz; pyOMA2: 3.23 to 3.41 Hz in five"
    yield Figure(name, inside.sum(), "", at_least=5, beside=beside)
    modes = modes_of(shm_fusion.modal(DATA / "munich_bridge/acc01.csv.gz"))
    ratios = np.divide.outer(
        [m["frequency_hz"] for m in modes], [10.79, 12.65, 13.62, 16.26, 26.81]
    )
    name = "Real Munich bridge (Jaelani et al.): worst of five Welch peaks"
    yield Figure(name, 100 * np.abs(ratios - 1).min(axis=0).max(), "%", at_most=0.5)
