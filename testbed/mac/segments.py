"""Cuts packets into blocks, and joins them again.

A block is a row of segments, and then filler. A segment is two bytes, little-endian, and a piece of one packet. Their
top bit marks a packet's first piece, the next its last, and the other 14 its length. Two zeros end the row.
"""

from collections import deque
from dataclasses import dataclass
from typing import Protocol

HEADER_BYTES = 2
BLOCK_OVERHEAD = 2 * HEADER_BYTES
"""The most that a block loses beyond a header for each packet: one more header, and an end too short to use."""
_FIRST, _LAST, _LONGEST = 1 << 15, 1 << 14, (1 << 14) - 1


@dataclass(eq=False, slots=True)
class Packet:
    """Bytes that arrive whole or not at all."""

    body: bytes
    time: float
    """When it was queued, in seconds."""
    lost: bool = False
    """It has been counted as lost, which must happen once however many blocks it spans."""


class Supply(Protocol):
    """A source that waits for the link, as a file does, and so never overflows a queue."""

    @property
    def remaining(self) -> int:
        """Bytes that it has yet to send."""

    def take(self, room: int) -> Packet:
        """Its next packet, of `room` bytes if it can."""


class PacketQueue:
    """One user's packets in one direction, oldest first. A `supply` gets the room that they leave."""

    def __init__(self) -> None:
        self.supply: Supply | None = None
        self.queued_bytes = 0
        """Of the packets that have not begun to leave."""
        self._packets: deque[Packet] = deque()
        self._leaving: Packet | None = None
        self._sent = 0
        """How many bytes of that one have left."""

    @property
    def backlog(self) -> int:
        """Bytes that blocks have yet to carry, with the segments' headers."""
        rest = len(self._leaving.body) - self._sent if self._leaving else 0
        return (
            self.queued_bytes + HEADER_BYTES * len(self._packets) + rest + (self.supply.remaining if self.supply else 0)
        )

    def push(self, packet: Packet, limit: int) -> bool:
        """Add a packet, unless the queue would then hold more than `limit` bytes."""
        if fits := self.queued_bytes + len(packet.body) <= limit:
            self._packets.append(packet)
            self.queued_bytes += len(packet.body)
        return fits

    def expire(self, before: float) -> int:
        """Drop the packets that were queued before a time, and count them."""
        count = 0
        while self._packets and self._packets[0].time < before:
            self._pop()
            count += 1
        return count

    def cut(self, size: int) -> tuple[bytearray, list[Packet]]:
        """The segments of the next block, of `size` bytes and more than a header, and the packets in them."""
        segments, packets = bytearray(), []
        while (room := size - len(segments) - HEADER_BYTES) > 0 and (packet := self._leaving or self._next(room)):
            piece = packet.body[self._sent : self._sent + min(room, _LONGEST)]
            first, last = not self._sent, self._sent + len(piece) == len(packet.body)
            segments += (_FIRST * first | _LAST * last | len(piece)).to_bytes(HEADER_BYTES, "little") + piece
            self._leaving, self._sent = (None, 0) if last else (packet, self._sent + len(piece))
            packets.append(packet)
        return segments, packets

    def rewind(self) -> None:
        """Begin afresh with any packet that has partly left."""
        self._sent = 0

    def _next(self, room: int) -> Packet | None:
        if self._packets:
            return self._pop()
        return self.supply.take(min(room, _LONGEST)) if self.supply and self.supply.remaining else None

    def _pop(self) -> Packet:
        self.queued_bytes -= len(self._packets[0].body)
        return self._packets.popleft()


class Joiner:
    """Takes one user's blocks in any order, and hands on each whole packet once, in the order of sending."""

    def __init__(self, first_offset: int = 0) -> None:
        self.packets: list[bytes] = []
        """Those that are ready. Their reader empties the list."""
        self._next_offset = first_offset
        self._early: dict[int, tuple[int, bytes | None]] = {}
        """By offset, the size of each block that came ahead of its turn, and its bytes unless it was given up."""
        self._pieces: list[bytes] = []

    def add(self, offset: int, size: int, block: bytes | None) -> bool:
        """Take a block, or None for one that will never come. Returns whether this was the first word of it."""
        if offset < self._next_offset or offset in self._early:
            return False
        self._early[offset] = size, block
        while self._next_offset in self._early:
            size, block = self._early.pop(self._next_offset)
            self._next_offset += size
            if block is None:
                self._pieces = []
            else:
                self._read(block)
        return True

    def _read(self, block: bytes) -> None:
        at = HEADER_BYTES
        while at <= len(block) and (header := int.from_bytes(block[at - HEADER_BYTES : at], "little")):
            end = at + (header & _LONGEST)
            if header & _FIRST:
                self._pieces = [block[at:end]]
            elif self._pieces:  # Otherwise the packet's beginning was lost.
                self._pieces.append(block[at:end])
            if header & _LAST and self._pieces:
                self.packets.append(b"".join(self._pieces))
                self._pieces = []
            at = end + HEADER_BYTES
