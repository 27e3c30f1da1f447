"""`shm-fusion zero`."""

from typing import Annotated

import typer


def command(
    namespace: Annotated[
        str | None, typer.Option(metavar="NAME", help="ROS namespace of the running rig.")
    ] = None,
) -> None:
    """Make a running rig's present position its zero."""
    from shm_fusion.ros import require_ros

    require_ros("zero")
    from shm_fusion.ros.run.zero import set_zero

    print(set_zero(namespace))
