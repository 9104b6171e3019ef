"""The simulator's truth, for scoring only. It is worked out from the seed and never travels with the samples."""

import numpy as np

from sim_backend.chains import Chains, antenna_coupling
from sim_backend.world import World


class Truth:
    """What the simulated radios of a world did, at (F,) `frequencies` in Hz from the carrier."""

    def __init__(self, world: World, frequencies: np.ndarray) -> None:
        self._world, self._frequencies = world, frequencies
        self._channel = world.make_channel(world)
        self._transmitters, self._receivers = Chains(world, "transmit"), Chains(world, "receive")
        self._coupling = antenna_coupling(world)

    def downlink(self, frame: int, time: float) -> np.ndarray:
        """(users, F, M) channel from the DACs to the users, at a time in seconds within a frame."""
        air = self._channel.rays(frame, time, 0.0).response(self._frequencies)
        air = air if self._coupling is None else air @ self._coupling
        return air * self._transmitters.response(self._frequencies, time)

    def delay_profile(self, frame: int, time: float) -> tuple[np.ndarray, np.ndarray]:
        """The (users, paths) mean power of each path at an antenna, and its delay in seconds."""
        rays = self._channel.rays(frame, time, 0.0)
        return np.mean(np.abs(rays.signature) ** 2, axis=2), rays.delay

    def chains(self, time: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """(F, M) transmit and (F, N) receive chain responses, as perfect cabled measurements would give them."""
        receive = self._receivers.response(self._frequencies, time)[:, self._world.receive]
        return self._transmitters.response(self._frequencies, time), receive
