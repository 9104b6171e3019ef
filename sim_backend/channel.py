"""Draws the rays between the array and the terminals."""

from dataclasses import dataclass

import numpy as np

from dsp.array.geometry import ArrayGeometry
from sim_backend.settings import ChannelSettings, World

_REFLECTIONS = 6
_PROBE_SECTOR = np.radians(45)


@dataclass(frozen=True)
class Rays:
    """Every path of some terminals."""

    signature: np.ndarray
    """(terminals, paths, M) complex gain at each antenna."""
    delay: np.ndarray
    """(terminals, paths) seconds."""
    doppler: np.ndarray
    """(terminals, paths) Hz."""

    def response(self, frequencies: np.ndarray, time: float = 0.0) -> np.ndarray:
        """(terminals, F, M) channel at (F,) frequencies, in Hz from the carrier, and a time in seconds."""
        cycles = self.doppler[:, None] * time - self.delay[:, None] * frequencies[:, None]
        return np.exp(2j * np.pi * cycles) @ self.signature


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Circular Gaussian complex64 of unit variance."""
    pairs = rng.standard_normal((*shape, 2), dtype=np.float32)
    return pairs.view(np.complex64)[..., 0] * np.float32(np.sqrt(0.5))


def geometric_rays(settings: ChannelSettings, geometry: ArrayGeometry, users: int, rng: np.random.Generator) -> Rays:
    """The paper's channel, of unit mean gain per antenna."""
    shape = (users, settings.paths)
    powers = np.array(settings.path_powers or [1.0] * settings.paths)
    gain = complex_normal(rng, shape).astype(complex)
    azimuth = np.radians(settings.max_angle_deg) * rng.uniform(-1, 1, shape)
    elevation = np.radians(settings.max_elevation_deg) * rng.uniform(-1, 1, shape) * (geometry.rows > 1)
    delay = settings.delay_spread * np.minimum(rng.exponential(size=shape), 4)
    doppler = settings.doppler * np.cos(rng.uniform(0, np.pi, shape))
    if settings.line_of_sight:
        gain[:, 0] /= np.abs(gain[:, 0])
        delay[:, 0] = 0
    if settings.user_angles_deg is not None:
        azimuth[:, 0] = np.radians(settings.user_angles_deg[:users])
    gain *= np.sqrt(powers / powers.sum())
    return Rays(gain[..., None] * geometry.steering(azimuth, elevation), delay, doppler)


def user_rays(world: World, draw: int) -> Rays:
    """The users' rays in one draw of the channel."""
    if world.played is None:
        return geometric_rays(world.settings.channel, world.geometry, world.users, world.rng("channel", draw))
    channels = world.played[(draw * world.users + np.arange(world.users)) % len(world.played)]
    # The file's subcarriers span the band; its inverse DFT is a set of rays that gives them back exactly.
    count = channels.shape[1]
    taps = np.arange(count) - count // 2
    offsets = np.arange(count) - (count - 1) / 2
    signature = np.exp(2j * np.pi * np.outer(taps, offsets) / count) @ channels / count
    delay = np.tile(taps / (world.sample_rate * world.occupancy), (world.users, 1))
    return Rays(signature, delay, np.zeros_like(delay))


def probe_rays(world: World) -> Rays:
    """The probes' rays: a direct path from an unknown angle, and reflections that differ from place to place."""
    settings, rng = world.settings.probe, world.rng("probes")
    shape = (world.probes, 1 + _REFLECTIONS)
    gain = complex_normal(rng, shape).astype(complex)
    gain[:, 0] /= np.abs(gain[:, 0])
    reflected = 0.0 if settings.reflections_db is None else 10 ** (settings.reflections_db / 20)
    gain[:, 1:] *= reflected / np.linalg.norm(gain[:, 1:], axis=1, keepdims=True)
    azimuth = rng.uniform(-np.pi / 2, np.pi / 2, shape)
    azimuth[:, 0] = rng.uniform(-_PROBE_SECTOR, _PROBE_SECTOR, world.probes)
    azimuth[:1, 0] /= 10  # The first place is where an operator puts it: roughly in front.
    delay = rng.uniform(0, settings.max_reflection_delay, shape)
    delay[:, 0] = 0
    signature = 10 ** (settings.gain_db / 20) * gain[..., None] * world.geometry.steering(azimuth)
    return Rays(signature, delay, np.zeros(shape))
