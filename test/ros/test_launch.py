"""Nodes as programs: alone with a parameter file, killed and restarted, and under `ros2 launch`."""

import os
import random
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from shm_fusion.ros.executables import EXECUTABLES, node_type

ROOT = Path(__file__).parents[2]
PARAMETERS = """
/**:
  ros__parameters:
    accel: {topic: accel, noise: 0.01}
    displacement: {topic: slow, noise: 0.001, lag: 0.0}
"""


def test_colcon_installs_a_script_for_each_node(ros):
    table = (ROOT / "shm_fusion" / "ros" / "executables.py").read_text()
    pattern = re.search(r'REGEX "(.*)"\)', (ROOT / "CMakeLists.txt").read_text())[1]
    assert len(re.findall(pattern, table, re.MULTILINE)) == len(EXECUTABLES)
    assert all(hasattr(node_type(name), "publish_diagnostics") for name in EXECUTABLES)


def test_a_node_runs_alone_and_resumes_after_a_kill(session, tmp_path):
    from shm_fusion.msg import Displacement, Samples

    from shm_fusion.ros.base import encode
    from shm_fusion.ros.base.node import RigNode

    (tmp_path / "fusion.yaml").write_text(PARAMETERS)
    command = [sys.executable, "-m", "shm_fusion.ros.executables", "fusion", "--ros-args"]
    command += ["--params-file", tmp_path / "fusion.yaml", "-r", f"__ns:=/{session.namespace}"]
    domain = {"ROS_DOMAIN_ID": str(session.context.get_domain_id())}
    peer, heard = session.add(RigNode, "peer"), []
    accel, slow = (peer.advertise(Samples, topic) for topic in ("accel", "slow"))
    peer.create_subscription(Displacement, "displacement", heard.append, 100)
    stamp_ns, random_values = 10**9 + 10**7 * np.arange(10), np.random.default_rng(0)

    def send():
        noise = random_values.normal(size=(11, 1))
        slow.publish(encode.samples(stamp_ns[:1], level_m + 1e-3 * noise[:1], ["z"], ["m"]))
        accel.publish(encode.samples(stamp_ns, 0.01 * noise[1:], ["z"], ["m/s^2"]))
        stamp_ns[:] += 10**8

    level_m = 0.0
    peer.every(0.05, send)
    for level_m, number, status in [(0.02, signal.SIGKILL, -9), (0.05, signal.SIGINT, 0)]:
        with subprocess.Popen(command, env=os.environ | domain) as process:
            try:
                session.until(
                    lambda near=level_m: heard and abs(heard[-1].displacement[0] - near) < 3e-3, 120
                )
            finally:
                process.send_signal(number)
        assert process.returncode == status


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "launch").glob("*.py")))
def test_a_launch_file_takes_the_common_arguments(name):
    pytest.importorskip("launch_ros", reason="launch_ros is not among the ROS 2 wheels")
    if not shutil.which("ros2"):
        pytest.skip("the ros2 command is absent")
    private = {"ROS_DOMAIN_ID": str(random.SystemRandom().randrange(215, 233))}
    command = ["ros2", "launch", ROOT / "launch" / name, "--show-args"]
    shown = subprocess.check_output(command, env=os.environ | private, text=True)
    assert {"rig", "namespace", "record", "use_sim_time"} <= set(re.findall(r"'(\w+)':", shown))
