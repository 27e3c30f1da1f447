"""`shm-fusion calibrate camera`."""

from shm_fusion.cli import options


def command(
    video: options.FootageArgument = None,
    output: options.Output = options.DEFAULT_OUTPUT,
    rig: options.RigFile = None,
    pairs: options.Set = None,
    force: options.Force = False,
) -> None:
    """Focal length and distortion, from photos or video of a board.

    Describe the board with --set 'camera.board={corners: [9, 6], square: 0.02}'. Writes
    calibration.yaml in the format of ROS's camera_info, and a rig.yaml that names it.
    """
    from shm_fusion.jobs.calibrate_camera import calibrate_camera

    settings = options.settings(pairs)
    result = calibrate_camera(video, rig=rig, settings=settings, output=output, force=force)
    options.show(result, output)
