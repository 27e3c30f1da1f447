"""`shm-fusion simulate`."""

from typing import Annotated

import typer

from shm_fusion.cli import options


def command(
    name: options.ScenarioArgument,
    seed: Annotated[int, typer.Option(metavar="N", help="Of the random numbers.")] = 0,
    test: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="uav: T, TP, TY, TR or hover. geophone: sway or sag."),
    ] = None,
    video: Annotated[bool, typer.Option(help="Render footage, for uav, frame and beam.")] = True,
    output: options.Output = options.DEFAULT_OUTPUT,
    rig: options.RigFile = None,
    pairs: options.Set = None,
    force: options.Force = False,
) -> None:
    """Write a simulated recording: sensor files, a bag, a rig file and the truth."""
    from shm_fusion.jobs.simulate import simulate

    settings = options.settings(pairs)
    result = simulate(
        name,
        seed=seed,
        test=test,
        video=video,
        rig=rig,
        settings=settings,
        output=output,
        force=force,
    )
    options.show(result, output)
