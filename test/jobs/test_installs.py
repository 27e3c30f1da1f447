"""The main job outside the checkout: from a wheel, a git URL or colcon, and read-only.

Each install takes its dependencies from this environment, and the package from nowhere else.
"""

import json
import os
import random
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import shm_fusion

ROOT = Path(__file__).resolve().parents[2]
ROOT_FILES = ("pyproject.toml", "setup.py", "README.md", "LICENSE", "CMakeLists.txt", "package.xml")
PIP = [sys.executable, "-m", "pip", "--quiet"]
MAIN = (
    "import sys; sys.modules['rclpy'] = None; import shm_fusion.cli.main as m;"
    "print(m.__file__, file=sys.stderr); m.main()"
)


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """A repository with the package's present sources and nothing built."""
    folder = tmp_path_factory.mktemp("sources")
    for name in ("shm_fusion", "config", "launch", "layouts", "cmake", "msg", "test", "benchmarks"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ROOT_FILES:
        shutil.copy(ROOT / name, folder)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], [*author, "commit", "-m", "sources"]):
        subprocess.run(["git", *step], cwd=folder, check=True, capture_output=True)
    return folder


def rigs_in(folder):
    return {path.name: path.read_text() for path in (folder / "config").iterdir()}


def run_installed(site, folder, *arguments, **environment):
    environment = os.environ | {"PYTHONPATH": str(site), **environment}
    run = subprocess.run(
        [sys.executable, "-c", MAIN, *arguments],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert run.stderr.startswith(str(site))
    return run.stdout


def test_a_read_only_install_of_the_wheel_runs_and_compiles_once(sources, tmp_path):
    subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", tmp_path, sources], check=True)
    site = tmp_path / "site"
    subprocess.run(
        [*PIP, "install", "--no-deps", "--no-compile", "--target", site, *tmp_path.glob("*.whl")],
        check=True,
    )
    # Permissions do not stop root, but a file in the cache folder's place stops everyone.
    for package in list(site.glob("shm_fusion/**/__init__.py")):
        (package.parent / "__pycache__").touch()
    cache = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1"}
    assert "data saved" in run_installed(site, tmp_path, "demo", "frame", **cache)
    assert json.loads((tmp_path / "demo/summary.json").read_text())["truth"]["rmse_m"] < 0.08e-3
    again = run_installed(site, tmp_path, "fuse", "--rig", "demo/recording/rig.yaml", **cache)
    assert "data loaded" in again
    assert "data saved" not in again
    run_installed(site, tmp_path, "examples")
    assert rigs_in(tmp_path) == rigs_in(ROOT)


def test_an_install_from_a_git_url_runs(sources, tmp_path):
    site = tmp_path / "site"
    subprocess.run(
        [*PIP, "install", "--no-deps", "--no-compile", "--target", site, f"git+file://{sources}"],
        check=True,
    )
    assert (site / "bin" / "shm-fusion").is_file()
    shm_fusion.simulate("gnss", output=tmp_path / "rec")
    assert "2.00, 5.00 Hz" in run_installed(site, tmp_path, "fuse", "--accel", "rec/accel.csv")


@pytest.mark.parametrize("options", ["", "--symlink-install"], ids=["copies", "links"])
def test_a_colcon_workspace_runs_its_command_nodes_and_tests(sources, options, tmp_path):
    pytest.importorskip("colcon_ros", reason="colcon is not installed")
    pytest.importorskip("shm_fusion.msg", reason="ROS 2 or the messages are absent")
    environment = os.environ | {"ROS_DOMAIN_ID": str(random.SystemRandom().randrange(215, 233))}
    if "ROS_DISTRO" not in os.environ:  # ROS comes from the wheels
        environment |= {"AMENT_PREFIX_PATH": sys.prefix, "CMAKE_PREFIX_PATH": sys.prefix}
        environment.pop("PYTHONPATH", None)

    def shell(line, status=0):
        run = subprocess.run(
            ["bash", "-c", line],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert run.returncode == status, run.stdout + run.stderr
        return run.stdout + run.stderr

    colcon, python = f"{sys.executable} -m colcon", f"-DPython3_EXECUTABLE={sys.executable}"
    shell(f"{colcon} build --base-paths {sources} {options} --cmake-args {python}")
    sourced, prefix = "source install/setup.bash &&", tmp_path / "install" / "shm_fusion"
    where = "import shm_fusion.msg; print(shm_fusion.__file__, shm_fusion.msg.__file__)"
    paths = shell(f"{sourced} {sys.executable} -c '{where}'").split()
    assert [Path(path).is_relative_to(prefix) for path in paths] == [True, True]
    assert Path(paths[0]).is_symlink() == bool(options)
    shell(f"{sourced} {prefix}/bin/shm-fusion examples")
    assert rigs_in(tmp_path) == rigs_in(prefix / "share" / "shm_fusion") == rigs_in(ROOT)
    node = f"{sourced} {prefix}/lib/shm_fusion/recorder --ros-args -p rig:=absent.yaml"
    assert "absent.yaml" in shell(node, status=2)

    environment["PYTEST_ADDOPTS"] = "-k limit_events_are_published_once"
    shell(f"{colcon} test --base-paths {sources} --ctest-args -R ^ros$")
    results = shell(f"{colcon} test-result --all")
    assert "ros.xunit.xml: 1 test, 0 errors, 0 failures, 0 skipped" in results
