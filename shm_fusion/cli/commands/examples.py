from pathlib import Path

from shm_fusion.cli import options


def command(output: options.Output = Path("config")) -> None:
    """Write the example rig files, to run or to adapt."""
    from shm_fusion.io.rig.examples import copy_examples

    print(*copy_examples(output), sep="\n")
