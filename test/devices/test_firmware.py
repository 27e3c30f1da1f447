"""The compiled sketch on a simulated ATmega328P, read by the driver's protocol."""

import math
import shutil
import subprocess
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from device_bench import sensors

from shm_fusion.devices.arduino import ArduinoProtocol

HERE = Path(__file__).parent
SIMAVR = Path("/usr/include/simavr")
DEVICE = {"driver": "arduino", "port": "/dev/null"}


@pytest.fixture(scope="module")
def nano(tmp_path_factory):
    if not (shutil.which("avr-gcc") and SIMAVR.is_dir()):
        pytest.skip("needs the packages gcc-avr, avr-libc, arduino-core-avr and libsimavr-dev")
    build = tmp_path_factory.mktemp("firmware")
    subprocess.run(["make", "-sC", HERE.parents[1] / "firmware", f"BUILD={build}"], check=True)
    bench = ["cc", f"-I{SIMAVR}", HERE / "nano_bench.c", "-lsimavr", "-o", build / "bench"]
    subprocess.run(bench, check=True)

    def run(seconds, millivolts, imu_from_s, break_s=100):
        command = [build / "bench", build / "imu_laser.elf", seconds, millivolts]
        command += [imu_from_s, break_s]
        output = subprocess.run(list(map(str, command)), check=True, capture_output=True).stdout
        rig = sensors(imu={"device": DEVICE}, laser={"device": {**DEVICE, "span": [1, 2]}})
        protocol, samples, problems = ArduinoProtocol(rig, Counter()), [], set()
        for time_s, byte in np.loadtxt(output.splitlines()):
            samples += protocol.feed(bytes([int(byte)]), round(time_s * 1e9))
            problems.add(protocol.problem())
        samples += protocol.flush()
        tables = {
            key: np.array([(s.stamp_ns / 1e9, *s.value) for s in samples if s.sensor == key])
            for key in rig
        }
        return tables["imu"], tables["laser"], +protocol.counts, problems

    return run


def test_rates_values_and_stamps(nano):
    imu, laser, counts, problems = nano(2, 2000, 0)
    assert (counts, problems) == ({}, {""})
    assert np.diff(imu[:, 0]) == pytest.approx(0.01, abs=3e-4)
    assert np.diff(laser[:, 0]).mean() == pytest.approx(1 / 45, rel=0.002)
    assert imu[-1, 2:] == pytest.approx(
        [-4.903325, 9.80665, math.radians(10), math.radians(-20), math.radians(3 / 65.5)]
    )  # A_DLPF_CFG 3 is the one whose delay matches the gyro's
    assert laser[:, 1] == pytest.approx(1.4, abs=1e-3)
    # The bench's ax is the time of the reading; the real low-pass would make it 5.39 ms old.
    measured_s = imu[:, 1] / 9.80665 * 8192 / 1e4 - 5.39e-3
    assert imu[:, 0] - measured_s == pytest.approx(1e-3, abs=1e-3)  # the frame's time on the wire


def test_a_missing_imu_is_reported_and_found_later(nano):
    imu, laser, _, problems = nano(1.5, 5000, 0.8)
    assert any("finds no MPU-9250" in problem for problem in problems)
    assert 0.8 < imu[0, 0] < 1.4
    assert laser[0, 0] < 0.2
    assert np.isnan(laser[:, 1]).all()


def test_an_imu_that_lost_its_power_never_gives_another_range(nano):
    imu, _, counts, _ = nano(1.2, 2000, 0, break_s=0.705)
    assert imu[:, 3] == pytest.approx(9.80665)
    assert counts == {"imu_resets": 1}
    assert 0.1 < np.diff(imu[:, 0]).max() < 0.2 and imu[-1, 0] > 1.1
