"""Whose each port and each stream is."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import groupby


@dataclass(frozen=True)
class StreamMap:
    """Every user has `antennas` ports, and room for `layers` streams, of which it is sent the first: its rank.

    A channel has a row for each port, and weights a row for each stream. Both are numbered user by user.

    Example:
        >>> rows = StreamMap(users=3, antennas=2, layers=2)
        >>> rows.ports_of([0, 2]), rows.streams_of([0, 2], ranks={0: 1, 2: 2}), rows.user_of_stream(5)
        ([0, 1, 4, 5], [0, 4, 5], 2)
    """

    users: int
    antennas: int = 1
    layers: int = 1

    @property
    def ports(self) -> int:
        """Rows of a channel."""
        return self.users * self.antennas

    @property
    def streams(self) -> int:
        """Rows of the weights."""
        return self.users * self.layers

    def ports_of(self, users: Iterable[int]) -> list[int]:
        """Those users' ports."""
        return [user * self.antennas + antenna for user in users for antenna in range(self.antennas)]

    def streams_of(self, users: Iterable[int], ranks: Mapping[int, int] | None = None) -> list[int]:
        """Those users' streams: all, or as many as each one's rank."""
        return [u * self.layers + n for u in users for n in range(self.layers if ranks is None else ranks[u])]

    def user_of_port(self, port: int) -> int:
        """Whose a port is. Probes are numbered after the ports, and here after the users."""
        return port // self.antennas if port < self.ports else port - self.ports + self.users

    def together(self, ports: Iterable[int]) -> list[list[int]]:
        """Some ports, in a list for each user or probe."""
        return [list(own) for _, own in groupby(ports, self.user_of_port)]

    def user_of_stream(self, stream: int) -> int:
        """Whose a stream is."""
        return stream // self.layers
