"""One frame's blocks in one direction, at its sender and at its receiver. Each does what the grants say."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import TypeVar

import numpy as np

from dsp.modem.qam import map_bits
from testbed.errors import InputError
from testbed.frame.slots import Part
from testbed.mac.harq import Tries, combine
from testbed.mac.messages import Grant, UserReport, Verdict
from testbed.mac.queues import End
from testbed.mac.segments import HEADER_BYTES
from testbed.phy.data import DataCodec, SoftBlock

Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True)
class Contents:
    """What a block holds."""

    payload: np.ndarray
    """(bytes,) uint8."""
    padding: int
    """How many of those carry nothing."""
    held: bool = False
    """Its receiver had these bytes from another block, as can happen in a recording of 0.2.0."""


RecordedBlocks = Mapping[Grant, Contents]
"""What a recorded frame sent in one direction, in order."""


@dataclass(frozen=True)
class SentBlock:
    """What a sender made of one grant."""

    grant: Grant
    contents: Contents
    bits: np.ndarray
    """(coded bits,) uint8."""
    symbols: np.ndarray
    """(data symbols x rank,)."""


@dataclass(frozen=True)
class ReceivedBlock:
    """What a receiver made of one."""

    grant: Grant
    soft: SoftBlock
    payload: np.ndarray | None
    """(bytes,) uint8, if this try decoded it."""
    tries: Tries

    @property
    def intact(self) -> bool:
        """Whether the receiver has the block, from this try or an earlier one."""
        return not self.tries.llrs

    @property
    def report(self) -> UserReport:
        """What the receiver can say of it."""
        return UserReport(self.grant.user, self.intact, self.soft.sinr, self.grant.process)


def alike(grants: Sequence[Grant], key: Callable[[int], Key]) -> dict[Key, list[int]]:
    """The places of some grants, in batches that have the same key."""
    batches = defaultdict(list)
    for at in range(len(grants)):
        batches[key(at)].append(at)
    return batches


class Sender:
    """Fills the granted slots."""

    def __init__(self, codec: DataCodec, end: End, label: str, recorded: RecordedBlocks | None) -> None:
        self._codec, self._end, self._label, self._recorded = codec, end, label, recorded
        self.sent: list[SentBlock] = []
        """Only the scorer reads it."""

    def send(self, part: Part, grants: Sequence[Grant], ranks: Mapping[int, int]) -> np.ndarray:
        """The (streams, symbols, F) grids of a part, for some users with so many streams each."""
        codec, slots = self._codec, self._codec.slots(part)
        grids = codec.layout.empty_grid(part.slots, sum(ranks.values()))
        own = {
            user: grids[end - ranks[user] : end] for user, end in zip(ranks, accumulate(ranks.values()), strict=True)
        }
        contents, sent = [self._contents(grant) for grant in grants], {}
        for (mcs, version), batch in alike(grants, lambda at: (grants[at].mcs, grants[at].redundancy_version)).items():
            payloads = np.array([contents[at].payload for at in batch])
            coded = codec.encode([grants[at].user for at in batch], mcs, payloads, version)
            for at, bits, symbols in zip(batch, coded, map_bits(coded, mcs.bits_per_symbol), strict=True):
                sent[at] = SentBlock(grant := grants[at], contents[at], bits, symbols)
                if grant.user in own:
                    codec.place(own[grant.user], slots[grant.slot], grant.user, symbols)
        self.sent += [sent[at] for at in range(len(grants))]
        return grids

    def close(self, verdicts: Iterable[Verdict]) -> None:
        """End the frame."""
        for verdict in verdicts:
            self._end.outboxes[verdict.user].close(verdict)

    def _contents(self, grant: Grant) -> Contents:
        size = self._codec.payload_bytes(grant.mcs)
        if self._recorded is not None:
            if (recorded := self._recorded[grant]).payload.shape != (size,) or recorded.payload.dtype != np.uint8:
                raise InputError(f"the recording is damaged: a block of user {grant.user} does not fit its grant")
            return recorded
        segments = self._end.outboxes[grant.user].segments(grant.offset, size) if grant.attempt else b""
        # Every try of a block must have the same filler, whichever frame and method send it.
        filler = hashlib.shake_128(f"{self._label} {grant.user} {grant.offset}".encode())
        block = b"".join([segments, bytes(HEADER_BYTES), filler.digest(max(size - len(segments) - HEADER_BYTES, 0))])
        return Contents(np.frombuffer(block, np.uint8, size), 0 if self._end.full else size - len(segments))


class Receiver:
    """Decodes the granted slots. It changes nothing outside itself until it is closed, so any thread may decode."""

    def __init__(self, codec: DataCodec, end: End, recorded: RecordedBlocks | None) -> None:
        self._codec, self._end, self._recorded = codec, end, recorded
        self.received: list[ReceivedBlock] = []

    def decode(self, grants: Sequence[Grant], equalised: np.ndarray, error_var: np.ndarray) -> list[UserReport]:
        """From (grants, [rank,] symbols, F) equalised symbols, whose error has the (grants, [rank,] F) variance."""
        codec, soft = self._codec, dict[int, SoftBlock]()
        for bits, batch in alike(grants, lambda at: grants[at].mcs.bits_per_symbol).items():
            users = [grants[at].user for at in batch]
            rows = batch if len(batch) < len(grants) else slice(None)
            soft.update(zip(batch, codec.demodulate(users, bits, equalised[rows], error_var[rows]), strict=True))
        tries = [self._combined(grant, soft[at].llr) for at, grant in enumerate(grants)]
        payloads: dict[int, np.ndarray | None] = {}
        for (mcs, versions), batch in alike(grants, lambda at: (grants[at].mcs, tries[at].versions)).items():
            if versions:
                users, llrs = [grants[at].user for at in batch], [tries[at].llrs for at in batch]
                payloads.update(zip(batch, codec.decode(users, mcs, llrs, versions), strict=True))
        blocks = [
            ReceivedBlock(grant, soft[at], payload, tries[at] if payload is None else Tries(grant, (), ()))
            for at, grant in enumerate(grants)
            for payload in [payloads.get(at)]
        ]
        self.received += blocks
        return [block.report for block in blocks]

    def close(self, verdicts: Iterable[Verdict]) -> None:
        """End the frame: keep the soft bits of what failed, and hand on what arrived."""
        joining = self._end.packets and self._recorded is None
        for block in self.received:
            inbox = self._end.inboxes[block.grant.user]
            inbox.tries[block.grant.process] = block.tries
            if joining and block.payload is not None:
                inbox.joiner.add(block.grant.offset, len(block.payload), block.payload.tobytes())
        for verdict in verdicts if joining else ():
            inbox = self._end.inboxes[verdict.user]
            if inbox.joiner.add(verdict.offset, verdict.size, None):
                inbox.missed.add(verdict.offset)

    def _combined(self, grant: Grant, llr: np.ndarray) -> Tries:
        if self._recorded is not None and self._recorded[grant].held:
            return Tries(grant, (), ())
        return combine(self._end.inboxes[grant.user].tries.get(grant.process), grant, llr)
