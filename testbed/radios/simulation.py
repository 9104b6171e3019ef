"""Hands a config to the simulator."""

import numpy as np

from sim_backend.settings import World
from sim_backend.truth import Truth
from testbed.config import Config
from testbed.errors import InputError


def build_world(config: Config) -> World:
    """What the simulated radios, or the emulated boards, of a config are made from."""
    return World(
        settings=config.sim,
        seed=config.seed,
        geometry=config.array.geometry,
        receive=config.receive,
        users=config.users.count,
        probes=config.probes,
        carrier=config.carrier,
        sample_rate=config.radio.sample_rate,
        amplitude=config.amplitude,
        occupancy=(config.frame.used + 1) / config.frame.fft_size,
        played=_played_channels(config),
    )


def build_truth(config: Config) -> Truth | None:
    """The truth on a config's subcarriers, for scoring; None for boards."""
    frequencies = config.ofdm.subcarriers * config.radio.sample_rate / config.frame.fft_size
    return Truth(build_world(config), frequencies) if config.simulated else None


def _played_channels(config: Config) -> np.ndarray | None:
    settings, antennas = config.sim.channel, config.array.antennas
    if settings.file is None:
        return None
    from testbed.files.channels import read_channels  # Its file libraries are slow to import.

    channels = read_channels(
        settings.file, settings.variable, settings.antenna_axis, settings.subcarrier_axis, antennas
    )
    if channels.shape[-1] != antennas or not channels.any():
        raise InputError(f"{settings.file} holds no channels of {antennas} antennas; set array.antennas to match it")
    if len(channels) < config.users.count:
        raise InputError(f"{settings.file} holds {len(channels)} channels; lower users.count to that or fewer")
    return channels / np.sqrt(np.mean(np.abs(channels) ** 2))
