"""Each mistake gets a message that names it."""

from dataclasses import replace

import numpy as np
import pytest
from platform_flights import changed, edited, flown, run, scaled
from scipy.spatial.transform import Rotation

from shm_fusion import InputError
from shm_fusion.sim.uav_motion import TESTS


def without_gravity(flight):
    attitude = Rotation.from_quat(flight.tables["truth_platform"].values[:, 3:])

    def remove(values, _):
        values[:, :3] -= attitude.inv().apply(attitude.apply(values[:, :3]).mean(axis=0))

    return edited(flight, "imu", remove)


def inverted(values, _):
    back = Rotation.from_quat(values[:, 3:7]).inv()
    values[:, :3], values[:, 3:7] = -back.apply(values[:, :3]), back.as_quat()


def in_bursts(imu):
    rows = np.arange(len(imu))
    return replace(imu, stamp_ns=imu.stamp_ns[rows // 10 * 10] + rows % 10 * 10_000)


def later(flight, key, seconds):
    return changed(flight, key, lambda one: replace(one, stamp_ns=one.stamp_ns + seconds * 10**9))


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize(
    ("spoil", "settings", "cause"),
    [
        (lambda f: scaled(f, "imu", [1, 1, 1, 57.3, 57.3, 57.3]), {}, "degrees per second"),
        (lambda f: scaled(f, "imu", [1 / 9.81] * 3), {}, "seems to be in g"),
        (without_gravity, {}, "gravity seems to have been removed"),
        (lambda f: scaled(f, "camera", [1, 1, 1, 2, 2, 2, 2]), {}, "not unit quaternions"),
        (lambda f: scaled(f, "camera", [1000] * 3), {}, "may be in mm"),
        (lambda f: f, {"camera.rpy_deg": [0, 0, 0]}, "camera's rotation"),
        (lambda f: f, {"camera.rpy_deg": [180, 0, 90], "causal": True}, "camera's rotation"),
        (lambda f: f, {"camera.rpy_deg": [180, 0, -80]}, "camera's rotation"),
    ],
    ids=["degrees", "g", "no gravity", "quaternions", "mm", "unset", "half turn", "ten degrees"],
)
def test_in_each_of_the_four_tests(test, spoil, settings, cause):
    with pytest.raises(InputError, match=cause):
        run(spoil(flown(test)), settings)


@pytest.mark.parametrize(
    ("spoil", "settings", "cause"),
    [
        (lambda f: scaled(f, "imu", [1, 1, 1, 2, 2, 2]), {}, "gyro reads 2 times"),
        (lambda f: edited(f, "camera", inverted), {}, "invert them"),
        (
            lambda f: changed(f, "camera", lambda p: p.channels([0, 1, 2, 6, 3, 4, 5])),
            {},
            "w first",
        ),
        (lambda f: changed(f, "imu", lambda _: flown(seed=2).sensors["imu"]), {}, "same motion"),
        (lambda f: changed(f, "imu", lambda s: s.rows(slice(10))), {}, "10 valid samples"),
        (lambda f: changed(f, "imu", in_bursts), {}, "bursts of about 10"),
        (lambda f: changed(f, "imu", lambda s: s.rows(slice(0, None, 20))), {}, "rate is 5 Hz"),
        (
            lambda f: changed(f, "camera", lambda _: flown("T").sensors["camera"]),
            {},
            "different rec",
        ),
        (lambda _: later(flown("TY"), "camera", 1000), {}, "several offsets"),
        (lambda f: later(f, "camera", 3), {"causal": True}, "3.06. s from the IMU's"),
        (lambda f: later(f, "laser", 100), {}, "Too few laser readings"),
        (lambda f: scaled(f, "laser", [1000]), {}, "reads 13"),
        (lambda f: f, {"laser.direction": [0, 1, 0]}, "laser.direction"),
        (lambda f: f, {"rest": [[0, 20]]}, "structure is still"),
        (lambda f: f, {"rest": [[0, 20]], "causal": True}, "structure is still"),
        (lambda f: f, {"rest": [[40, 50]]}, "fall in `rest`"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_others(spoil, settings, cause):
    with pytest.raises(InputError, match=cause):
        run(spoil(flown()), settings)


@pytest.mark.parametrize("causal", [False, True])
def test_a_platform_that_stands_still_is_no_mistake(causal):
    from shm_fusion.sim.uav import Flight, fly
    from shm_fusion.sim.uav_motion import random_motion

    flight = fly(Flight(random_motion([0] * 6, 0)), 1)
    _, moved, diagnostics, _ = run(flight, {"causal": causal})
    truth = np.interp(moved.stamp_ns, flight.truth.stamp_ns, flight.truth["displacement"])
    assert np.abs(moved.displacement - truth).max() < 1e-3
    assert diagnostics.gauges["camera.lag_sigma"] > 0.05 and not diagnostics.counts["restarts"]
