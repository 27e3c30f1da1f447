"""The mode tracker: accuracy on simulated and real records, and speed beside FilterPy."""

import time
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import DATA, Figure, Note, best_time
from benchmarks.modal_peers import filterpy_ksami, harmonic_balance, pyoma_frequencies
from shm_fusion.jobs.modal import modal
from shm_fusion.modes.filter import ModeFilter
from shm_fusion.modes.given import GivenModes
from shm_fusion.modes.model import steps_of
from shm_fusion.modes.offline import find_model, smooth_record
from shm_fusion.sim import beam, three_dof

FRAME_HZ = np.array(
    [1.228, 1.436, 2.100, 4.018, 4.770, 6.682, 7.616, 9.665, 12.166, 12.598, 13.854]
)


def run() -> Iterator[Figure | Note]:
    yield from _beam()
    yield from _three_masses()
    if DATA.is_dir():
        yield from _clamped_beam()
        yield from _dropbear()
        yield from _frame()
    yield Note(
        "Beam errors are RMS over all 8 s, for the worst of the four modes. FilterPy runs the "
        "paper's three states a mode on the same projected coordinates with fixed noise, which is "
        "less work than our filter does. The three masses' backbones come from harmonic balance, "
        "at equal amplitude on the linear shape. DROPBEAR's reference is the spectral peak of "
        "each step. pyOMA2 runs covariance-driven subspace identification; each mode is the "
        "median over orders 40 to 80 of the pole nearest the authors' value. Ours is told "
        "nothing. The causal rows find their own modes, in the first seconds."
    )


def _smoothed(series, given):
    rows = series.stamp_ns, steps_of(series.stamp_ns), series.values
    model = find_model(rows[1], rows[2], given)
    return rows, model, smooth_record(model, *rows)


def _worst_rms(errors):
    return float(np.sqrt(np.mean(errors**2, axis=0)).max())


def _beam():
    true, series = beam.motion(seed=0), beam.scenario(seed=0).sensors["displacement"]
    given = GivenModes(shapes=true.shapes)
    for told, known, order in (
        ("nothing", GivenModes(), [3, 0, 1, 2]),
        ("shapes", given, [0, 1, 2, 3]),
    ):
        rows, model, found = _smoothed(series, known)
        frequency = 100 * _worst_rms(found.frequency_hz / true.frequency_hz[:, order] - 1)
        amplitude = 1e6 * _worst_rms(found.amplitude - true.amplitude_m[:, order])
        name = f"Simulated beam, given {told}"
        yield Figure(f"{name}: frequency error", frequency, "%", at_most=0.05)
        yield Figure(f"{name}: amplitude error", amplitude, "µm", at_most=2, beside="paper: σ 2 µm")
    errors = [found.frequency_hz - true.frequency_hz, found.amplitude - true.amplitude_m]
    inside = np.abs(errors) < 3 * np.array([found.frequency_sigma_hz, found.amplitude_sigma])
    yield Figure("Simulated beam: truth inside ± 3σ", 100 * inside.mean(), "%")

    for label, options in (
        ("`--causal`", {"causal": True}),
        ("`--method ksami --causal`", {"causal": True, "method": "ksami"}),
    ):
        table = modal(series, **options).tables["modes"]
        found_hz = np.column_stack([table[f"mode{n}.frequency"] for n in (2, 3, 4, 1)])
        error = 100 * _worst_rms((found_hz / true.frequency_hz - 1)[500:])
        yield Figure(f"Simulated beam, {label}: frequency error after 0.5 s", error, "%")
    ours_s = best_time(lambda: ModeFilter(model).advance(*rows[1:]))
    start = time.process_time()
    peer_hz = filterpy_ksami(series.values, true.shapes, true.frequency_hz[0], 1 / beam.RATE_HZ)
    peer_s = time.process_time() - start
    peer_error = 100 * _worst_rms((peer_hz / true.frequency_hz - 1)[500:])
    beside = f"FilterPy: {peer_s:.2f} s, frequency error {peer_error:.2f} %"
    yield Figure(
        "Beam filter: speed over FilterPy", peer_s / ours_s, "×", at_least=20, beside=beside
    )
    yield Figure("Beam filter: speed over real time", beam.DURATION_S / ours_s, "×", at_least=100)
    whole_s = best_time(lambda: _smoothed(series, given))
    yield Figure(
        "Beam with start-up and smoothing: speed over real time", beam.DURATION_S / whole_s, "×"
    )


