"""Structures in service: random forces, machines, walkers and earthquakes."""

import csv

import numpy as np
import pytest
from scipy.signal import butter, lfilter

import shm_fusion
from benchmarks import field_modal
from benchmarks.field_modal import modes_of, watched
from benchmarks.field_modal_scenes import THREE_HZ, Structure, case
from shm_fusion.core.arrays import to_stamps
from shm_fusion.modes.estimator import ModalEstimator
from shm_fusion.modes.given import GivenModes
from shm_fusion.modes.identify import identify_ambient
from shm_fusion.modes.model import joined


def structure(frequency_hz=THREE_HZ, **options):
    return Structure(np.random.default_rng(0), frequency_hz, **options)


def frequencies(modes):
    return [mode["frequency_hz"] for mode in modes]


@pytest.mark.parametrize(
    ("name", "within", "forced_hz"),
    [
        ("close", 0.005, []),
        ("machine", 0.005, [5.15]),
        ("many", 0.008, []),
        ("walking", 0.01, [1.85]),
    ],
)
def test_exactly_the_true_modes_with_their_damping(name, within, forced_hz):
    true = case(name, 0)
    result = shm_fusion.modal(true.record(), settings={"limits.frequency_shift": 0.01})
    modes = modes_of(result)
    assert frequencies(modes) == pytest.approx(true.frequency_hz, rel=within)
    assert frequencies(result.summary["modes"][len(modes) :]) == pytest.approx(forced_hz, rel=0.05)
    for mode, true_hz in zip(modes, true.frequency_hz, strict=True):
        assert abs(mode["damping_ratio"] - 0.01) < 3.5 * mode["damping_ratio_sigma"] < 0.025
        assert abs(mode["frequency_hz"] - true_hz) < 3.5 * mode["frequency_sigma_hz"]
    assert not result.summary["limit_events"]
    assert not [text for text in result.warnings if not text.startswith("limits.")]


@pytest.mark.parametrize("seed", range(6))
def test_field_scenes_are_not_silently_wrong(seed):
    assert not field_modal.scene(seed + 1).silently_wrong


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(2002, id="a strong machine leaves no hump"),
        pytest.param(2042, id="a machine's phase jumps at a gap"),
        pytest.param(2009, id="a machine that is being learnt is no silent mode"),
        pytest.param(2026, id="a moving mode has no stable pole"),
        pytest.param(4183, id="a loose pole on a faint hump is no mode"),
        pytest.param(2062, id="a step leaves two poles"),
        pytest.param(2119, id="a walker is in step with a mode"),
        pytest.param(2225, id="a walker's harmonic pulls a track"),
        pytest.param(2132, id="a mode wakes late"),
        pytest.param(2227, id="a lightly damped mode drifts"),
        pytest.param(2288, id="a step shows clearly only in the other modes"),
    ],
)
def test_hard_field_scenes_are_right(seed):
    assert not field_modal.scene(seed).wrong


def test_a_resonance_too_faint_to_follow_gets_a_warning():
    result = shm_fusion.modal(field_modal.drawn(2367)[1])
    assert "resonance near 8.18 Hz that is too faint" in " ".join(result.warnings)


def test_a_lone_spike_is_no_release():
    time_s, values = structure(duration_s=100.0).record()
    values[2000, 0] = 1.0
    result = shm_fusion.modal((time_s, values))
    assert frequencies(result.summary["modes"]) == pytest.approx(THREE_HZ, rel=0.01)
    assert not result.warnings


def test_modes_decades_apart_in_one_channel():
    true = structure([0.2, 2.3, 31.0], channels=1, rate_hz=100.0, duration_s=900.0)
    true.shapes[:] = 1.0
    modes = shm_fusion.modal(true.record()).summary["modes"]
    assert frequencies(modes) == pytest.approx(true.frequency_hz, rel=0.01)


