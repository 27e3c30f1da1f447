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


def is_local() -> bool:
    """Whether discovery stays on this machine."""
    local = os.environ.get(_RANGE) in ("LOCALHOST", "OFF") or os.environ.get(_HUMBLE) == "1"
    return local and not os.environ.get(_PEERS)


def only_peers() -> list[str]:
    """The static peers, if discovery reaches no other host."""
    peers = os.environ.get(_PEERS, "").split(";") if os.environ.get(_RANGE) == "LOCALHOST" else []
    return [peer for peer in peers if peer]


def reach() -> str:
    """A sentence on whether other machines can see and feed the nodes."""
    return "Topics stay on this machine." if is_local() else "Topics are open to the network."
