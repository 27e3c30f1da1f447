"""`shm-fusion calibrate mount`."""

from shm_fusion.cli import options
from shm_fusion.cli.commands.uav import ImuOption, Poses, VideoOption


def command(
    imu: ImuOption = None,
    poses: Poses = None,
    video: VideoOption = None,
    start: options.StartOption = None,
    end: options.EndOption = None,
    output: options.Output = options.DEFAULT_OUTPUT,
    rig: options.RigFile = None,
    pairs: options.Set = None,
    force: options.Force = False,
) -> None:
    """The camera's rotation, position and lag against the IMU, written into rig.yaml.

    Record half a minute in which the rig turns about all three axes with the board in view.
    """
    from shm_fusion.jobs.calibrate_mount import calibrate_mount

    settings = options.settings(pairs)
    result = calibrate_mount(
        imu,
        poses=poses,
        video=video,
        start=start,
        end=end,
        rig=rig,
        settings=settings,
        output=output,
        force=force,
    )
    options.show(result, output)
