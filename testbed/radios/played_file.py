"""The channel file that a config plays. It is read once, however many parts of a run ask for it."""

import logging
from dataclasses import fields
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from testbed.config import Config
from testbed.errors import InputError
from testbed.radios.idle_keys import idle_keys

if TYPE_CHECKING:
    from testbed.files.channels import ChannelFile, Layout

_warned: set[str] = set()
_KEYS = {name: f"array.{name}" for name in ("antennas", "rows", "polarisations")} | {"user_antennas": "users.antennas"}


def played_file(config: Config) -> "ChannelFile | None":
    """Its channels at unit mean gain, without blocked users or holes in the band; None if no file is played."""
    settings, frame, rate = config.sim.channel, config.frame, config.radio.sample_rate
    if settings.file is None:
        return None
    from testbed.files.channels.layout import SUBCARRIERS, Layout  # Its file libraries are slow to import.

    keys = settings.model_dump(include={option.name for option in fields(Layout)})
    layout = Layout(
        **keys,
        rows=config.array.rows,
        geometry=config.geometry,
        user_antennas=config.users.antennas,
        subcarrier_spacing=rate * frame.used / frame.fft_size / SUBCARRIERS,  # Enough to find the band's mean gain.
        sample_rate=rate,
    )
    statuses = (path.stat() for path in settings.files if path.is_file())
    version = tuple((status.st_mtime_ns, status.st_size) for status in statuses)
    return _read(settings.file, version, layout, config.users.count, settings.time_step is not None)


def check_played_file(config: Config) -> "ChannelFile | None":
    """`played_file` for simulated air, before any radio starts. Its warnings, and idle keys, are logged once."""
    file = played_file(config) if config.radio.backend != "boards" else None
    about_file = [f"Warning about {config.sim.channel.file}: {warning}" for warning in file.warnings] if file else []
    for warning in about_file + [f"Warning: {warning}" for warning in idle_keys(config)]:
        if warning not in _warned:
            _warned.add(warning)
            logging.getLogger("testbed").warning("%s", warning)
    return file


@lru_cache(maxsize=1)
def _read(path: Path, _version: object, layout: "Layout", users: int, moving: bool) -> "ChannelFile":
    from testbed.files.channels import open_channels
    from testbed.files.channels.played import playable

    file = open_channels(path, layout, spell=lambda name: _KEYS.get(name, f"sim.channel.{name}"), played=True)
    if file.values.shape[-1] != layout.antennas:
        raise InputError(f"{path} holds no channels of {layout.antennas} antennas; set array.antennas to match it")
    try:
        file = playable(file, users, layout.user_antennas or 1, moving)
    except InputError as error:
        raise InputError(f"{path} {error}") from None
    file.values.flags.writeable = False
    return file
