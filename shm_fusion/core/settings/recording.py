"""How a live run is recorded."""

from pydantic import Field

from shm_fusion.core.settings.section import Section


class RecordingSettings(Section):
    """How a live run is recorded."""

    split_mb: float = Field(256, gt=0, description="A new file starts at this size, in MB.")
    budget_mb: float | None = Field(
        None,
        ge=1,
        description="MB for all bags of one name. The oldest files go first, and those with "
        "events last. Default: nothing is deleted.",
    )
    images: bool = Field(
        False, description="Keep the camera's frames too, not only what was measured in them."
    )
