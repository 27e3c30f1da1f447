"""`fuse`, `compare`, `simulate` and `demo` as a user runs them."""

import json
import re
import subprocess
import sys
import time

import numpy as np
import pytest

import shm_fusion
from shm_fusion.report.page import fixed, number

OUTPUTS = ["displacement.csv", "report.html", "rig.yaml", "summary.json"]


@pytest.fixture(scope="module")
def rec(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rec")
    shm_fusion.simulate("gnss", output=folder)
    return folder


def table(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


def test_the_resolved_rig_repeats_the_run_from_another_folder(cli, tmp_path):
    shm_fusion.simulate("frame", video=False, output=tmp_path / "rec")
    first = cli(
        "fuse", "--accel", "rec/accel.csv", "--displacement", "rec/displacement.csv:2", "-o", "a/b"
    )
    assert "Lag of displacement" in first.stdout
    assert sorted(path.name for path in (tmp_path / "a/b").iterdir()) == OUTPUTS
    text = (tmp_path / "a/b/displacement.csv").read_text()
    assert text.startswith("time [s],displacement [m],sigma [m],")
    assert json.loads((tmp_path / "a/b/summary.json").read_text())["format_version"] == 1
    again = shm_fusion.fuse(rig=tmp_path / "a/b/rig.yaml")
    assert again.rig.displacement.lag == pytest.approx(0.137, abs=1e-3)
    assert again.tables["displacement"].values == pytest.approx(
        table(tmp_path / "a/b/displacement.csv")[:, 1:], abs=1e-8
    )


def test_a_bag_gives_the_result_of_the_tables(rec):
    from_bag = shm_fusion.fuse(f"{rec}/bag:/sensors/accel", gnss=f"{rec}/bag:/sensors/gnss")
    from_tables = shm_fusion.fuse(rig=rec / "rig.yaml")
    assert np.array_equal(
        from_bag.tables["displacement"].values, from_tables.tables["displacement"].values
    )


def test_a_video_is_the_slow_sensor(tmp_path):
    truth = shm_fusion.simulate("frame", output=tmp_path).tables["truth"]
    result = shm_fusion.fuse(video=tmp_path / "video.mp4", rig=tmp_path / "rig.yaml")
    assert shm_fusion.compare(result.tables["displacement"], truth).summary["rmse"] < 0.08e-3
    assert result.summary["lag_s"]["displacement"] == pytest.approx(0.137, abs=1e-3)


@pytest.mark.parametrize(
    ("content", "extra", "cause"),
    [
        (None, [], "not exist|no such|not found|no file"),
        (b"", [], "empty"),
        (bytes(range(256)) * 40, [], "binary"),
        (b"time [s],a [g]\n" + b"".join(b"%d,NaN\n" % i for i in range(99)), [], "nan|no number"),
        (
            b"time [s],a [g]\n"
            + b"".join(b"%.2f,%d\n" % (5e3 + i / 100, i * i % 7) for i in range(999)),
            [],
            "overlap",
        ),
        (b"", ["--set", "acel.noise=1"], r"acel.*accel"),
        (b"", ["--method", "kalman"], "multirate"),
    ],
    ids=["missing", "empty", "binary", "nan", "no overlap", "misspelt", "method"],
)
def test_bad_input_gives_one_message_and_no_output(cli, tmp_path, rec, content, extra, cause):
    if content is not None:
        (tmp_path / "a.csv").write_bytes(content)
    run = cli("fuse", "--accel", "a.csv", "--gnss", rec / "gnss.csv", "-o", "out", *extra)
    assert run.returncode == 2
    assert len(run.stderr.strip().splitlines()) == 1
    assert re.search(cause, run.stderr, re.IGNORECASE)
    assert {path.name for path in tmp_path.iterdir()} <= {"a.csv"}


def test_results_are_overwritten_only_by_force_and_inputs_never(rec, tmp_path):
    result = shm_fusion.fuse(rec / "accel.csv", output=tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(shm_fusion.InputError, match="--force"):
        shm_fusion.fuse(rec / "accel.csv", output=tmp_path)
    result.write(tmp_path, force=True)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    with pytest.raises(shm_fusion.InputError, match="is an input"):
        shm_fusion.fuse(
            rec / "accel.csv",
            displacement=tmp_path / "displacement.csv",
            output=tmp_path,
            force=True,
        )


def test_epoch_stamps_are_written_without_loss(tmp_path):
    stamp_ns = 1_700_000_000_123_456_789 + np.arange(2000) * 10_000_001
    accel = shm_fusion.Series(stamp_ns, np.sin(np.arange(2000) / 5)[:, None], ("a",), ("m/s^2",))
    shm_fusion.fuse(accel, output=tmp_path)
    assert (
        (tmp_path / "displacement.csv")
        .read_text()
        .splitlines()[1]
        .startswith("1700000000.123456789,")
    )


def test_users_text_stays_text(tmp_path):
    names = ("=1+1", "</script><img src=x onerror=alert(1)>")
    values = np.sin(np.outer(np.arange(2000), [0.2, 0.3]))
    accel = shm_fusion.Series(np.arange(2000) * 10**7, values, names, ("m/s^2",) * 2)
    shm_fusion.fuse(accel, output=tmp_path)
    assert (
        (tmp_path / "displacement.csv").read_text().startswith("time [s],'=1+1.displacement [m],")
    )
    page = (tmp_path / "report.html").read_text()
    assert "<img src=x" not in page
    assert "&lt;img src=x" in page


def test_a_long_report_stays_small_and_keeps_the_peak(tmp_path):
    time_s = np.arange(400_000) / 200
    truth = np.sin(time_s) * 1e-3
    spiked = np.where(np.arange(400_000) == 123_457, 0.0777, truth)
    shm_fusion.compare(
        (time_s, spiked), (time_s, truth), settings={"compare.reference.lag": 0}, output=tmp_path
    )
    page = (tmp_path / "report.html").read_text()
    figures = json.loads(page.rpartition("const figures = ")[2].partition(";\n")[0])
    assert max(figures[0]["data"][1]["y"]) == pytest.approx(77.7)
    assert len(json.dumps(figures)) < 1e6
    assert "<script src" not in page


def test_compare_states_the_shift_and_the_errors(cli, tmp_path):
    def motion(time_s):
        return 10 * np.sin(2 * np.pi * time_s) * np.exp(-(((time_s - 10) / 4) ** 2))

    for name, rate_hz, late_s, gain in (("ours", 80, 0.0, 1.01), ("theirs", 33, 3.2171, 1.0)):
        time_s = np.arange(0, 20, 1 / rate_hz)
        rows = np.column_stack([time_s + late_s, gain * motion(time_s)])
        np.savetxt(
            tmp_path / f"{name}.csv", rows, delimiter=",", header="time [s],x [mm]", comments=""
        )
    assert "3.2171" in cli("compare", "ours.csv", "theirs.csv", "-o", "out").stdout
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["shift_s"] == pytest.approx(3.2171, abs=2e-5)
    assert summary["rmse"] == pytest.approx(1e-5 * motion(time_s).std(), rel=0.02)
    assert summary["peak_error"] == pytest.approx(1e-4, rel=0.02)
    assert max(summary["cycle_errors"]) == pytest.approx(2e-4, rel=0.03)


def test_the_demo_holds_its_result_against_the_truth(cli, tmp_path):
    assert "Error against the truth" in cli("demo", "frame").stdout
    assert json.loads((tmp_path / "demo/summary.json").read_text())["truth"]["rmse_m"] < 0.08e-3
    assert "frame, gnss" in cli("demo", "bridge", "-o", "other").stderr


def test_help_loads_nothing_heavy():
    code = "import sys, shm_fusion.cli.main as m; m.application(); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"numpy", "pydantic", "numba", "rclpy", "cv2"}


def test_every_public_function_is_still_one_after_all_are_loaded():
    names = [name for name in shm_fusion.__all__ if name.islower()]
    for _ in range(2):
        assert all(callable(getattr(shm_fusion, name)) for name in names)


def test_a_figure_that_rounds_to_zero_has_no_sign():
    assert [fixed(-0.004, 2), fixed(-0.006, 2), number(-1e-12)] == ["0.00", "-0.01", "0.0000000"]


def test_a_terminated_command_leaves_no_files(tmp_path):
    command = [sys.executable, "-m", "shm_fusion", "simulate", "uav", "-o", "rec"]
    with subprocess.Popen(command, cwd=tmp_path) as process:
        while process.poll() is None and not any(tmp_path.glob("*/imu.csv")):
            time.sleep(0.05)
        process.terminate()
    assert (process.returncode, list(tmp_path.iterdir())) == (143, [])
