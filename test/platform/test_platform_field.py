"""Free hovers with rigs as built: the rest calibrates them, and sigma holds the remainder."""

from dataclasses import replace

import numpy as np
import pytest
from platform_flights import edited, errors_mm, rms, run
from scipy.spatial.transform import Rotation

from benchmarks import field_uav
from benchmarks.uav_scenes import Faults, hover
from shm_fusion import InputError, uav
from shm_fusion.sim import hover as scene
from shm_fusion.sim.uav_motion import random_motion

BOTH_WAYS = pytest.mark.parametrize("causal", [False, True])


def after_rest(flight, settings=None):
    """The estimates, their RMS error in mm, and the RMS of error over sigma."""
    estimates = run(flight, settings)
    time_s, error, sigma = errors_mm(flight, estimates)
    loaded = time_s > flight.rig["rest"][0][1]
    return estimates, rms(error[loaded]), rms((error / sigma)[loaded])


def test_each_correction_is_found_and_reported():
    faults = Faults(board_scale=0.012, laser_lag_s=0.006, curvature=0.2, laser_shift_m=(0, 0.02, 0))
    flight = hover(1, faults)
    imu, poses, laser = flight.sensors.values()
    result = uav(imu, poses=poses, laser=laser, rig=flight.rig)
    found = {key: part["value"] for key, part in result.summary["corrections"].items()}
    assert found["camera_scale"] - found["laser_gain"] == pytest.approx(-0.012, abs=0.003)
    assert found["laser_lag_s"] == pytest.approx(0.006, abs=0.002)
    assert found["surface_curvature_per_m"] == pytest.approx([0.2, 0], abs=0.05)
    sideways_m = found["laser_position_m"][1] + 1.5 * found["laser_direction_rad"][1]
    assert sideways_m == pytest.approx(0.02, abs=0.008)
    assert after_rest(flight)[1] < 0.4 and not result.warnings


def test_a_short_rest_leaves_the_remainder_in_sigma():
    flight = hover(2, Faults(board_scale=0.01, laser_turn_deg=(0, 0.5, 0.5)), rest_s=1.5)
    _, error_mm, sigmas = after_rest(flight)
    assert error_mm > 0.5 and sigmas < 2


def test_a_mistaken_scale_is_corrected_and_named():
    time_s, error, _, warnings = field_uav.errors(hover(3, Faults(board_scale=0.04)))
    assert "differ in scale" in " ".join(warnings) and rms(error[time_s > 20]) < 6e-4


@BOTH_WAYS
def test_rotor_vibration_is_named_and_the_flight_goes_on(causal):
    _, error, sigma, warnings = field_uav.errors(hover(4, Faults(rotor=0.5), 12), causal)
    assert "rotor vibration" in " ".join(warnings) and rms(error / sigma) < 1.5


def test_slow_errors_of_the_poses_widen_sigma():
    flight = hover(5, Faults(slow_error_m=1.5e-3, slow_error_s=1.0))
    estimates, error_mm, sigmas = after_rest(flight)
    assert error_mm > 2e3 * estimates.surface.expected and sigmas < 1.5


@BOTH_WAYS
def test_a_scenes_scale_is_found(causal):
    flight = scene.scenario(0)
    estimates, error_mm, sigmas = after_rest(flight, {"causal": causal})
    assert error_mm < 0.25 and 0.6 < sigmas < 1.3
    gauges = estimates.diagnostics.gauges
    unit_m = scene.camera_path(scene.hover_flight(0), np.array([-0.06]))[0][0, 2] + scene.HEIGHT_M
    assert abs(gauges["camera.scale"] - unit_m) < 3 * gauges["camera.scale_sigma"] < 0.1 * unit_m


@BOTH_WAYS
def test_a_new_map_ends_the_zero(causal):
    def new_map(values, time_s):
        turn, after = Rotation.from_rotvec([0.02, -0.03, 0.02]), time_s > 16
        values[after, :3] = turn.apply(values[after, :3]) + 0.02
        values[after, 3:7] = (turn * Rotation.from_quat(values[after, 3:7])).as_quat()

    flight = edited(scene.scenario(0), "camera", new_map)
    time_s, error, sigma, warnings = field_uav.errors(flight, causal)
    assert 15.9 < time_s[-1] < 18.1 and np.abs(error / sigma).max() < 4.5
    assert "map may now be another" in " ".join(warnings)


def test_a_scale_that_the_motion_hides_is_named():
    still = replace(
        scene.hover_flight(0),
        motion=random_motion([0, 0, 0, 0, 0, 3], 0),
        camera_position=(0, 0, 0),
        duration_s=10.0,
    )
    with pytest.raises(InputError, match="scene's scale"):
        run(scene.scenario(0, still))


def test_live_a_later_rest_counts_unless_the_structure_moves():
    flight = hover(6, Faults(board_scale=0.01), rest_s=20.0)

    def live(flight, rests):
        estimates = run(flight, {"causal": True, "rest": rests})
        time_s, _, sigma = errors_mm(flight, estimates)
        return rms(sigma[time_s > 20.5]), estimates.diagnostics.gauges["rest_enough"]

    def shake(values, time_s):
        values[:, 0] += 0.003 * np.sin(4 * time_s) * (time_s > 8)

    (short, enough), (both, _) = live(flight, [[0, 5]]), live(flight, [[0, 5], [8, 20]])
    assert both < 0.6 * short and not enough and live(flight, [[0, 20]])[1]
    assert live(edited(flight, "laser", shake), [[0, 5], [8, 20]])[0] == pytest.approx(
        short, rel=0.1
    )


def test_no_field_scene_is_silently_wrong():
    runs = [field_uav.scene(seed) for seed in range(2, 9)]
    assert not any(run.silently_wrong or (run.faults and not run.effects) for run in runs)
