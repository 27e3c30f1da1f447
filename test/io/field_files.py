"""One ringing of 2.5 Hz, written in the forms that data centres and loggers use."""

import os
import signal
import struct
import wave
import zipfile

import h5py
import nptdms
import numpy as np
import polars as pl
from scipy.io import savemat, wavfile

G = 9.80665
TIME_S = np.arange(1203) / 100  # so that the last line is not full
NOISE = np.random.default_rng(0).normal(0, 2e-4, (3, len(TIME_S)))
ACCEL_G = 0.1 * np.exp(-0.16 * TIME_S) * np.sin(5 * np.pi * TIME_S) + NOISE[0]
GAL = ACCEL_G * G * 100
COUNT = len(TIME_S)
START = np.datetime64("2024-03-15T12:00:00", "ns")
START_NS = int(START.astype(np.int64))


def lines(values, each, form):
    rows = (values[k : k + each] for k in range(0, len(values), each))
    return "".join("".join(form % value for value in row) + "\n" for row in rows)


def rows(form, *columns):
    return "".join(form % row + "\n" for row in zip(*columns, strict=True))


def peer(counts="NPTS=  1203, DT=   .0100 SEC,", values=ACCEL_G, unit="G", event="Shake, 1/1/2020"):
    title = f"A DATABASE RECORD\n{event}, Pier, 90\nTIME SERIES IN UNITS OF {unit}\n{counts}\n"
    return title + lines(values, 5, "%15.7E")


def csmip(channel=1, factor=1.0):
    text = f"Corrected accelerogram   00000-TEST       Chan {channel:2}:  90 Deg     from\n"
    text += "00000-TEST      Start time:  3/15/24, 12:00: 0.0 UTC (GPS)\n"
    text += lines(np.arange(100), 16, "%5d") + lines(np.zeros(100), 8, "%10.3f")
    for kind, unit, scale in (
        ("accel", "cm/sec2", 1),
        ("veloc", "cm/sec", 0.06),
        ("displ", "cm", 0.004),
    ):
        text += f" {COUNT} points of {kind} data equally spaced at  .010 sec, in {unit}. (8f10.6)\n"
        text += lines(GAL * scale * factor, 8, "%10.6f")  # these run together
    return text + f"/&  ----------  End of data for channel {channel:2}  ----------\n"


def cosmos():
    reals = np.full(100, -999.0)
    reals[61] = 10
    return (
        "Corrected acceleration    (Format v01.20 with 13 text lines)\n"
        "Rcrd start time: 2024/03/15 12:00:00.000 UTC (Q=5)\nSta Chan   4: 90 Deg\n"
        " 100 Real-header values follow on  20 lines, Format= (5F15.6)\n"
        f"{lines(reals, 5, '%15.6f')}   1 Comment line(s) follow:\n| none\n"
        f"    {COUNT} acceleration pts, approx   12 secs, units=cm/sec2(04),Format=(8F10.5)\n"
        f"{lines(GAL, 8, '%10.5f')}End-of-data for Chan 4\n"
    )


def esm(stream="HNE", kind="ACCELERATION", values=GAL):
    return (
        "EVENT_NAME: \nNETWORK: XX\nSTATION_CODE: PIER\nLOCATION: \n"
        "DATE_TIME_FIRST_SAMPLE_YYYYMMDD_HHMMSS: 20240315_120000.000\n"
        f"SAMPLING_INTERVAL_S: 0.010000\nNDATA: {COUNT}\nSTREAM: {stream}\nUNITS: cm/s^2\n"
        f"DATA_TYPE: {kind}\nUSER1: {'an option ' * 30}\nUSER2: \n{lines(values, 1, '%.6f')}"
    )


def knet():
    fields = {
        "Origin Time": "2024/03/15 20:59:00", "Lat.": 35.0, "Long.": 139.0, "Depth. (km)": 10,
        "Mag.": 5.0, "Station Code": "TST001", "Station Lat.": 35.1, "Station Long.": 139.1,
        "Station Height(m)": 10, "Record Time": "2024/03/15 21:00:15", "Sampling Freq(Hz)": "100Hz",
        "Duration Time(s)": 12, "Dir.": "E-W", "Scale Factor": "2000(gal)/8388608",
        "Max. Acc. (gal)": 96.4, "Last Correction": "2024/03/15 21:00:00", "Memo.": "",
    }  # fmt: skip
    header = "".join(f"{key:18}{value}\n" for key, value in fields.items())
    return header + lines(np.rint(GAL * 8388608 / 2000), 8, "%8d ")


