"""The streaming filter and laser correction, fed as the nodes feed them."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from platform_flights import changed, flown, rig_of, rms, run, scaled

from shm_fusion.fusion.laser.spikes import Displacements, SpikeGate
from shm_fusion.fusion.uav import UavEstimator


class Chain(UavEstimator):
    """Keeps the displacements."""

    def __init__(self, rig):
        super().__init__(rig)
        self.parts = []

    def push(self, *chunk):
        self.parts.append(super().push(*chunk)[1])
        return self.parts[-1]

    def finish(self):
        return Displacements.joined([*self.parts, self.flush()[1]])


def arrivals(flight, sizes=(1, 1, 1), delays_s=(0, 0, 0)):
    """Chunks in the order in which their last samples arrive."""
    chunks = [
        (one.stamp_ns[i : i + size][-1] + delay_s * 1e9, key, one.rows(slice(i, i + size)))
        for (key, one), size, delay_s in zip(flight.sensors.items(), sizes, delays_s, strict=True)
        for i in range(0, len(one), size)
    ]
    for at_ns, key, rows in sorted(chunks, key=lambda chunk: chunk[0]):
        yield at_ns, (key, rows.stamp_ns, rows.values)


def truth_at(flight, stamp_ns):
    return np.interp(stamp_ns, flight.truth.stamp_ns, flight.truth["displacement"])


@pytest.mark.parametrize(
    ("test", "method", "sizes", "delays_s"),
    [
        ("TR", "default", (1, 1, 1), (0, 0, 0)),
        ("T", "default", (7, 1, 20), (0, 0.3, 0)),
        ("TP", "default", (50, 1, 3), (1, 0, 2)),
        ("TY", "camera-only", (5, 1, 9), (0, 0.1, 0)),
    ],
)
def test_chunks_and_their_order_change_nothing(test, method, sizes, delays_s):
    flight, settings = flown(test), {"platform.method": method, "causal": True}
    chain = Chain(rig_of(flight, settings))
    for _, chunk in arrivals(flight, sizes, delays_s):
        chain.push(*chunk)
    live, offline = chain.finish(), run(flight, settings).displacements
    np.testing.assert_array_equal(live.stamp_ns, offline.stamp_ns)
    np.testing.assert_allclose(live[1:], offline[1:], rtol=0, atol=1e-9)


def test_a_reading_waits_only_for_the_next_frame():
    flight = flown(duration_s=12.0)
    chain = Chain(rig_of(flight))
    waits_ns = [at_ns - chain.push(*chunk).stamp_ns for at_ns, chunk in arrivals(flight)]
    assert 0.06 < np.concatenate(waits_ns).max() / 1e9 < 0.06 + 0.05


def test_a_lost_board_does_not_stall_the_readings():
    flight = flown(duration_s=20.0)  # with no pose from 18 to 18.5 s
    chain = Chain(rig_of(flight))
    waits_ns = [at_ns - chain.push(*chunk).stamp_ns for at_ns, chunk in arrivals(flight)]
    assert np.concatenate(waits_ns).max() / 1e9 < 0.06 + 0.05


def test_zero_starts_a_new_rest():
    def shift(laser):
        return replace(laser, values=laser.values + 0.01 * (laser.time_s[:, None] > 28))

    flight = changed(flown(duration_s=50.0), "laser", shift)
    chain, asked = Chain(rig_of(flight)), False
    for at_ns, chunk in arrivals(flight, (10, 3, 4)):
        if at_ns > 29.5e9 and not asked:
            assert chain.parts and not chain.laser.diagnostics.gauges["resting"]
            chain.laser.zero()
            asked = True
        chain.push(*chunk)
    stamp_ns, displacement, _ = chain.finish()
    error = displacement - truth_at(flight, stamp_ns)
    assert error[(stamp_ns > 28.1e9) & (stamp_ns < 29e9)].mean() == pytest.approx(-0.01, abs=5e-4)
    assert rms(error[stamp_ns > 38e9]) < 4.5e-4


@pytest.mark.parametrize("jump_s", [-100, 100])
def test_faults_are_counted_and_a_clock_jump_keeps_the_zero(jump_s):
    flight = flown()
    chain = Chain(rig_of(flight))
    for n, (at_ns, (key, stamp_ns, values)) in enumerate(arrivals(flight, (2, 1, 1))):
        stamp_ns = stamp_ns + (at_ns > 14e9) * jump_s * 10**9
        chain.push(key, stamp_ns, values * (np.nan if n % 301 == 300 else 1))
        if n % 200 == 199:
            chain.push(key, stamp_ns, values)
    stamp_ns, displacement, sigma = chain.finish()
    counts = chain.diagnostics.counts
    assert counts["restarts"] == (jump_s > 0) and counts["imu.clock_jumps"] == (jump_s < 0)
    assert counts["imu.missing"] and counts["imu.duplicates"]
    assert np.isfinite([displacement, sigma]).all() and (np.diff(stamp_ns) > 0).all()
    true_ns = chain.laser.stamps.as_stamped(stamp_ns[-400:]) - jump_s * 10**9
    assert rms(displacement[-400:] - truth_at(flight, true_ns)) < 4.5e-4


@pytest.mark.parametrize("size", [1, 7, 200])
def test_the_spike_gate_drops_spikes_keeps_steps_and_holds_only_suspects(size):
    rows, spikes = np.arange(200), [0, 30, 60, 61, 90, 91, *range(120, 124), 199]
    values = 0.005 * np.sin(rows / 10) + 0.02 * (rows >= 150)
    values[spikes] += [0.03, -0.03, 0.03, 0.03, 0.03, -0.03, 0.2, 0.2, 0.2, 0.2, 0.03]
    counts, passed, delayed = Counter(), [], []
    gate = SpikeGate(counts)
    for first in rows[::size]:
        part = rows[first : first + size]
        new = gate.push(Displacements(part, values[part], np.full(len(part), 3e-4))).stamp_ns
        passed += new.tolist()
        delayed += new[new < first].tolist()
    assert passed + gate.flush().stamp_ns.tolist() == np.delete(rows, spikes).tolist()
    assert set(delayed) <= {150, 151} and counts["laser.spikes"] == len(spikes)


def test_nothing_is_given_while_the_sensors_disagree():
    flight = scaled(flown(), "imu", [1, 1, 1, 57.3, 57.3, 57.3])
    chain = Chain(rig_of(flight))
    for _, chunk in arrivals(flight, (10, 3, 4)):
        chain.push(*chunk)
    assert "degrees" in chain.platform.problem and not len(chain.finish().stamp_ns)


@pytest.mark.parametrize("silent", [None, "imu", "camera", "laser"])
def test_memory_is_bounded(silent, monkeypatch):
    monkeypatch.setattr("shm_fusion.fusion.platform.estimator._MOST_POSES", 1000)
    monkeypatch.setattr("shm_fusion.fusion.laser.estimator._MOST_STATES", 1000)
    flight = flown(duration_s=120.0)
    chain = Chain(rig_of(flight))
    for at_ns, chunk in arrivals(flight, (20, 6, 9)):
        if chunk[0] != silent or at_ns < 10e9:
            chain.push(*chunk)
    buffers = chain.platform._imu, chain.platform._poses, chain.laser._platform, chain.laser._laser
    assert max(map(len, buffers)) < 2100
