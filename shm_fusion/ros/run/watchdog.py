"""Tells systemd that the nodes are up, and that they still run."""

import os
import socket
import time
from contextlib import suppress

_PERIOD_S = 1.0


class Watchdog:
    """Does nothing unless systemd has set NOTIFY_SOCKET, as it does for `Type=notify`."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._due_s = 0.0

    def feed(self) -> None:
        """Call it between callbacks: one that hangs then starves the watchdog."""
        if not self._address or time.monotonic() < self._due_s:
            return
        self._due_s = time.monotonic() + _PERIOD_S
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.sendto(b"READY=1\nWATCHDOG=1", socket.MSG_DONTWAIT, self._address)
