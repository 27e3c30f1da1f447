import math
import struct
from collections import Counter

import numpy as np
import pymap3d
import pytest

from benchmarks.wire import gga, nmea, ubx
from shm_fusion.devices.gnss import GnssDecoder, Quality


def fixes_of(*chunks):
    decoder = GnssDecoder()
    return [fix for chunk in chunks for fix in decoder.feed(chunk)] + decoder.flush(), decoder


def pvt(second, latitude=50.0, height_mm=100_000, flags=0x83, valid=7):
    """2024-01-07, a Sunday, `second` after midnight UTC."""
    time = struct.pack("<IHBBBBBBIi", (second + 18) * 1000, 2024, 1, 7, 0, 0, second, valid, 0, 0)
    place = struct.pack("<iiiiII", 140_000_000, round(latitude * 1e7), height_mm, 0, 14, 20)
    return ubx(0x07, (time + bytes([3, flags, 0, 12]) + place).ljust(92, b"\0"))


def relposned(version, second, tenths_of_mm_ned):
    cm, rest = zip(*(divmod(value, 100) for value in tenths_of_mm_ned), strict=True)
    head = struct.pack("<BBHI3i", version, 0, 0, (second + 18) * 1000, *cm) + bytes(12 * version)
    tail = struct.pack("<3bx3I", *rest, 100, 110, 120) + bytes(12 * version)
    return ubx(0x3C, head + tail + struct.pack("<I", 0b10111))


@pytest.mark.parametrize(
    ("name", "qualities"),
    [
        ("nmea_rtk_neu/openStationaryRTK.txt", {4: 125, 5: 197}),
        ("gnss_gpsd/nmea-rtk.log", {2: 104, 4: 18}),
        ("gnss_gpsd/ublox-zed-f9p-hp.log", {1: 29}),
        ("gnss_gpsd/ublox-neo-m8p.log", {1: 59}),
        ("gnss_pyubx2/pygpsdata-MIXED.log", {1: 39}),
        ("gnss_pyubx2/pygpsdata-NAV-ZED-X20P.log", {1: 2}),
        ("gnss_pyubx2/2023-4-17_82912_serial-COM3.ubx", {0: 81}),
    ],
)
def test_real_logs(data, name, qualities):
    fixes, decoder = fixes_of((data / name).read_bytes())
    assert Counter(fix.quality for fix in fixes) == qualities
    assert decoder.counts["corrupt"] == 0


def test_the_high_precision_message_wins(data):
    fixes, decoder = fixes_of((data / "gnss_gpsd/ublox-zed-f9p-hp.log").read_bytes())
    assert fixes[0][3:6] == pytest.approx((-45.877528586, 170.500130586, 29.2336), abs=1e-10)
    assert all(max(fix.step_m) < 2e-4 for fix in fixes)
    utc = np.datetime64(decoder.first_midnight_ns + fixes[0].time_ns, "ns")
    assert utc == np.datetime64("2019-04-22T21:19:20")


def test_gst_is_preferred_to_hdop(data):
    fixes, _ = fixes_of((data / "gnss_gpsd/ublox-zed-f9p-nmea.log").read_bytes())
    assert fixes[0].sigma_m == pytest.approx((3.5, 2.3, 4.0), abs=1e-3)
    assert fixes[0].step_m[1:] == pytest.approx((0.0185, 0.1), abs=1e-4)


def test_a_slow_gst_serves_until_the_solution_changes():
    gst = nmea("GNGST,000000.00,1,,,,0.004,0.003,0.009")
    fixes, _ = fixes_of(gga(0), gst, gga(0.1), gga(0.2, quality=5))
    assert [fix.sigma_stated for fix in fixes] == [True, True, False]
    assert fixes[1].sigma_m == pytest.approx((0.003, 0.004, 0.009), abs=1e-5)
    assert fixes[2].sigma_m[2] > 0.3


