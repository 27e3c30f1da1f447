"""Records as data centres and loggers write them give the samples that were put in."""

import gzip
import os
import pickle
import struct
import tarfile

import field_files as made
import h5py
import nptdms
import numpy as np
import pytest
from field_files import ACCEL_G, COUNT, GAL, NOISE, RECORDS, START_NS, G
from scipy.io import savemat, wavfile

from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Rig, Sensor
from shm_fusion.io.instruments.isolated import in_a_process
from shm_fusion.io.seismic.response import with_corner
from shm_fusion.io.sources import load_series
from shm_fusion.jobs.inspect import inspect


def read(source, key="accel", quantity="acceleration", **settings):
    return load_series(source, Sensor(**settings), key=key, quantity=quantity)


@pytest.mark.parametrize("name", RECORDS)
def test_a_record_gives_its_samples_at_their_times(tmp_path, name):
    series = read(made.write(tmp_path, name), **RECORDS[name][1])
    series = series.rows(slice(name == "stray_stamp.csv", None))
    np.testing.assert_allclose(series.elapsed_s, made.TIME_S, atol=1e-7)
    np.testing.assert_allclose(series.values[:, 0], ACCEL_G * G, atol=1e-5)
    if name.startswith(("record", "TST", "event", "steady", "run.parquet")):
        assert series.stamp_ns[0] == START_NS


@pytest.mark.parametrize(
    "name", ["new.AT2", "record.V2", "record.ASC", "TST001.EW", "record.slist"]
)
def test_a_text_record_saved_by_windows_or_cut_short(tmp_path, name):
    path, settings = made.write(tmp_path, name), RECORDS[name][1]
    text, whole = path.read_text(), read(path, **settings).values[:, 0]
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert read(path, **settings).values[:, 0].tolist() == whole.tolist()
    for end in range(5000, 5016, 3):
        path.write_text(text[:end])
        series = read(path, **settings)
        assert series.values[:, 0].tolist() == whole[: len(series)].tolist()
        assert any("declares" in warning for warning in series.warnings)


def test_gcf_which_has_no_mark(tmp_path):
    made.waveform(tmp_path / "data", "GCF", values=ACCEL_G[:1200])
    values = read(f"{tmp_path}/data:1", gain=1e-6).values[:, 0]
    np.testing.assert_allclose(values, ACCEL_G[:1200], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "names"),
    [
        ("record.V2", ["ch1", "ch1.velocity", "ch1.displacement"]),
        ("record.ASC", ["XX.PIER..HNE"]),
        ("comments.dat", ["U", "N", "E"]),
        ("keys.saf", ["V", "N", "E"]),
        ("long_remark.txt", ["column1"]),
        ("sentence.dat", ["column2", "column3"]),
    ],
)
def test_names_come_from_what_names_the_channels(tmp_path, name, names):
    channels = inspect(made.write(tmp_path, name)).summary["channels"]
    assert [channel["name"] for channel in channels] == names


def test_files_of_one_component_each_are_one_source(tmp_path):
    folder = tmp_path / "event"
    folder.mkdir()
    for number, code in enumerate(("HNE", "HNN", "HNZ"), 1):
        values = number * ACCEL_G
        made.waveform(folder / f"{code}.sac", "SAC", code, values, start_s=number * 2e-5)
    (folder / "notes.txt").write_text("1 2\n3 4\n")
    with tarfile.open(tmp_path / "event.tar.gz", "w:gz") as archive:
        archive.add(folder, "../event")
    for source in (folder, folder / "HN?.sac", tmp_path / "event.tar.gz"):
        series = read(source, gain=1e-6)
        assert series.names == ("XX.PIER..HNE", "XX.PIER..HNN", "XX.PIER..HNZ")
        np.testing.assert_allclose(series.values, np.outer(ACCEL_G, [1, 2, 3]), atol=1e-6)
    assert read(f"{folder}/*.sac:HNN", gain=1e-6).names == ("XX.PIER..HNN",)


