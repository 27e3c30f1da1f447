"""Each protocol's values, and properties that hold for any bytes."""

import math
import struct
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from device_bench import EPOCH_NS, decode, sensors
from fuzz_parsers import TARGETS
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.wire import arduino_frame, gga, imu_frame, laser_frame
from shm_fusion.core.errors import InputError
from shm_fusion.devices.arduino import ArduinoProtocol
from shm_fusion.devices.keyence import KeyenceProtocol
from shm_fusion.devices.lines import LinesProtocol
from shm_fusion.devices.receiver import GnssProtocol

PORT = {"port": "/dev/null"}
ARDUINO = sensors(
    imu={"device": {"driver": "arduino", **PORT}},
    laser={"device": {"driver": "arduino", "span": [3.0, 1.0], **PORT}},
)


def lines(unit="m/s^2", rate=None, **device):
    timing = {} if rate else {"time_column": 1, "time_unit": "ms"}
    device = {"driver": "lines", "columns": [2, 3], **timing, **PORT, **device}
    return sensors(accel={"unit": unit, "rate": rate, "device": device})


STREAMS = {
    "arduino": (ArduinoProtocol, ARDUINO, lambda i: imu_frame(i, i * 10_000, (i, 0, 0, 0, 0, 0))),
    "gnss": (
        GnssProtocol,
        sensors(gnss={"device": {"driver": "gnss", **PORT}}),
        lambda i: gga(i, i),
    ),
    "lines": (LinesProtocol, lines(), lambda i: b"\n%d,%d,-1.5\r" % (i * 10, i)),
}


def values(name, chunks):
    samples, _ = decode(*STREAMS[name][:2], chunks)
    return [s.value[3:6] if name == "gnss" else s.value for s in samples]


@pytest.mark.parametrize("name", STREAMS)
@given(cuts=st.lists(st.integers(0, 900)))
def test_values_do_not_depend_on_where_the_bytes_are_cut(name, cuts):
    stream = b"".join(map(STREAMS[name][2], range(12)))
    edges = [0, *sorted(cuts), None]
    whole = values(name, [stream])
    assert len(whole) == 12
    assert values(name, [stream[a:b] for a, b in pairwise(edges)]) == whole


@pytest.mark.parametrize("name", ["arduino", "gnss"])
@given(garbage=st.binary(max_size=300), cut=st.integers(0, 20))
def test_garbage_and_a_cut_frame_cost_no_other_frame(name, garbage, cut):
    frames = [STREAMS[name][2](i) for i in range(8)]
    spoilt = [*frames[:3], garbage, frames[3][:cut], *frames[4:]]
    assert values(name, spoilt) == values(name, frames[:3] + frames[4:])


@pytest.mark.parametrize("name", ["arduino", "gnss"])
def test_no_flipped_bit_gives_a_wrong_value(name):
    frames = [STREAMS[name][2](i) for i in range(3)]
    clean = values(name, frames)
    for bit in range(8 * len(frames[1])):
        spoilt = bytearray(frames[1])
        spoilt[bit // 8] ^= 1 << bit % 8
        assert values(name, [frames[0], bytes(spoilt), frames[2]]) in (clean, clean[::2])


@pytest.mark.parametrize("name", TARGETS)
@settings(max_examples=100)
@given(edits=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 3), st.binary(max_size=4))))
def test_the_fuzz_targets_hold_for_edited_samples(name, edits):
    check, seed = TARGETS[name]
    for place, removed, added in edits:
        at = int(place * len(seed))
        seed = seed[:at] + added + seed[at + removed :]
    check(seed)


def test_arduino_units_age_and_rails():
    frames = [
        imu_frame(0, 20_000, (8192, -4096, 0, 655, 0, -131), age_us=9000, clipped=1),
        laser_frame(1, 30_000, 16384, age_us=11_000),
        laser_frame(2, 40_000, 0),
        laser_frame(5, 50_000, 65535),
    ]
    (imu, laser, low, high), counts = decode(ArduinoProtocol, ARDUINO, frames)
    assert imu.value == pytest.approx((9.80665, -4.903325, 0, *np.radians([10, 0, -2])))
    assert (imu.stamp_ns - EPOCH_NS, laser.stamp_ns - EPOCH_NS) == (-9_000_000, -1_000_000)
    assert (laser.value, low.value) == ((2.5,), (math.inf,))
    assert math.isnan(high.value[0])
    assert +counts == {"clipped": 1, "out_of_range": 2, "lost": 2}


def test_arduino_sequence_and_time_wrap_without_a_loss():
    frames = [imu_frame(65530 + i, 2**32 - 35_000 + i * 10_000) for i in range(12)]
    samples, counts = decode(ArduinoProtocol, ARDUINO, frames)
    assert set(np.diff([s.stamp_ns for s in samples])) == {10_000_000}
    assert not +counts


def test_arduino_drops_a_measurement_older_than_the_last():
    frames = [imu_frame(0, 0), imu_frame(1, 10_000, age_us=10_001), imu_frame(2, 20_000)]
    samples, counts = decode(ArduinoProtocol, ARDUINO, frames)
    assert (len(samples), +counts) == (2, {"duplicates": 1})


