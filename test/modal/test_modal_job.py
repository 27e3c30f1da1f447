"""`modal` as users call it."""

import json

import numpy as np
import pytest
from modal_truth import oscillation

import shm_fusion
from shm_fusion import InputError, Series
from shm_fusion.core.arrays import to_stamps
from shm_fusion.jobs.modal import build_estimator, present
from shm_fusion.modes.model import joined

TIME_S = np.arange(4000) / 200
SHAPES = np.array([[1.0, 0.4], [0.3, 0.8], [-0.9, 1.0]])
AMPLITUDE_M = 1e-3 * np.exp(-np.outer(TIME_S, [0.002 * 2 * np.pi * 19, 0.005 * 2 * np.pi * 6]))
FREQUENCY_HZ = np.sqrt(np.array([19.0, 6.0]) ** 2 + AMPLITUDE_M**2 * [0, 4e6])
NOISE_M = np.random.default_rng(0).normal(0, 2e-6, (4000, 3))
VALUES_M = oscillation(TIME_S, FREQUENCY_HZ, AMPLITUDE_M) @ SHAPES.T + NOISE_M


def write(path, header, rows):
    np.savetxt(path, rows, delimiter=",", header=header, comments="")
    return path


@pytest.fixture
def record(tmp_path):
    rows = np.column_stack([TIME_S, 1e3 * VALUES_M])
    return write(tmp_path / "record.csv", "time [s],a [mm],b [mm],<i>c [mm]", rows)


def test_the_command_writes_results_that_its_rig_repeats(cli, record, tmp_path):
    write(tmp_path / "mine.csv", "high,low", SHAPES)
    done = cli("modal", record, "--shapes", "mine.csv", "-o", "out")
    assert (done.returncode, done.stderr) == (0, "")
    table = (tmp_path / "out/modes.csv").read_text()
    assert table.startswith(
        "time [s],mode1.frequency [Hz],mode1.amplitude [m],mode2.frequency [Hz]"
    )
    assert "<i>c" not in (tmp_path / "out/report.html").read_text()
    linear, hardening = json.loads((tmp_path / "out/summary.json").read_text())["modes"]
    assert linear["frequency_hz"] == pytest.approx(19, rel=1e-4)
    assert linear["damping_ratio"] == pytest.approx(0.002, rel=0.02)
    assert len(linear["stiffness_coefficients"]) == 1
    assert hardening["damping_ratio"] == pytest.approx(0.005, rel=0.02)
    stiffness = (2 * np.pi) ** 2 * np.array([36, 0, 4e6])
    assert hardening["stiffness_coefficients"] == pytest.approx(stiffness, rel=0.02)
    again = shm_fusion.modal(rig=tmp_path / "out/rig.yaml", output=tmp_path / "again")
    assert again.summary["modes"]
    assert (tmp_path / "again/modes.csv").read_text() == table


def test_modes_come_in_the_order_given_else_rising():
    def medians(**options):
        modes = shm_fusion.modal((TIME_S, VALUES_M), **options).summary["modes"]
        return [round(mode["frequency_hz"]) for mode in modes]

    assert medians() == [6, 19]
    assert medians(frequencies=[18, 6.3]) == [19, 6]
    assert medians(frequencies=[6.3]) == [6]


def test_accelerations_give_the_backbone_in_displacement(tmp_path):
    peak = AMPLITUDE_M[:, 1:] * (2 * np.pi * FREQUENCY_HZ[:, 1:]) ** 2
    values = oscillation(TIME_S, FREQUENCY_HZ[:, 1:], peak) + 1e3 * NOISE_M[:, :1] + 9.81
    series = Series(to_stamps(TIME_S), values, ("deck",), ("m/s^2",))
    (mode,) = shm_fusion.modal(series, output=tmp_path).summary["modes"]
    assert mode["stiffness_coefficients"][2] == pytest.approx((2 * np.pi) ** 2 * 4e6, rel=0.03)
    energy = np.loadtxt(tmp_path / "backbone.csv", delimiter=",", skiprows=1)[:, -1]
    assert energy.max() == pytest.approx(0.5 * (2 * np.pi) ** 2 * 40 * 1e-6, rel=0.08)


def test_steady_motion_has_no_damping():
    values = np.sin(2 * np.pi * 7 * TIME_S) + 1e4 * NOISE_M[:, 0]
    (mode,) = shm_fusion.modal((TIME_S, values)).summary["modes"]
    assert mode["damping_ratio"] is None
    assert mode["stiffness_coefficients"] is None


def test_causal_equals_a_stream_of_small_chunks():
    series = Series(to_stamps(TIME_S), VALUES_M, ("a", "b", "c"), ("m",) * 3)
    rig = shm_fusion.Rig(causal=True)
    tracker = build_estimator(rig)
    chunks = [series.rows(slice(i, i + 10)) for i in range(0, 4000, 10)]
    parts = [tracker.push("displacement", c.stamp_ns, c.values) for c in chunks]
    live = present(rig, series, joined([*parts, tracker.flush()]), tracker)
    offline = shm_fusion.modal(series, causal=True)
    assert np.array_equal(live.tables["modes"].values, offline.tables["modes"].values)