def waveform(path, form, code="HNZ", values=ACCEL_G, start_s=0.0):
    import obspy

    stats = {"network": "XX", "station": "PIER", "channel": code, "sampling_rate": 100.0}
    trace = obspy.Trace(np.rint(values * 1e6).astype(np.int32), stats)
    trace.stats.starttime = obspy.UTCDateTime(ns=START_NS) + start_s
    trace.write(str(path), format=form)


def zipped(path, members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def wav24(path):
    counts = np.rint(ACCEL_G * 1e6).astype("<i4")
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 3, 100, 0, "NONE", ""))
        file.writeframes(counts.view(np.uint8).reshape(-1, 4)[:, :3].tobytes())


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["run/deck"] = ACCEL_G
        file["run/deck"].attrs["units"] = "g"
        file["run"].attrs["sampling_rate"] = 100
        file.create_group("weather").attrs["sampling_rate"] = 1


def parquet(path):
    time = pl.Series(START + (TIME_S * 1e3).round().astype("m8[ms]")).dt.replace_time_zone("UTC")
    table = {"accel [g]": ACCEL_G, "__index_level_0__": time.dt.convert_time_zone("Asia/Tokyo")}
    pl.DataFrame(table).write_parquet(path)


def ardupilot(path):
    """With a second IMU, a range finder that loses its target, and GNSS that loses its fix."""
    kinds = {
        129: ("IMU", "QBffffff", "TimeUS,I,GyrX,GyrY,GyrZ,AccX,AccY,AccZ", "<QBffffff"),
        130: ("RFND", "QBCB", "TimeUS,Instance,Dist,Stat", "<QBHB"),
        131: ("GPS", "QBBIHLLe", "TimeUS,I,Status,GMS,GWk,Lat,Lng,Alt", "<QBBIHiii"),
    }
    parts = []
    for number, (*texts, layout) in kinds.items():
        size, fields = 3 + struct.calcsize(layout), map(str.encode, texts)
        parts.append(b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", number, size, *fields))
    for row, accel in enumerate(ACCEL_G * G):
        time_us, lost = 10_000 * row, row == 20
        messages = [(129, 0, 0, 0, 0, accel, 0, 0), (129, 1, 0, 0, 0, 5, 5, 5)]
        if row % 20 == 0:
            messages.append((130, 0, 250, 3 if lost else 4))
            messages.append(
                (
                    131,
                    0,
                    1 if lost else 6,
                    row * 10,
                    2300,
                    48 * 10**7,
                    11 * 10**7,
                    50_000 + row // 20,
                )
            )
        for number, *values in messages:
            parts.append(
                bytes([0xA3, 0x95, number]) + struct.pack(kinds[number][3], time_us, *values)
            )
    path.write_bytes(b"".join(parts))


def tdms_blocks(path, starts_s):
    with nptdms.TdmsWriter(path) as writer:
        for start_s, part in zip(starts_s, np.split(ACCEL_G, len(starts_s)), strict=True):
            start = (START + np.timedelta64(round(start_s * 1e3), "ms")).astype("M8[us]")
            properties = {"wf_start_time": start, "wf_increment": 0.01, "Unit_String": "g"}
            writer.write_segment([nptdms.ChannelObject("Run", "deck", part, properties)])


def die(_):
    os.kill(os.getpid(), signal.SIGKILL)


def emlid():
    time = START + np.arange(300) * np.timedelta64(200, "ms") + np.timedelta64(18, "s")
    dates = [text.replace("-", "/").replace("T", " ") for text in time.astype("M8[ms]").astype(str)]
    form = "%s   48.117299972   11.516599967   %.4f   1  18   0.0100   0.0100   0.0200"
    return rows(
        form + "   0.0000   0.0000   0.0000   1.00    0.0", dates, 500 + 10 * NOISE[1, :300]
    )


MICRO_G = {"gain": 1e-6 * G}
UNIT_G = {"unit": "g"}
# Each file's text, or what writes it; and the settings that it cannot be read without.
RECORDS = {
    "new.AT2": (peer(), {}),
    "old.AT2": (peer("1203    0.0100    NPTS, DT"), {}),
    "run_together.AT2": (peer().replace(" -", "-"), {}),
    "record.V2": (csmip(), {}),
    "record.V2c": (cosmos(), {}),
    "record.ASC": (esm(), {}),
    "TST001.EW": (knet(), {}),
    "record.sac": (lambda p: waveform(p, "SAC"), MICRO_G),
    "record.slist": (lambda p: waveform(p, "SLIST"), MICRO_G),
    "record.tspair": (lambda p: waveform(p, "TSPAIR"), MICRO_G),
    "record.gse": (lambda p: waveform(p, "GSE2"), MICRO_G),
    "event.zip": (lambda p: zipped(p, {"a/CHAN01.V2": csmip(), "readme.txt": "Hello"}), {}),
    "24_bits.wav": (wav24, MICRO_G),
    "floats.wav": (lambda p: wavfile.write(p, 100, ACCEL_G), UNIT_G),
    "run.h5": (hdf5, {}),
    "run.parquet": (parquet, {}),
    "steady.tdms": (lambda p: tdms_blocks(p, [0, 4.013, 8.018]), {}),
    "two_rates.mat": (
        lambda p: savemat(p, {"machine": {"rate": 25, "gs": ACCEL_G, "sr": 100}}),
        UNIT_G | {"rate": 100},
    ),
    "wrapped.txt": ("Sample rate: 100\nUnit: g\n" + lines(ACCEL_G, 8, "%12.7f"), {}),
    "wrapped.csv": (lines(ACCEL_G, 6, "%.7f,").replace(",\n", "\n")[:-1], UNIT_G | {"rate": 100}),
    "wrapped_counted.txt": ("1203 .01\n" + lines(ACCEL_G, 5, "%12.7f"), UNIT_G),
    "wrapped_pairs.txt": (lines(np.c_[TIME_S, ACCEL_G].ravel(), 6, "%12.7f"), UNIT_G),
    "wrapped_timed.txt": (
        rows("%.2f %.7f %.7f %.7f", TIME_S[::3], *ACCEL_G.reshape(-1, 3).T),
        UNIT_G,
    ),
    "count_and_step.txt": (" 1203  0.01\n" + rows(" %.2f %.7E", TIME_S + 0.01, ACCEL_G), UNIT_G),
    "count_then_step.txt": ("1203\n0.01\n" + rows("%.7f", ACCEL_G), UNIT_G),
    "step_and_count.txt": ("0.01,1203\n" + rows("%.7f", ACCEL_G), UNIT_G),
    "stray_stamp.csv": (
        "time [s],accel [g]\n500,0\n" + rows("%.2f,%.7f", TIME_S, ACCEL_G),
        {},
    ),
    "comments.dat": (
        "#Origin Time(GMT+08): 2024/03/15-20:00:00\n#SampleRate(Hz): 100\n"
        "#AmplitudeUnit:  gal. DCoffset(corr)\n#DataSequence: Time U(+); N(+); E(+)\n"
        "#Data: 4F10.3\n" + rows("%10.3f%10.4f%10.4f%10.4f", TIME_S, GAL, *NOISE[1:]),
        {},
    ),
    "sentence.dat": (
        "# Pier time history\n" + rows("%.2f %.7f %.7f", TIME_S, ACCEL_G, NOISE[1]),
        UNIT_G,
    ),
    "long_remark.txt": (
        f"dt = 0.01\nUNITS: g\nUSER1: {'an option ' * 30}\n" + rows("%.7f", ACCEL_G),
        {},
    ),
    "keys.saf": (
        "SESAME ASCII data format (saf) v. 1\nSAMP_FREQ = 100\nUNITS = Counts\nCH0_ID = V\n"
        "CH1_ID = N\nCH2_ID = E\n####-----\n"
        + rows("%.0f %.0f %.0f", ACCEL_G * 1e6, *NOISE[1:] * 1e6),
        MICRO_G,
    ),
    "channel_table.csv": (
        "CHANNEL_INFO\nChannel,Type,SampleRate,Unit,UnitSymbol\n77:ch1,Data,100Hz,G,g\n\n"
        "DATA_START\nTime,77:ch1\n" + rows("03/19/24 16:44:%06.3f,%.7f", TIME_S, ACCEL_G),
        {},
    ),
    "empty_dates.txt": (
        "// Update Rate: 100.0Hz\nPacketCounter\tSampleTimeFine\tUTC_Day\tUTC_Hour\tUTC_Minute\t"
        "UTC_Second\tAcc_Z [g]\n" + rows("%05d\t\t\t\t\t\t%.7f", np.arange(COUNT) + 400, ACCEL_G),
        {},
    ),
}
OTHERS = {
    "emlid.LLH": emlid(),
    "flight.bin": ardupilot,
    "location.csv": '"Time (s)","Latitude (°)","Longitude (°)","Altitude (m)","Altitude MSL (m)"\n'
    + rows("%.1f,48.0,11.0,%.3f,%.3f", TIME_S[::20], *(500 + 10 * NOISE[1:, ::20])),
    "same_names.csv": "time [s],deck [g],deck [g]\n"
    + rows("%.2f,%.7f,%.7f", TIME_S, ACCEL_G, 2 * ACCEL_G),
    "velocity.VT2": peer(values=GAL / 16, unit="CM/S"),
}


def write(folder, name):
    path, content = folder / name, OTHERS.get(name) or RECORDS[name][0]
    content(path) if callable(content) else path.write_text(content, "utf-8")
    return path
