"""Nodes that start before their network is up."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest

ADDRESSES = ("10.77.1.1", "10.77.1.2")  # these exist only inside the test's own namespaces
HEARS_THE_OTHER = """
import sys, time
from std_msgs.msg import String
from shm_fusion.ros.base.link import Link
from shm_fusion.ros.base.node import RigNode
from shm_fusion.ros import executables

class Peer(RigNode):
    def __init__(self, **options):
        super().__init__(sys.argv[1], **options)
        self.hello = self.create_publisher(String, "hello", 1)
        Link(self, "hello", self.hear)
        self.every(0.2, self.say)
        print("started", flush=True)

    def hear(self, message):
        if message.data != sys.argv[1]:
            print("found", flush=True)

    def say(self):
        self.hello.publish(String(data=sys.argv[1]))
        if time.time() > float(sys.argv[2]):
            self.finished.set()

executables.node_type = lambda name: Peer
executables.main("peer")
"""


@pytest.mark.parametrize("discovery", ["SUBNET", "static peers"])
def test_peers_are_found_once_the_cable_is_in(ros, discovery):
    if not all(map(shutil.which, ("unshare", "nsenter", "ip"))):
        pytest.skip("needs unshare, nsenter and ip")
    alone = 'mount -t tmpfs none /dev/shm && ip link set lo up && exec "$@"'
    with ExitStack() as stack:
        nodes = []
        for name, peer in zip("ab", ADDRESSES[::-1], strict=True):
            reach = (
                {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET"}
                if discovery == "SUBNET"
                else {"ROS_STATIC_PEERS": peer}
            )
            command = ["unshare", "--net", "--mount", "sh", "-c", alone, "sh"]
            command += [sys.executable, "-c", HEARS_THE_OTHER, name, str(time.time() + 60)]
            node = subprocess.Popen(command, env=os.environ | reach, stdout=subprocess.PIPE)
            nodes.append(stack.enter_context(node))
            stack.callback(node.kill)
        if not all(node.stdout.readline() == b"started\n" for node in nodes):
            pytest.skip("this user may not make network namespaces")

        def inside(node, script):
            command = ["nsenter", "--target", str(node.pid), "--net", "sh", "-c", script]
            subprocess.run(command, check=True)

        inside(nodes[0], f"ip link add wire type veth peer wire netns {nodes[1].pid}")
        for node, address in zip(nodes, ADDRESSES, strict=True):
            inside(node, f"ip address add {address}/30 dev wire && ip link set wire up")
        assert all(b"found\n" in iter(node.stdout.readline, b"") for node in nodes)