@pytest.mark.parametrize("frequencies", [None, [12.0]])
@pytest.mark.parametrize("causal", [False, True])
def test_noise_is_reported_as_no_mode(frequencies, causal, tmp_path):
    options = {"frequencies": frequencies, "causal": causal, "output": tmp_path}
    result = shm_fusion.modal((TIME_S, NOISE_M), **options)
    assert "no mode" in str(result)
    assert all(np.isnan(mode["frequency_hz"]) for mode in result.summary["modes"])


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("row", [0, 1500, 3999])
def test_a_stray_stamp_is_left_out(row, causal):
    stamp_ns = to_stamps(TIME_S)
    stamp_ns[row] += 1200 * 10**9
    result = shm_fusion.modal(Series(stamp_ns, VALUES_M, tuple("abc"), ("m",) * 3), causal=causal)
    assert result.summary["counts"]["modal.stray"] == 1
    assert np.array_equal(result.tables["modes"].stamp_ns, np.delete(stamp_ns, row))
    assert result.summary["modes"][1]["frequency_hz"] == pytest.approx(19, rel=1e-4)


@pytest.mark.parametrize("causal", [False, True])
def test_the_papers_filter_follows_a_ring_down(causal):
    result = shm_fusion.modal((TIME_S, VALUES_M), method="ksami", causal=causal)
    table = result.tables["modes"].rows(slice(400, None))
    assert result.summary["method"] == result.rig.modal.method == "ksami"
    for name, true_hz in zip(("mode2", "mode1"), FREQUENCY_HZ[400:].T, strict=True):
        tracked = table[f"{name}.tracked"] > 0
        error_hz = (table[f"{name}.frequency"] - true_hz)[tracked]
        assert tracked[:2000].all()
        assert np.abs(error_hz / true_hz[tracked]).max() < 0.005
        assert (np.abs(error_hz) < 3 * table[f"{name}.frequency_sigma"][tracked]).all()


def test_the_papers_filter_flags_a_second_impact_that_it_cannot_follow():
    values = np.vstack([VALUES_M, VALUES_M])
    table = shm_fusion.modal((np.arange(8000) / 200, values), method="ksami").tables["modes"]
    assert not table["mode1.tracked"][4005:4030].any()


def test_a_shape_that_never_moves_is_left_empty(tmp_path):
    still = np.cross(*SHAPES.T)
    shapes = write(tmp_path / "shapes.csv", "a,b,c", np.column_stack([still, SHAPES]))
    result = shm_fusion.modal((TIME_S, VALUES_M), shapes=shapes, output=tmp_path / "out")
    assert np.isnan(result.tables["modes"]["mode1.frequency"]).all()
    assert result.summary["modes"][1]["frequency_hz"] == pytest.approx(19, rel=1e-4)
    assert "no mode for mode1" in result.warnings[0]


@pytest.mark.parametrize(
    ("shapes", "frequencies", "rows", "message"),
    [
        (SHAPES[:2], None, 4000, "2 rows of shapes do not match the record's 3 channels"),
        (SHAPES[:, [0, 0]] + 1e-3 * SHAPES, None, 4000, "shapes 1, 2 are nearly dependent"),
        (SHAPES * [1, 0], None, 4000, "shape 2 is all zero"),
        (SHAPES, [6], 4000, "2 shapes, but 1 frequencies"),
        (None, [6, 120], 4000, "120 Hz is not below the Nyquist frequency, 100 Hz"),
        (None, None, 20, "too short: 20 usable samples"),
        (None, [6], 100, "too short: its 0.5 s hold 3 cycles of 6 Hz"),
    ],
)
def test_bad_input_names_its_cause(shapes, frequencies, rows, message, tmp_path):
    path = None if shapes is None else write(tmp_path / "shapes.csv", "a,b", shapes)
    with pytest.raises(InputError, match=message):
        shm_fusion.modal((TIME_S[:rows], VALUES_M[:rows]), shapes=path, frequencies=frequencies)


def test_clamped_beam_from_a_start_that_is_off(data):
    path = data / "clamped_beam_ringdown/mec-t2-velocity.txt"
    time_s, values = np.loadtxt(path, skiprows=7, max_rows=20000).T
    table = shm_fusion.modal((time_s, values), frequencies=[0.95 * 135.8]).tables["modes"]
    found_hz = np.interp([0.12, 0.22, 0.42, 0.82], table.time_s, table["mode1.frequency"])
    assert found_hz == pytest.approx([139.9, 137.9, 136.5, 135.8], abs=0.2)


def test_dropbear_steps_up_and_down(data):
    table = shm_fusion.modal(f"{data}/dropbear/test0.txt:1").tables["modes"]
    middles_s = [2.6, 3.8, 5.0, 6.2, 7.3, 8.5, 9.7, 10.9, 12.5]
    found_hz = np.interp(middles_s, table.time_s, table["mode1.frequency"])
    assert found_hz == pytest.approx([30.8, 33.9, 37.6, 42, 37.6, 33.9, 30.8, 28.2, 26.3], abs=0.5)
