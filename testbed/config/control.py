"""The `[control]` table of a config."""

from pydantic import Field

from drivers.schema import Seconds, Section


class ControlSettings(Section):
    """How the controller and the radio nodes talk."""

    burst_timeout: Seconds = Field(5.0, gt=0, le=3600)
    """A burst that takes longer than this drops its frame."""
