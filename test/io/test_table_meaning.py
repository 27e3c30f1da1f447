"""What a table's columns are taken to be, and what is asked, refused or warned about."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from shm_fusion.core.errors import InputError
from shm_fusion.core.series import Series
from shm_fusion.core.settings import Sensor
from shm_fusion.core.units import parse_unit
from shm_fusion.io.channels import roles
from shm_fusion.io.results import write_csv
from shm_fusion.io.sources import load_imu, load_matrix, load_poses, load_series
from shm_fusion.io.table import decoding

G = 9.80665
KEYS = {
    "acceleration": "accel",
    "displacement": "displacement",
    "velocity": "velocity",
    None: "accel",
}


@pytest.fixture
def file(tmp_path):
    def write(head, rows=(), name="log.csv"):
        lines = [head, *(",".join(map(str, row)) for row in rows)]
        (tmp_path / name).write_text("\n".join(lines) + "\n", "utf-8")
        return str(tmp_path / name)

    return write


def read(source, quantity="acceleration", key=None, **settings):
    return load_series(source, Sensor(**settings), key=key or KEYS[quantity], quantity=quantity)


def ramp(*values, step=0.01, count=50):
    return [(round(i * step, 6), *values) for i in range(count)]


@pytest.mark.parametrize(
    ("text", "quantity", "scale"),
    [
        ("m s^-2", "acceleration", 1),
        ("M/S**2", "acceleration", 1),
        ("m/s/s", "acceleration", 1),
        ("cm/sec2", "acceleration", 0.01),
        ("Gal", "acceleration", 0.01),
        ("mg", "acceleration", G / 1000),
        ("in/s²", "acceleration", 0.0254),
        ("µm", "displacement", 1e-6),
        ("μm/s", "velocity", 1e-6),
        ("ms", "time", 1e-3),
        ("m s-1", "velocity", 1),
        ("°/s", "angular rate", np.pi / 180),
        ("rad s^-1", "angular rate", 1),
        ("Volts", None, 1),
    ],
)
def test_spellings_of_units(text, quantity, scale):
    assert parse_unit(text)[1:] == (quantity, pytest.approx(scale))


def test_channels_are_chosen_by_quantity_name_or_number(file):
    path = file("time [s],Deck [mm],Acc X [g],Acc Z [g],temp [°C]", ramp(2, 0.5, 1, 20))
    assert read(path).names == ("Acc X", "Acc Z")
    assert read(path, "displacement").values[0] == [0.002]
    for columns in ("4", "acc z", "acc_z", "z", "Acc Z [g]", "1,4"):
        assert read(f"{path}:{columns}").values[0] == [G]
    assert read(f"{path}:4,3", gain=-2).values[0].tolist() == [-2 * G, -G]


@pytest.mark.parametrize(
    ("head", "rows", "columns", "message"),
    [
        ("time [s],accel", ramp(0.02), "", r"no unit.*--set accel\.unit=m/s\^2"),
        ("time [s],accel", ramp(16384), "", "no unit"),
        ("time [s],accel [V]", ramp(1.0), "", r"--set accel\.gain="),
        ("time [s],accel [furlongs]", ramp(1), "", "furlongs, which is not a known unit"),
        ("time [s],gap [mm]", ramp(1), "", "is in mm, but acceleration is needed"),
        ("time [s],accel 100 mV/g", ramp(0.1), "", "no unit"),
        ("time [s],accel (LSB/g)", ramp(0.1), "", "no unit"),
        ("time [s],accel 2 g", ramp(0.1), "", "no unit"),
        ("time [s],accel (0.01 g)", ramp(0.1), "", "0.01 g, which is not a known unit"),
        ("time [s],accel x1000 [g]", ramp(0.1), "", "x1000 g, which is not a known unit"),
        ("time [ticks],accel [g]", ramp(1, step=10), "", "time_unit"),
        ("time,accel [g]", [("noon", 1)] * 9, "", "unreadable times in time"),
        ("Time step [s]:,0.01,0.02\na [g],b [g]", [(1, 2)] * 9, "", "different rates"),
        ("accel [g]", [(0.1,)] * 9, "", r"--set accel\.rate=HZ"),
        ("time,accel [g]", ramp(1, step=1), "", r"--set accel\.time_unit=s"),
        ("time [s],accel [g]", [(i // 20, 1) for i in range(100)], "", r"repeats.*rate=20,"),
        ("time [s],accel [g]", ramp("nan"), "", "every value is empty or NaN"),
        ("time [s],accel [g]", ramp(1), ":acel", "Did you mean accel"),
        ("time [s],accel [g]", ramp(1), ":1", "is the time"),
        ("time [s],a [g],a [g]", ramp(1, 2), ":a", "2 columns named a"),
        ("time [s],accel [g]", [(0, f"{i:02}", 1, 25) for i in range(20)], "", "semicolons"),
        ("time [s]\taccel [g]", [(f"{i}\t1,234",) for i in range(20)], "", "thousands comma"),
        ("time [s],accel [g]", ramp("1 mg"), "", "its cells say mg"),
        ("time [s],accel [g]", [], "", "no rows of numbers"),
        ("time [s],accel [g]", [(1.7e18 + 1e7 * i, 1) for i in range(9)], "", "out of range"),
    ],
)
def test_what_is_ambiguous_is_named(file, head, rows, columns, message):
    with pytest.raises(InputError, match=message):
        read(file(head, rows) + columns)


@pytest.mark.parametrize(("gravity", "unit"), [(1.0, "g"), (G, "m/s^2")])
def test_gravity_leaves_no_doubt_about_the_unit(file, gravity, unit):
    series = read(file("time [s],ax,ay,az", ramp(0.6 * gravity, 0, -0.8 * gravity)) + ":ax")
    assert series.values[0, 0] == pytest.approx(0.6 * G)
    assert f"taken as {unit}" in series.warnings[0]


def test_a_vibration_of_the_size_of_gravity_is_not_taken_for_it(file):
    with pytest.raises(InputError, match="no unit"):
        read(file("time [s],accel", [(i / 100, (-1) ** i) for i in range(50)]))


def test_the_rig_overrides_a_unit_and_calibrates_volts(file):
    series = read(file("time [s],accel [m/s^2]", ramp(1)), unit="g")
    assert series.values[0] == [G]
    assert "states m/s^2; read as g" in series.warnings[0]
    assert read(file("time [s],ch1 [V]", ramp(2)), gain=10, unit="g").values[0] == [20 * G]
    assert read(file("time [s],ch1 [V]", ramp(2)), gain=10).values[0] == [20]


def test_stamps_win_over_a_nominal_rate(file):
    series = read(file("time [s],accel [g]", ramp(1)), rate=200)
    assert series.rate_hz == pytest.approx(100)
    assert "give 100 Hz" in series.warnings[0]


def test_epoch_seconds_keep_every_digit(file):
    stamps = [1_700_000_000_123_456_789 + 5_000_001 * i for i in range(20)]
    path = file("time [s],accel [g]", [(f"{s // 10**9}.{s % 10**9:09}", 1) for s in stamps])
    assert read(path).stamp_ns.tolist() == stamps


def test_dates_settle_their_own_order_or_say_how_they_were_taken(file):
    rows = [("03/04/2024 23:59:59", 1), ("03/05/2024 00:00:00", 1), ("03/05/2024 00:00:01", 1)]
    series = read(file("time,accel [g]", rows))
    assert (series.stamp_ns // 10**9).tolist() == [1_709_596_799 + n for n in range(3)]
    assert not series.warnings
    assert "taken as day first" in read(file("time,accel [g]", rows[1:])).warnings[0]


def test_spoilt_rows_are_counted_and_the_rest_stay_in_file_order(file):
    rows = ramp(0.5, 0.25, count=200)
    rows[20], rows[30], rows[40] = (0.2, 0.25), (0.3, 0.5, "0.250.31", 0.5, 0.25), (0.4, "0.5x", "")
    rows[50], rows[60] = rows[49], (0.1, 0.5, 0.25)
    series = read(file("time [s],ax [g],ay [g]", rows))
    assert (series.values == [0.5 * G, 0.25 * G]).all()
    assert len(series) == 197
    assert np.bincount(np.sign(np.diff(series.stamp_ns)) + 1).tolist() == [1, 1, 194]
    assert "2 line(s) that had too few or too many cells" in series.warnings[0]
    assert "'0.5x'" in series.warnings[1]


def test_a_loggers_fillers_are_not_measurements(file):
    rows = [
        (i / 100, np.sin(i), -9999 if i == 7 else np.cos(i), (i // 10) ** 2 % 97)
        for i in range(400)
    ]
    path = file("time [s],accel [g],Frame [mm],N [mm]", rows)
    assert read(path, "displacement").names == ("Frame", "N")
    marked, held = read(f"{path}:Frame", "displacement"), read(f"{path}:N", "displacement")
    assert len(marked) == 399
    assert "-9999 in Frame" in marked.warnings[0]
    assert held.stamp_ns.tolist() == [n * 10**8 for n in range(40)]
    assert "for 10 rows" in held.warnings[0]


def test_a_rate_for_values_in_irregular_rows(file):
    path = file("accel [g],gap [mm]", [(1, 2 if i in (0, 1, 9) else "") for i in range(10)])
    assert (read(path, "displacement", rate=1).stamp_ns // 10**6).tolist() == [0, 125, 1125]


def test_a_frame_counter_shows_lost_rows(file):
    path = file("frame,accel [g]", [(n, 1) for n in (5, 6, 7, 10, 11)])
    assert (read(path, rate=1000).stamp_ns // 10**6).tolist() == [0, 1, 2, 5, 6]


def test_a_slow_sensor_among_untimed_rows_keeps_in_step(file):
    path = file("accel [g],gap [mm]", [(1, 2 if i % 10 == 3 else "") for i in range(50)])
    slow = read(path, "displacement", rate=10)
    assert slow.stamp_ns.tolist() == read(path, rate=100).stamp_ns[3::10].tolist()


def test_blocks_and_skipped_columns_do_not_change_a_long_table(file, monkeypatch):
    rows = [(i / 100, i, -i, 0.5, i if i > 900 else "") for i in range(1000)]
    path = file("time [s],accel [g],displacement [mm],sigma [mm],late [mm]", rows)
    whole = read(path, "displacement")
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 777)
    pieces = read(path, "displacement")
    assert pieces.names == ("displacement", "late")
    for part in ("stamp_ns", "values", "sigma"):
        np.testing.assert_array_equal(getattr(pieces, part), getattr(whole, part))


def test_latitude_and_longitude_become_east_north_up(file):
    path = file("time [s],lat,lon,alt", [(i, 0.0, 10 + i * 1e-7, 50 + i / 100) for i in range(9)])
    series = read(path, "displacement", "gnss")
    assert series.names == ("east", "north", "up")
    np.testing.assert_allclose(series.values[8], [8 * 0.011132, 0, 0.08], atol=1e-5)


@pytest.mark.parametrize("quantity", ["displacement", None])
@pytest.mark.parametrize("points", [[""], ["=1+1.", "<b>, 2.", "time."]])
@pytest.mark.parametrize("written", [True, False])
def test_results_read_back_with_their_sigma(tmp_path, points, quantity, written):
    parts = {"displacement": "m", "sigma": "m", "velocity": "m/s", "velocity_sigma": "m/s"}
    names = tuple(point + part for part in parts for point in points)
    values = np.arange(1, 1 + 20 * len(names)).reshape(20, -1) / 1e6
    stamp_ns = 1_700_000_000_000_000_001 + np.arange(20) * 5_000_000
    units = tuple(unit for unit in parts.values() for _ in points)
    table = Series(stamp_ns, values, names, units)
    write_csv(tmp_path / "displacement.csv", table)
    source = tmp_path / "displacement.csv" if written else table
    series = load_series(source, Sensor(), key="displacement", quantity=quantity)
    assert series.names == tuple(point[:-1] or "displacement" for point in points)
    assert series.stamp_ns.tolist() == stamp_ns.tolist()
    np.testing.assert_allclose(
        np.hstack([series.values, series.sigma]), values[:, : 2 * len(points)]
    )
    assert not series.warnings


def test_tracks_read_back_in_pixels(file):
    path = file("time [s],A.x [px],A.y [px],A.sigma [px],A.quality", ramp(10, 20, 0.1, 0.9))
    series = read(path, None)
    assert (series.names, series.units) == (("A.x", "A.y"), ("px", "px"))
    assert series.sigma[0].tolist() == [0.1, 0.1]
    assert read(f"{path}:A.y", "displacement", gain=0.001).values[0] == [0.02]


@pytest.mark.parametrize(
    "head",
    [
        "time [s],gx [deg/s],gy [deg/s],gz [deg/s],ax [g],ay [g],az [g]",
        "t_s,gyro_x_dps,gyro_y_dps,gyro_z_dps,acc_x_g,acc_y_g,acc_z_g",
        "Time (s),Gyroscope X (°/s),Gyroscope Y (°/s),Gyroscope Z (°/s),AccX(g),AccY(g),AccZ(g)",
        "time [s],wx [deg/s],wy [deg/s],wz [deg/s],X [g],Y [g],Z [g]",
        "time [s],p [deg/s],q [deg/s],r [deg/s],a1 [g],a2 [g],a3 [g]",
        "time [s],xgyro [dps],ygyro [dps],zgyro [dps],xacc,yacc,zacc",
    ],
)
def test_imu_under_common_names(file, head):
    series = load_imu(file(head, ramp(180, 90, -90, 0.6, 0, 0.8)), Sensor())
    assert series.names == roles.IMU
    np.testing.assert_allclose(
        series.values[0], [0.6 * G, 0, 0.8 * G, np.pi, np.pi / 2, -np.pi / 2]
    )


def test_a_gyro_without_a_unit_is_asked_about(file):
    path = file("time [s],ax,ay,az,gx,gy,gz", ramp(0, 0, 1, 0, 0, 180))
    with pytest.raises(InputError, match=r"--set imu\.unit="):
        load_imu(path, Sensor())
    values = load_imu(path, Sensor(unit="g,deg/s")).values[0]
    np.testing.assert_allclose(values, [0, 0, G, 0, 0, np.pi])


def test_poses_by_name_with_covariance(file):
    head = "time [s],qw,qx,qy,qz,x [mm],y [mm],z [mm],error [px]," + ",".join(roles.COVARIANCE)
    series = load_poses(file(head, ramp(0.8, 0.6, 0, 0, 1, 2, 3, 0.2, *range(21))), Sensor())
    assert series.names == roles.POSE
    np.testing.assert_allclose(series.values[0], [0.001, 0.002, 0.003, 0.6, 0, 0, 0.8, *range(21)])
    with pytest.raises(InputError, match="not unit quaternions"):
        load_poses(file("time [s],x [m],y [m],z [m],qx,qy,qz,qw", ramp(*[1] * 7)), Sensor())


def test_vicon_tracker_gives_poses(file):
    head = "Objects\n100\n,,Global Angle Kite:Kite,,,,,\nFrame,Sub Frame,RX,RY,RZ,TX,TY,TZ\n"
    path = file(
        head + ",,rad,rad,rad,mm,mm,mm", [(n, 0, 0.1, -0.2, 2.5, 1, 2, 3) for n in (3, 4, 5)]
    )
    series = load_poses(path, Sensor())
    assert series.stamp_ns[0] == 20_000_000
    np.testing.assert_allclose(
        series.values[0, 3:], Rotation.from_rotvec([0.1, -0.2, 2.5]).as_quat()
    )


@pytest.mark.parametrize(("head", "label"), [("", ()), ("channel,", ("top",)), ("node,", (7,))])
def test_matrix_without_its_row_labels(file, head, label):
    names, matrix = load_matrix(file(head + "mode1,mode2", [(*label, n / 4, -n) for n in range(5)]))
    assert names == ("mode1", "mode2")
    assert matrix.tolist() == [[n / 4, -n] for n in range(5)]


def test_matrix_with_a_hole_is_refused(file):
    with pytest.raises(InputError, match="mode2 has an empty cell"):
        load_matrix(file("mode1,mode2", [(1, 2), (3, ""), (5, 6)]))


def test_arrays_and_series_take_unit_and_gain():
    series = read(([0, 0.5], [1, np.inf]), unit="g", gain=2)
    np.testing.assert_array_equal(series.values[:, 0], [2 * G, np.nan])
    assert read(series, gain=-1).values[0] == [-2 * G]
    with pytest.raises(InputError, match="shape"):
        read(([0, 1], [1, 2, 3]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b" \n\n", "is empty"),
        (bytes(range(256)) * 9, "binary"),
        (b"\x89PNG\r\n", "an image"),
        (b"\x80\x04cos\nsystem\n", "pickle"),
        (b"PK\x03\x04 cut short", "not a readable spreadsheet"),
        (b"time,a\n0," + b"1" * 1_100_000, "limit of 1000000 bytes"),
        (b"1," * 5000 + b"\n" + b"2," * 5000, "limit is 4096"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_files_are_refused_with_the_cause(tmp_path, content, message):
    (tmp_path / "log.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "log.csv")


def test_a_missing_file_names_its_nearest_neighbour(file):
    with pytest.raises(InputError, match=r"does not exist\. Did you mean .*log\.csv"):
        read(file("time [s],a [g]", ramp(1)).replace("log.", "logs.") + ":a")
