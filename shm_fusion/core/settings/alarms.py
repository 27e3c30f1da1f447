"""When alarms are sent. Their addresses are secrets, and so come from the environment."""

from pydantic import Field

from shm_fusion.core.settings.section import Section


class Alarms(Section):
    """When alarms are sent."""

    station: str | None = Field(
        None, description="Its name in alarms and on the page. Default: host and namespace."
    )
    delay: float = Field(10, ge=0, description="s that a fault must last before it is an alarm.")
    interval: float = Field(
        300, gt=0, description="s within which one subject gives at most two messages."
    )
    heartbeat: float | None = Field(
        None, ge=1, description="s between messages that say that the station is running."
    )
