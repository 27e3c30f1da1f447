"""Build the ROS messages into this virtual environment, so that nothing has to be sourced.

Uses the ROS 2 wheels where they are installed, else a sourced ROS. With neither it says so and
succeeds: the offline commands need no messages.
"""

import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PREFIX = Path(sys.prefix)
TARGET = PREFIX / "lib" / "shm_fusion_messages"  # shm_fusion/__init__.py looks here

# ROS opens type support libraries by bare name, which finds one that is already loaded.
PRELOAD = """\
import ctypes as _ctypes
import pathlib as _pathlib

for _library in _pathlib.Path(__file__).parents[1].glob("libshm_fusion__*typesupport_*_c.so"):
    _ctypes.CDLL(str(_library))

"""

TF_PACKAGE = {
    "msg/TFMessage.msg": "geometry_msgs/TransformStamped[] transforms\n",
    "package.xml": """<package format="3">
  <name>tf2_msgs</name><version>0.0.0</version><description>TFMessage alone.</description>
  <maintainer email="maintainers@shm-fusion.example">shm_fusion maintainers</maintainer>
  <license>Apache-2.0</license><member_of_group>rosidl_interface_packages</member_of_group>
</package>
""",
    "CMakeLists.txt": """cmake_minimum_required(VERSION 3.16)
project(tf2_msgs)
find_package(ament_cmake REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(rosidl_default_generators REQUIRED)
rosidl_generate_interfaces(tf2_msgs msg/TFMessage.msg DEPENDENCIES geometry_msgs)
set_property(TARGET tf2_msgs__rosidl_generator_py PROPERTY INTERFACE_INCLUDE_DIRECTORIES "")
ament_package()
""",
}


def ros_prefixes() -> str:
    """Return where ROS is installed, as a search path; empty when there is none."""
    if (PREFIX / "share" / "rosidl_default_generators").is_dir():
        return str(PREFIX)
    return os.environ.get("AMENT_PREFIX_PATH", "")


def repair_wheels() -> None:
    """Drop the include folders of the machine that built the wheels: CMake rejects them."""
    for path in PREFIX.glob("share/*/cmake/export_*__rosidl_generator_pyExport.cmake"):
        text = path.read_text()
        path.write_text(re.sub(r'(INTERFACE_INCLUDE_DIRECTORIES) "[^"]*"', r'\1 ""', text))


def fingerprint(prefixes: str) -> str:
    """Return a digest of all that the built messages depend on."""
    digest = hashlib.sha256(f"{prefixes} {sys.version}".encode())
    for path in [Path(__file__), *sorted(ROOT.glob("msg/*.msg"))]:
        digest.update(path.read_bytes())
    return digest.hexdigest()


def build(source: Path, prefixes: str, scratch: Path, install: Path) -> None:
    """Build and install a package with CMake."""
    environment = os.environ | {
        "AMENT_PREFIX_PATH": prefixes,
        "CMAKE_PREFIX_PATH": prefixes,
        "PATH": f"{PREFIX / 'bin'}{os.pathsep}{os.environ.get('PATH', '')}",
    }
    options = [
        f"-DCMAKE_INSTALL_PREFIX={install}",
        "-DBUILD_TESTING=OFF",
        "-DCMAKE_INSTALL_RPATH=$ORIGIN",
        f"-DPython3_EXECUTABLE={sys.executable}",
    ]
    folder = str(scratch / "build")
    for arguments in (
        ["-S", str(source), "-B", folder, *options],
        ["--build", folder, "--target", "install", "--parallel", str(os.cpu_count() or 1)],
    ):
        done = subprocess.run(
            ["cmake", *arguments], env=environment, capture_output=True, text=True, check=False
        )
        if done.returncode:
            sys.exit(f"{done.stdout}{done.stderr}\nThe ROS messages did not build: see above.")


def build_tf_message(prefixes: str, scratch: Path, install: Path) -> None:
    """tf2_msgs has no wheel, and TF needs only its one-field message."""
    for name, text in TF_PACKAGE.items():
        (scratch / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        (scratch / "source" / name).write_text(text)
    build(scratch / "source", prefixes, scratch, install)


def keep_generated(install: Path) -> None:
    """Copy the generated Python and its libraries, but not the sources, into TARGET."""
    package = next(install.glob("**/shm_fusion/msg/__init__.py")).parents[1]
    shutil.rmtree(TARGET, ignore_errors=True)
    shutil.copytree(package / "msg", TARGET / "msg")
    for library in [*package.glob("*.so"), *install.glob("lib/*.so")]:
        shutil.copy(library, TARGET)
    init = TARGET / "msg" / "__init__.py"
    init.write_text(PRELOAD + init.read_text())


def main() -> None:
    """Build the messages unless they are up to date."""
    prefixes = ros_prefixes()
    if not prefixes:
        print("No ROS 2 wheels and no sourced ROS: going on without `live` and `replay`.")
        return
    stamp, wanted = TARGET / "fingerprint", fingerprint(prefixes)
    if stamp.exists() and stamp.read_text() == wanted:
        return
    if missing := [tool for tool in ("cmake", "make", "c++") if not shutil.which(tool)]:
        print(f"No {' or '.join(missing)} to build messages: going on without `live` and `replay`.")
        return
    print("Building the ROS messages ...", flush=True)
    repair_wheels()
    with tempfile.TemporaryDirectory() as scratch:
        build(ROOT, prefixes, Path(scratch), Path(scratch, "install"))
        keep_generated(Path(scratch, "install"))
        if prefixes == str(PREFIX) and not (PREFIX / "share" / "tf2_msgs").is_dir():
            build_tf_message(prefixes, Path(scratch, "tf2_msgs"), PREFIX)
    stamp.write_text(wanted)


if __name__ == "__main__":
    main()
