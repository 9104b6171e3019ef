"""A whole config: its tables joined, checked against each other, read and written. It defines no table of its own."""

from testbed.config.loading import change_config, load_config, preset_names
from testbed.config.model import Config

__all__ = ["Config", "change_config", "load_config", "preset_names"]
