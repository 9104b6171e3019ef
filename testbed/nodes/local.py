"""All the radios of a config, run from this host."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from drivers.radio import Radio, RadioError
from testbed.config import Config
from testbed.config.parts import check_parts, local_parts
from testbed.errors import RunError
from testbed.nodes.access import guarded_context
from testbed.nodes.hub import open_hub
from testbed.nodes.process import node_names
from testbed.radios.emulation import reachable
from testbed.radios.fleet import DirectFleet, Fleet
from testbed.radios.opening import open_radios, warn_of_power_down
from testbed.radios.played_file import check_played_file
from testbed.settings.control import ControlSettings


@contextmanager
def local_fleet(config: Config) -> Iterator[Fleet]:
    """Each node in a process of its own, on a free loopback port; or all in this one, if only it has their code."""
    check_parts(config, ("channel", "radio"))
    check_played_file(config)
    in_process = local_parts(config, ("channel",) if config.simulated else ("radio",))
    with (in_this_process if in_process else _in_node_processes)(config) as fleet:
        yield fleet


@contextmanager
def _in_node_processes(config: Config) -> Iterator[Fleet]:
    control = ControlSettings(**config.control.model_dump(include={"burst_timeout", "heartbeat_timeout"}))
    with (
        guarded_context(control) as context,
        open_hub(config.model_copy(update={"control": control}), context, None) as hub,
    ):
        yield hub


@contextmanager
def in_this_process(config: Config) -> Iterator[Fleet]:
    """All the radios, called directly and one after another."""
    with ExitStack() as stack:
        config = stack.enter_context(reachable(config))
        stack.callback(warn_of_power_down, config)
        radios: dict[str, Radio] = {}
        for node in node_names(config):
            try:
                opened = open_radios(config, node)
            except RadioError as error:
                raise RunError(f"node {node} did not start: {error}") from error
            for radio in opened.values():
                stack.callback(radio.close)
            radios |= opened
        yield DirectFleet(radios)
