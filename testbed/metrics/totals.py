"""Totals over the blocks of one direction, in constant memory."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from testbed.metrics.results import BlockMetrics
from testbed.phy.data import Mcs


def decibels(power: float | None) -> float | None:
    """None stays None."""
    return None if power is None else 10 * math.log10(max(power, 1e-30))


def ratio(total: float, count: float) -> float | None:
    """None if nothing was counted."""
    return total / count if count else None


def _sinr_db(efficiency: float | None) -> float | None:
    return None if efficiency is None else decibels(2**efficiency - 1)


@dataclass
class BlockTotals:
    """`blocks` counts every try. The figures of HARQ leave out those that it held back from an unreachable user."""

    blocks: int = 0
    block_errors: int = 0
    bits: int = 0
    bit_errors: int = 0
    delivered_bits: int = 0
    error_power: float = 0.0
    spectral_efficiency: float = 0.0
    stream_efficiency: float = 0.0
    """The same of one stream in each block, from which the mean SINR comes."""
    predicted_blocks: int = 0
    predicted_efficiency: float = 0.0
    tries: int = 0
    first_tries: int = 0
    first_try_errors: int = 0
    delivered: int = 0
    lost: int = 0
    schemes: Counter[Mcs] = field(default_factory=Counter)

    def add(self, block: BlockMetrics) -> None:
        """Count one try."""
        self.blocks += 1
        self.block_errors += not block.intact
        self.bits += block.bits
        self.bit_errors += block.bit_errors
        self.delivered_bits += block.delivered_bits
        self.error_power += block.error_power
        self.spectral_efficiency += block.spectral_efficiency
        self.stream_efficiency += math.log2(1 + block.sinr)
        if block.predicted_sinr is not None:
            self.predicted_blocks += 1
            self.predicted_efficiency += math.log2(1 + block.predicted_sinr)
        attempt = block.grant.attempt if block.grant else 1
        if not attempt:
            return
        self.tries += 1
        self.first_tries += attempt == 1
        self.first_try_errors += attempt == 1 and not block.intact
        self.delivered += block.delivered_bits > 0
        self.lost += not (block.intact or block.will_repeat)
        if block.grant:
            self.schemes[block.grant.mcs] += 1

    def metrics(self, air_time: float) -> dict[str, Any]:
        """As JSON values, for blocks that were sent within `air_time` seconds."""
        efficiency, scheme = ratio(self.stream_efficiency, self.blocks), self._median_scheme()
        return {
            "ber": ratio(self.bit_errors, self.bits),
            "block_error_rate": ratio(self.block_errors, self.blocks),
            "first_try_block_error_rate": ratio(self.first_try_errors, self.first_tries),
            "residual_block_error_rate": ratio(self.lost, self.lost + self.delivered),
            "tries_per_block": ratio(self.tries, self.first_tries),
            "modulation": scheme and scheme.modulation,
            "code_rate": scheme and scheme.code_rate,
            "evm_db": decibels(ratio(self.error_power, self.blocks)),
            "sinr_db": _sinr_db(efficiency),
            "predicted_sinr_db": _sinr_db(ratio(self.predicted_efficiency, self.predicted_blocks)),
            "goodput": ratio(self.delivered_bits, air_time) if self.blocks else None,
            "bits": self.bits,
            "blocks": self.blocks,
            "block_errors": self.block_errors,
            "first_tries": self.first_tries,
        }

    def _median_scheme(self) -> Mcs | None:
        ordered = sorted(self.schemes, key=lambda mcs: mcs.efficiency)
        so_far = itertools.accumulate(self.schemes[mcs] for mcs in ordered)
        return next(
            (mcs for mcs, count in zip(ordered, so_far, strict=True) if 2 * count >= self.schemes.total()), None
        )
