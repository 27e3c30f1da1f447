"""One ROS context with its nodes and executor, started and ended cleanly."""

import math
import os
import random
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import rclpy
from rclpy.exceptions import NameValidationException
from rclpy.parameter import Parameter
from rclpy.signals import SignalHandlerOptions
from rclpy.validate_namespace import validate_namespace

from shm_fusion.core.errors import InputError
from shm_fusion.ros.base.discovery import is_local, stay_on_this_machine
from shm_fusion.ros.base.intra_process import IntraProcess
from shm_fusion.ros.base.tuning import keep_freed_frames, tune_transport
from shm_fusion.ros.run.network import NetworkWatch
from shm_fusion.ros.run.watchdog import Watchdog

try:
    from rclpy.experimental import EventsExecutor as Executor  # a third of the CPU time
except ImportError:
    from rclpy.executors import SingleThreadedExecutor as Executor

_POLL_S = 0.1
_PATIENCE_S = 3.0
_PRIVATE_DOMAINS = range(215, 233)  # their ports lie above those that Linux hands out

_Node = TypeVar("_Node")


class Session:
    """Nodes that share a process. Use `open_session`."""

    def __init__(
        self,
        context: Any,
        cleanup: ExitStack,
        namespace: str | None,
        stopped: threading.Event,
        intra_process: IntraProcess | None,
    ) -> None:
        self.context = context
        self.nodes: list[Any] = []
        self.stopped = stopped
        self._cleanup, self._intra_process = cleanup, intra_process
        self.namespace, self._watchdog = namespace, Watchdog()
        self._network = None if is_local() else NetworkWatch(context.get_domain_id())
        self.peers_unreachable: Callable[[], None] = self._ask_for_restart
        self._executor = Executor(context=context)
        cleanup.callback(self._executor.shutdown)

    def add(
        self,
        node_type: Callable[..., _Node],
        *arguments: Any,
        parameters: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> _Node:
        """Create a node and serve it until the session ends. The last one added ends first."""
        overrides = [Parameter(name, value=value) for name, value in (parameters or {}).items()]
        options |= {"context": self.context, "namespace": self.namespace}
        if self._intra_process:
            options["intra_process"] = self._intra_process
        node: Any = node_type(*arguments, parameter_overrides=overrides, **options)
        self.nodes.append(node)
        self._executor.add_node(node)
        self._cleanup.callback(self.end, node)
        created: _Node = node
        return created

    def end(self, node: Any) -> None:
        """Destroy a node, unless that was done before."""
        if node in self.nodes:
            self.nodes.remove(node)
            self._executor.remove_node(node)
            node.destroy_node()

    def spin_once(self, timeout_s: float = _POLL_S) -> None:
        """Run a callback that is ready, waiting at most this long for one."""
        if self._intra_process:
            self._intra_process.run()
        self._executor.spin_once(timeout_sec=timeout_s)

    def spin(self, duration_s: float = math.inf) -> None:
        """Run callbacks for that long, or until a signal arrives or a node has `finished`."""
        ends = [self.stopped, *(node.finished for node in self.nodes)]
        deadline_s = time.monotonic() + duration_s
        while (left_s := deadline_s - time.monotonic()) > 0 and not any(e.is_set() for e in ends):
            self.spin_once(min(left_s, _POLL_S))
            self._watchdog.feed()
            self._follow_network()

    def _follow_network(self) -> None:
        if self._network is None:
            return
        self._network.check()
        if self._network.needs_restart:
            self._network = None
            self.peers_unreachable()

    def _ask_for_restart(self) -> None:
        self.nodes[0].get_logger().error(
            "The network came up after this process, which cannot reach ROS_STATIC_PEERS until it "
            "is restarted. It goes on measuring."
        )

    def drain(self, duration_s: float) -> None:
        """Run callbacks for that long, whatever happens: messages may still be on their way."""
        deadline_s = time.monotonic() + duration_s
        while (left_s := deadline_s - time.monotonic()) > 0:
            self.spin_once(left_s)


@contextmanager
def open_session(
    *,
    arguments: list[str] | None = None,
    namespace: str | None = None,
    private: bool = False,
    visible: bool = False,
    direct: bool = False,
) -> Iterator[Session]:
    """A session that Ctrl-C and SIGTERM stop.

    A private one has a namespace of its own and stays on this machine. It also has a domain of its
    own, unless it is to be `visible` to the user's tools. The nodes of a `direct` one reach each
    other without DDS.
    """
    try:
        validate_namespace("/" + (namespace or "").removeprefix("/"))
    except NameValidationException as error:
        raise InputError(str(error)) from None
    stay_on_this_machine(unless_chosen=not private)
    domain = random.SystemRandom().choice(_PRIVATE_DOMAINS) if private and not visible else None
    if private:
        namespace = f"{namespace or 'private'}_{os.urandom(4).hex()}"
    tune_transport()
    keep_freed_frames()
    with ExitStack() as cleanup:
        stopped = cleanup.enter_context(_stop_on_signals())
        context = rclpy.Context()
        _init(context, [*(arguments or []), *_without_log_files()], domain)
        cleanup.callback(context.try_shutdown)
        intra_process = IntraProcess() if direct else None
        try:
            yield Session(context, cleanup, namespace, stopped, intra_process)
        finally:
            if intra_process:  # before the nodes that it delivers to
                intra_process.close()


def _without_log_files() -> list[str]:
    """The arguments that keep ROS from failing on its log folder, if that is full or read-only."""
    home = os.environ.get("ROS_HOME") or "~/.ros"
    folder = Path(os.environ.get("ROS_LOG_DIR") or Path(home, "log")).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"0")
    except OSError:
        return ["--ros-args", "--disable-external-lib-logs"]
    return []


def _init(context: Any, arguments: list[str], domain: int | None) -> None:
    try:
        options = {"domain_id": domain, "signal_handler_options": SignalHandlerOptions.NO}
        rclpy.init(args=arguments, context=context, **options)
    except RuntimeError as error:  # rcl's errors; the text after ", at" names its C sources
        cause = " ".join(str(error).partition(", at ")[0].split())
        mixed = " ROS takes no list that mixes whole numbers and decimals: write 0.0 for 0."
        advice = mixed if "same type" in str(error) else ""
        raise InputError(f"ROS refuses the arguments: {cause}.{advice}") from None


@contextmanager
def _stop_on_signals() -> Iterator[threading.Event]:
    """The first signal starts a clean shutdown. Another, over 3 s later, exits at once."""
    stopped, first_s = threading.Event(), math.inf

    def handle(*_: object) -> None:
        nonlocal first_s
        if time.monotonic() - first_s > _PATIENCE_S:
            raise SystemExit("Ended without waiting for the nodes.")
        first_s = min(first_s, time.monotonic())
        stopped.set()

    with ExitStack() as handlers:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                handlers.callback(signal.signal, number, signal.signal(number, handle))
        yield stopped
