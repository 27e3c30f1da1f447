"""The programs that `ros2 run shm_fusion NAME` starts. CMakeLists.txt reads this table too."""

import gc
import os
import sys
import threading
from importlib import import_module
from typing import Any

from shm_fusion.core.errors import InputError
from shm_fusion.core.notices import print_notices
from shm_fusion.ros.base.tuning import share_one_heap

EXECUTABLES = {
    "fusion": "nodes.fusion:FusionNode",
    "platform": "nodes.platform:PlatformNode",
    "laser": "nodes.laser:LaserNode",
    "vision": "nodes.vision:VisionNode",
    "modal": "nodes.modal:ModalNode",
    "limits": "nodes.limits:LimitsNode",
    "recorder": "nodes.recorder:RecorderNode",
    "web": "nodes.web:WebNode",
    "alarms": "nodes.alarms:AlarmsNode",
    "player": "nodes.player:PlayerNode",
    "arduino_driver": "drivers.arduino:ArduinoDriver",
    "camera_driver": "drivers.camera:CameraDriver",
    "gnss_driver": "drivers.gnss:GnssDriver",
    "keyence_driver": "drivers.keyence:KeyenceDriver",
    "lines_driver": "drivers.lines:LinesDriver",
    "simulator": "drivers.simulator:Simulator",
}


def node_type(executable: str) -> Any:
    """The node class behind an executable."""
    module, _, name = EXECUTABLES[executable].partition(":")
    return getattr(import_module(f"shm_fusion.ros.{module}"), name)


def main(executable: str) -> None:
    """Run one node, with the command line's `--ros-args`, until Ctrl-C or SIGTERM."""
    share_one_heap()
    print_notices()
    try:
        from shm_fusion.ros.run.session import open_session
        from shm_fusion.ros.run.warm_up import warm_up

        warm_up([executable])
        with open_session(arguments=sys.argv) as session:
            node = session.add(node_type(executable))
            node.logs_to_console = True
            if unknown := node.unknown_parameters():
                node.get_logger().warning(f"Unknown parameters, ignored: {', '.join(unknown)}")
            restart = _restart_for_peers(session, node)
            session.spin()
        if restart.is_set():
            os.execv(sys.executable, sys.orig_argv)
        gc.freeze()  # collecting Numba's objects at exit can exceed launch's shutdown timeout
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:  # while still loading
        sys.exit(130)


def _restart_for_peers(session: Any, node: Any) -> threading.Event:
    """End the node when only a new process can reach its peers, unless it would lose a zero."""
    restart, complain = threading.Event(), session.peers_unreachable

    def decide() -> None:
        if any(output.sent for output in getattr(node, "outputs", ())):
            complain()
            return
        node.get_logger().warning("The network is up. Starting again, to reach the static peers.")
        restart.set()
        node.finished.set()

    session.peers_unreachable = decide
    return restart


if __name__ == "__main__":
    main(sys.argv.pop(1))
