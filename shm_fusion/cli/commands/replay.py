"""`shm-fusion replay`."""

from typing import Annotated

import typer

from shm_fusion.cli import options


def command(
    bag: Annotated[str, typer.Argument(metavar="BAG", help="A ROS 1 or ROS 2 bag.")],
    speed: Annotated[
        float | None,
        typer.Option(metavar="X", help="Times real time. Default: as fast as the nodes can."),
    ] = None,
    output: options.Output = options.DEFAULT_OUTPUT,
    rig: options.RigFile = None,
    pairs: options.Set = None,
    force: options.Force = False,
) -> None:
    """Play a bag through the ROS 2 nodes, and write what they estimate."""
    from shm_fusion.ros import require_ros

    require_ros("replay")
    from shm_fusion.ros.run.replay import replay

    settings = options.settings(pairs)
    results = replay(bag, rig=rig, settings=settings, speed=speed, output=output, force=force)
    for folder, result in results.items():
        options.show(result, folder)