def test_a_channel_goes_on_in_the_next_file(tmp_path):
    for name, rows in (("b", slice(0, 600)), ("a", slice(600, None))):
        made.waveform(tmp_path / name, "MSEED", values=ACCEL_G[rows], start_s=rows.start / 100)
    series = read(tmp_path, gain=1e-6)
    np.testing.assert_allclose(
        np.c_[series.elapsed_s, series.values], np.c_[made.TIME_S, ACCEL_G], atol=1e-6
    )


def test_an_archive_of_archives_and_of_spectra(tmp_path):
    made.zipped(tmp_path / "in.zip", {"1.V2": made.csmip(1), "2.V2": made.csmip(2, -1)})
    made.zipped(tmp_path / "out.zip", {"station.zip": (tmp_path / "in.zip").read_bytes()})
    np.testing.assert_allclose(read(f"{tmp_path}/out.zip:ch2").values[:, 0], -GAL / 100, atol=1e-7)
    members = {"E.ASC": made.esm(), "SA.ASC": made.esm(kind="ACCELERATION RESPONSE SPECTRUM")}
    made.zipped(tmp_path / "esm.zip", members)
    series = read(tmp_path / "esm.zip")
    assert len(series.names) == 1 and "esm.zip/SA.ASC holds no time" in series.warnings[0]
    (tmp_path / "a.gz").write_bytes(gzip.compress(made.peer().encode()))
    assert len(read(tmp_path / "a.gz")) == COUNT


def test_records_of_two_events_are_not_joined(tmp_path):
    made.zipped(tmp_path / "a.zip", {"1.AT2": made.peer(), "2.AT2": made.peer(event="Other, 1990")})
    with pytest.raises(InputError, match="different events"):
        read(tmp_path / "a.zip")
    assert len(read(f"{tmp_path}/a.zip:2")) == COUNT


def station_xml(path):
    """An accelerometer, replaced in 2020; a geophone of 4.5 Hz whose gain is stated at 9 Hz."""
    from obspy import UTCDateTime
    from obspy.core.inventory import Channel, Inventory, Network, Response, Station

    def channel(code, gain, unit, poles=(), **dates):
        zeros = [0j] * len(poles)
        response = Response.from_paz(zeros, list(poles), 1.0, 9.0, "M/S", "COUNTS", 9.0)
        response.instrument_sensitivity.value = gain
        response.instrument_sensitivity.input_units = unit
        return Channel(code, "", 0, 0, 0, 0, response=response, **dates)

    omega, s, change = 9 * np.pi, 18j * np.pi, UTCDateTime(2020, 1, 1)
    shape = abs(s**2 / (s**2 + 2 * 0.56 * omega * s + omega**2))
    channels = [
        channel("HNZ", 7.0, "M/S**2", end_date=change),
        channel("HNZ", 1e6 / G / 1e9, "nm/s**2", start_date=change),
        channel("EHZ", 1e8 * shape, "M/S", np.roots([1, 2 * 0.56 * omega, omega**2])),
    ]
    network = Network("XX", [Station("PIER", 0, 0, 0, channels)])
    Inventory([network]).write(str(path), format="STATIONXML")


def test_station_xml_gives_the_gain_and_the_corner(tmp_path):
    station_xml(xml := tmp_path / "station.xml")
    for code in ("HNZ", "EHZ", "HNE"):
        made.waveform(tmp_path / code, "MSEED", code)
    np.testing.assert_allclose(
        read(tmp_path / "HNZ", response=xml).values[:, 0], ACCEL_G * G, atol=1e-5
    )
    velocity = read(tmp_path / "EHZ", "velocity", "velocity", response=xml)
    np.testing.assert_allclose(velocity.values[:, 0], ACCEL_G / 100, atol=1e-8)
    geophone = with_corner(Rig(velocity={"response": xml}), velocity).velocity
    assert (geophone.corner_hz, geophone.damping) == (4.5, 0.56)
    with pytest.raises(InputError, match=r"no sensitivity for XX.PIER..HNE on 2024-03-15"):
        read(tmp_path / "HNE", response=xml)


