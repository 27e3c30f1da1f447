"""`shm-fusion demo`."""

from pathlib import Path

from shm_fusion.cli import options


def command(
    name: options.ScenarioArgument = "uav",
    output: options.Output = Path("demo"),
    rig: options.RigFile = None,
    pairs: options.Set = None,
    force: options.Force = False,
) -> None:
    """Simulate a recording, process it, and compare with the truth."""
    from shm_fusion.jobs.demo import demo

    options.show(
        demo(name, rig=rig, settings=options.settings(pairs), output=output, force=force), output
    )
