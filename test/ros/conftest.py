"""Fixtures for tests over real DDS."""

import time

import pytest


@pytest.fixture
def ros():
    """Skip where ROS 2 or the messages are absent."""
    pytest.importorskip("rclpy", reason="ROS 2 is not installed")
    pytest.importorskip("shm_fusion.msg", reason="the messages are not built: run `make setup`")


@pytest.fixture
def direct():
    """Whether the session's nodes reach each other without DDS."""
    return False


@pytest.fixture
def session(ros, direct):
    """A private ROS session, with `until(condition)` to spin it."""
    from shm_fusion.ros.run.session import open_session

    with open_session(private=True, direct=direct) as opened:

        def until(condition, timeout_s=60):
            deadline_s = time.monotonic() + timeout_s
            while not condition():
                assert time.monotonic() < deadline_s, "timed out"
                opened.spin_once(0.02)

        opened.until = until
        yield opened
