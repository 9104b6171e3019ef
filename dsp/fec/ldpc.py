"""One code block of the 5G LDPC code, with its rate matching and bit interleaver."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dsp.checks import whole_number
from dsp.fec.blocks import soft_bits
from dsp.fec.graph import MAX_BITS, PUNCTURED_COLUMNS, choose_base_graph, choose_lifting, lifted_graph
from dsp.fec.layered import Schedule, decode_blocks, plan

MAX_RATE = 0.95
"""Above this, too little parity is sent to recover the punctured columns."""
ITERATIONS = 25
_RV_STARTS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}  # Table 5.4.2.1-2, in columns of the circular buffer.


class NrLdpc:
    """The LDPC code of 5G NR: `k` information bits in `n` coded bits, for symbols of `bits_per_symbol` bits.

    The bits s, padded with filler zeros, get the parity p that solves H [s p]^T = 0 over GF(2). The code word, less
    its first two columns and its filler, is a circular buffer. A transmission is `n` bits of that from the start of
    its redundancy version `rv`, interleaved so that the first of them take each symbol's most reliable places.

    `base_graph` is 1 or 2; left out, it is chosen from `k` and `k / n` as in the standard.

    Source: 3GPP TS 38.212, clauses 5.2.2, 5.3.2 and 5.4.2, with an unlimited buffer.

    >>> code = NrLdpc(600, 1248, 2)
    >>> bits = np.random.default_rng(0).integers(0, 2, (3, 600))
    >>> llr = 4.0 * (1 - 2.0 * code.encode(bits))
    >>> llr[:, :300] = 0  # A quarter of each block is erased.
    >>> bool((code.decode(llr) == bits).all())
    True
    """

    def __init__(self, k: int, n: int, bits_per_symbol: int, base_graph: int | None = None) -> None:
        self.k = whole_number("k", k, 12, MAX_BITS[1])
        self.n = whole_number("n", n, 1, 1 << 24)
        self.bits_per_symbol = whole_number("bits_per_symbol", bits_per_symbol, 1, 10)
        if self.n % self.bits_per_symbol:
            raise ValueError(f"n must be a multiple of bits_per_symbol ({bits_per_symbol}); got {n}")
        if self.k > MAX_RATE * self.n:
            raise ValueError(f"the rate k / n is {k / n:.3f}, and must be at most {MAX_RATE}; lower k or raise n")
        if base_graph is None:
            base_graph = choose_base_graph(self.k, self.k / self.n) if self.k <= MAX_BITS[2] else 1
        self.base_graph = whole_number("base_graph", base_graph, 1, 2)
        if self.k > MAX_BITS[self.base_graph]:
            raise ValueError(f"base graph 2 holds at most {MAX_BITS[2]} bits; lower k, or use base graph 1")
        self.lifting_size = choose_lifting(self.base_graph, self.k)
        self._graph = lifted_graph(self.base_graph, self.lifting_size)
        self._filler_end = self._graph.information_columns * self.lifting_size
        self._positions: dict[int, np.ndarray] = {}
        self._schedules: dict[frozenset[int], Schedule] = {}

    def encode(self, bits: ArrayLike, rv: int = 0) -> np.ndarray:
        """Bits (..., k), each 0 or 1 -> (..., n) uint8, in the redundancy version `rv` from 0 to 3."""
        bits, positions = np.asarray(bits), self._rate_matching(rv)
        if bits.shape[-1:] != (self.k,):
            raise ValueError(f"bits must have the shape (..., {self.k}); got {bits.shape}")
        if bits.dtype.kind not in "biuf" or not _binary(bits):
            raise ValueError("bits must be 0 or 1; unpack bytes with numpy.unpackbits")
        return self._graph.code_bits(bits.reshape(-1, self.k), positions).reshape(*bits.shape[:-1], self.n)

    def decode(self, llr: ArrayLike, rv: int | Sequence[int] = 0, iterations: int = ITERATIONS) -> np.ndarray:
        """Soft bits (..., n), each log(P(0) / P(1)) -> bits (..., k) uint8.

        To combine several transmissions of a block, as HARQ does, give a list as `rv` and `llr` as (..., len(rv), n).
        A block stops as soon as its parity checks hold, and after `iterations` at the latest.
        """
        return self.decode_and_check(llr, rv, iterations)[0]

    def decode_and_check(
        self, llr: ArrayLike, rv: int | Sequence[int] = 0, iterations: int = ITERATIONS
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `decode`, and with the bits whether each block (...) met all of its parity checks."""
        iterations = whole_number("iterations", iterations, 1, 10_000)
        versions = np.ravel(rv).tolist()
        if not versions or np.ndim(rv) > 1:
            raise ValueError(f"rv must be a redundancy version from 0 to 3, or a list of them; got {rv!r}")
        llr, blocks = soft_bits(llr, (*np.shape(rv), self.n))
        with np.errstate(over="ignore"):  # The decoder clips what is too large for single precision.
            soft = np.require(llr.reshape(-1, len(versions) * self.n), np.float32, ["C", "W"])
        bits, converged = self._decode_rows(soft, versions, iterations, 1)
        return bits.reshape(*blocks, self.k), converged.reshape(blocks)

    def _decode_rows(
        self, soft: np.ndarray, versions: Sequence[int], iterations: int, together: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same for checked (blocks, tries * n) float32. Of each `together` blocks, none follows one that fails."""
        positions = np.concatenate([self._rate_matching(version) for version in versions])
        if (key := frozenset(versions)) not in self._schedules:
            self._schedules[key] = plan(self._graph, positions)
        bits = np.zeros((len(soft), self.k), np.uint8)
        return bits, decode_blocks(self._schedules[key], soft, positions, self._filler_end, iterations, together, bits)

    def _rate_matching(self, rv: int) -> np.ndarray:
        """(n,) the place in the code word of each bit that is sent."""
        rv = whole_number("rv", rv, 0, 3)
        if rv not in self._positions:
            buffer = np.arange(PUNCTURED_COLUMNS * self.lifting_size, self._graph.width * self.lifting_size)
            buffer = np.roll(buffer, -_RV_STARTS[self.base_graph][rv] * self.lifting_size)
            selected = np.resize(buffer[(buffer < self.k) | (buffer >= self._filler_end)], self.n)
            self._positions[rv] = selected.reshape(self.bits_per_symbol, -1).T.ravel().astype(np.uint16)
        return self._positions[rv]


def _binary(bits: np.ndarray) -> bool:
    return bool(bits.max(initial=0) <= 1 if bits.dtype.kind in "bu" else ((bits == 0) | (bits == 1)).all())
