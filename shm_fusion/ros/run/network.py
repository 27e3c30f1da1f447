"""Tells Fast DDS of a network that comes up after the node: it looks only at the start."""

import ctypes
import re
import socket
import time
from contextlib import suppress
from pathlib import Path

from shm_fusion.ros.base.discovery import only_peers

_PERIOD_S = 1.0
_ANY_PORT = 7400
_ROUTES = Path("/proc/net/route")
_DDS = "8eprosima7fastdds3dds"


class NetworkWatch:
    """Call `check` between callbacks.

    With static peers and no subnet discovery, ROS fixes the addresses that Fast DDS announces. Only
    a new process then reaches the peers, which `needs_restart` tells.
    """

    def __init__(self, domain: int) -> None:
        self._domain, self._due_s = domain, 0.0
        self._routes = _routes()
        self._rescans, self._addresses = 0, _addresses_toward_peers()
        self.needs_restart = False

    def check(self) -> None:
        """Look at the routes. After a change, rescan thrice: a link takes a moment to run."""
        if time.monotonic() < self._due_s:
            return
        self._due_s = time.monotonic() + _PERIOD_S
        if (routes := _routes()) != self._routes:
            self._routes, self._rescans = routes, 3
        if self._rescans:
            self._rescans -= 1
            with suppress(OSError, AttributeError):  # a release without these methods
                rescan_interfaces(self._domain)
            if not self._rescans and _addresses_toward_peers() - self._addresses:
                self.needs_restart = True


def _addresses_toward_peers() -> set[str]:
    """This machine's, on the routes to the static peers. Connecting a UDP socket sends nothing."""
    found = set()
    for peer in only_peers():
        with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.connect((peer, _ANY_PORT))
            found.add(probe.getsockname()[0])
    return found


def _routes() -> str:
    try:
        return _ROUTES.read_text()
    except OSError:
        return ""


def rescan_interfaces(domain: int) -> None:
    """Fast DDS's documented way is to give a participant its own QoS again.

    rclpy has no call for that, so this uses the library's public C++ methods.
    """
    loaded = re.search(r"/\S*libfast(dds|rtps)\.so\S*", Path("/proc/self/maps").read_text())
    if loaded is None:
        return
    library = ctypes.CDLL(loaded[0])

    def call(symbol: str, *arguments: int) -> int:
        function = library[symbol]
        function.restype, function.argtypes = ctypes.c_void_p, [ctypes.c_void_p] * len(arguments)
        return int(function(*arguments) or 0)

    factory = call(f"_ZN{_DDS}24DomainParticipantFactory12get_instanceEv")
    participant = call(
        f"_ZNK{_DDS}24DomainParticipantFactory18lookup_participantEj", factory, domain
    )
    if participant:
        qos = call(f"_ZNK{_DDS}17DomainParticipant7get_qosEv", participant)
        call(
            f"_ZNK{_DDS}17DomainParticipant7set_qosERKNS1_20DomainParticipantQosE", participant, qos
        )
