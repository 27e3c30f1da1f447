"""Other people's recordings give the values that their own tools show."""

import numpy as np
import pytest

from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Sensor
from shm_fusion.io.bag.reader import open_bag
from shm_fusion.io.sources import load_imu, load_series
from shm_fusion.jobs.inspect import inspect

# File, channel, unit, samples, rate and first value.
CHANNELS = """
cases/shake_table/accel.csv | accel | g | 8982 | 200 | -0.00651
clamped_beam_ringdown/mec-t2-velocity.txt | Time Signal | m/s | 100000 | 10000 | 0.001666984
dropbear/test0.txt | Accel | Voltage (unscaled) | 70000 | 5000 | 0.0671387
lnec_shaketable/LAquilaReducedScale_34.acq.txt | accT | m/s^2 | 8982 | 200 | -0.006509854
phyphox/Raw Data.csv | Linear Acceleration x | m/s^2 | 3602 | 100 | -0.03049845558
vicon_tracker/QBii_Square_2m_cw.csv | TX | mm | 3594 | 100 | -995.182861
labview_lvm/short.lvm | Excitation (Trigger) | Newtons | 10 | 25600 | 0.914018
labview_lvm/long_single_header_multi_ch.lvm | m_1 | m/s^2 | 16384 | 1024 | 0.234571
labview_lvm/multi_time_column.lvm | Acceleration | g | 3 | 51200 | 0.532608
labview_lvm/with_empty_fields.lvm | Dev0/Ai2 |  | 7 | 1000 | 7.254639
labview_tdms/raw1.tdms | First Channel | Volts | 2000 | 50000 | -0.1840266
uff58/Sample_UFF58_ascii.uff | Mic 01 | Pa | 79292 | 65536 | -0.0147553
uff58/Sample_UFF58b_bin.uff | Mic 01 | Pa | 79292 | 65536 | -0.01475526
rs4d/AM.R91E4.00.mseed | AM.R91E4.00.EHZ | counts | 24001 | 100 | 14960
steel_frame_shaketable/XX.AC01..DNY.D.2023.174 | XX.AC01..DNY#2 |  | 14750 | 250 | 0.0727307
labview_tdms/Raw000.tdms | Synchronous.Air Manifold Pressure | V | 28800 | 11173 | 1.969358
strong_motion/seism.sac | CDV..Q | V | 1000 | 100 | -0.09728
gnss_gpsd/ublox-zed-f9p-hp.log | height | m | 29 | 1 | 29.2336
rtklib_pos/static/rover_rtk.pos | height | m | 301 | 1 | 104.8619
bag2_imu_rov/imu_recording | /logic_tube/imu:ax | m/s^2 | 1041 | 10.01 | -0.0390625
bag2_navsatfix/bag | /gps:up | m | 107 | 1 | 0
bag1_robot_localization/test1.bag | /fix:east | m | 989 | 2.5 | 0
"""


@pytest.mark.parametrize(
    "line", CHANNELS.strip().splitlines(), ids=lambda line: line.split(" |")[0]
)
def test_channel(data, line):
    file, name, unit, samples, rate_hz, first = map(str.strip, line.split("|"))
    (channel,) = (c for c in inspect(data / file).summary["channels"] if c["name"] == name)
    assert (channel["unit"], channel["samples"]) == (unit, int(samples))
    assert channel["rate_hz"] == pytest.approx(float(rate_hz), rel=1e-3)
    assert channel["first"] == pytest.approx(float(first), rel=1e-6)


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("gnss_pyubx2/2023-4-17_82912_serial-COM3.ubx", "no fix"),
        ("uff58/sample_dataset58_psd.uff", "not a time history"),
        ("bag2_containers/sqlite_zstd_empty", "holds no messages"),
        ("pyoma_frame/merged_setups.npz", "no time series"),
        ("pyoma_frame/setup_info.txt", "not a table"),
        ("frame_dots/IMG00031.jpg", "an image"),
    ],
)
def test_file_without_a_series(data, file, message):
    with pytest.raises(InputError, match=message):
        inspect(data / file)


@pytest.mark.parametrize(
    ("folder", "count"),
    [
        ("mcap_split", 6074),
        ("sqlite_split", 6074),
        ("sqlite_zstd_file_nometa", 775),
        ("sqlite_zstd_message_nometa", 1127),
        ("mcap_talker", 20),
    ],
)
def test_bag_container(data, folder, count):
    with open_bag(data / "bag2_containers" / folder) as bag:
        assert len([bag.decode(message) for message in bag.messages()]) == count
        assert not bag.warnings


@pytest.mark.parametrize(
    ("file", "rows", "fixed"),
    [
        ("nmea_rtk_neu/openStationaryRTK.txt", 322, 125),
        ("gnss_gpsd/nmea-rtk.log", 122, 18),
        ("rtklib_pos/kinematic/rover_rtk.pos", 5395, 1799),
    ],
)
def test_fixed_positions_weigh_most(data, file, rows, fixed):
    series = load_series(data / file, Sensor(), key="gnss", quantity="displacement")
    assert len(series) == rows
    assert f"{fixed} of {rows} positions are RTK fixed" in series.warnings[-1]
    assert 0.95 * fixed < (series.sigma[:, 0] < 0.09).sum() <= fixed


def test_rtklib_scatter(data):
    series = load_series(
        data / "rtklib_pos/static/rover_rtk.pos", Sensor(), key="gnss", quantity="displacement"
    )
    np.testing.assert_allclose(series.values.std(axis=0) * 1e3, [0.5, 0.5, 1.4], atol=0.06)


@pytest.mark.parametrize(
    ("file", "rows", "axis", "gravity"),
    [
        ("px4_ulog/sample_log_small.ulg", 1298, "az", -9.6),
        ("bag1_robot_localization/test1.bag", 11865, "ay", 9.8),
        ("euroc_v1_02/mav0/imu0/data.csv", 17100, "ax", 9.2),
    ],
)
def test_imu(data, file, rows, axis, gravity):
    series = load_imu(data / file, Sensor())
    assert len(series) == rows
    assert series[axis].mean() == pytest.approx(gravity, abs=0.3)


def test_two_rates_in_one_table_whose_time_repeats(data):
    path = data / "gnss_acc_korea/input.csv"
    with pytest.raises(InputError, match=r"--set accel\.rate=100"):
        load_series(f"{path}:Acc_Z", Sensor(unit="g"), key="accel", quantity="acceleration")
    accel = load_series(
        f"{path}:Acc_Z", Sensor(unit="g", rate=100), key="accel", quantity="acceleration"
    )
    gnss = load_series(f"{path}:GPS_Z", Sensor(rate=10), key="gnss", quantity="displacement")
    assert gnss.stamp_ns.tolist() == accel.stamp_ns[::10].tolist()
    assert np.ptp(gnss.values) == pytest.approx(0.049)


@pytest.mark.parametrize(
    ("source", "samples", "rate_hz", "peak"),
    [
        ("test.knet", 5900, 100, 4.383e-2),
        ("NIS090.AT2", 4096, 100, 0.502749 * 9.80665),
        ("CE36456.V2:ch1", 3251, 50, 2.67957),
        ("CE36456.V2:ch1.displacement", 3251, 50, 5.449e-2),
    ],
)
def test_strong_motion(data, source, samples, rate_hz, peak):
    series = load_series(data / "strong_motion" / source, Sensor(), key="modal", quantity=None)
    values = series.values[:, 0] - series.values.mean() * source.endswith("knet")
    assert (series.values.shape, series.rate_hz) == ((samples, 1), rate_hz)
    assert np.abs(values).max() == pytest.approx(peak, rel=2e-4)
