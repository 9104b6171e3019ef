"""The `[emulator]` table of a config."""

from drivers.schema import Section


class EmulatorSettings(Section):
    """The emulated boards."""
