"""Thin ROS 2 nodes around the estimators, and the graph that joins them."""

from importlib import import_module
from importlib.util import find_spec

from shm_fusion.core.errors import InputError
from shm_fusion.ros.base.tuning import share_one_heap


def require_ros(command: str) -> None:
    """Load ROS, or say what is missing where this install has only the offline commands."""
    share_one_heap()
    try:
        import_module("rclpy")
        import_module("shm_fusion.msg")
    except ImportError as error:
        raise InputError(
            f"`{command}` needs ROS 2 and this package's messages ({error}). Run `make setup` in a "
            "checkout, or build it with colcon and source the workspace. `fuse`, `uav` and `modal` "
            "read bags without ROS; with --causal they give what the nodes would."
        ) from None


def require_extra(option: str, *libraries: str) -> None:
    """Say how to install these libraries, if one is missing."""
    if missing := [name for name in libraries if find_spec(name) is None]:
        raise InputError(
            f"{option} needs {' and '.join(missing)}, from this package's extra `station`. "
            'In a checkout, run `make setup` or `pip install ".[station]"`.'
        )