def test_hundreds_of_channels():
    time_s, values = structure(channels=200, duration_s=100.0).record()
    model = identify_ambient(np.diff(time_s, prepend=0), values, GivenModes())
    assert [mode.frequency_hz for mode in model.modes] == pytest.approx(THREE_HZ, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_filtered_noise_and_a_burst_give_no_pole(seed):
    noise = np.random.default_rng(seed).normal(size=(8000, 1 + seed))
    burst = noise * (1 + 50 * np.exp(-(((np.arange(8000) - 3000) / 400) ** 2)))[:, None]
    for values in (lfilter(*butter(6, 0.3), noise, axis=0) + 1e-3 * noise[::-1], burst):
        assert identify_ambient(np.full(8000, 0.01), values, GivenModes()) is None


def test_the_amplitude_and_its_sigma_under_random_forces(tmp_path):
    from scipy.signal import hilbert

    true = structure([5.3], noise=0.0)
    time_s, clean = true.record()
    np.savetxt(tmp_path / "shape.csv", 2 * true.shapes, header="a", comments="")
    noisy = clean + np.random.default_rng(1).normal(0, 2e-3, clean.shape)
    table = shm_fusion.modal((time_s, noisy), shapes=tmp_path / "shape.csv").tables["modes"]
    amplitude = np.abs(hilbert(clean[:, true.shapes.argmax()])) / 2
    error = table["mode1.amplitude"] - amplitude
    assert error.std() < 0.2 * amplitude.mean()
    assert 0.5 < np.sqrt(np.mean((error / table["mode1.amplitude_sigma"]) ** 2)) < 1.5


def test_a_machine_that_changes_speed_raises_no_limit():
    time_s = np.arange(8000) / 100
    angle = 2 * np.pi * np.cumsum(12 + 0.3 * (time_s > 40)) / 100
    values = np.sin(angle) + np.random.default_rng(0).normal(0, 0.01, 8000)
    result = shm_fusion.modal((time_s, values), settings={"limits.frequency_shift": 0.01})
    assert [mode["kind"] for mode in result.summary["modes"]] == ["forced"]
    assert not result.summary["limit_events"]


def test_a_mode_that_moves_is_one_mode():
    true = structure([5.3], damping=0.005)
    true.scale[true.fine_s > 150] = 0.96
    result = shm_fusion.modal(true.record())
    assert len(result.summary["modes"]) == 1
    found_hz = result.tables["modes"]["mode1.frequency"][[3000, 9000]]
    assert found_hz == pytest.approx([5.3, 0.96 * 5.3], rel=0.003)


def test_motion_that_no_mode_explains_gets_a_warning():
    time_s, values = structure().record()
    rumble = lfilter(*butter(2, [0.6, 0.85], "band"), np.random.default_rng(1).normal(size=12000))
    result = shm_fusion.modal((time_s, values + 0.1 * rumble[:, None]), frequencies=THREE_HZ)
    assert "The modes explain only" in " ".join(result.warnings)


def test_live_a_drop_trips_the_limit_of_every_mode():
    result = watched(case("drop", 0, 300.0))
    events = result.summary["limit_events"]
    assert {event["channel"] for event in events} == {"mode1", "mode2", "mode3"}
    assert all(200 < event["start_s"] < 290 for event in events)
    table = result.tables["modes"].rows(slice(3600, 8000))
    for n, true_hz in enumerate(THREE_HZ, start=1):
        assert np.sqrt(np.mean((table[f"mode{n}.frequency"] / true_hz - 1) ** 2)) < 0.005


def test_live_a_late_mode_is_added_last_whatever_the_chunks():
    time_s, values = case("late", 0).record()
    stamp_ns, runs = to_stamps(time_s), []
    for chunk in (173, 12000):
        live = ModalEstimator(GivenModes())
        starts = range(0, len(values), chunk)
        runs.append(
            joined([live.push("a", stamp_ns[i : i + chunk], values[i : i + chunk]) for i in starts])
        )
    assert all(np.array_equal(a, b) for a, b in zip(*runs, strict=True))
    assert runs[0].frequency_hz[-1] == pytest.approx([2.1, 9.4, 5.3], rel=0.01)
    assert runs[0].tracked[-1].all()
    assert not runs[0].tracked[time_s < 180, 2].any()


def test_live_a_machine_is_never_flagged_as_a_mode():
    result = watched(case("machine", 0))
    *modes, machine = result.summary["modes"]
    assert frequencies(modes) == pytest.approx(THREE_HZ, rel=0.005)
    assert (machine["kind"], machine["frequency_hz"]) == ("forced", pytest.approx(5.15, rel=1e-3))
    assert not result.tables["modes"][f"{machine['name']}.tracked"].any()


def test_a_trend_leaves_a_gap_for_a_missing_mode(tmp_path):
    for name, scale, silent in (("mon", 1.0, []), ("=tue", 0.97, [0])):
        true = structure(np.array([3.0, 3.1, 9.4]) * scale, duration_s=150.0)
        true.forces[:, silent] = 0.0
        table = np.column_stack(true.record())
        np.savetxt(
            tmp_path / f"{name}.csv", table, delimiter=",", header="time [s],a,b,c,d", comments=""
        )
    shm_fusion.batch(
        "modal", [tmp_path / "mon.csv", tmp_path / "=tue.csv"], output=tmp_path / "out"
    )
    monday, tuesday = csv.DictReader((tmp_path / "out/trend.csv").read_text().splitlines())
    assert not tuesday["recording"].startswith("=")
    assert float(monday["mode1.frequency [Hz]"]) == pytest.approx(3.0, rel=0.01)
    assert tuesday["mode1.frequency [Hz]"] == tuesday["mode1.damping_ratio"] == ""
    assert float(tuesday["mode2.frequency [Hz]"]) == pytest.approx(0.97 * 3.1, rel=0.01)
    assert float(tuesday["mode3.damping_ratio"]) == pytest.approx(0.01, rel=0.5)


def test_hayward_in_an_earthquake(data):
    result = shm_fusion.modal(f"{data}/hayward/berkeley2018.csv.gz:ch23,ch13,ch15,ch20")
    assert result.summary["modes"][0]["frequency_hz"] == pytest.approx(0.88, abs=0.015)
    assert "one brief event" in " ".join(result.warnings)


def test_no_track_of_the_munich_bridge_spans_two_peaks(data):
    result = shm_fusion.modal(data / "munich_bridge/acc01.csv.gz")
    table, modes = result.tables["modes"], modes_of(result)
    for mode, peak_hz in zip(modes, [10.79, 12.65, 13.62, 16.26], strict=False):
        assert mode["frequency_hz"] == pytest.approx(peak_hz, rel=0.003)
        track_hz = table[f"{mode['name']}.frequency"][table[f"{mode['name']}.tracked"] > 0]
        assert np.abs(track_hz / peak_hz - 1).max() < 0.03
