"""Every command that `inspect` suggests runs, and every key that a message names exists."""

import ast
import re
import shlex
from pathlib import Path

import field_files as made
import numpy as np
import pytest
import test_instrument_files as instruments
from typer.testing import CliRunner

import shm_fusion
from shm_fusion.cli.main import application
from shm_fusion.core.settings import Rig
from shm_fusion.core.settings.rig import SENSORS
from shm_fusion.io.rig.errors import _keys

KEYS = set(_keys(Rig, ""))
UNITS = {"accel": "m/s^2", "velocity": "m/s"}


def filled(word, summary, folder):
    """What a user would put in place of the capitals."""
    if word == "ACCEL_FILE":
        last = summary["channels"][-1]
        time_s = last["start_s"] + np.arange(0, last["duration_s"], 0.02)
        noise = np.random.default_rng(0).normal(0, 1e-3, len(time_s))
        (folder / "accel.csv").write_text("time [s],a [g]\n" + made.rows("%.2f,%f", time_s, noise))
        return str(folder / "accel.csv")
    key, _, value = word.partition("=")
    unit = "s" if key.endswith("time_unit") else UNITS.get(key.partition(".")[0], "mm")
    answer = {"UNIT": unit, "HZ": "100", "GAIN": "1e-5"}.get(value)
    return f"{key}={answer}" if answer else word


def follow(path, folder):
    result = shm_fusion.inspect(path)
    assert set(re.findall(r"--set ([\w.]+)=", " ".join(result.warnings))) <= KEYS
    words = [filled(w, result.summary, folder) for w in shlex.split(result.summary["next_command"])]
    run = CliRunner().invoke(
        application(), [*words[1:], "-o", str(folder / "out")], catch_exceptions=False
    )
    assert run.exit_code == 0, run.output
    return words


@pytest.mark.parametrize("name", [*made.RECORDS, *made.OTHERS, *instruments.FILES])
def test_the_suggested_command_runs(tmp_path, name):
    if name in instruments.FILES:
        instruments.FILES[name][0](tmp_path / name)
    else:
        made.write(tmp_path, name)
    words = follow(tmp_path / name, tmp_path)
    if name in ("emlid.LLH", "location.csv"):
        assert words[-2:] == ["--gnss", f"{tmp_path / name}:up"]
    if name.endswith(("V2", "VT2")):  # integrals of the acceleration are no second sensor
        assert not {"--displacement", "--velocity"} & set(words)


@pytest.mark.parametrize("heading", ["accel [g]", "strain"])
def test_nothing_is_suggested_for_a_few_samples(tmp_path, heading):
    rows = made.rows("%.2f,%f", made.TIME_S[:10], made.ACCEL_G[:10])
    (tmp_path / "a.csv").write_text(f"time [s],{heading}\n{rows}")
    assert shm_fusion.inspect(tmp_path / "a.csv").summary["next_command"] is None


@pytest.mark.parametrize("rig", ["frame", "gnss", "geophone", "uav"])
def test_a_bags_own_result_is_never_suggested(rig):
    bag = Path(__file__).parents[1] / "release" / "c8b951b" / rig
    summary = shm_fusion.inspect(bag).summary
    assert any(topic["name"].endswith("/displacement") for topic in summary["topics"])
    topics = re.findall(rf"{re.escape(str(bag))}:([\w/]+)", summary["next_command"])
    assert len(topics) > 1 and all(re.search("sensors/|camera/", topic) for topic in topics)


def placeholder(expression):
    return "{key}" if ast.unparse(expression) in ("key", "request.key") else "{}"


def texts(source):
    """Its strings, with `{key}` where a sensor's name is put in."""
    nodes = list(ast.walk(ast.parse(source.read_text("utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in set(nodes) - docstrings:
        if isinstance(node, ast.JoinedStr):
            yield "".join(
                part.value if isinstance(part, ast.Constant) else placeholder(part.value)
                for part in node.values
            )
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


def test_every_key_that_a_message_names_exists():
    package, missing = Path(shm_fusion.__file__).parent, set()
    sections = "|".join(key for key in KEYS if any(k.startswith(f"{key}.") for k in KEYS))
    for source in package.rglob("*.py"):
        sentences = [text for text in texts(source) if " " in text]
        named = re.findall(r"--set ([a-z_.]+)=", " ".join(sentences))
        named += re.findall(
            rf"(?<![\w./{{-])((?:{sections})\.[a-z_.]*[a-z])\b(?![({{])", " ".join(sentences)
        )
        missing |= {(source.name, key) for key in named if key not in KEYS and "." in key}
        for leaf in re.findall(r"\{key\}\.([a-z_]+)", " ".join(sentences)):
            # What reads a file does so for any section. Only a known quantity asks for a gain.
            reads = "io" in source.relative_to(package).parts
            owners = [*SENSORS, "compare.estimate", *["modal"] * (leaf != "gain")]
            if not (all if reads else any)(f"{owner}.{leaf}" in KEYS for owner in owners):
                missing.add((source.name, f"KEY.{leaf}"))
    assert not {
        (file, key) for file, key in missing if not key.endswith((".csv", ".yaml", ".mp4", ".md"))
    }