def test_a_pickled_stream_is_never_opened(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    for protocol in (1, 2):  # the first has no mark
        content = pickle.dumps(["obspy.core.stream", bytes(300), Trap()], protocol)
        (tmp_path / "stream.sac").write_bytes(content)
        with pytest.raises(InputError, match=r"pickle|unknown format"):
            read(tmp_path / "stream.sac")
    assert not (tmp_path / "sprung").exists()


def test_eight_bits_of_wav_count_from_their_middle(tmp_path):
    counts = np.rint(np.c_[ACCEL_G, -ACCEL_G] * 1000)
    wavfile.write(tmp_path / "a.wav", 7000, (counts + 128).astype(np.uint8))
    series = read(tmp_path / "a.wav", quantity=None)
    assert series.values.tolist() == counts.tolist()
    assert series.rate_hz == pytest.approx(7000)


def test_hdf5_as_pandas_and_netcdf_write_it(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        frame = file.create_group("df")
        frame.attrs["pandas_type"] = "frame"
        frame["axis0"] = frame["block0_items"] = np.array([b"deck [g]", b"pier [g]"])
        frame["axis1"] = START_NS + 10**7 * np.arange(COUNT)
        frame["axis1"].attrs["kind"] = "datetime64"
        frame["block0_values"] = np.c_[ACCEL_G, NOISE[1]]
        file["tower"] = np.rint(ACCEL_G * 1e5).astype(np.int16)
        file["tower"].attrs.update({"scale_factor": 1e-5, "units": "g"})
    series = read(tmp_path / "a.h5")
    assert (series.names, series.stamp_ns[0]) == (("deck", "pier", "tower"), START_NS)
    np.testing.assert_allclose(series.values / G, np.c_[ACCEL_G, NOISE[1], ACCEL_G], atol=1e-5)


def test_an_ardupilot_log(tmp_path):
    channels = {
        c["name"]: c for c in inspect(made.write(tmp_path, "flight.bin")).summary["channels"]
    }
    ax, distance, up = (channels[name] for name in ("ax", "range", "up"))
    assert (ax["samples"], ax["rate_hz"]) == (COUNT, 100)
    assert ax["maximum"] == pytest.approx(ACCEL_G.max() * G)
    assert (distance["samples"], distance["empty"], distance["first"]) == (60, 1, 2.5)
    assert (up["samples"], up["maximum"]) == (60, pytest.approx(0.6))


def test_px4_ranges_beyond_their_limits_and_extrapolated_fixes_are_gaps(tmp_path):
    def record(kind, payload):
        return struct.pack("<Hc", len(payload), kind) + payload

    formats = {
        b"distance_sensor": b"float min_distance;float max_distance;float current_distance;",
        b"sensor_gps": b"int32_t lat;int32_t lon;int32_t alt;float eph;float epv;uint8_t fix_type;",
    }
    parts = [b"ULog\x01\x12\x35\x01" + bytes(8)]
    parts += [record(b"F", n + b":uint64_t timestamp;" + f) for n, f in formats.items()]
    parts += [record(b"A", struct.pack("<BH", 0, k) + name) for k, name in enumerate(formats)]
    for k, (distance, fix) in enumerate([(2, 6), (0, 8), (0.1, 2), (130, 8), (12, 3)], 1):
        parts.append(record(b"D", struct.pack("<HQ3f", 0, k * 10**5, 0.2, 12, distance)))
        parts.append(
            record(b"D", struct.pack("<HQ3i2fB", 1, k * 10**5, 48 * 10**7, 0, k * 1000, 1, 1, fix))
        )
    (path := tmp_path / "a.ulg").write_bytes(b"".join(parts))
    assert read(f"{path}:range", "laser", "displacement").values[:, 0].tolist() == [2, 12]
    assert read(f"{path}:up", "gnss", "displacement").values[:, 0] == pytest.approx([0, 4])


def test_rtklib_rows_without_a_header_are_gnss(tmp_path):
    series = read(made.write(tmp_path, "emlid.LLH"), "gnss", "displacement")
    assert (series.names, len(series), series.rate_hz) == (("east", "north", "up"), 300, 5)
    assert (series.stamp_ns[0], series.sigma[0].tolist()) == (START_NS, [0.01, 0.01, 0.02])


def test_two_rates_are_a_question_unless_each_has_its_own_record(tmp_path):
    with pytest.raises(
        InputError, match=r"25 Hz \(machine.rate\), 100 Hz \(machine.sr\).*accel.rate="
    ):
        read(made.write(tmp_path, "two_rates.mat"), unit="g")
    records = {"a": {"x": ACCEL_G, "fs": 25}, "b": {"x": ACCEL_G, "Fs": 100, "dt": 0.01}}
    savemat(tmp_path / "b.mat", records)
    assert [c["rate_hz"] for c in inspect(tmp_path / "b.mat").summary["channels"]] == [25, 100]
    (tmp_path / "c.txt").write_text("Frame rate: 25\nSample rate: 100\n" + made.rows("%f", ACCEL_G))
    with pytest.raises(InputError, match="rates that differ"):
        read(tmp_path / "c.txt", unit="g")


def test_tdms_segments_keep_their_own_starts(tmp_path):
    made.tdms_blocks(tmp_path / "a.tdms", [0, 60, 60])  # the last only repeats the properties
    series = read(tmp_path / "a.tdms")
    assert series.stamp_ns[0] == START_NS
    np.testing.assert_allclose(series.elapsed_s, made.TIME_S + (made.TIME_S > 4.005) * 55.99)


@pytest.mark.parametrize("stated", [{}, {"Unit_String": "ns"}])
def test_the_time_columns_of_a_file_share_their_unit(tmp_path, stated):
    time_ns = 235_405_548_712 + 89_500 * np.arange(2000)
    with nptdms.TdmsWriter(tmp_path / "a.tdms") as writer:
        for group, step, properties in (("Fast", 1, {}), ("Slow", 100, stated)):
            time = nptdms.ChannelObject(group, "Time", time_ns[::step].copy(), properties)
            writer.write_segment([time, nptdms.ChannelObject(group, "x", np.sin(time_ns[::step]))])
    rates = [channel["rate_hz"] for channel in inspect(tmp_path / "a.tdms").summary["channels"]]
    assert rates == pytest.approx([11173.2, 111.732], rel=1e-5)


def test_a_corrupt_mat_file_gives_a_message(tmp_path):
    savemat(path := tmp_path / "a.mat", {"x": ACCEL_G})
    content = bytearray(path.read_bytes())
    content[176] = 0xEE  # the type of the numbers, which SciPy looks up unchecked
    path.write_bytes(content)
    with pytest.raises(InputError, match="not a readable MAT file"):
        read(path)


def test_a_reader_that_dies_gives_a_message(tmp_path):
    with pytest.raises(InputError, match="not a readable test file: it is damaged"):
        in_a_process(made.die, made.write(tmp_path, "new.AT2"), "test")


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"MULTI_STREAM_FILE_VER02105\0\0", "Dewesoft"),
        (b"MDF     4.10    \0\0", "ASAM MDF"),
        (b"fLaC\0\0\0\x22", "FLAC"),
        (b"2 CORRECTED ACCELEROGRAM   \n*\n", "USGS SMC"),
        (b"UNCORRECTED ACCELEROGRAM DATA\nNO. OF POINTS =  1203\n", "Volume 1"),
        (b'<?xml version="1.0"?>\n<FDSNStationXML>', "StationXML"),
    ],
)
def test_a_known_format_that_is_not_read_is_named(tmp_path, start, name):
    (tmp_path / "data").write_bytes(start + made.lines(ACCEL_G, 8, "%10.5f").encode())
    with pytest.raises(InputError, match=name):
        read(tmp_path / "data")