def test_height_is_ellipsoidal_and_time_runs_past_midnight():
    fixes, decoder = fixes_of(gga(86399, 10.1234), gga(86400), gga(86401))
    assert fixes[0][3:6] == pytest.approx((42.3382463467, -71.08650557, -18.5766), abs=1e-9)
    assert [fix.time_ns for fix in fixes] == [s * 10**9 for s in (86399, 86400, 86401)]
    assert decoder.first_midnight_ns is None


def test_a_short_sentence_with_a_good_checksum_is_corrupt():
    fixes, decoder = fixes_of(nmea("GNGGA,000001.00,4220.29,N,07105.19,W,4"), gga(2))
    assert (len(fixes), decoder.counts["corrupt"]) == (1, 1)


def test_a_fix_does_not_wait_for_the_next_epoch():
    decoder = GnssDecoder()
    assert [len(decoder.feed(gga(second))) for second in range(4)] == [0, 2, 1, 1]


def test_nmea_and_ubx_of_one_epoch_give_one_fix():
    fixes, _ = fixes_of(*(pvt(second) + gga(second) for second in range(5)))
    assert [fix.time_ns // 10**9 for fix in fixes] == list(range(5))


@pytest.mark.parametrize("quality", [0, 6, 7, 8])
def test_positions_that_were_not_measured_are_no_fix(quality):
    (fix,), _ = fixes_of(gga(1, quality=quality))
    assert fix.quality == Quality.NONE
    assert math.isnan(fix.height_m)


@pytest.mark.parametrize("version", [0, 1])
def test_the_baseline_refines_a_coarse_position(version):
    moves = [(0, 0, 0), (13, -7, 25), (31, 2, -48)]  # north, east, down in 0.1 mm
    far = np.array([80_000_000, -30_000_000, 5000])  # the base is 8.5 km away
    fixes, _ = fixes_of(*(pvt(i) + relposned(version, i, far + m) for i, m in enumerate(moves)))
    enu = [pymap3d.geodetic2enu(*fix[3:6], *fixes[0][3:6]) for fix in fixes]
    assert np.array(enu) == pytest.approx(
        np.array(moves)[:, [1, 0, 2]] * [1e-4, 1e-4, -1e-4], abs=1e-6
    )
    assert fixes[1].quality == Quality.RTK_FIXED
    assert fixes[1].sigma_m == pytest.approx((0.011, 0.010, 0.012), abs=1e-6)


def test_another_base_station_is_not_a_displacement():
    fixes, _ = fixes_of(
        pvt(0) + relposned(1, 0, (0, 0, 0)), pvt(1) + relposned(1, 1, (10**7, 0, 0))
    )
    assert fixes[1][3:6] == fixes[0][3:6]


def test_a_base_station_named_in_letters():
    body = "GPGGA,202530.00,5109.0262,N,11401.8407,W,5,40,0.5,1097.36,M,-17.00,M,18,TSTR"
    fixes, decoder = fixes_of(nmea(body), nmea(body).replace(b"TSTR", b"TSTS"))
    assert [fix.height_m for fix in fixes] == pytest.approx([1080.36])
    assert decoder.counts["corrupt"] == 1


def test_a_cold_receiver_gives_no_fix_until_its_time_is_resolved():
    # Its NMEA runs on the firmware's 17 leap seconds meanwhile, so each epoch would come twice.
    cold = [pvt(second, valid=3) + gga(second + 1) for second in range(5)]
    fixes, decoder = fixes_of(*cold, *(pvt(second) + gga(second) for second in range(7, 10)))
    assert [fix.time_ns // 10**9 for fix in fixes] == [7, 8, 9]
    assert decoder.counts["untimed"]


def test_a_position_of_zero_before_the_first_fix_is_none():
    def posllh(second, degrees):
        place = (round(degrees * 1e7),) * 2
        return ubx(0x02, struct.pack("<I4i2I", (second + 18) * 1000, *place, 0, 0, 900, 900))

    fixes, _ = fixes_of(posllh(0, 0), posllh(1, 0), posllh(2, 50))
    assert [fix.latitude_deg for fix in fixes] == [50]
