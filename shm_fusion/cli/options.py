"""Options that the commands share. Commands import their job only when they run."""

from pathlib import Path
from typing import Annotated, Any

import typer

DEFAULT_OUTPUT = Path("results")

Output = Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="Folder to write.")]
OptionalOutput = Annotated[
    Path | None, typer.Option("-o", "--output", metavar="DIR", help="Also write a report here.")
]
RigFile = Annotated[Path | None, typer.Option("--rig", metavar="FILE", help="Rig file (YAML).")]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Set any rig key. May be repeated."),
]
Force = Annotated[bool, typer.Option("--force", help="Overwrite earlier results.")]
Causal = Annotated[
    bool, typer.Option("--causal", help="No smoothing: what the live node would publish.")
]
StartOption = Annotated[
    str | None,
    typer.Option(
        "--start", metavar="TIME", help="Begin here: s from the first sample, or a date in UTC."
    ),
]
EndOption = Annotated[
    str | None, typer.Option("--end", metavar="TIME", help="Stop here, likewise.")
]
ScenarioArgument = Annotated[
    str, typer.Argument(help="frame, gnss, geophone, uav, beam or three-dof.")
]
FootageArgument = Annotated[
    str | None, typer.Argument(metavar="VIDEO", help="File, folder of images or BAG:/topic.")
]


def source_option(name: str, what: str) -> Any:
    """An option that names a source."""
    return typer.Option(name, metavar="SOURCE", help=f"{what}: FILE, FILE:COLUMNS or BAG:/topic.")


def settings(pairs: list[str] | None) -> dict[str, Any]:
    """The `--set` options, by dotted key."""
    from shm_fusion.io.rig.file import parse_settings

    return parse_settings(pairs or [])


def show(result: object, output: Path | None) -> None:
    """Print a job's headline figures and warnings, and where its report is."""
    print(result)
    if output is not None:
        print(f"Report: {output / 'report.html'}")
