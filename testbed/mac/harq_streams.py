"""Hybrid ARQ for one user in one direction: which block goes next, and what its receiver keeps of earlier tries.

The payload is a stream of bytes, and a block is known by its offset in that. What HARQ gives up on is cut into blocks
afresh, at the rate of the day, so the stream itself never has a gap.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from testbed.mac.messages import Grant, RedundancyVersion
from testbed.mac.reordering import ReorderBuffer
from testbed.phy.data import DataCodec, Mcs

_NEXT_VERSION: dict[RedundancyVersion, RedundancyVersion] = {0: 2, 2: 3, 3: 1, 1: 0}


@dataclass
class HarqScheduler:
    """The base station's record of a stream. Repeats go first, so there are never more processes than slots a frame."""

    _next_offset: int = 0
    _given_up: list[tuple[int, int]] = field(default_factory=list)
    """The starts and ends of the bytes that must be sent afresh."""
    _waiting: list[Grant] = field(default_factory=list)
    """To be sent again."""
    _in_flight: list[Grant] = field(default_factory=list)

    def grant(self, user: int, slot: int, mcs: Mcs, codec: DataCodec) -> Grant:
        """The oldest block that is waiting, in the scheme that it had; or else a new one in `mcs`."""
        if self._waiting:
            grant = replace(self._waiting.pop(0), slot=slot)
        else:
            process = min(set(range(len(self._in_flight) + 1)) - {each.process for each in self._in_flight})
            grant = Grant(user, slot, mcs, process, offset=self._take_bytes(codec.payload_bytes(mcs)))
        self._in_flight.append(grant)
        return grant

    def settle(self, acknowledged: Mapping[int, bool], max_tries: int, codec: DataCodec) -> None:
        """End a frame with the acknowledgements that came, by process."""
        for grant in self._in_flight:
            answer, version = acknowledged.get(grant.process), grant.redundancy_version
            if not answer and grant.attempt < max_tries:
                # With no report, the receiver may have heard nothing of this version, so it goes again.
                version = version if answer is None else _NEXT_VERSION[version]
                self._waiting.append(replace(grant, attempt=grant.attempt + 1, redundancy_version=version))
            elif not answer:
                self._given_up.append((grant.offset, grant.offset + codec.payload_bytes(grant.mcs)))
        self._in_flight = []

    def _take_bytes(self, count: int) -> int:
        start = min(self._given_up)[0] if self._given_up else self._next_offset
        end = start + count
        self._given_up = [(max(first, end), last) for first, last in self._given_up if last > end]
        self._next_offset = max(self._next_offset, end)
        return start


@dataclass(frozen=True)
class Reception:
    """What became of one transmission."""

    intact: bool
    """The receiver has the block, whether from this try or an earlier one."""
    payload: np.ndarray | None = None
    """(bytes,) uint8, if this try decoded it."""
    new_bytes: int = 0
    """How many of those the receiver did not have yet."""
    in_order: bytes = b""
    """The part of the stream that it could hand on as a result."""


@dataclass
class HarqReceiver:
    """The soft bits of the blocks that have failed so far, and the intact ones that came ahead of their turn."""

    _tries: dict[int, list[tuple[Grant, np.ndarray]]] = field(default_factory=dict)
    """By process."""
    _stream: ReorderBuffer = field(default_factory=ReorderBuffer)

    def receive(self, grant: Grant, llr: np.ndarray, codec: DataCodec) -> Reception:
        """Combine the (coded bits,) soft bits of a transmission with the earlier ones of its block, and decode."""
        block = (grant.offset, grant.mcs)
        tries = [
            (earlier, soft)
            for earlier, soft in self._tries.pop(grant.process, ())
            if (earlier.offset, earlier.mcs) == block and earlier.attempt < grant.attempt
        ]
        if not self._stream.gaps(grant.offset, codec.payload_bytes(grant.mcs)):
            return Reception(intact=True)  # Its acknowledgement was lost.
        tries.append((grant, llr))
        payload = codec.decode(grant.user, grant.mcs, [(each.redundancy_version, soft) for each, soft in tries])
        if payload is None:
            self._tries[grant.process] = tries
            return Reception(intact=False)
        return Reception(True, payload, *self._stream.add(grant.offset, payload.tobytes()))
