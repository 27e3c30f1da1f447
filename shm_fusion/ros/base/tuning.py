"""Settings of the process for frames, which are far larger than what the defaults expect."""

import ctypes
import os
import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path

_KILTED_RCLPY = 9  # the first with Fast DDS 3
_PROFILE_VARIABLES = {2: "FASTRTPS_DEFAULT_PROFILES_FILE", 3: "FASTDDS_DEFAULT_PROFILES_FILE"}
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # as in malloc.h


def tune_transport() -> None:
    """A frame can overrun the shared memory, so resend soon. The user's own profile wins."""
    if not any(name in os.environ for name in _PROFILE_VARIABLES.values()):
        with suppress(metadata.PackageNotFoundError):
            major = 3 if int(metadata.version("rclpy").split(".")[0]) >= _KILTED_RCLPY else 2
            profile = Path(__file__).with_name(f"fastdds{major}.xml")
            os.environ[_PROFILE_VARIABLES[major]] = str(profile)


def keep_freed_frames() -> None:
    """Keep freed memory for reuse. By default glibc maps each frame anew, page by page."""
    _set_malloc(_M_MMAP_THRESHOLD, 30_000_000)
    _set_malloc(_M_TRIM_THRESHOLD, 60_000_000)


def share_one_heap() -> None:
    """Use one heap, not one for each thread. Call it before importing rclpy, which starts some."""
    _set_malloc(_M_ARENA_MAX, 1)


def _set_malloc(option: int, value: int) -> None:
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(option, value)
