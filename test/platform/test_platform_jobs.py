"""`uav`, `calibrate mount` and what `compare` adds, as a user meets them."""

import json
from dataclasses import replace
from functools import partial

import cv2
import numpy as np
import pytest
from platform_flights import changed, flown, rms, without_covariance
from scipy.spatial.transform import Rotation

from shm_fusion import InputError, calibrate_mount, compare, simulate, uav
from shm_fusion.analysis.comparison import compared
from shm_fusion.analysis.platform_errors import platform_errors, six_motions
from shm_fusion.core.arrays import to_stamps
from shm_fusion.io.rig.calibration import calibration_yaml
from shm_fusion.io.video.writer import write_video
from shm_fusion.sim.hover import camera_path
from shm_fusion.sim.hover_render import Ground, ground_frames
from shm_fusion.sim.render import pinhole
from shm_fusion.sim.uav import Flight, fly, footage, imu_samples
from shm_fusion.sim.uav_motion import motion_of, random_motion


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uav")
    simulate("uav", test="TP", video=False, output=folder)
    return folder


def test_the_command_its_files_and_its_rig(recorded, cli, tmp_path):
    done = cli("uav", "--rig", recorded / "rig.yaml", "-o", "out")
    assert done.returncode == 0 and "Warning" not in done.stdout, done.stderr
    out = tmp_path / "out"
    assert (
        (out / "displacement.csv").read_text().startswith("time [s],displacement [m],sigma [m]\n")
    )
    assert (out / "platform.csv").read_text().startswith("time [s],x [m],y [m],z [m],qx,qy,qz,qw,")
    summary = json.loads((out / "summary.json").read_text())
    ranges_m = summary["channels"]["displacement"]["cycle_peak_to_peak_m"]
    assert ranges_m == pytest.approx([0.025] * 9, abs=8e-4)

    again = uav(rig=out / "rig.yaml")
    assert again.rig.camera.lag == pytest.approx(0.06, abs=0.002) and again.rig.laser.normal
    first = np.loadtxt(out / "displacement.csv", delimiter=",", skiprows=1)
    table = again.tables["displacement"]
    assert rms(table["displacement"] - np.interp(table.time_s, *first.T[:2])) < 2e-5

    scored = compare(out / "displacement.csv", recorded / "truth.csv").summary
    assert scored["rmse"] < 2.5e-4
    correlation = scored["platform"]["error_correlation"]
    assert np.isfinite([correlation["x"], correlation["pitch"]]).all() and np.isnan(
        correlation["yaw"]
    )
    assert sum(one["cycles"] for one in scored["platform"]["phase_classes"].values()) == 9


def test_arrays_without_a_laser_and_warnings():
    flight = flown()
    imu, poses, laser = ((one.time_s, one.values) for one in flight.sensors.values())
    assert list(uav(imu, poses=poses, rig=flight.rig).tables) == ["platform"]
    unrested = uav(imu, poses=poses, laser=laser, rig=flight.rig | {"rest": []})
    assert "There is no `rest`" in " ".join(unrested.warnings)
    table = unrested.tables["displacement"]
    error = table["displacement"] - np.interp(
        table.time_s, flight.truth.time_s, flight.truth.values[:, 0]
    )
    assert rms(error / table["sigma"]) < 1.5
    with pytest.raises(InputError, match="--poses FILE or --video FILE"):
        uav(imu)


def test_from_a_video_file(recorded, tmp_path):
    flight = Flight(motion_of("TR", 0), duration_s=5.0, rest_s=3.0, camera_hz=20.0)
    write_video(tmp_path / "v.mp4", footage(flight, 0).frames(), 20.0)
    made = fly(flight, 0)
    sensors = {key: made.sensors[key] for key in ("imu", "laser")}
    settings = {"rest": [[0, 3]], "camera.source": str(tmp_path / "v.mp4")}
    table = uav(**sensors, rig=recorded / "rig.yaml", settings=settings).tables["displacement"]
    truth = np.interp(table.time_s, made.truth.time_s, made.truth["displacement"])
    assert rms(table["displacement"] - truth) < 2.5e-4


