"""What the library logs for the user of a command, such as that it is compiling."""

import logging


def print_notices() -> None:
    """Send them to standard error. Only a program calls this, never the library."""
    logger = logging.getLogger("shm_fusion")
    logger.setLevel(logging.INFO)
    logger.propagate = False
    logger.handlers = [logging.StreamHandler()]
