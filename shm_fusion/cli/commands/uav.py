"""`shm-fusion uav`."""

from typing import Annotated

import typer

from shm_fusion.cli import options

ImuOption = Annotated[str | None, options.source_option("--imu", "Accelerometer and gyro")]
Poses = Annotated[str | None, options.source_option("--poses", "The camera's poses")]
VideoOption = Annotated[
    str | None,
    typer.Option(
        "--video", metavar="VIDEO", help="Footage of the board: a file, a folder or BAG:/topic."
    ),
]


def command(
    imu: ImuOption = None,
    poses: Poses = None,
    video: VideoOption = None,
    laser: Annotated[
        str | None, options.source_option("--laser", "Distance to the structure")
    ] = None,
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="A published preset: cosine or camera-only.")
    ] = None,
    causal: options.Causal = False,
    start: options.StartOption = None,
    end: options.EndOption = None,
    output: options.Output = options.DEFAULT_OUTPUT,
    rig: options.RigFile = None,
    pairs: options.Set = None,
    force: options.Force = False,
) -> None:
    """A moving platform's motion and, with its laser, the structure's displacement.

    The rig gives the mounting (camera.position, camera.rpy_deg, laser.position, laser.direction)
    and when the structure rests.
    """
    from shm_fusion.jobs.uav import uav

    result = uav(
        imu,
        poses=poses,
        video=video,
        laser=laser,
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
