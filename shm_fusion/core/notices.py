"""What the library logs for the user of a command, such as that it is compiling."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO


def print_notices(stream: TextIO | None = None) -> None:
    """Send them to standard error. Only a program calls this, never the library."""
    logger = logging.getLogger("shm_fusion")
    logger.setLevel(logging.INFO)
    logger.propagate = False
    logger.handlers = [logging.StreamHandler(stream)]


@contextmanager
def notice_channel() -> Iterator[tuple[int, ...]]:
    """A descriptor for the notices of a child process, if this one prints them."""
    if os.name != "posix" or not logging.getLogger("shm_fusion").handlers:
        yield ()
        return
    descriptor = os.dup(2)
    try:
        yield (descriptor,)
    finally:
        os.close(descriptor)
