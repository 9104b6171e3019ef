"""Gathers a user's downlink symbols over recent frames, since one block has too few to show 256-QAM."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from testbed.metrics.results import Block
from testbed.view.rounding import rounded

RECENT_FRAMES = 24
_SYMBOLS_A_POINT = 16
_FEWEST = 512
_MOST_IN_ALL = 40_000


def constellations(users: list[int], frames: Iterable[list[Block]]) -> dict[int, dict[str, Any]]:
    """For each user that the first frame serves, its newest symbols of the modulation that it has in that frame.

    Args:
        frames: the downlink blocks of each, newest first. No more are taken than are needed.
    """
    frames = iter(frames)
    blocks = [block for block in next(frames, []) if block.metrics.user in users and block.symbols.size]
    newest = {block.metrics.user: block for block in blocks}
    wanted = {user: min(_enough(block), _MOST_IN_ALL // len(newest)) for user, block in newest.items()}
    held: dict[int, list[np.ndarray]] = {user: [] for user in newest}
    while True:
        for block in blocks:
            user = block.metrics.user
            if wanted.get(user) and _modulation(block) == _modulation(newest[user]):
                held[user].append(block.symbols.ravel()[: wanted[user]])
                wanted[user] -= len(held[user][-1])
        if not any(wanted.values()) or (earlier := next(frames, None)) is None:
            break
        blocks = earlier
    return {
        user: {"modulation": _modulation(newest[user]), "constellation": _pairs(np.concatenate(symbols))}
        for user, symbols in held.items()
    }


def _modulation(block: Block) -> str | None:
    return block.metrics.grant.mcs.modulation if block.metrics.grant else None


def _enough(block: Block) -> int:
    grant = block.metrics.grant
    return max(_FEWEST, _SYMBOLS_A_POINT * 2**grant.mcs.bits_per_symbol if grant else 0)


def _pairs(symbols: np.ndarray) -> list[list[float]]:
    return rounded(np.stack([symbols.real, symbols.imag], axis=-1), 2)
