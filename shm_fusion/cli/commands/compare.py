"""`shm-fusion compare`."""

from typing import Annotated

import typer

from shm_fusion.cli import options


def command(
    estimate: Annotated[
        str | None, typer.Argument(help="FILE, FILE:COLUMNS or BAG:/topic.")
    ] = None,
    reference: Annotated[str | None, typer.Argument(help="The same, taken as true.")] = None,
    start: options.StartOption = None,
    end: options.EndOption = None,
    output: options.OptionalOutput = None,
    rig: options.RigFile = None,
    pairs: options.Set = None,
    force: options.Force = False,
) -> None:
    """Align an estimate with a reference in time, and score it."""
    from shm_fusion.jobs.compare import compare

    settings = options.settings(pairs)
    options.show(
        compare(
            estimate,
            reference,
            start=start,
            end=end,
            rig=rig,
            settings=settings,
            output=output,
            force=force,
        ),
        output,
    )
