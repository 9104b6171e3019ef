"""Hands a config to the simulator."""

from collections.abc import Callable
from functools import partial

from dsp.checks import broadcast, finite_array
from sim_backend.channels.played import MovingChannel, PlayedChannel
from sim_backend.channels.rays import BURST, Channel, Rays
from sim_backend.world import World
from testbed import plugins
from testbed.config import Config
from testbed.errors import InputError
from testbed.radios.played_file import played_file

_MOST_CDL_LINKS = 1 << 16
"""Each has some 500 rays, so a draw of that many takes about a gigabyte."""


def build_world(config: Config) -> World:
    """What the simulated radios, or the emulated boards, of a config are made from."""
    return World(
        settings=config.sim,
        seed=config.seed,
        geometry=config.geometry,
        receive=config.receive,
        users=config.users.count,
        probes=config.probes,
        carrier=config.carrier,
        sample_rate=config.radio.sample_rate,
        amplitude=config.amplitude,
        occupancy=(config.frame.used + 1) / config.frame.fft_size,
        make_channel=_channel_model(config),
        user_antennas=config.users.antennas,
    )


def _channel_model(config: Config) -> Callable[[World], Channel]:
    settings = config.sim.channel
    if file := played_file(config):
        values, delays = (file.paths.gains, file.paths.delays) if file.paths else (file.values, None)
        return partial(MovingChannel if settings.time_step else PlayedChannel, values=values, delays=delays)
    if settings.model == "room" and config.geometry.polarisations > 1:
        raise InputError('the room has one polarisation; set array.polarisations = 1, or sim.channel.model = "cdl"')
    if settings.model == "cdl" and 0 < (listed := len(config.sim.cdl.headings_deg or ())) < config.users.count:
        raise InputError(f"sim.cdl.headings_deg lists {listed} of {config.users.count} users; give one each")
    if settings.model == "cdl" and config.users.count * config.array.antennas > _MOST_CDL_LINKS:
        raise InputError(f"the CDL takes at most {_MOST_CDL_LINKS:,} users x antennas; lower one of them")
    if plugins.is_built_in("channel", settings.model):
        return plugins.find("channel", settings.model)
    plugins.load_plugins(config.processing.plugins)
    return partial(_OwnChannel, settings.model, plugins.find("channel", settings.model))


class _OwnChannel:
    """A user's channel model, held to the contract, so that its mistakes are named and go no further."""

    def __init__(self, name: str, make: Callable[[World], Channel], world: World) -> None:
        self._name, self._ports, self._antennas = name, world.ports, world.geometry.antennas
        with plugins.blamed_on("channel", name):
            self._channel = make(world)

    def rays(self, frame: int, time: float, lasting: float = BURST) -> Rays:
        with plugins.blamed_on("channel", self._name):
            rays = self._channel.rays(frame, time)
            signature = finite_array("its signature", rays.signature, "users, paths, antennas")
            if signature.shape[::2] != (self._ports, self._antennas) or not signature.size:
                raise ValueError(f"its signature is {signature.shape}, not ({self._ports}, paths, {self._antennas})")
            delay = broadcast("its delay", finite_array("its delay", rays.delay, "..."), signature.shape[:2], float)
            doppler = broadcast("its doppler", finite_array("its doppler", rays.doppler, "..."), delay.shape, float)
        return Rays(signature, delay, doppler)
