"""The swappable parts that a config names."""

from collections.abc import Iterator
from typing import Any

from testbed import plugins
from testbed.config.model import Config
from testbed.errors import InputError
from testbed.plugins import Kind
from testbed.settings.processing import LINK_METHODS


def named_parts(config: Config) -> Iterator[tuple[Kind, str, str]]:
    """The kind, the config key and the name of each."""
    for method in config.processing.transfer:
        if method not in LINK_METHODS:
            yield "transfer", "processing.transfer", method
    yield "estimator", "processing.estimator", config.processing.estimator
    for precoder in config.processing.precoders:
        yield "precoder", "processing.precoder", precoder
    yield "scheduler", "users.scheduler", config.users.scheduler
    if config.radio.backend != "boards":
        yield "channel", "sim.channel.model", config.sim.channel.model
    for board in () if config.simulated else config.boards:
        yield "radio", f"boards.{board.name}.model", board.model


def check_parts(config: Config, kinds: tuple[Kind, ...] = plugins.KINDS) -> None:
    """Load the config's plugins, and refuse a name of those kinds that stands for nothing."""
    plugins.load_plugins(config.processing.plugins)
    for kind, key, name in named_parts(config):
        if kind in kinds and not plugins.exists(kind, name):
            choices = (*plugins.names(kind), *(LINK_METHODS if kind == "transfer" else ()))
            raise InputError(
                f"{key}: unknown {'method' if kind == 'transfer' else kind} {name!r}. Choose from "
                f"{', '.join(choices)}, or name the file that registers it in processing.plugins."
            )


def local_parts(config: Config, kinds: tuple[Kind, ...] = plugins.KINDS) -> dict[tuple[Kind, str], Any]:
    """The config's parts that were registered in this process, and that no other process could find by name."""
    plugins.load_plugins(config.processing.plugins)
    named = [(kind, name) for kind, _, name in named_parts(config) if kind in kinds]
    found = {key: plugins.local(*key, config.processing.plugins) for key in named}
    return {key: part for key, part in found.items() if part is not None}
