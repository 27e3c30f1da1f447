"""`shm-fusion track`."""

from typing import Annotated

import typer

from shm_fusion.cli import options
from shm_fusion.core.errors import InputError


def command(
    video: options.FootageArgument = None,
    roi: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]X,Y,W,H",
            help="A region of the first frame: left, top, width, height in px. May be repeated.",
        ),
    ] = None,
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="default, or klt as in the papers.")
    ] = None,
    overlay: Annotated[
        float | None,
        typer.Option(
            metavar="FACTOR", help="Also write overlay.mp4: the tracks, their motion magnified."
        ),
    ] = None,
    start: options.StartOption = None,
    end: options.EndOption = None,
    output: options.Output = options.DEFAULT_OUTPUT,
    rig: options.RigFile = None,
    pairs: options.Set = None,
    force: options.Force = False,
) -> None:
    """Targets seen by a fixed camera, to a fraction of a pixel.

    Unless --roi is given, it finds printed targets, or else natural points and edges. Regions can
    be drawn in the report. With a scale, such as --set camera.target_size=0.04, it also gives
    displacements.
    """
    from shm_fusion.jobs.track import track

    regions, settings = _regions(roi or []), options.settings(pairs)
    result = track(
        video,
        roi=regions,
        method=method,
        overlay=overlay,
        start=start,
        end=end,
        rig=rig,
        settings=settings,
        output=output,
        force=force,
    )
    options.show(result, output)


def _regions(texts: list[str]) -> dict[str, tuple[int, ...]]:
    regions: dict[str, tuple[int, ...]] = {}
    for k, text in enumerate(texts, 1):
        name, _, numbers = text.rpartition("=")
        try:
            x, y, width, height = (round(float(number)) for number in numbers.split(","))
        except (ValueError, OverflowError):
            raise InputError(
                f"--roi {text} is not X,Y,W,H. Give left, top, width and height in pixels, "
                "as in --roi 120,80,60,40."
            ) from None
        name = name or f"t{k}"
        if name in regions:
            raise InputError(f"Two regions are named {name}. Give each --roi its own name.")
        regions[name] = (x, y, width, height)
    return regions
