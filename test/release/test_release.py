"""What a release offered still exists, and what its users stored gives the same answers.

Each folder here is a released commit: its interface in `surface.json`, bags that `live --record`
wrote on simulated sensors, and the offline job's result for each. Never edit them.
"""

import inspect
import json
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
import typer

import shm_fusion
from shm_fusion.cli.main import application
from shm_fusion.io.rig.file import load_rig

RELEASE = Path(__file__).with_name("c8b951b")
JOBS = {"frame": "fuse", "gnss": "fuse", "geophone": "fuse", "uav": "uav", "beam": "modal"}


def python_surface():
    for name in shm_fusion.__all__:
        item = getattr(shm_fusion, name)
        yield f"python {name}"
        if inspect.isfunction(item):
            for place, argument in enumerate(inspect.signature(item).parameters.values()):
                yield f"python {name}({argument.name})"
                if argument.kind is argument.POSITIONAL_OR_KEYWORD:
                    yield f"python {name}({argument.name} at {place})"
        else:
            members = [*dir(item), *getattr(item, "__dataclass_fields__", ())]
            yield from (f"python {name}.{member}" for member in members)


def command_surface(command, words="command"):
    yield f"{words} --help"
    yield from (f"{words} {o}" for p in command.params for o in p.opts + p.secondary_opts)
    for name, inner in getattr(command, "commands", {}).items():
        yield from command_surface(inner, f"{words} {name}")


def rig_surface(schema, sections, key="rig "):
    schema = sections.get(schema.get("$ref", "").rpartition("/")[2], schema)
    yield from (f"{key}={choice}" for choice in schema.get("enum", ()))
    for form in schema.get("anyOf", ()):
        yield from rig_surface(form, sections, key)
    for name, inner in schema.get("properties", {}).items():
        yield key + name
        yield from rig_surface(inner, sections, f"{key}{name}.")


def message_surface():
    for path in (files("shm_fusion.io") / "msg").iterdir():
        fields = [line.partition("#")[0].split() for line in path.read_text().splitlines()]
        yield f"message {path.stem}: " + "; ".join(" ".join(field) for field in fields if field)


def test_functions_flags_rig_keys_and_messages_remain():
    schema = shm_fusion.Rig.model_json_schema()
    today = {
        *python_surface(),
        *command_surface(typer.main.get_command(application())),
        *rig_surface(schema, schema["$defs"]),
        *message_surface(),
    }
    assert not set(json.loads((RELEASE / "surface.json").read_text())) - today


def keys(item, path=""):
    """Every key of a summary, with the path to it."""
    if isinstance(item, list):
        return {key for inner in item for key in keys(inner, path)}
    if isinstance(item, dict):
        return {k for name, v in item.items() for k in (path + name, *keys(v, f"{path}{name}/"))}
    return set()


def table(path):
    with path.open() as file:
        names = [name.partition(" [")[0] for name in file.readline().strip().split(",")]
        return dict(zip(names, np.genfromtxt(file, delimiter=",", ndmin=2).T, strict=True))


def with_sigmas(names):
    """Pairs of a column and its sigma's."""
    for name in names:
        for sigma in (f"{name}_sigma", f"sigma_{name}", "sigma" if name == "displacement" else ""):
            if sigma in names:
                yield name, sigma


def assert_within_sigma(old_path, new_path):
    old, new = table(old_path), table(new_path)
    pairs = list(with_sigmas(old))
    assert pairs
    for name, sigma in pairs:
        known, origin_s = np.isfinite(new[name]), old["time"][0]
        assert known.sum() >= 0.98 * np.isfinite(old[name]).sum()
        time_s = new["time"][known] - origin_s
        now, now_sigma = (
            np.interp(old["time"] - origin_s, time_s, new[column][known])
            for column in (name, sigma)
        )
        sigmas = np.abs(now - old[name]) / np.hypot(old[sigma], now_sigma)
        assert np.nanpercentile(sigmas, 95) < 1, name


@pytest.mark.parametrize("rig_of", ["{}", "{}_result"])
@pytest.mark.parametrize("name", JOBS)
def test_bags_and_rigs_give_the_stored_results(name, rig_of, tmp_path):
    stored = RELEASE / f"{name}_result"
    getattr(shm_fusion, JOBS[name])(rig=RELEASE / rig_of.format(name) / "rig.yaml", output=tmp_path)
    old, new = (json.loads((folder / "summary.json").read_text()) for folder in (stored, tmp_path))
    assert set(old["files"]) <= set(new["files"])
    if rig_of == "{}":  # a result's rig gives the levels, which are then not listed as estimated
        assert not keys(old) - keys(new)
    for path in stored.glob("*.csv"):
        old_header, header = (
            p.read_text().partition("\n")[0] for p in (path, tmp_path / path.name)
        )
        assert f"{header},".startswith(f"{old_header},")
        if header.startswith("time"):
            assert_within_sigma(path, tmp_path / path.name)


@pytest.mark.parametrize("name", JOBS)
def test_stored_results_and_bags_open_whole(name):
    path = RELEASE / f"{name}_result" / ("modes.csv" if name == "beam" else "displacement.csv")
    assert load_rig(path.with_name("rig.yaml")).format_version == 1
    old = table(path)
    channels = shm_fusion.inspect(path).summary["channels"]
    assert [c["name"] for c in channels] == list(old)[1:]
    assert max(c["samples"] for c in channels) == np.isfinite(old[list(old)[1]]).sum()
    assert not shm_fusion.inspect(RELEASE / name).warnings
