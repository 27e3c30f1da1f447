"""The kernels against independent solutions."""

import numpy as np
import pytest
from deck import Deck
from scipy.linalg import expm

from shm_fusion import Rig
from shm_fusion.core.structured import structured
from shm_fusion.fusion.point import block_smoother, fir, predict, preintegration
from shm_fusion.fusion.point.measurements import PointMeasurements
from shm_fusion.fusion.point.model import build_model
from shm_fusion.fusion.point.state import PointEpoch, PointStep, PointTuning
from shm_fusion.fusion.time_offset.clock import AidClock

LEVELS = {
    "accel.noise": 0.02,
    "accel.bias_walk": 0.0,
    "accel.shake_noise": 0.0,
    "accel.shake_walk": 0.0,
    "displacement.noise": 1e-3,
    "velocity.noise": 1e-3,
}
TUNING = PointTuning(LEVELS, 0.02, {}, {"accel": 0.0, "displacement": 0.0})


def smoothed(method, accel_s, accel, aid_s, aid, tuning=TUNING):
    samples = np.column_stack([aid_s, aid, np.full(len(aid), np.nan)])
    record = PointMeasurements(
        block_smoother.in_hindsight(accel_s, accel), {"displacement": samples}
    )
    model = build_model(Rig().updated({"fusion.method": method}), ("displacement",), tuning)
    out = np.empty((len(accel_s), 4))
    block_smoother.run(model, record, {"displacement": AidClock()}, tuning, out, smoothed=True)
    return out


def test_the_smoother_equals_batch_least_squares_on_uneven_steps():
    random = np.random.default_rng(1)
    accel_s = np.r_[0, np.cumsum(random.uniform(0.015, 0.025, 200))].round(6)
    aid_s = np.sort(random.uniform(0.1, accel_s[-1], 25)).round(6)

    # A quadratic acceleration is integrated exactly, so only the estimation is compared.
    def known(t):
        return 0.3 * t**2 / 2 - 0.2 * t**3 / 6 + 0.05 * t**4 / 12

    aid = known(aid_s) + 0.01 * np.sin(2 * aid_s) + random.normal(0, 1e-3, 25)
    out = smoothed("geophone", accel_s, 0.3 - 0.2 * accel_s + 0.05 * accel_s**2, aid_s, aid)

    def covariance(a, b):  # of start, speed, bias, and twice-integrated white noise
        a, b = a[:, None] + 1e-6, b[None, :] + 1e-6
        low, high = np.minimum(a, b), np.maximum(a, b)
        return 1 + a * b + (a * b) ** 2 + 0.02**2 * 0.02 * low**2 * (3 * high - low) / 6

    cross = covariance(accel_s, aid_s).astype(np.longdouble)
    gram = (covariance(aid_s, aid_s) + 1e-6 * np.eye(25)).astype(np.longdouble)
    weights = np.linalg.solve(gram.astype(float), cross.T.astype(float)).T
    expected = known(accel_s) + weights @ (aid - known(aid_s))
    variance = np.diag(covariance(accel_s, accel_s)) - 2 * (weights * cross).sum(axis=1)
    variance += ((weights @ gram) * weights).sum(axis=1)
    assert out[:, 0] == pytest.approx(expected, abs=1e-7)
    assert out[:, 1] == pytest.approx(np.sqrt(variance.astype(float)), rel=1e-3)


def test_blocks_give_the_result_of_one_pass(monkeypatch):
    deck = Deck()
    sources = *deck.accel(), *deck.slow()
    whole = smoothed("default", *sources)
    monkeypatch.setattr(block_smoother, "BLOCK_SAMPLES", 317)
    assert smoothed("default", *sources)[:, :2] == pytest.approx(whole[:, :2], abs=3e-7)


def test_integration_keeps_the_amplitude_at_ten_samples_a_cycle():
    time_s, omega = np.arange(200) / 50, 2 * np.pi * 5
    samples = block_smoother.in_hindsight(time_s, np.cos(omega * time_s))
    steps = structured(PointStep, 2)
    steps["t"] = 1.0, 1.113
    preintegration.integrate(samples, 0.0, 0.0, steps, 0, structured(PointStep, 0))
    exact = (1 - np.cos(omega * 0.113)) / omega**2
    assert steps["dd"][1] == pytest.approx(exact, rel=0.004)  # a straight line loses 3 %


def test_the_geophone_step_matches_the_matrix_exponential():
    rig = Rig().updated({"velocity.corner_hz": 4.5, "velocity.damping": 0.6})
    model, h, accel = build_model(rig, ("velocity",), TUNING), 0.01, 0.7
    n, coil = int(model["size"][0]), int(model["geophone"][0])
    step, f, q = structured(PointStep), np.empty((n, n + 1)), np.empty((n, n))
    step["dt"], step["dv"], step["dd"] = h, accel * h, accel * h * h / 2
    predict.transition(model[0], step[0], structured(PointEpoch)[0], f, q)
    k, c = (2 * np.pi * 4.5) ** 2, 2 * 0.6 * 2 * np.pi * 4.5
    rates = np.array([[0, 0, 0, accel], [1, 0, -1, 0], [c, k, -c, 0], [0, 0, 0, 0]])
    index = [1, coil, coil + 1, n]
    assert f[np.ix_(index[:3], index)] == pytest.approx(expm(rates * h)[:3], rel=2e-3, abs=1e-7)


@pytest.mark.parametrize("half", [60, 400, 6000])
def test_the_fir_filter_has_lees_gain(half):
    cycles = np.arange(-half, half + 1) * fir.PERIODS / (2 * half)

    def gain(times_lowest):
        omega = 2 * np.pi * times_lowest * (cycles[1] - cycles[0])
        return -(omega**2) * fir.taps(half) @ np.cos(2 * np.pi * times_lowest * cycles)

    assert gain(1) == pytest.approx(0.97, abs=0.04)
    assert gain(3) == pytest.approx(1.0, abs=0.025)
    assert fir.taps(half).sum() == pytest.approx(0, abs=1e-6 * half**2)
