"""The paper's channel: a few plane waves for each user."""

import numpy as np

from dsp.array.geometry import ArrayGeometry
from sim_backend.channels.polarisation import path_gains
from sim_backend.channels.rays import DrawnChannel, Rays
from sim_backend.channels.settings import ChannelSettings
from sim_backend.noise import complex_normal


class GeometricChannel(DrawnChannel):
    """Angles, delays and gains drawn by `sim.channel`."""

    def _draw(self, number: int) -> Rays:
        world, settings = self._world, self._world.settings.channel
        rays = _geometric_rays(settings, world.geometry, world.users, world.rng("channel", number))
        antennas, polarisations = world.user_antennas, world.geometry.polarisations
        if antennas == polarisations == 1:
            return rays
        # Every port of a user, and both polarisations, meet the same paths, each with a gain of its own.
        rng, direct = world.rng("ports", number), np.zeros(rays.delay.shape, bool)
        direct[:, 0] = settings.line_of_sight
        across = np.cos(rng.uniform(0, np.pi, direct.shape))
        gains, power = path_gains(rng, direct, across, settings.xpr_db, antennas, polarisations)
        gains = (gains / np.sqrt(power)[..., None, None]).swapaxes(1, 2)[..., world.geometry.indices[:, 2]]
        signature = (rays.signature[:, None] * gains).reshape(world.ports, settings.paths, -1)
        return Rays(signature, rays.delay.repeat(antennas, axis=0), rays.doppler.repeat(antennas, axis=0))


def _geometric_rays(settings: ChannelSettings, geometry: ArrayGeometry, users: int, rng: np.random.Generator) -> Rays:
    """Of unit mean gain per antenna."""
    shape = (users, settings.paths)
    powers = np.array(settings.path_powers or [1.0] * settings.paths)
    gain = complex_normal(rng, shape).astype(complex)
    azimuth = np.radians(settings.max_angle_deg) * rng.uniform(-1, 1, shape)
    sees_elevation = geometry.rows > 1 or not geometry.is_grid
    elevation = np.radians(settings.max_elevation_deg) * rng.uniform(-1, 1, shape) * sees_elevation
    delay = settings.delay_spread * np.minimum(rng.exponential(size=shape), 4)
    doppler = settings.doppler * np.cos(rng.uniform(0, np.pi, shape))
    if settings.line_of_sight:
        gain[:, 0] /= np.abs(gain[:, 0])
        delay[:, 0] = 0
    if settings.user_angles_deg is not None:
        azimuth[:, 0] = np.radians(settings.user_angles_deg[:users])
    gain *= np.sqrt(powers / powers.sum())
    return Rays(gain[..., None] * geometry.steering(azimuth, elevation), delay, doppler)
