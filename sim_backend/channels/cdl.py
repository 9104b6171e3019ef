"""The clustered delay lines of 3GPP TR 38.901, section 7.7.1: fixed clusters, each of twenty rays."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.constants import speed_of_light

from dsp.modem.sync import phasor
from sim_backend.channels.polarisation import path_gains
from sim_backend.channels.rays import Drawn, Rays
from sim_backend.interpolation import node_count, nodes, weights

_OFFSETS = np.outer([0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551], [1, -1]).ravel()
"""Of the rays from their cluster's angle, in units of its spread (Table 7.5-3)."""


class _Profile(NamedTuple):
    spreads_deg: tuple[float, float, float, float]
    """Within a cluster: the azimuth of departure and of arrival, then the zenith angle of both."""
    xpr_db: float
    line_of_sight: bool = False


_PROFILES = {
    "A": _Profile((5, 11, 3, 3), 10),
    "B": _Profile((10, 22, 3, 7), 8),
    "C": _Profile((2, 15, 3, 7), 7),
    "D": _Profile((5, 8, 3, 3), 11, line_of_sight=True),
    "E": _Profile((5, 11, 3, 7), 8, line_of_sight=True),
}


class Clusters(NamedTuple):
    """One draw, at time 0."""

    gains: np.ndarray
    """(users, clusters, rays, user's antennas, polarisations)."""
    waves: np.ndarray
    """(users, clusters, rays, places of the array)."""
    doppler: np.ndarray
    """(users, clusters, rays) Hz."""
    delay: np.ndarray
    """(clusters,) seconds."""


class CdlChannel(Drawn[Clusters]):
    """Each user has the table of `sim.cdl.profile`, turned to its own bearing and scaled to a mean gain of 1."""

    def _draw(self, number: int) -> Clusters:
        world, rng = self._world, self._world.rng("cdl", number)
        settings, channel, geometry = world.settings.cdl, world.settings.channel, world.geometry
        profile, table = _PROFILES[settings.profile], _table(settings.profile)
        bearing, heading = rng.uniform(-1, 1, (2, world.users)) * [[channel.max_angle_deg], [180]]
        bearing = np.array((channel.user_angles_deg or bearing)[: world.users])[:, None, None]
        heading = np.radians((settings.headings_deg or heading)[: world.users])[:, None, None]

        shape = (world.users, len(table), len(_OFFSETS))
        direct = np.broadcast_to((np.arange(len(table))[:, None] == 0) & profile.line_of_sight, shape)
        # Shuffling each kind of angle by itself couples the rays at random.
        offsets = rng.permuted(np.broadcast_to(_OFFSETS, (4, *shape)), axis=-1) * ~direct
        angles = table.T[2:, None, :, None] + np.reshape(profile.spreads_deg, (4, 1, 1, 1)) * offsets
        # The standard's azimuths turn the other way from ours.
        azimuth, elevation = (bearing - angles[0] + 180) % 360 - 180, angles[2] - 90
        arrival, zenith = np.radians(angles[1::2])

        power = 10 ** (table[:, 1:2] / 10) * np.where(direct, np.arange(len(_OFFSETS)) == 0, 1 / len(_OFFSETS))
        if settings.element == "38.901":
            power = power * _element_gain(azimuth, elevation)
        across = np.sin(arrival) * np.sin(zenith)
        gains, passed = path_gains(rng, direct, across, profile.xpr_db, world.user_antennas, geometry.polarisations)
        gains *= np.sqrt(power / np.sum(power * passed, axis=(1, 2), keepdims=True))[..., None, None]
        waves = geometry.panel.steering(np.radians(azimuth), np.radians(elevation)).astype(np.complex64)
        doppler = self._fastest * np.sin(zenith) * np.cos(arrival - heading)
        return Clusters(gains.astype(np.complex64), waves, doppler, settings.delay_spread * table[:, 0])

    def _at(self, drawn: Clusters, time: float, lasting: float) -> Rays:
        """A cluster's rays share their delay, so a few Doppler shifts can stand for all twenty."""
        users, clusters, rays, antennas, _ = drawn.gains.shape
        count = min(rays, node_count(2 * np.pi * self._fastest * lasting))
        if count < rays:
            shares = np.moveaxis(weights(drawn.doppler / (self._fastest or 1), count), 0, 2)
            doppler = np.broadcast_to(self._fastest * nodes(count)[0], (users, clusters, count))
        else:
            shares, doppler = np.eye(rays, dtype=np.float32), drawn.doppler
        shares = shares * phasor(drawn.doppler * time)[:, :, None]
        gains = shares[:, :, :, None, None] * np.moveaxis(drawn.gains, 2, -1)[:, :, None]
        signature = gains.reshape(users, clusters, -1, rays) @ drawn.waves
        signature = signature.reshape(users, clusters * count, antennas, -1).swapaxes(1, 2)
        delay = np.tile(drawn.delay.repeat(count), (users * antennas, 1))
        return Rays(signature.reshape(*delay.shape, -1), delay, doppler.reshape(users, -1).repeat(antennas, axis=0))

    @property
    def _fastest(self) -> float:
        return self._world.settings.cdl.speed * self._world.carrier / speed_of_light


def _element_gain(azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
    """The power pattern of Table 7.3-1, without its peak gain."""
    return 10 ** (-np.minimum(12 * (azimuth_deg**2 + elevation_deg**2) / 65**2, 30) / 10)


@cache
def _table(profile: str) -> np.ndarray:
    """(clusters, 6): the delay over the delay spread, the power in dB, and the four angles in degrees."""
    lines = Path(__file__).with_name("cdl_clusters.csv").read_text().splitlines()
    return np.array([line.split(",")[1:] for line in lines if line.startswith(f"{profile},")], float)
