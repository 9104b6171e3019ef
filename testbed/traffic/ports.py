"""Where other programs' packets enter and leave. A run opens them, or a controller does for all of its jobs."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Protocol

from testbed.config import Config
from testbed.errors import InputError
from testbed.frame.slots import DATA_SLOTS, DIRECTIONS, Direction
from testbed.traffic.udp import UdpPort


class Port(Protocol):
    """It is read between frames, and the kernel holds what comes meanwhile, so no thread competes with a frame."""

    def read(self, most: int) -> tuple[list[tuple[Direction, int | None, bytes]], int]:
        """The packets that wait, each with its direction and its user if it has one, and how many more were lost."""

    def write(self, direction: Direction, user: int, packet: bytes) -> None:
        """Hand on a packet that has crossed the link, or raise `OSError`."""


class Ports:
    """The open ports."""

    def __init__(self) -> None:
        self.each: list[Port] = []
        self.notes: list[str] = []
        """A sentence on each, for the user."""
        self._read_at: float | None = None

    def mean_wait(self) -> float:
        """Note that they are being read. Returns how many seconds their packets have waited on average."""
        before, self._read_at = self._read_at, time.monotonic()
        return 0.0 if before is None else (self._read_at - before) / 2


@contextmanager
def open_ports(config: Config) -> Iterator[Ports | None]:
    """Those of `[traffic]`, for the length of a block; None if it has none."""
    traffic, ports = config.traffic, Ports()
    with ExitStack() as stack:
        for udp in traffic.udp:
            _check_carried(config, "traffic.udp", udp.direction, udp.user)
            ports.each.append(UdpPort(udp, stack))
            ports.notes.append(f"UDP to {udp.listen} crosses the {udp.direction} of user {udp.user} to {udp.deliver}.")
        if traffic.tun:
            from testbed.traffic.tun import TunPort, addresses  # Slow to import.

            for direction in DIRECTIONS:
                _check_carried(config, "traffic.tun", direction, None)
            station, users = addresses(traffic, config.users.active)
            ports.each.append(TunPort(traffic, config.users.active, stack))
            first = min(users)
            ports.notes.append(
                f"The base station is {station} on the device {traffic.tun_name}, and the users count up from user "
                f"{first} at {users[first]}. `testbed as-user {first} COMMAND` runs a program there."
            )
        yield ports if ports.each else None


def _check_carried(config: Config, key: str, direction: Direction, user: int | None) -> None:
    if DATA_SLOTS[direction] not in config.frame.schedule:
        raise InputError(f"{key} needs the {direction}; put a {DATA_SLOTS[direction]} in frame.schedule")
    if user is not None and user not in config.users.wanting(direction):
        raise InputError(f"{key} needs the {direction} of user {user}; add that user to users.{direction}")
