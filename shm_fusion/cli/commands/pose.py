"""`shm-fusion pose`."""

from shm_fusion.cli import options


def command(
    video: options.FootageArgument = None,
    start: options.StartOption = None,
    end: options.EndOption = None,
    output: options.Output = options.DEFAULT_OUTPUT,
    rig: options.RigFile = None,
    pairs: options.Set = None,
    force: options.Force = False,
) -> None:
    """A moving camera's pose against a board, or against its still surroundings.

    Needs camera.calibration, and camera.board or camera.reference=scene, from --rig or --set.
    """
    from shm_fusion.jobs.pose import pose

    result = pose(
        video,
        start=start,
        end=end,
        rig=rig,
        settings=options.settings(pairs),
        output=output,
        force=force,
    )
    options.show(result, output)
