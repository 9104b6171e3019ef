"""The whole of what a simulation is made from."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dsp.array.geometry import ArrayGeometry
from sim_backend.channels.rays import Channel
from sim_backend.settings import SimSettings


@dataclass(frozen=True)
class World:
    """A simulation is a pure function of this and of each burst's numbers and time."""

    settings: SimSettings
    seed: int
    geometry: ArrayGeometry
    receive: tuple[int, ...]
    users: int
    probes: int
    carrier: float
    sample_rate: float
    amplitude: float
    """Of one subcarrier of one user's signal, at the DAC: the level at which `snr_db` holds."""
    occupancy: float
    """Share of the sample rate that the subcarriers span."""
    make_channel: Callable[["World"], Channel]
    user_antennas: int = 1

    @property
    def ports(self) -> int:
        """The users' antennas, user by user."""
        return self.users * self.user_antennas

    @property
    def oscillators(self) -> np.ndarray:
        """(terminals,) the oscillator of each. A user's antennas share one."""
        return np.append(np.arange(self.ports) // self.user_antennas, self.users + np.arange(self.probes))

    @property
    def terminals(self) -> int:
        """The users' antennas, and the probes."""
        return self.ports + self.probes

    def rng(self, purpose: str, *counters: int) -> np.random.Generator:
        """A random stream of its own for each purpose and count, so that no draw depends on what ran before."""
        return np.random.default_rng([self.seed, *purpose.encode(), *(counter % 2**64 for counter in counters)])

    def time(self, frame: int, burst: int, bursts_per_frame: int) -> float:
        """When a burst fires that states no time of its own, in simulated seconds."""
        return self.settings.nominal_time(frame, burst, bursts_per_frame)
