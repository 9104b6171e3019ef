"""A 5G transport block: its CRC, its code blocks with theirs, and their share of a slot's coded bits."""

from collections.abc import Sequence
from typing import Any

import anycrc
import numpy as np
from numpy.typing import ArrayLike

from dsp.checks import whole_number
from dsp.compiled import kernel
from dsp.fec.blocks import payload_rows, scrambler, scrambling, soft_bits
from dsp.fec.graph import MAX_BITS, choose_base_graph
from dsp.fec.ldpc import ITERATIONS, MAX_RATE, NrLdpc


class _Crc:
    """One of the checks of TS 38.212, 5.1, on rows of bytes."""

    def __init__(self, model: str, size: int) -> None:
        self._calculate, self.size = anycrc.Model(model).calc, size

    def attach(self, rows: np.ndarray) -> np.ndarray:
        checks = np.array([self._calculate(row.tobytes()) for row in rows], ">u4")
        return np.hstack([rows, checks.view(np.uint8).reshape(-1, 4)[:, 4 - self.size :]])

    def strip(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows without their checks, and whether each passed."""
        return rows[:, : -self.size], np.array([self._calculate(row.tobytes()) == 0 for row in rows], bool)


_CRC16, _CRC24A, _CRC24B = _Crc("CRC16-XMODEM", 2), _Crc("CRC24-LTE-A", 3), _Crc("CRC24-LTE-B", 3)
_SHORT_BLOCK_BITS = 3824


class TransportCode:
    """Carries `payload_bytes` in exactly `coded_bits` with the 5G LDPC code, however long the block is.

    The payload gets a CRC of L = 16 bits, or 24 above 3824 bits. If its A + L bits exceed the K_cb that one code block
    holds, they are cut into C = ceil((A + L) / (K_cb - 24)) equal `code_blocks`, each with its own CRC. Those share
    the coded bits, to within one symbol, and the whole is scrambled. The payload is the most whole bytes for which the
    cut is even and no code block's rate, with its CRCs, is above `rate`.

    Source: 3GPP TS 38.212, clauses 7.2.1 to 7.2.6. The payload's size and the scrambling sequence are our own.

    >>> code = TransportCode(coded_bits=24_000, rate=0.75, bits_per_symbol=6)
    >>> code.payload_bytes, code.code_blocks
    (2235, 3)
    >>> payload = np.full(code.payload_bytes, 7, np.uint8)
    >>> llr = np.stack([4 - 8.0 * code.encode(payload, rv=rv) for rv in (0, 2)])
    >>> llr[:, ::3] = 0  # A third of each try is erased: too much for one alone.
    >>> bool(code.decode(llr[0])[1]), bool(code.decode(llr, rv=[0, 2])[1])
    (False, True)
    """

    def __init__(self, coded_bits: int, rate: float, bits_per_symbol: int) -> None:
        self.coded_bits = whole_number("coded_bits", coded_bits, 1, 1 << 26)
        symbols, spare = divmod(self.coded_bits, whole_number("bits_per_symbol", bits_per_symbol, 1, 10))
        if spare:
            raise ValueError(f"coded_bits must be a multiple of bits_per_symbol ({bits_per_symbol}); got {coded_bits}")
        if np.ndim(rate) or np.asarray(rate).dtype.kind != "f" or not 0 < (rate := float(rate)) <= MAX_RATE:
            raise ValueError(f"rate must be a number above 0 and at most {MAX_RATE}; got {rate!r}")

        for size in range(int(rate * self.coded_bits) // 8, 0, -1):
            crc = _CRC16 if 8 * size <= _SHORT_BLOCK_BITS else _CRC24A
            base_graph, total = choose_base_graph(8 * size, rate), size + crc.size
            room = MAX_BITS[base_graph] // 8
            count = 1 if total <= room else -(-total // (room - _CRC24B.size))
            k = 8 * (total // count + _CRC24B.size * (count > 1))
            if total % count == 0 and k <= rate * (symbols // count * bits_per_symbol):
                break
        else:
            raise ValueError(
                f"a block of {coded_bits} coded bits is too small for one byte and its CRC at rate {rate:.3g}"
            )
        self.payload_bytes, self.code_blocks, self._crc, self._k = size, count, crc, k

        # The last code blocks take one symbol more, where the symbols do not divide evenly (5.4.2.1).
        each, longer = divmod(symbols, count)
        self._groups = [
            (NrLdpc(k, length * bits_per_symbol, bits_per_symbol, base_graph), members)
            for length, members in ((each, count - longer), (each + 1, longer))
            if members
        ]

    def encode(self, payload: ArrayLike, streams: ArrayLike = 0, rv: int = 0) -> np.ndarray:
        """Payload (..., payload_bytes) uint8 -> bits (..., coded_bits) uint8, in the redundancy version `rv`.

        `streams` (...) numbers each block's scrambling sequence, as in `BlockCode`.
        """
        rows, batch = payload_rows(payload, self.payload_bytes)
        segments = self._crc.attach(rows)
        if self.code_blocks > 1:
            segments = _CRC24B.attach(segments.reshape(-1, segments.shape[1] // self.code_blocks))
        bits = np.unpackbits(segments, axis=1).reshape(len(rows), self.code_blocks, self._k)
        coded, first = [], 0
        for code, members in self._groups:
            coded.append(code.encode(bits[:, first : first + members], rv).reshape(len(rows), members * code.n))
            first += members
        scrambled = scrambling(streams, batch, self.coded_bits)
        scrambled ^= coded[0] if len(coded) == 1 else np.hstack(coded)
        return scrambled.reshape(*batch, self.coded_bits)

    def decode(
        self, llr: ArrayLike, streams: ArrayLike = 0, rv: int | Sequence[int] = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Soft bits (..., coded_bits), positive for 0 -> payload (..., payload_bytes) and whether it is intact (...).

        To combine several transmissions, give a list as `rv` and `llr` as (..., len(rv), coded_bits).
        """
        llr, batch = soft_bits(llr, (*np.shape(rv), self.coded_bits))
        if not (versions := np.ravel(rv).tolist()):
            raise ValueError(f"rv must be a redundancy version from 0 to 3, or a list of them; got {rv!r}")
        with np.errstate(over="ignore"):  # The decoder clips what is too large for single precision.
            tries = np.require(llr.reshape(-1, len(versions), self.coded_bits), np.float32, ["C", "W"])
        payload, intact = self._decode_rows(list(tries), scrambling(streams, batch, self.coded_bits), versions, False)
        return payload.reshape(*batch, self.payload_bytes), intact.reshape(batch)

    def _decode_rows(
        self, tries: Sequence[Sequence[np.ndarray]], scrambled: Any, versions: Sequence[int], hasty: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same for each block's checked (coded_bits,) float32 tries and scrambling bits.

        A `hasty` decoder leaves a block at its first bad code block, and so returns no guess at a lost payload.
        """
        blocks = len(tries)
        decoded, intact, start = [], np.ones(blocks, bool), 0
        for code, members in self._groups:
            soft = np.empty((blocks, members, len(versions), code.n), np.float32)
            for own, llrs, flips in zip(soft, tries, scrambled, strict=True):
                for attempt, llr in enumerate(llrs):
                    _descramble(llr[start:], flips[start:], attempt, own)
            rows = soft.reshape(-1, len(versions) * code.n)
            bits, converged = code._decode_rows(rows, versions, ITERATIONS, members if hasty else 1)
            decoded.append(np.packbits(bits, axis=-1).reshape(blocks, members, self._k // 8))
            # Alone, a 16-bit CRC would pass one bad block in 65,536.
            intact &= converged.reshape(blocks, members).all(axis=1)
            start += members * code.n
        segments = np.concatenate(decoded, axis=1).reshape(-1, self._k // 8)
        if self.code_blocks > 1:
            segments, passed = _CRC24B.strip(segments)
            intact &= passed.reshape(blocks, self.code_blocks).all(axis=1)
        payload, passed = self._crc.strip(segments.reshape(blocks, self.payload_bytes + self._crc.size))
        return payload, intact & passed


def decode_tries(
    code: TransportCode, tries: Sequence[Sequence[np.ndarray]], streams: Sequence[int], versions: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """`code.decode` for a link, which has no use for a bad payload: each block is a list of (coded_bits,) float32."""
    if any(llr.shape != (code.coded_bits,) for llrs in tries for llr in llrs):
        raise ValueError(f"each try must have {code.coded_bits} soft bits")
    return code._decode_rows(tries, [scrambler(stream, code.coded_bits) for stream in streams], versions, True)


@kernel
def _descramble(llr: np.ndarray, flips: np.ndarray, attempt: int, soft: np.ndarray) -> None:
    """Deal one try's soft bits out to (code blocks, tries, n), and turn the sign of those that were scrambled."""
    n = soft.shape[2]
    for member in range(len(soft)):
        values, flipped, row = llr[member * n :], flips[member * n :], soft[member, attempt]
        for index in range(n):
            row[index] = -values[index] if flipped[index] else values[index]
