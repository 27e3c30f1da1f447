"""`zero`: ask a running rig to set its zero."""

import time

from rclpy.node import Node
from std_srvs.srv import Trigger

from shm_fusion.core import topics
from shm_fusion.core.errors import InputError
from shm_fusion.ros.run.session import open_session

_PATIENCE_S = 15.0


def set_zero(namespace: str | None) -> str:
    """The rig's answer."""
    with open_session(namespace=namespace) as session:
        node = session.add(Node, "zero_command")
        client, call = node.create_client(Trigger, topics.ZERO), None
        deadline_s = time.monotonic() + _PATIENCE_S
        while time.monotonic() < deadline_s and not session.stopped.is_set():
            session.spin_once()
            if call is None and client.service_is_ready():
                session.drain(0.5)  # discovery may still lack the way back
                call = client.call_async(Trigger.Request())
            if call is not None and call.done():
                return str(call.result().message)
        others = [n for n, _ in node.get_service_names_and_types() if n.endswith(f"/{topics.ZERO}")]
        name = node.resolve_service_name(topics.ZERO)
    found = ", ".join(other for other in others if other != name)
    raise InputError(
        f"No rig answered on {name} within {_PATIENCE_S:g} s. Run this as the rig's user, with its "
        f"ROS_DOMAIN_ID and --namespace.{f' Found instead: {found}.' if found else ''}"
    )
