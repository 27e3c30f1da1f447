"""How a live run is recorded."""

from pydantic import Field

from shm_fusion.core.settings.section import Section


class RecordingSettings(Section):
    """How a live run is recorded."""

    split_mb: float = Field(256, gt=0, description="A new file starts at this size, in MB.")
    images: bool = Field(
        False, description="Keep the camera's frames too, not only what was measured in them."
    )
