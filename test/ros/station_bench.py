"""A deck that the tests move, and the far ends of its alarms. Every address is on loopback."""

import json
import os
import shutil
import socket
import subprocess
import threading
import urllib.error
import urllib.request
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

from benchmarks.wire import until
from shm_fusion import Rig

DECK = {"accel": {"topic": "accel"}, "displacement": {"topic": "slow"}}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def is_listening(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
        return True
    return False


def request(url, body=None, **headers):
    """The HTTP status and the JSON of the answer. With a body it is a POST."""
    headers = {"Content-Type": "application/json", **headers}
    data = body if isinstance(body, bytes | None) else json.dumps(body).encode()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(url, data, headers), timeout=60) as response:
            return response.status, json.load(response)
    except urllib.error.HTTPError as error:
        return error.code, json.load(error)


class Deck:
    """Stands where the fusion node would, and publishes `level_m` for the real limits node."""

    def __init__(self, session, names=("midspan",), **keys):
        from shm_fusion.msg import Displacement
        from std_srvs.srv import Trigger

        from shm_fusion.ros.base.health import OK, Status
        from shm_fusion.ros.base.node import RigNode
        from shm_fusion.ros.base.ports import EstimateOutput
        from shm_fusion.ros.nodes.limits import LimitsNode

        self.rig = Rig.model_validate({**DECK, "limits": {"displacement": 0.15, "hold": 0}, **keys})
        self.level_m, self.sigma_m, self.late_s, self.zeros = 0.0, 4e-4, 0.0, 0
        self.names, self.lost, self.sensor = names, (), Status(OK, "receiving", {"rate_hz": 100})
        self.node = session.add(RigNode, "fusion", rig=self.rig)
        self.limits = session.add(LimitsNode, rig=self.rig)
        self._output = EstimateOutput(self.node, Displacement, "displacement")
        self.node.watch("accel", lambda: self.sensor)
        self.node.create_service(Trigger, "zero", self._zero)
        self.node.every(0.05, self._publish)

    def _publish(self):
        from shm_fusion.ros.base.estimator_node import send_displacements

        if self.level_m is not None:
            now_ns = self.node.get_clock().now().nanoseconds - round(1e9 * self.late_s)
            moved = np.array([[np.nan if n in self.lost else self.level_m for n in self.names]])
            fields = {"displacement": moved, "sigma": np.full_like(moved, self.sigma_m)}
            list(send_displacements(self._output, np.array([now_ns]), self.names, **fields))

    def _zero(self, request, response):
        self.zeros += 1
        response.success, response.message = True, "Keep it still."
        return response


@contextmanager
def webhook(port, received):
    """An HTTP server that appends the JSON of each POST."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", port), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


@contextmanager
def mosquitto(port, folder, anonymous=True):
    """A real broker, which keeps its subscribers' sessions from one start to the next."""
    program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
    if program is None:
        pytest.skip("mosquitto is not installed")
    (folder / "mosquitto.conf").write_text(
        f"listener {port} 127.0.0.1\nallow_anonymous {str(anonymous).lower()}\nlog_dest none\n"
        f"persistence true\npersistence_location {folder}/\n" + "user root\n" * (os.getuid() == 0)
    )
    with subprocess.Popen([program, "-c", folder / "mosquitto.conf"]) as broker:
        try:
            until(lambda: is_listening(port))
            yield
        finally:
            broker.terminate()


@contextmanager
def mqtt_subscriber(port, received):
    """Appends each payload, also those that the broker took while it was away."""
    from paho.mqtt.client import CallbackAPIVersion, Client

    client, subscribed = Client(CallbackAPIVersion.VERSION2, "office", False), threading.Event()
    client.on_message = lambda _, __, message: received.append(message.payload.decode())
    client.on_subscribe = lambda *_: subscribed.set()
    client.connect("127.0.0.1", port)
    client.subscribe("bridge/#", qos=1)
    client.loop_start()
    try:
        assert subscribed.wait(20)
        yield
    finally:
        client.disconnect()
        client.loop_stop()
