"""Against simulated truth, and a real flight."""

from dataclasses import replace

import numpy as np
import pytest
from platform_flights import (
    changed,
    edited,
    errors_mm,
    flown,
    rig_of,
    rms,
    rms_mm,
    run,
    without_covariance,
)
from scipy.spatial.transform import Rotation

from shm_fusion import uav
from shm_fusion.fusion.platform.offline import smooth_recording
from shm_fusion.fusion.platform.recording import aligned, prepare
from shm_fusion.fusion.platform.state import PlatformModel
from shm_fusion.sim.uav_motion import TESTS

BOTH_WAYS = pytest.mark.parametrize(("causal", "limit_mm"), [(False, 0.25), (True, 0.45)])


@pytest.mark.parametrize("covariance", [True, False])
@pytest.mark.parametrize(("causal", "limits_mm"), [(False, (0.25, 0.8)), (True, (0.45, 1.5))])
def test_the_four_tests_meet_their_targets(causal, limits_mm, covariance):
    scores = []
    for test in TESTS:
        flight = flown(test) if covariance else without_covariance(flown(test))
        estimates = run(flight, {"causal": causal})
        time_s, error, _ = errors_mm(flight, estimates)
        assert time_s[0] < 5.1 and time_s[-1] > 29.7
        assert estimates.diagnostics.gauges["camera.lag"] == pytest.approx(0.06, abs=0.008)
        scores.append((rms(error), np.abs(error).max()))
    assert (np.mean(scores, axis=0) < limits_mm).all()


def test_each_step_from_the_baseline_helps():
    flight = flown("TY")
    alone, cosine, own = (
        rms_mm(flight, {"platform.method": m}) for m in ("camera-only", "cosine", "default")
    )
    assert alone > cosine > 5 * own


def test_cosine_is_the_papers_equations_16_and_17():
    flight = flown("TP")
    states, moved, _, surface = run(flight, {"platform.method": "cosine"})
    laser = flight.sensors["laser"]
    length = np.interp(moved.stamp_ns, laser.stamp_ns, laser["range"])
    axis = -surface.normal
    cosines = Rotation.from_quat(states.quaternion).apply([1, 0, 0]) @ axis
    corrected = length * np.interp(moved.stamp_ns, states.stamp_ns, cosines)
    away = -np.interp(moved.stamp_ns, states.stamp_ns, states.position @ axis)
    assert np.ptp(moved.displacement + (corrected - away)) < 2e-5


@pytest.mark.parametrize("causal", [False, True])
def test_sigma_is_honest_over_many_seeds(causal):
    of_displacement, of_pose = [], []
    for seed in range(12):
        flight = flown(list(TESTS)[seed % 4], seed, duration_s=16.0)
        estimates = run(flight if seed % 3 else without_covariance(flight), {"causal": causal})
        _, error, sigma = errors_mm(flight, estimates)
        states, truth = estimates.states, flight.tables["truth_platform"]
        true = truth.values[truth.stamp_ns.searchsorted(states.stamp_ns)]
        turn = Rotation.from_quat(true[:, 3:]) * Rotation.from_quat(states.quaternion).inv()
        miss = np.hstack([true[:, :3] - states.position, turn.as_rotvec()])
        of_displacement.append(error / sigma)
        of_pose.append(miss / np.sqrt(np.diagonal(states.covariance, axis1=1, axis2=2)))
    assert 0.65 < rms(np.concatenate(of_displacement)) < 1.2
    spread = np.sqrt(np.mean(np.square(np.vstack(of_pose)), axis=0))
    assert (spread > 0.6).all() and (spread < 1.3).all()


@BOTH_WAYS
@pytest.mark.parametrize(
    "faults",
    [
        {"imu_rpy_deg": (90, 30, 170)},
        {"camera_rpy_deg": (-90, 0, 0), "camera_position": (0.1, 0.2, 0)},  # a board on a wall
        {"board_rpy_deg": (20, -15, 40)},
        {"camera_lag_s": 0.3},
        {"camera_lag_s": -0.2},
        {"laser_lag_s": 0.0375},
        {"imu_hz": 50.0, "camera_hz": 15.0, "laser_hz": 10.0},
        {"scale_error": 0.02, "accel_delay_s": 0.004, "gyro_bias": 0.06, "clock_drift": 1e-4},
    ],
    ids=lambda faults: next(iter(faults)),
)
def test_other_rigs(faults, causal, limit_mm):
    flight = without_covariance(flown(duration_s=20.0, **faults))
    assert rms_mm(flight, {"causal": causal}) < limit_mm


