"""A UDP port whose datagrams cross the link."""

import socket
import struct
from contextlib import ExitStack, suppress
from typing import Any

from testbed.errors import InputError
from testbed.frame.slots import Direction
from testbed.settings.traffic import MAX_PACKET_BYTES, UdpSettings

_BUFFER_BYTES = 1 << 22
"""Asked of the kernel, which holds the datagrams that come during a frame. It grants up to net.core.rmem_max."""
_SO_MEMINFO, _DROPS = 55, struct.Struct("32xI")


class UdpPort:
    """One `[[traffic.udp]]` table's sockets, which `stack` closes."""

    def __init__(self, settings: UdpSettings, stack: ExitStack) -> None:
        self._flow, self._dropped = (settings.direction, settings.user), 0
        (family, listen), (far_family, self._deliver) = (_resolve(settings, key) for key in ("listen", "deliver"))
        everywhere = listen[0] in ("0.0.0.0", "::") and self._deliver[0].startswith(("127.", "::1"))
        if listen[1] == self._deliver[1] and (listen[0] == self._deliver[0] or everywhere):
            raise InputError(f"traffic.udp would deliver to {settings.listen}, where it listens; choose another port")
        self._in = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK))
        # A socket of its own sends, so that an answer to a datagram is not taken for the next one.
        self._out = stack.enter_context(socket.socket(far_family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK))
        self._in.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        try:
            self._in.bind(listen)
        except OSError as error:
            raise InputError(
                f"traffic.udp cannot listen on {settings.listen}: {error.strerror}. Choose a free port of this machine."
            ) from error

    def read(self, most: int) -> tuple[list[tuple[Direction, int | None, bytes]], int]:
        """The datagrams that wait, each with its direction and user, and how many more the kernel had no room for."""
        packets: list[tuple[Direction, int | None, bytes]] = []
        with suppress(BlockingIOError):
            while len(packets) < most:
                packets.append((*self._flow, self._in.recv(MAX_PACKET_BYTES)))
        before = self._dropped
        if packets:
            with suppress(OSError, struct.error):
                (self._dropped,) = _DROPS.unpack(self._in.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _DROPS.size))
        return packets, (self._dropped - before) % 2**32

    def write(self, direction: Direction, user: int, packet: bytes) -> None:
        """Send a datagram on."""
        self._out.sendto(packet, self._deliver)


def _resolve(settings: UdpSettings, key: str) -> tuple[int, Any]:
    host, _, port = getattr(settings, key).rpartition(":")
    try:
        found = socket.getaddrinfo(host.strip("[]"), int(port), type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise InputError(f"traffic.udp.{key}: cannot find the host {host}; give its address") from error
    family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)  # Most programs listen on IPv4.
    return family, address
