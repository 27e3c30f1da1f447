"""`shm-fusion batch`."""

from typing import Annotated

import typer

from shm_fusion.cli import options


def command(
    job: Annotated[str, typer.Argument(help="fuse, modal, uav, track or pose.")],
    recordings: Annotated[
        list[str],
        typer.Argument(help="Folders with the files that the rig names, or files, or bags."),
    ],
    start: options.StartOption = None,
    end: options.EndOption = None,
    output: options.Output = options.DEFAULT_OUTPUT,
    rig: options.RigFile = None,
    pairs: options.Set = None,
    force: options.Force = False,
) -> None:
    """Run one job on several recordings, on all cores."""
    from shm_fusion.jobs.batch import batch

    settings = options.settings(pairs)
    result = batch(
        job,
        recordings,
        start=start,
        end=end,
        rig=rig,
        settings=settings,
        output=output,
        force=force,
    )
    options.show(result, output)
    if result.summary["failed"]:
        raise typer.Exit(2)