def test_errors_are_traced_to_their_motion_and_phase():
    time_s = np.arange(0, 20, 0.01)
    reference = -0.01 * (1 - np.cos(np.pi * time_s))
    pitch = 0.05 * np.sin(4.1 * time_s)
    beam = Rotation.from_euler("z", 40, degrees=True)
    attitude = Rotation.from_rotvec([1, 2, 0.5]) * Rotation.from_rotvec(np.outer(pitch, [0, 1, 0]))
    for shift, name in ((0, "in phase"), (1.2, "moderate shift"), (np.pi, "out of phase")):
        x = -0.05 * np.cos(np.pi * time_s + shift)
        position = attitude.mean().apply(np.outer(x, [1, 0, 0]))
        six = six_motions(position, attitude.as_quat(), [1, 0, 0])
        np.testing.assert_allclose(six[:, [0, 4]], np.c_[x, pitch - pitch.mean()], atol=1e-4)
        both = compared("d", "m", time_s, reference + 0.01 * pitch, reference, None)
        found = platform_errors(both, time_s, six)
        assert found.correlation[4] > 0.999 and abs(found.correlation[0]) < 0.1
        assert list(found.by_phase()) == [name]
    turned = six_motions(position, (attitude * beam.inv()).as_quat(), beam.apply([1, 0, 0]))
    np.testing.assert_allclose(turned, six, atol=1e-9)


def waved(peaks_deg, **faults):
    motion = random_motion([0.1, 0.1, 0.1, *peaks_deg], 3)
    mounting = {"camera_position": (0.21, -0.08, -0.05), "camera_rpy_deg": (172, 9, -61)}
    return without_covariance(fly(Flight(motion, **mounting, **faults), 3))


@pytest.mark.parametrize("offset_s", [0, 5000])
def test_the_mounting_is_found_from_nothing(offset_s, tmp_path):
    flight = waved([15, 15, 25], imu_rpy_deg=(0, 90, 20), scale_error=0.01, camera_lag_s=0.14)
    flight = changed(flight, "camera", lambda p: replace(p, stamp_ns=p.stamp_ns + offset_s * 10**9))
    result = calibrate_mount(flight.sensors["imu"], poses=flight.sensors["camera"], output=tmp_path)
    camera, true = result.rig.camera, flight.rig["camera"]
    found, wanted = (
        Rotation.from_euler("xyz", a, degrees=True) for a in (camera.rpy_deg, true["rpy_deg"])
    )
    assert np.degrees((found * wanted.inv()).magnitude()) < 0.1
    assert camera.position == pytest.approx(true["position"], abs=0.002)
    assert result.summary["lag_s"] - offset_s == pytest.approx(0.14, abs=0.001)
    assert (camera.lag is None) == bool(offset_s) == bool(result.warnings)
    assert "rpy_deg" in (tmp_path / "rig.yaml").read_text()


def test_footage_of_a_rolling_shutter_gives_its_readout_too(tmp_path):
    squares = np.pad(30 + 190 * (np.indices((7, 10)).sum(axis=0) % 2), 2, constant_values=220)
    sheet = np.pad(np.kron(squares, np.ones((40, 40), np.float32)), ((180, 180), (120, 120)))
    printed = cv2.GaussianBlur(sheet.astype(np.float32), (0, 0), 1.2)
    ground = Ground(printed, np.full((4, 4), -0.45, np.float32), 0.4)
    motion = random_motion([0.02, 0.02, 0.02, 4, 4, 12], 1)
    flight, lens = Flight(motion, duration_s=7.0, camera_position=(0, 0, 0)), pinhole(480, 360, 500)
    stamp_s = flight.times(30)
    frames = ground_frames(
        lens, ground, partial(camera_path, flight), stamp_s - 0.06, seed=0, readout_s=0.025
    )
    write_video(tmp_path / "v.mp4", zip(to_stamps(stamp_s).tolist(), frames, strict=True), 30.0)
    (tmp_path / "lens.yaml").write_text(calibration_yaml(lens))
    camera = {"calibration": str(tmp_path / "lens.yaml"), "reference": "scene"}
    imu = imu_samples(flight, np.random.default_rng(0))
    with pytest.raises(InputError, match="against a board"):
        calibrate_mount(imu, video=tmp_path / "v.mp4", rig={"camera": camera})
    camera["board"] = {"corners": (9, 6), "square": 0.02}
    found = calibrate_mount(imu, video=tmp_path / "v.mp4", rig={"camera": camera}).rig.camera
    assert found.readout == pytest.approx(0.025, abs=0.001) and found.reference == "scene"
    assert found.lag == pytest.approx(0.06, abs=0.002)
    assert found.position[:2] == pytest.approx((0, 0), abs=0.005)


def test_what_the_motion_hides_is_said_and_kept():
    flight = waved([0, 0, 25])
    settings = {"camera.position": [0, 0, -0.07]}
    result = calibrate_mount(
        flight.sensors["imu"], poses=flight.sensors["camera"], settings=settings
    )
    assert "position along the IMU's z" in " ".join(result.warnings)
    assert result.rig.camera.position == pytest.approx((0.21, -0.08, -0.07), abs=0.003)
