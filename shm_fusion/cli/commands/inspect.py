"""`shm-fusion inspect`."""

import json
from typing import Annotated

import typer

from shm_fusion.cli import options


def command(
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE", help="A table, bag, GNSS log, seismic record or logger file."
        ),
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    start: options.StartOption = None,
    end: options.EndOption = None,
    output: options.OptionalOutput = None,
    rig: options.RigFile = None,
    pairs: options.Set = None,
    force: options.Force = False,
) -> None:
    """Show what a file holds, and what is wrong with it."""
    from shm_fusion.io.results import to_json
    from shm_fusion.jobs.inspect import inspect
    from shm_fusion.jobs.result import FORMAT_VERSION
    from shm_fusion.report.inspect import inspection_text

    result = inspect(
        file,
        start=start,
        end=end,
        rig=rig,
        settings=options.settings(pairs),
        output=output,
        force=force,
    )
    if as_json:
        tree = {"format_version": FORMAT_VERSION, **result.summary, "warnings": result.warnings}
        print(json.dumps(json.loads(to_json(tree)), indent=2))  # in ASCII, for any locale
    else:
        options.show(inspection_text(result.summary, result.warnings), output)
