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


def build(prefixes: str, scratch: Path) -> Path:
    """Build the package with CMake and return its install prefix."""
    environment = os.environ | {
        "AMENT_PREFIX_PATH": prefixes,
        "CMAKE_PREFIX_PATH": prefixes,
        "PATH": f"{PREFIX / 'bin'}{os.pathsep}{os.environ.get('PATH', '')}",
    }
    options = [
        f"-DCMAKE_INSTALL_PREFIX={scratch / 'install'}",
        "-DBUILD_TESTING=OFF",
        "-DCMAKE_INSTALL_RPATH=$ORIGIN",
        f"-DPython3_EXECUTABLE={sys.executable}",
    ]
    folder = str(scratch / "build")
    for arguments in (
        ["-S", str(ROOT), "-B", folder, *options],
        ["--build", folder, "--target", "install", "--parallel", str(os.cpu_count() or 1)],
    ):
        done = subprocess.run(
            ["cmake", *arguments], env=environment, capture_output=True, text=True, check=False
        )
        if done.returncode:
            sys.exit(f"{done.stdout}{done.stderr}\nThe ROS messages did not build: see above.")
    return scratch / "install"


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
        keep_generated(build(prefixes, Path(scratch)))
    stamp.write_text(wanted)


if __name__ == "__main__":
    main()
