"""A serial port or a TCP connection, behind the same three calls."""

from __future__ import annotations

import os
import select
import socket
from contextlib import suppress
from urllib.parse import urlsplit

import serial

from shm_fusion.core.errors import InputError

_CONNECT_TIMEOUT_S = 1.0
# A pulled network cable sends no goodbye; these probes notice it within five seconds.
_KEEPALIVE = {"TCP_KEEPIDLE": 2, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 3}


def tcp_address(port: str) -> tuple[str, int] | None:
    """The host and port of `tcp://HOST:PORT`; None for a serial port."""
    if "://" not in port:
        return None
    with suppress(ValueError):
        parts = urlsplit(port)
        if parts.scheme == "tcp" and parts.hostname and parts.port:
            return parts.hostname, parts.port
    raise InputError(
        f"The port {port} is neither a device such as /dev/ttyUSB0 nor tcp://HOST:PORT."
    )


class DeviceLink:
    """An open connection. Every call raises OSError once it is gone."""

    def __init__(self, port: str, baud: int) -> None:
        address = tcp_address(port)
        self._channel = _open_tcp(address) if address else _open_serial(port, baud)

    def read(self, timeout_s: float) -> bytes:
        """All that has arrived, as soon as anything has; empty after the timeout."""
        if not select.select([self._channel], [], [], timeout_s)[0]:
            return b""
        try:
            data = os.read(self._channel.fileno(), 65536)
        except BlockingIOError:
            return b""
        if not data:
            raise ConnectionError("the other end has gone")
        return data

    def write(self, data: bytes) -> None:
        os.write(self._channel.fileno(), data)

    def close(self) -> None:
        self._channel.close()


def _open_serial(port: str, baud: int) -> serial.Serial:
    import termios

    try:
        # Two readers of one port would each get a part of the bytes.
        channel = serial.Serial(port, baud, timeout=0, exclusive=True)
    except (ValueError, OverflowError, termios.error) as error:
        raise OSError(f"cannot set {baud} baud: {error}") from error
    # An FTDI adapter otherwise collects bytes for 16 ms. Other ports lack the setting.
    with suppress(ValueError, OSError, NotImplementedError):
        channel.set_low_latency_mode(True)
    return channel


def _open_tcp(address: tuple[str, int]) -> socket.socket:
    channel = socket.create_connection(address, _CONNECT_TIMEOUT_S)
    channel.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    channel.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEPALIVE.items():
        if hasattr(socket, name):
            channel.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return channel
