"""`shm-fusion modal`."""

from pathlib import Path
from typing import Annotated

import typer

from shm_fusion.cli import options
from shm_fusion.core.errors import InputError


def command(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="SOURCE",
            help="Displacement, velocity or acceleration: FILE, FILE:COLUMNS or BAG:/topic.",
        ),
    ] = None,
    shapes: Annotated[
        Path | None,
        typer.Option(metavar="CSV", help="Mode shapes: a row per channel, a column per mode."),
    ] = None,
    frequencies: Annotated[
        str | None, typer.Option(metavar="F,F,...", help="The modes to report, roughly, in Hz.")
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="auto (the default), or ksami: the paper's own filter."),
    ] = None,
    causal: options.Causal = False,
    start: options.StartOption = None,
    end: options.EndOption = None,
    output: options.Output = options.DEFAULT_OUTPUT,
    rig: options.RigFile = None,
    pairs: options.Set = None,
    force: options.Force = False,
) -> None:
    """Track each mode's frequency and amplitude over time."""
    from shm_fusion.jobs.modal import modal

    result = modal(
        source,
        shapes=shapes,
        frequencies=None if frequencies is None else _numbers(frequencies),
        method=method,
        causal=causal or None,
        start=start,
        end=end,
        rig=rig,
        settings=options.settings(pairs),
        output=output,
        force=force,
    )
    options.show(result, output)


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"--frequencies takes numbers in Hz, as in 2.5,14.1; {text!r} is not such a list."
        ) from None
