"""The nodes that face people: the page and the alarms."""

import os
import socket
import sys
from typing import Any

from shm_fusion.ros.alarms.addresses import VARIABLE, addresses
from shm_fusion.ros.graph import NodeSpec
from shm_fusion.ros.web.access import Access


def station_nodes(*, web: str, alarms: bool, recorded: bool, simulated: bool) -> list[NodeSpec]:
    """Those that are asked for. A wrong address is refused here, before any node starts."""
    specs = []
    if web:
        Access.parse(web)
        specs.append(NodeSpec("web", "web", {"web": web, "recorded": recorded}))
    if alarms:
        addresses()
        specs.append(NodeSpec("alarms", "alarms", {"recorded": recorded, "simulated": simulated}))
    elif os.environ.get(VARIABLE):
        warning = f"{VARIABLE} is set, but no alarm is sent without --alarms or alarms:=true."
        print(warning, file=sys.stderr)
    return specs


def station_name(node: Any) -> str:
    """The rig's name for it, or else the host's, with the node's namespace."""
    return str(node.rig.alarms.station or socket.gethostname() + node.get_namespace().rstrip("/"))
