"""The calibration probes' links."""

import numpy as np

from sim_backend.channels.rays import Rays
from sim_backend.noise import complex_normal
from sim_backend.world import World

_REFLECTIONS = 6
_TILT = np.radians(15)
_PROBE_SECTOR = np.radians(45)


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
    if world.geometry.polarisations == 2:  # The probe stands about upright, and its reflections at any slant.
        tilt = rng.uniform(-1, 1, shape) * np.where(np.arange(shape[1]), np.pi, _TILT)
        signature *= np.sqrt(2) * np.cos(tilt[..., None] + np.pi / 4 * (1 - 2 * world.geometry.indices[:, 2]))
    return Rays(signature, delay, np.zeros(shape))
