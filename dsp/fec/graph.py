"""The parity checks of the 5G LDPC code: two base graphs, lifted to 51 sizes (3GPP TS 38.212, 5.3.2)."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np

from dsp.compiled import kernel, step

CORE_ROWS = 4
"""The first rows, which every rate uses. Each later row adds one parity column that no other row touches."""
PUNCTURED_COLUMNS = 2
"""The first columns of information, which are never sent."""
MAX_BITS = {1: 8448, 2: 3840}
"""The most information that one code block holds, by base graph."""

# Table 5.3.2-1: each lifting size, with the index of its set.
LIFTING_SETS = {
    base << doublings: index
    for index, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for doublings in range(8)
    if base << doublings <= 384
}


def choose_base_graph(bits: int, rate: float) -> int:
    """Base graph 2 for short blocks and low rates, else 1 (7.2.2)."""
    return 2 if bits <= 292 or (bits <= 3824 and rate <= 0.67) or rate <= 0.25 else 1


def choose_lifting(base_graph: int, bits: int) -> int:
    """The smallest lifting size that holds a code block (5.2.2)."""
    columns = 22 if base_graph == 1 else 10 if bits > 640 else 9 if bits > 560 else 8 if bits > 192 else 6
    return min(size for size in LIFTING_SETS if columns * size >= bits)


@dataclass(frozen=True, eq=False)
class LiftedGraph:
    """Edges in the order of the rows. Check i of an edge's row reads bit (i + shift) % lifting of its column."""

    lifting: int
    row_starts: np.ndarray
    """(rows + 1,) where each row's edges begin."""
    columns: np.ndarray
    """(edges,)."""
    shifts: np.ndarray
    """(edges,)."""

    @property
    def width(self) -> int:
        """Columns, of `lifting` bits each."""
        return int(self.columns[-1]) + 1

    @property
    def information_columns(self) -> int:
        """22 or 10. Row r's parity is in the column r places after them."""
        return self.width - (len(self.row_starts) - 1)

    def code_bits(self, bits: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Bits (blocks, k) uint8 -> (blocks, n) bits at some (n,) uint16 places of their code words; filler is 0."""
        rows = max(CORE_ROWS, int(positions.max()) // self.lifting + 1 - self.information_columns)
        selected = np.empty((len(bits), len(positions)), np.uint8)
        _select(self.code_words(bits, rows), positions, selected)
        return selected

    def code_words(self, bits: np.ndarray, rows: int) -> np.ndarray:
        """Bits (blocks, k) uint8 -> (blocks, bits of the columns that the first `rows` checks reach); filler is 0."""
        words = np.zeros((len(bits), (self.information_columns + rows) * self.lifting), np.uint8)
        words[:, : bits.shape[1]] = bits
        by_column = words.reshape(len(bits), self.information_columns + rows, self.lifting)
        _add_parity(by_column, self.row_starts[: rows + 1], self.columns, self.shifts)
        return words


@cache
def lifted_graph(base_graph: int, lifting: int) -> LiftedGraph:
    """Base graph 1 or 2 at one of the lifting sizes."""
    table = _table(base_graph)
    row_starts = np.searchsorted(table[:, 0], np.arange(table[-1, 0] + 2))
    return LiftedGraph(lifting, row_starts, table[:, 1].copy(), table[:, 2 + LIFTING_SETS[lifting]] % lifting)


@cache
def _table(base_graph: int) -> np.ndarray:
    lines = files("dsp.fec").joinpath(f"base_graph_{base_graph}.csv").read_text().splitlines()
    return np.loadtxt(lines, np.int64, delimiter=",")


@kernel
def _select(words: np.ndarray, positions: np.ndarray, selected: np.ndarray) -> None:
    for block in range(len(words)):
        word, row = words[block], selected[block]
        for index in range(len(positions)):
            row[index] = word[positions[index]]


@step
def _add_rotated(total: np.ndarray, bits: np.ndarray, shift: int) -> None:
    head, tail, wrapped = bits[shift:], bits[:shift], total[len(bits) - shift :]
    for index in range(len(head)):
        total[index] ^= head[index]
    for index in range(len(tail)):
        wrapped[index] ^= tail[index]


@kernel
def _add_parity(words: np.ndarray, row_starts: np.ndarray, columns: np.ndarray, shifts: np.ndarray) -> None:
    """Fill in the parity columns of (blocks, columns, lifting), which come in as zeros."""
    rows, lifting = len(row_starts) - 1, words.shape[2]
    first_parity = words.shape[1] - rows
    for word in words:
        # In the sum of the core rows all parity cancels, but for one rotation of its first column.
        total, rotation = np.zeros(lifting, np.uint8), 0
        for edge in range(row_starts[CORE_ROWS]):
            if columns[edge] < first_parity:
                _add_rotated(total, word[columns[edge]], shifts[edge])
            elif columns[edge] == first_parity:
                rotation ^= shifts[edge]  # Two of its three shifts are equal.
        _add_rotated(word[first_parity], total, (lifting - rotation) % lifting)
        # Each row now has one unknown column, its last. The core's last row has none left.
        for row in range(rows):
            if row != CORE_ROWS - 1:
                last = row_starts[row + 1] - 1
                for edge in range(row_starts[row], last):
                    _add_rotated(word[columns[last]], word[columns[edge]], shifts[edge])
