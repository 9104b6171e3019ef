"""Configs: the models, and reading and writing them as TOML."""

from testbed.config.loading import change_config, load_config, preset_names
from testbed.config.model import Config

__all__ = ["Config", "change_config", "load_config", "preset_names"]
