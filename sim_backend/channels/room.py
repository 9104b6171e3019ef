"""The room as a channel model.

A room has hundreds of paths, each with its own delay and Doppler shift at each antenna. They span little of either, so
they are interpolated onto a few rays, at Chebyshev nodes in both.
"""

import numpy as np
from scipy.constants import speed_of_light

from sim_backend.channels.rays import BURST, Rays, stacked
from sim_backend.interpolation import node_count, nodes, polynomials, weights
from sim_backend.room.floor_plan import FloorPlan
from sim_backend.room.paths import Room, RoomPaths
from sim_backend.world import World

_AT_ONCE = 1 << 14
"""Paths that are traced together, few enough to stay in the cache."""


class RoomChannel:
    """Users who stand or walk in the room of `sim.room`. It is never drawn afresh: only their steps change it."""

    def __init__(self, world: World) -> None:
        settings, wavelength = world.settings.room, speed_of_light / world.carrier
        self.plan = FloorPlan(settings, world.geometry.offsets * wavelength, world.users, world.seed)
        self._room = Room(settings, self.plan.antennas, world.carrier, world.rng("scatterers"))
        self._band_edge = world.sample_rate / 2
        self._ports = np.outer(np.arange(world.user_antennas) - (world.user_antennas - 1) / 2, [wavelength / 2, 0, 0])
        """From a user's place to each of its antennas."""
        walking = (self.plan.starts != self.plan.destinations).any(axis=1)
        self._walkers, standing = np.flatnonzero(walking), np.flatnonzero(~walking.repeat(world.user_antennas))
        self._walking_ports = np.flatnonzero(walking.repeat(world.user_antennas))
        self._still = [(standing, self.at(self.plan.starts[~walking]))] if standing.size else []
        self._last: tuple[float, float, Rays] | None = None

    def rays(self, frame: int, time: float, lasting: float = BURST) -> Rays:
        """The users' paths at a time in seconds from the start of the run, good for `lasting` seconds."""
        if not self._walkers.size:
            return self._still[0][1]
        if self._last is None or self._last[:2] != (time, lasting):
            places, velocities = self.plan.users(time)
            moving = self.at(places[self._walkers], velocities[self._walkers], lasting)
            self._last = time, lasting, stacked([*self._still, (self._walking_ports, moving)])
        return self._last[2]

    def at(self, places: np.ndarray, velocities: np.ndarray | None = None, lasting: float = 0.0) -> Rays:
        """The paths of users at any (count, 3) places in metres, with (count, 3) velocities in m/s or at rest."""
        places = (places[:, None] + self._ports).reshape(-1, 3)
        velocities = velocities.repeat(len(self._ports), axis=0) if lasting and velocities is not None else None
        step, groups = max(1, _AT_ONCE // self._room.size), []
        for first in range(0, len(places), step):
            own = slice(first, first + step)
            paths = self._room.paths(places[own], None if velocities is None else velocities[own])
            groups.append((np.arange(len(places))[own], _condensed(paths, self._band_edge, lasting)))
        return stacked(groups)


def _condensed(paths: RoomPaths, band_edge: float, lasting: float) -> Rays:
    """A few rays of each terminal that act as its paths do, up to `band_edge` Hz from the carrier."""
    gain, delay, doppler = paths.gain.mT, paths.delay.mT, paths.doppler.mT  # Each is (terminals, M, paths).
    earliest, latest = delay.min(axis=(1, 2), keepdims=True), delay.max(axis=(1, 2), keepdims=True)
    middle, half = (earliest + latest) / 2, (latest - earliest) / 2
    delays, to_nodes = nodes(node_count(2 * np.pi * half.max() * band_edge))
    fastest = float(np.abs(doppler).max()) if lasting else 0.0
    dopplers = fastest * nodes(node_count(2 * np.pi * fastest * lasting))[0]

    parts = np.stack([gain.real, gain.imag])[None]
    if len(dopplers) > 1:
        parts = parts * weights(doppler / fastest, len(dopplers))[:, None]
    by_delay = polynomials((delay - middle) / (half + 1e-30), len(delays))
    summed = by_delay.transpose(1, 2, 0, 3) @ parts.reshape(-1, *gain.shape).transpose(1, 2, 3, 0)
    signature = (to_nodes @ summed).view(np.complex64).reshape(*gain.shape[:2], -1).mT
    ray_delay = (middle[:, 0] + half[:, 0] * delays).repeat(len(dopplers), axis=1)
    return Rays(signature, ray_delay, np.tile(dopplers, (len(gain), len(delays))))