def test_arduino_without_its_imu_says_so():
    protocol = ArduinoProtocol(ARDUINO, Counter())
    protocol.feed(arduino_frame(3, 0, 0, struct.pack("B", 0x68)), EPOCH_NS)
    assert "WHO_AM_I is 0x68" in protocol.problem()


@pytest.mark.parametrize(
    ("reply", "distance_m", "displacement_m"),
    [
        (b"M0,+0650.1", 1.3499, 0.6501),
        (b"M0,-1500.0,+0001.0", 3.5, -1.5),
        (b"M0,+12.345", 0.087655, 0.012345),
        (b"M0,+9999.9", -math.inf, math.nan),
        (b"M0,+99.999", -math.inf, math.nan),
        (b"M0,-9999.9", math.inf, math.nan),
        (b"M0,-9999.8", math.nan, math.nan),
        (b"M0,+EEEE.E", math.nan, math.nan),
    ],
)
def test_keyence_values(reply, distance_m, displacement_m):
    device = {
        "device": {"driver": "keyence", **PORT, "reference": 2.0 if reply[-2:-1] == b"." else 0.1}
    }
    protocol = KeyenceProtocol(sensors(laser=device, displacement=device), Counter())
    assert protocol.request(EPOCH_NS) == b"M0\r\n"
    laser, displacement = protocol.feed(reply + b"\r\n", EPOCH_NS + 30_000_000)
    assert laser.value + displacement.value == pytest.approx(
        (distance_m, displacement_m), nan_ok=True
    )
    assert laser.stamp_ns - EPOCH_NS == pytest.approx(4 * 10 / 9600 * 1e9, abs=1)


@pytest.mark.parametrize(
    "reply", [b"M0,+650.1", b"M0,+06500.1", b"M0,+065001", b"M0,0650.1", b"M0"]
)
def test_keyence_refuses_a_reply_with_a_byte_lost_or_gained(reply):
    protocol = KeyenceProtocol(sensors(laser={"device": {"driver": "keyence", **PORT}}), Counter())
    protocol.request(EPOCH_NS)
    assert protocol.feed(reply + b"\r\n", EPOCH_NS) == []
    assert protocol.counts == {"corrupt": 1}


@pytest.mark.parametrize(
    "line",
    [
        b"10,1.5,-2e-1\n",
        b"10, 1.5, -.2,\r\n",
        b"10;1,5;-0,2\r",
        b"10\t1,5\t-0.2\n",
        b"  10   +1.50  -0.2\n",
        b"t:10,ax:1.5,ay:-0.2\n",
        b"t = 10 ax = 1.5 ay = -0.2\n",
    ],
)
def test_lines_in_common_forms(line):
    (sample,), _ = decode(LinesProtocol, lines(), [b"5\ntime,ax,ay\n", line])
    assert sample.value == (1.5, -0.2)


def test_lines_zero_gains_and_missing_cells():
    rig = lines("mg", zero=512, gains=[2, -1])
    (one, two), _ = decode(LinesProtocol, rig, [b"\n0,1012,612\n10,,ovf\n"])
    assert one.value == pytest.approx((9.80665, -0.980665))
    assert np.isnan(two.value).all()


def test_lines_epoch_times_keep_their_nanoseconds():
    chunks = [b"\n1700000000.000000001,0,0\n1700000000.000500002,0,0\n"]
    (one, two), _ = decode(LinesProtocol, lines(time_unit="s"), chunks)
    assert two.stamp_ns - one.stamp_ns == 500_001


def test_counted_lines_keep_time_past_spoilt_ones():
    rows = [b"\n", *(b"0,%d,0\n" % i for i in range(9))]
    rows[3], rows[6] = b"0,\xff\n", rows[6][:-1]
    samples, counts = decode(LinesProtocol, lines(rate=100), rows)
    assert [(s.stamp_ns - samples[0].stamp_ns) / 1e7 for s in samples] == [0, 1, 3, 4, 7, 8]
    assert [s.value[0] for s in samples] == [0, 1, 3, 4, 7, 8]
    assert counts["corrupt"] == 2


def test_lines_that_never_fit_are_shown():
    protocol = LinesProtocol(lines(), Counter())
    assert protocol.feed(b"\n" + b"12,0.5\n" * 20, EPOCH_NS) == []
    assert "12,0.5" in protocol.problem()


@pytest.mark.parametrize("unit", [None, "mm", "counts", "furlong"])
def test_lines_need_a_unit_that_fits(unit):
    with pytest.raises(InputError, match=r"accel\.unit is .* m/s\^2, g"):
        LinesProtocol(lines(unit), Counter())


def test_keyence_asks_for_the_reference_of_another_head():
    protocol = KeyenceProtocol(sensors(laser={"device": {"driver": "keyence", **PORT}}), Counter())
    protocol.request(EPOCH_NS)
    assert protocol.feed(b"M0,+012.34\r\n", EPOCH_NS) == []
    assert "laser.device.reference" in protocol.problem()
