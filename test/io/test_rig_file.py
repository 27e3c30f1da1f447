"""Rig files as people save them, and what is said when they are wrong."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shm_fusion.core.errors import InputError
from shm_fusion.core.settings import Rig
from shm_fusion.io.rig.file import dump_rig, load_rig, parse_settings
from shm_fusion.io.rig.yaml_file import parse_yaml

RIG = "# µ\nrest: [[0, 8]]\naccel:\n  source: logs/a.csv:2\n  noise: 1e-3\n  rate: 0100\ngnss:\n"


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, *pairs):
        path = tmp_path / "rig.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_rig(path, parse_settings(list(pairs)))

    return write_and_load


@pytest.mark.parametrize(
    "content",
    [
        RIG.encode("utf-8-sig"),
        RIG.encode("utf-16"),
        RIG.encode("cp1252"),
        RIG.replace("\n", "\r\n").replace("/", "\\").encode(),
        f"%YAML:1.0\n---\n{RIG}".encode(),
    ],
    ids=["mark", "utf-16", "code page", "windows", "opencv"],
)
def test_forms_of_one_rig(load, tmp_path, content):
    rig = load(content)
    assert (rig.rest, rig.accel.noise, rig.accel.rate) == (((0, 8),), 0.001, 100)
    assert rig.accel.source == f"{tmp_path}/logs/a.csv:2"


def test_a_section_in_the_settings_keeps_the_rigs_other_keys(load, tmp_path):
    rig = load("accel: {source: a.csv, gain: -2, unit: mg}", "accel={unit: g}")
    assert (rig.accel.source, rig.accel.gain, rig.accel.unit) == (f"{tmp_path}/a.csv", -2, "g")


def test_paths_may_be_path_objects(tmp_path):
    rig = load_rig({"accel": {"source": tmp_path}}, {"camera.calibration": tmp_path})
    assert rig.accel.source == rig.camera.calibration == str(tmp_path)


def test_settings_win_and_keep_their_own_paths(load):
    rig = load(
        RIG + "camera: {board: {corners: [9, 6]}}",
        "accel.source=b #1.csv:a: x",
        "accel.noise=2e-3",
        "camera.board.square=0.02",
        "rest=[[1, 2]]",
        "accel.rate=null",
        "imu.unit=g,deg/s",
    )
    assert (rig.accel.source, rig.accel.noise, rig.accel.rate) == ("b #1.csv:a: x", 0.002, None)
    assert (rig.camera.board.square, rig.rest, rig.imu.unit) == (0.02, ((1, 2),), "g,deg/s")


BOMB = "a0: &a0 [1, 1, 1, 1, 1]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 5)}]\n" for n in range(1, 15)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "accel: {nosie: 1}",
            r"rig\.yaml: accel\.nosie is not a rig key\. Did you mean accel\.noise\?",
        ),
        ("accelerometer: {noise: 1}", "Did you mean accel"),
        ("camera:\ncalibration: a.yaml", r"camera\.calibration\? Check the indentation"),
        ("accel: {noise: -1}", r"accel\.noise is -1, but must be greater than 0"),
        ("accel:\n  noise: 0,5", "must be a plain number"),
        ("accel:\n  gain: true", r"accel\.gain is True, but must be"),
        ("accel: {lag: .nan}", "finite"),
        ("accel: a.csv", "must be a section with keys such as source"),
        ("accel: {time_unit: sec}", "must be 's', 'ms', 'us' or 'ns'"),
        ("rest: [0, 8]", r"such as \[\[0, 8\]\]"),
        ("camera: {position: [1, 2]}", r"camera\.position\[2\] is missing"),
        ("camera: {board: {corners: [9, 6]}}", r"camera\.board\.square is missing"),
        ("accel:\n  rate: 1\n  rate: 2\n", "line 3: the key rate is given twice"),
        ("accel:\n\trate: 1\n", "line 2: it has a tab"),
        ('accel: {source: "C:\\data.csv"}', "single quotes"),
        ("time,accel\n0,1", "not a rig file"),
        ("accel: !!python/object/apply:os.getcwd []", "only plain data"),
        ("rest: " + "[" * 100_000, "limit of 32"),
        ("rest: &a [*a]", "inside what it refers to"),
        ("a: &a 1\nb: [" + "*a, " * 101 + "]", "limit of 100"),
        (BOMB, "limit of 200000"),
        ("#" * 2_000_001, "limit of 2000000 bytes"),
    ],
    ids=lambda value: value[:25],
)
def test_errors_name_the_key_and_what_was_expected(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        ("acel.noise=1", r"^acel\.noise is not a rig key\. Did you mean accel\.noise\?"),
        ("accel[1]=1", r"accel\[1\] is not a rig key"),
        ("accel.noise", "is not KEY=VALUE"),
        ("accel.noise.x=1", r"accel\.noise"),
        ("rest=[[0, 8]", "--set rest"),
    ],
)
def test_errors_in_settings(load, pair, message):
    with pytest.raises(InputError, match=message):
        load("", pair)


@given(st.text(min_size=1) | st.sampled_from(["1e3", "no", "010", "null"]), st.floats(1e-12, 1e9))
def test_a_written_rig_reads_back(unit, noise):
    rig = Rig().updated({"accel.unit": unit, "accel.noise": noise})
    assert load_rig(parse_yaml(dump_rig(rig), "rig")) == rig


KEYS = st.sampled_from(
    [*Rig.model_fields, "noise", "board", "corners", "device", "accel.rate", "", 1]
)
TREES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=8,
)


@given(st.dictionaries(KEYS, TREES, max_size=3))
def test_any_tree_gives_a_rig_or_one_message(tree):
    with suppress(InputError):
        rig = load_rig(tree)
        assert load_rig(parse_yaml(dump_rig(rig), "rig")) == rig
