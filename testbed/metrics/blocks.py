"""Compares what a receiver decoded with what was sent."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from dsp.metrics import effective_sinr, measured_sinr
from dsp.modem.qam import compare_block
from testbed.frame.slots import DIRECTIONS, Direction
from testbed.mac.blocks import Contents, ReceivedBlock, RecordedBlocks, SentBlock
from testbed.mac.messages import Grant
from testbed.metrics.results import Block, BlockMetrics, FrameResult
from testbed.phy.data import fixed_scheme
from testbed.settings.link import LinkSettings


def score_blocks(
    sent: list[SentBlock], received: list[ReceivedBlock], max_tries: int, predicted: Mapping[int, float]
) -> list[Block]:
    """A frame's blocks in one direction, slot by slot, each with its user's `predicted` SINR if there is one."""
    by_grant = {block.grant: block for block in received}
    return [_score(block, by_grant.get(block.grant), max_tries, predicted.get(block.grant.user)) for block in sent]


def _score(sent: SentBlock, received: ReceivedBlock | None, max_tries: int, predicted: float | None) -> Block:
    """A user that was not synchronised is scored on silence, so that an outage never flatters a figure."""
    symbols = received.soft.symbols if received else np.zeros_like(sent.symbols)
    llr = received.soft.llr if received else np.zeros(len(sent.bits), np.float32)
    bit_errors, error_power, sinr = compare_block(symbols, llr, sent.symbols, sent.bits)
    if (rank := sent.grant.mcs.rank) > 1:  # The SINR at which each stream would carry their mean rate.
        sinr = float(effective_sinr(measured_sinr(symbols.reshape(-1, rank).T, sent.symbols.reshape(-1, rank).T)))
    payload, intact = (received.payload, received.intact) if received else (None, False)
    delivered = 0 if payload is None else len(payload) - sent.contents.padding
    metrics = BlockMetrics(
        user=sent.grant.user,
        bits=len(sent.bits),
        bit_errors=bit_errors,
        delivered_bits=8 * delivered,
        error_power=error_power,
        sinr=sinr,
        grant=sent.grant,
        duplicate=intact and not delivered,
        will_repeat=not intact and sent.grant.attempt < max_tries,
        predicted_sinr=predicted,
        padding=sent.contents.padding,
    )
    return Block(metrics, sent.contents.payload, payload if delivered else None, symbols[:: sent.grant.mcs.rank])


def recorded_blocks(result: FrameResult, settings: LinkSettings) -> dict[Direction, RecordedBlocks]:
    """The grants and payloads of a recorded frame, which its replay sends again."""
    recorded: dict[Direction, RecordedBlocks] = {}
    for way in DIRECTIONS:
        blocks, slots = {}, Counter[int]()
        for block in getattr(result, f"{way}_blocks"):
            figures, grant = block.metrics, block.metrics.grant
            if grant is None:  # Release 0.1.0 gave every served user one scheme, and every slot.
                grant = Grant(figures.user, slots[figures.user], fixed_scheme(settings.data[way]))
            slots[figures.user] += 1
            # Release 0.2.0 sent given-up bytes afresh, in blocks that could overlap those which had arrived.
            padding = len(block.sent) - figures.delivered_bits // 8 if figures.delivered_bits else figures.padding
            held = figures.duplicate and grant.attempt == 1 and not figures.padding
            blocks[grant] = Contents(block.sent, padding, held)
        recorded[way] = blocks
    return recorded
