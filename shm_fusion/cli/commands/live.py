"""`shm-fusion live`."""

from pathlib import Path
from typing import Annotated

import typer

from shm_fusion.cli import options


def command(
    rig: options.RigFile = None,
    record: Annotated[Path | None, typer.Option(metavar="BAG", help="Record a new bag.")] = None,
    simulate: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Play a scenario of `simulate` instead of the sensors."),
    ] = None,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="End after this many seconds.")
    ] = None,
    namespace: Annotated[
        str | None, typer.Option(metavar="NAME", help="ROS namespace of all nodes and topics.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="DIR", help="At the end, write the results here."),
    ] = None,
    web: Annotated[
        str | None,
        typer.Option(
            metavar="[HOST:]PORT",
            help="Serve the station's page. Off loopback, set the token SHM_FUSION_TOKEN.",
        ),
    ] = None,
    alarms: Annotated[
        bool, typer.Option("--alarms", help="Send alarms to the Apprise URLs in SHM_FUSION_ALARMS.")
    ] = False,
    pairs: options.Set = None,
    force: options.Force = False,
) -> None:
    """Run a rig's sensors and estimators as a ROS 2 graph, until Ctrl-C."""
    from shm_fusion.ros import require_ros

    require_ros("live")
    from shm_fusion.io.rig.file import load_rig
    from shm_fusion.ros.run.live import live

    results = live(
        load_rig(rig, options.settings(pairs)),
        record=record,
        simulate=simulate,
        namespace=namespace,
        duration_s=duration,
        output=output,
        force=force,
        web=web,
        alarms=alarms,
    )
    for folder, result in results.items():
        options.show(result, folder)
