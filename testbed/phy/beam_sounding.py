"""The R slot: the array sounds one beam for each served user, and each of them measures its gain from every beam.

Each subcarrier carries one beam at a time, with the power of all. The beams rotate from one subcarrier to the next, so
that no symbol is louder at a user than its data will be.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from dsp.csi import CsiReport
from dsp.modem.sequences import known_symbols
from testbed.frame.layout import QUIET_SYMBOLS, Layout
from testbed.phy.air import ArrayGrid


def beam_grid(layout: Layout, slots: str, beams: np.ndarray, antennas: Sequence[int]) -> ArrayGrid:
    """What the array sends from some antennas, to sound (S, F, M) beams."""
    symbols, pilots = _pattern(layout, len(beams))
    grid = layout.empty_grid(slots, len(antennas))
    grid[:, symbols, np.arange(symbols.shape[1])] = beams[..., antennas].transpose(2, 0, 1) * pilots
    return ArrayGrid(antennas, grid)


def measure_beams(layout: Layout, count: int, received: Mapping[int, np.ndarray]) -> dict[int, CsiReport]:
    """Each user's (F, count) gains, from its (symbols + quiet, F) grid."""
    if not received:
        return {}
    symbols, pilots = _pattern(layout, count)
    reports = {}
    for user, grid in received.items():
        noise_var = float(np.mean(np.abs(grid[-QUIET_SYMBOLS:]) ** 2))
        gains = grid[symbols, np.arange(symbols.shape[1])] / pilots
        reports[user] = CsiReport(gains.T, noise_var / count, noise_var)
    return reports


def _pattern(layout: Layout, count: int) -> tuple[np.ndarray, np.ndarray]:
    """(S, F): the symbol in which each beam is on each subcarrier, and its pilot there."""
    subcarriers = len(layout.subcarriers)
    symbols = np.add.outer(np.arange(count), np.arange(subcarriers)) % count
    return symbols, known_symbols("beam pilots", (count, subcarriers)) * np.float32(count**0.5)
