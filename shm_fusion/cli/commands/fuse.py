"""`shm-fusion fuse`."""

from typing import Annotated

import typer

from shm_fusion.cli import options


def command(
    accel: Annotated[str | None, options.source_option("--accel", "Acceleration")] = None,
    displacement: Annotated[
        str | None, options.source_option("--displacement", "Slow displacement")
    ] = None,
    gnss: Annotated[str | None, options.source_option("--gnss", "GNSS positions")] = None,
    velocity: Annotated[
        str | None, options.source_option("--velocity", "Geophone or velocity")
    ] = None,
    video: Annotated[
        str | None,
        typer.Option(
            "--video", metavar="VIDEO", help="Footage of targets: a file, a folder or BAG:/topic."
        ),
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="A published preset: multirate, geophone, closed-loop or fir."
        ),
    ] = None,
    causal: options.Causal = False,
    start: options.StartOption = None,
    end: options.EndOption = None,
    output: options.Output = options.DEFAULT_OUTPUT,
    rig: options.RigFile = None,
    pairs: options.Set = None,
    force: options.Force = False,
) -> None:
    """Displacement of a point, from an accelerometer and slower sensors."""
    from shm_fusion.jobs.fuse import fuse

    result = fuse(
        accel,
        displacement=displacement,
        gnss=gnss,
        velocity=velocity,
        video=video,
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