@BOTH_WAYS
def test_flipped_and_wild_poses_are_left_out(causal, limit_mm):
    def spoil(values, time_s):
        reversed_order = ((time_s > 10) & (time_s < 12.5)) | (np.arange(len(time_s)) % 47 == 20)
        mirrored = (time_s > 14) & (time_s < 14.5)
        for rows, turn in ((reversed_order, [0, 0, np.pi]), (mirrored, [0.1, 0, 0])):
            turn = Rotation.from_rotvec(turn)
            values[rows, :3] = turn.apply(values[rows, :3])
            values[rows, 3:7] = (turn * Rotation.from_quat(values[rows, 3:7])).as_quat()
        values[0, :3] += 0.1

    flight = edited(flown(), "camera", spoil)
    estimates = run(flight, {"causal": causal})
    time_s, error, sigma = errors_mm(flight, estimates)
    counts = estimates.diagnostics.counts
    assert counts["camera.rejected"] > 100 and not counts["restarts"]
    assert rms(error[(time_s < 10) | (time_s > 15)]) < limit_mm
    assert np.abs(error / sigma).max() < 4.5


@BOTH_WAYS
@pytest.mark.parametrize(
    ("key", "end_s"), [("camera", 13), ("camera", 22), ("imu", 10.05), ("imu", 12)]
)
def test_it_recovers_after_a_loss(key, end_s, causal, limit_mm):
    flight = changed(flown(), key, lambda one: one.rows((one.time_s < 10) | (one.time_s > end_s)))
    time_s, error, sigma = errors_mm(flight, run(flight, {"causal": causal}))
    after = time_s > end_s + 3
    assert after.sum() > 0.95 * 45 * (26.8 - end_s) and rms(error[after]) < limit_mm
    assert np.abs(error / sigma).max() < 4.5


def test_a_clock_of_another_origin_is_matched_without_loss():
    offset_ns = 1_700_000_000 * 10**9
    flight = changed(flown(), "camera", lambda p: replace(p, stamp_ns=p.stamp_ns + offset_ns))
    estimates = run(flight)
    assert estimates.diagnostics.gauges["camera.lag"] - 1.7e9 == pytest.approx(0.06, abs=0.001)
    assert rms(errors_mm(flight, estimates)[1]) < 0.25


@pytest.mark.parametrize(("causal", "limit_mm", "rows"), [(False, 0.8, 1230), (True, 1.5, 1080)])
def test_bad_laser_readings_are_gaps(causal, limit_mm, rows):
    def spoil(values, time_s):
        values[100::90], values[110::90], values[120::90] = 9.9999, 0, np.inf
        values[130::90] += 0.03
        values[(time_s > 12) & (time_s < 13)] = np.nan

    flight = edited(flown(), "laser", spoil)
    time_s, error, _ = errors_mm(flight, run(flight, {"causal": causal}))
    assert np.abs(error).max() < limit_mm and len(time_s) > rows
    assert not ((time_s > 12.01) & (time_s < 12.99)).any()


@BOTH_WAYS
def test_a_clock_that_jumps_back_is_re_timed(causal, limit_mm):
    def jump(one):
        return replace(one, stamp_ns=one.stamp_ns - (one.time_s > 14) * 100 * 10**9)

    flight = flown()
    for key in flight.sensors:
        flight = changed(flight, key, jump)
    estimates = run(flight, {"causal": causal})
    time_s, error, _ = errors_mm(flight, estimates)
    assert time_s[-1] > 29.7 and np.diff(time_s[time_s > 6]).max() < 0.03 and rms(error) < limit_mm
    assert all(estimates.diagnostics.counts[f"{key}.clock_jumps"] == 1 for key in flight.sensors)


def test_a_later_rest_may_lie_at_another_level():
    def settle(values, time_s):
        values[time_s > 20] += 0.005

    flight = edited(flown("TY"), "laser", settle)
    time_s, error, _ = errors_mm(flight, run(flight, {"rest": [[0, 8], [28, 30]]}))
    assert abs(error[time_s < 8].mean()) < 0.1
    assert error[time_s > 28].mean() == pytest.approx(-5, abs=0.3)


def test_a_long_run_stays_accurate_and_positive_definite():
    flight = without_covariance(flown(duration_s=420.0, clock_drift=5e-5))
    time_s, error, sigma = errors_mm(flight, run(flight, {"causal": True}))
    assert rms(error[time_s > 360]) < 0.3 and rms(error / sigma) < 1.3
    final = smooth_recording(
        aligned(prepare(PlatformModel.of(rig_of(flight)), flight.sensors))
    ).final
    free = np.flatnonzero(np.diag(final.cov))
    assert len(free) == 30
    assert np.isfinite(np.linalg.cholesky(final.cov[np.ix_(free, free)])).all()


def test_the_real_flight(data):
    folder = data / "euroc_v1_02" / "mav0"
    result = uav(folder / "imu0" / "data.csv", poses=data / "cases" / "euroc" / "poses.csv")
    truth = np.loadtxt(folder / "state_groundtruth_estimate0" / "data.csv", delimiter=",")
    found = result.tables["platform"]
    found = found.rows((found.stamp_ns > truth[0, 0] + 3e9) & (found.stamp_ns < truth[-1, 0] - 1e9))
    for axis, true in zip("xyz", truth.T[1:4], strict=True):
        assert rms(found[axis] - np.interp(found.stamp_ns, truth[:, 0], true)) < 0.85e-3
    assert result.summary["gyro_bias_rad_s"] == pytest.approx(truth[-1, 11:14], abs=0.002)
