"""The old home of `ControlSettings`, until its importers have moved."""

from testbed.settings.control import ControlSettings

__all__ = ["ControlSettings"]
