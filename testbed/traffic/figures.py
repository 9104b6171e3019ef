"""What became of the packets, frame by frame. Recordings and the controller's queue store these."""

from typing import Literal

import msgspec

from testbed.frame.slots import Direction

Cause = Literal["queue_full", "too_old", "harq", "undeliverable"]
CAUSES: tuple[Cause, ...] = ("queue_full", "too_old", "harq", "undeliverable")


class FlowMetrics(msgspec.Struct, omit_defaults=True):
    """One user's packets in one direction, since the last completed frame. Bytes are the packets' own."""

    direction: Direction
    user: int
    offered_packets: int = 0
    offered_bytes: int = 0
    delivered_packets: int = 0
    delivered_bytes: int = 0
    delays_ms: list[tuple[float, int]] = []
    """Each delay, to three digits, and how many of the delivered packets had it."""
    lost: dict[Cause, int] = {}
    """Packets."""
    queued_bytes: int = 0
    """As the frame ended."""


class FileCopy(msgspec.Struct, frozen=True):
    """A copy of `payload.file` that has arrived whole."""

    direction: Direction
    user: int
    sha256: str
    path: str | None


class TrafficMetrics(msgspec.Struct, omit_defaults=True):
    """One frame's."""

    clock: Literal["air", "wall"]
    seconds: float
    """On that clock, since the last completed frame."""
    flows: list[FlowMetrics] = []
    """Those in which anything happened."""
    unroutable: int = 0
    """Packets from a TUN device that were malformed, or for no user."""
    files: list[FileCopy] = []
    """Those that became whole. A job that goes on after a restart names the earlier ones again."""
