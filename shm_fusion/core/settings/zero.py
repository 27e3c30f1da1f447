"""Where displacement is measured from."""

import os

from pydantic import Field

from shm_fusion.core.settings.section import PathText, Section


class Zero(Section):
    """One time that the zero was set."""

    start: float = Field(description="s, as stamped: the start of the period that gives the zero.")
    end: float = Field(description="s, as stamped. With no length, the zero holds from the outset.")
    offset: tuple[float, ...] = Field(
        (), description="m, each channel's reading then; used if the record lacks the period."
    )
    sigma: tuple[float, ...] = Field((), description="m, of each offset.")


class ZeroSettings(Section):
    """Where displacement is measured from."""

    keep: PathText | None = Field(
        None, description="Live: a folder that keeps the zero across restarts."
    )
    frame: PathText | None = Field(
        None, description="The picture that a fixed camera measures from. Default: its first."
    )
    history: tuple[Zero, ...] = Field(
        (), description="Each zero that was set on station. Default: those in the bag."
    )

    @property
    def folder(self) -> str | None:
        """Where the zero is kept. The null device keeps nothing, as in a simulation."""
        return None if self.keep == os.devnull else self.keep
