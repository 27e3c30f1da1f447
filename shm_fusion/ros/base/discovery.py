"""How far DDS looks for other nodes."""

import os

_RANGE, _PEERS, _HUMBLE = "ROS_AUTOMATIC_DISCOVERY_RANGE", "ROS_STATIC_PEERS", "ROS_LOCALHOST_ONLY"


def stay_on_this_machine(*, unless_chosen: bool) -> None:
    """Keep this process and its children off the network. Call it before ROS starts."""
    if unless_chosen and any(name in os.environ for name in (_RANGE, _PEERS, _HUMBLE)):
        return
    os.environ[_RANGE] = "LOCALHOST"
    os.environ.pop(_PEERS, None)
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ[_HUMBLE] = "1"


def reach() -> str:
    """A sentence on whether other machines can see and feed the nodes."""
    local = os.environ.get(_RANGE) in ("LOCALHOST", "OFF") or os.environ.get(_HUMBLE) == "1"
    if local and not os.environ.get(_PEERS):
        return "Topics stay on this machine."
    return "Topics are open to the network."
