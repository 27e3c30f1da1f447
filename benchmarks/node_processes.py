"""Nodes as separate processes that meet only through DDS."""

import os
import random
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path


class Processes:
    def __init__(self, rig: Path):
        self.rig = rig
        self.namespace = f"/test_{threading.get_native_id()}"
        self.domain = random.SystemRandom().randrange(215, 233)
        self._running = {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._running.values():
            process.kill()
            process.wait()

    def start(self, executable, *, prefix=(), environment=None, **parameters):
        command = [*prefix, sys.executable, "-m", "shm_fusion.ros.executables", executable]
        command += ["--ros-args", "-r", f"__ns:={self.namespace}"]
        for name, value in {"rig": self.rig, **parameters}.items():
            command += ["-p", f"{name}:={value}"]
        self._spawn(executable, command, environment or {})

    def start_live(self, *arguments):
        """The whole graph in one process; returns its id."""
        command = [sys.executable, "-m", "shm_fusion", "live", "--rig", self.rig, *arguments]
        self._spawn("live", [*command, "--namespace", self.namespace], {})
        return self._running["live"].pid

    def _spawn(self, executable, command, environment):
        private = {"ROS_DOMAIN_ID": str(self.domain), "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}
        inherited = {key: value for key, value in os.environ.items() if key != "ROS_STATIC_PEERS"}
        with self._log(executable).open("w") as log:
            self._running[executable] = subprocess.Popen(
                command, env=inherited | private | environment, stdout=log, stderr=log
            )
        with suppress(PermissionError):  # they run in real time, perhaps beside other tests
            os.setpriority(os.PRIO_PROCESS, self._running[executable].pid, -5)

    def check(self):
        for executable, process in self._running.items():
            assert process.poll() is None, self._log(executable).read_text()

    def stop(self):
        """In the order of starting, reversed. Each must end cleanly."""
        for executable, process in reversed(self._running.items()):
            process.send_signal(signal.SIGTERM)
            self.wait(executable)

    def wait(self, executable):
        code = self._running[executable].wait(60)
        assert code == 0, f"{executable} ended with {code}: {self._log(executable).read_text()}"

    def _log(self, executable):
        return self.rig.with_name(f"{executable}.log")