def _three_masses():
    series = three_dof.scenario(seed=0).sensors["displacement"]
    found = _smoothed(series, GivenModes(shapes=three_dof.SHAPES))[2]
    free = found.tracked & (series.time_s > three_dof.SHOCK_S)[:, None]
    omega = [2 * np.pi * found.frequency_hz[free[:, i], i] for i in range(3)]
    off = [omega[i] / harmonic_balance(i, found.amplitude[free[:, i], i]) - 1 for i in range(3)]
    name = "Simulated three masses"
    yield Figure(f"{name}: rise of mode 1", 100 * (omega[0].max() / 0.7654 - 1), "%", at_least=50)
    yield Figure(
        f"{name}: mode 1 off its backbone, at worst", 100 * np.abs(off[0]).max(), "%", at_most=5
    )
    yield Figure(
        f"{name}: mode 2 off 1.414 rad/s, at worst", 100 * np.abs(off[1]).max(), "%", at_most=0.5
    )
    yield Figure(
        f"{name}: bias of mode 3, at worst", 100 * np.abs(off[2]).max(), "%", beside="paper: biased"
    )


def _clamped_beam():
    table = modal(DATA / "clamped_beam_ringdown/mec-t2-velocity.txt", frequencies=[129.0]).tables[
        "modes"
    ]
    found_hz = np.interp([0.12, 0.22, 0.42, 0.82], table.time_s, table["mode1.frequency"])
    error_hz = np.abs(found_hz - [139.9, 137.9, 136.5, 135.8]).max()
    name = "Real clamped beam (C. Luz), start 5 % off: worst of four Hilbert frequencies"
    yield Figure(name, error_hz, "Hz", at_most=0.2)


def _dropbear():
    path = DATA / "dropbear/test0.txt"
    table, signal = modal(f"{path}:1").tables["modes"], np.loadtxt(path, skiprows=9, usecols=0)
    bins_hz, errors = np.fft.rfftfreq(2**17, 1 / 5000), []
    band = (bins_hz > 20) & (bins_hz < 50)
    for middle_s in (1.45, 2.6, 3.8, 5.0, 6.2, 7.3, 8.5, 9.7, 10.9, 12.5):
        rows = slice(int(5000 * middle_s) - 1500, int(5000 * middle_s) + 1500)
        spectrum = np.abs(np.fft.rfft(signal[rows] * np.hanning(3000), 2**17))
        errors.append(
            np.median(table["mode1.frequency"][rows]) / bins_hz[band][spectrum[band].argmax()] - 1
        )
    name = "Real DROPBEAR (Vereen et al.), given nothing: worst of ten steps up and down"
    yield Figure(name, 100 * np.abs(errors).max(), "%", at_most=3)


def _frame():
    values = np.load(DATA / "pyoma_frame/measurement_15.npy")
    modes = modal((np.arange(len(values)) / 256, values)).summary["modes"]

    def errors(found_hz):
        return 100 * np.nanmin(np.abs(np.array(found_hz)[:, None] / FRAME_HZ - 1), axis=0)

    ours, peer = (
        errors([m["frequency_hz"] for m in modes]),
        pyoma_frequencies(values, 256, FRAME_HZ),
    )
    count = worst = "pyOMA2 is not installed"
    if peer is not None:
        count, worst = f"pyOMA2: {(errors(peer) < 1).sum()}", f"pyOMA2: {errors(peer).max():.2f} %"
    name = "pyOMA frame (S. Marwitz)"
    yield Figure(f"{name}: of 11 modes, within 1 %", (ours < 1).sum(), "", at_least=9, beside=count)
    yield Figure(f"{name}: worst frequency error", ours.max(), "%", beside=worst)
