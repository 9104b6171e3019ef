"""What each end keeps of each user's flow of packets. All the methods of a list share it, so that the flow is one."""

import math
from dataclasses import dataclass, field

from testbed.frame.slots import DIRECTIONS, Direction
from testbed.mac.harq import Processes, Tries
from testbed.mac.messages import Verdict
from testbed.mac.segments import Joiner, Packet, PacketQueue
from testbed.phy.data import MAX_RANK
from testbed.settings.link import LinkSettings


class Outbox:
    """A sender's queue for one user, and the blocks that it may have to send again."""

    def __init__(self) -> None:
        self.queue = PacketQueue()
        self.given_up: dict[int, list[Packet]] = {}
        """By offset, the packets in blocks that were never acknowledged. Their reader empties it."""
        self._blocks: dict[int, tuple[bytearray, list[Packet]]] = {}
        self._next_offset = 0

    def segments(self, offset: int, size: int) -> bytearray:
        """Those of a block, which is cut when it is first asked for."""
        if offset > self._next_offset:  # If a block in between is given up, its receiver discards what it has begun.
            self.queue.rewind()
        if offset >= self._next_offset:
            self._blocks[offset], self._next_offset = self.queue.cut(size), offset + size
        # One that a dropped frame left uncut goes empty if later ones have passed it, or packets would change places.
        return self._blocks[offset][0] if offset in self._blocks else bytearray()

    def close(self, verdict: Verdict) -> None:
        """Let go of a block."""
        _, packets = self._blocks.pop(verdict.offset, (None, []))
        if packets and not verdict.acknowledged:
            self.given_up[verdict.offset] = packets


@dataclass
class Inbox:
    """A receiver's blocks from one user, or for one."""

    joiner: Joiner
    tries: dict[int, Tries] = field(default_factory=dict)
    """By process."""
    missed: set[int] = field(default_factory=set)
    """The offsets of blocks that were given up before it had them, if packets are carried. Their reader empties it."""


class End:
    """The base station's side of every flow, or the users'."""

    def __init__(self, users: list[int], full: bool, packets: bool, first_offset: int) -> None:
        self.full = full
        """Seeded bits fill whatever room the packets leave, and count as payload."""
        self.packets = packets
        """Whether there is anything but those."""
        self.outboxes = {user: Outbox() for user in users}
        self.inboxes = {user: Inbox(Joiner(first_offset)) for user in users}
        self.processes = {way: {user: Processes(first_offset) for user in users} for way in DIRECTIONS}
        """The base station's alone, since it runs HARQ in both directions."""

    def backlog(self, user: int) -> float:
        """Bytes that wait to be sent."""
        return math.inf if self.full else self.outboxes[user].queue.backlog


class Queues:
    """Both ends. Only the sources and sinks of the traffic, and its figures, see the two together."""

    def __init__(
        self, settings: LinkSettings, *, full: bool = True, packets: bool = False, first_frame: int = 0
    ) -> None:
        # A job that goes on after a restart begins beyond all that its earlier frames can have sent.
        layout = settings.layout
        first_offset = first_frame * len(layout.schedule) * layout.data_symbols * len(layout.data) * MAX_RANK
        self.station = End(settings.users.active, full, packets, first_offset)
        self.users = End(settings.users.active, full, packets, first_offset)

    def flow(self, direction: Direction, user: int) -> tuple[Outbox, Inbox]:
        """Where a user's packets go in, and where they come out."""
        sender, receiver = (self.users, self.station) if direction == "uplink" else (self.station, self.users)
        return sender.outboxes[user], receiver.inboxes[user]
