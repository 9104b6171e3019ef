"""The two ends of one direction's data. Each does what the grants say."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from testbed.frame.slots import Part
from testbed.mac.harq_streams import HarqReceiver, Reception
from testbed.mac.messages import Grant, UserReport
from testbed.mac.payload import Payload
from testbed.phy.data import DataCodec, SoftBlock


@dataclass(frozen=True)
class SentBlock:
    """What a transmitter made of one grant."""

    grant: Grant
    payload: np.ndarray
    """(bytes,) uint8."""
    bits: np.ndarray
    """(coded bits,) uint8."""
    symbols: np.ndarray
    """(data symbols,)."""


@dataclass(frozen=True)
class ReceivedBlock:
    """What a receiver made of one."""

    grant: Grant
    soft: SoftBlock
    reception: Reception


class Sender:
    """Fills the granted slots with payload."""

    def __init__(self, codec: DataCodec, payload: Payload) -> None:
        self._codec, self._payload = codec, payload
        self.begin_frame(0)

    def begin_frame(self, frame: int) -> None:
        """Start a new log."""
        self._frame = frame
        self.sent: list[SentBlock] = []
        """In this frame. Only the scorer reads it."""

    def fill(self, part: Part, grants: Sequence[Grant], grids: Mapping[int, np.ndarray]) -> None:
        """Write each grant's block into its user's (symbols, F) grid of a part, if the user has one."""
        codec, slots = self._codec, {slot.number: slot for slot in self._codec.slots(part)}
        sent = {}
        for mcs, version in {(grant.mcs, grant.redundancy_version) for grant in grants}:
            alike = [grant for grant in grants if (grant.mcs, grant.redundancy_version) == (mcs, version)]
            users, payloads = [grant.user for grant in alike], np.array([self._block(grant) for grant in alike])
            bits = codec.encode(users, mcs, payloads, version)
            (symbols, filled), pilots = codec.modulate(users, mcs, bits), codec.pilots(users)
            for row, grant in enumerate(alike):
                sent[grant] = SentBlock(grant, payloads[row], bits[row], symbols[row])
                if grant.user in grids:
                    grids[grant.user][slots[grant.slot].symbols] = filled[row]
                    if codec.direction == "downlink":
                        grids[grant.user][slots[grant.slot].pilots] = pilots[row]
        self.sent += [sent[grant] for grant in grants]

    def _block(self, grant: Grant) -> np.ndarray:
        codec, size = self._codec, self._codec.payload_bytes(grant.mcs)
        if codec.settings.ldpc:
            return self._payload.stream(codec.direction, grant.user, grant.offset, size)
        return self._payload.block(codec.direction, grant.user, self._frame * codec.slots_per_frame + grant.slot, size)


class Receiver:
    """Decodes the granted slots, and says how they went."""

    def __init__(self, codec: DataCodec, harq: Mapping[int, HarqReceiver]) -> None:
        self.codec, self._harq = codec, harq
        self.begin_frame()

    def begin_frame(self) -> None:
        """Start a new log."""
        self.received: list[ReceivedBlock] = []
        """In this frame."""

    def decode(self, grants: Sequence[Grant], equalised: np.ndarray, error_var: np.ndarray) -> list[UserReport]:
        """Decode one slot's (grants, symbols, F) equalised symbols, whose error has the (grants, F) variance."""
        soft: dict[int, SoftBlock] = {}
        for bits in {grant.mcs.bits_per_symbol for grant in grants}:
            rows = [row for row, grant in enumerate(grants) if grant.mcs.bits_per_symbol == bits]
            users = [grants[row].user for row in rows]
            soft.update(zip(rows, self.codec.demodulate(users, bits, equalised[rows], error_var[rows]), strict=True))
        in_order = [soft[row] for row in range(len(grants))]
        blocks = list(map(ReceivedBlock, grants, in_order, self._receive(grants, [each.llr for each in in_order])))
        self.received += blocks
        return [UserReport(b.grant.user, b.reception.intact, b.soft.sinr, b.grant.process) for b in blocks]

    def _receive(self, grants: Sequence[Grant], llrs: list[np.ndarray]) -> list[Reception]:
        codec = self.codec
        if codec.settings.ldpc or not grants:
            return [self._harq[grant.user].receive(grant, llr, codec) for grant, llr in zip(grants, llrs, strict=True)]
        # The convolutional code has one scheme for all.
        payloads = codec.decode_each([grant.user for grant in grants], grants[0].mcs, np.array(llrs))
        return [Reception(intact=False) if each is None else Reception(True, each, len(each)) for each in payloads]


def in_slot(grants: Sequence[Grant], slot: int, received: Mapping[int, object]) -> list[Grant]:
    """The grants of one slot that a receiver can act on."""
    return [grant for grant in grants if grant.slot == slot and grant.attempt and grant.user in received]
