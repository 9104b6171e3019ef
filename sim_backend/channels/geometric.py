"""The paper's channel: a few plane waves for each user."""

import numpy as np

from dsp.array.geometry import ArrayGeometry
from sim_backend.channels.rays import DrawnChannel, Rays
from sim_backend.channels.settings import ChannelSettings
from sim_backend.noise import complex_normal


class GeometricChannel(DrawnChannel):
    """Angles, delays and gains drawn by `sim.channel`."""

    def _draw(self, number: int) -> Rays:
        world = self._world
        return _geometric_rays(world.settings.channel, world.geometry, world.users, world.rng("channel", number))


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
