"""The rate-1/2 convolutional code of constraint length 7, with the generators 133 and 171 (octal)."""

import numpy as np

from dsp.compiled import kernel

TAIL_BITS = 6

_GENERATORS = (0o133, 0o171)  # The highest bit taps the newest input.
_STATES = 64
_HALF = _STATES // 2
# The two outputs, as +1 for bit 0 and -1 for bit 1, when a 0 enters state 2j.
_SIGNS = np.array([[(-1) ** (2 * j & taps).bit_count() for j in range(_HALF)] for taps in _GENERATORS], np.float32)


def convolve(bits: np.ndarray) -> np.ndarray:
    """Bits (blocks, n) -> the mother code (blocks, 2 (n + TAIL_BITS)), which starts and ends in state 0."""
    blocks, length = bits.shape
    outputs = np.zeros((2, blocks, length + TAIL_BITS), np.uint8)
    for output, taps in zip(outputs, _GENERATORS, strict=True):
        for delay in range(TAIL_BITS + 1):
            if taps >> (TAIL_BITS - delay) & 1:
                output[:, delay : delay + length] ^= bits
    return np.stack(tuple(outputs), axis=-1).reshape(blocks, 2 * (length + TAIL_BITS))


def viterbi(llr: np.ndarray, places: np.ndarray, steps: int) -> np.ndarray:
    """The most likely inputs (blocks, steps - TAIL_BITS), given soft bits (blocks, n) at `places` (n,) of the code."""
    bits = np.empty((len(llr), steps), np.uint8)
    mother = np.empty(2 * steps, np.float32)
    metrics = np.empty((2, _STATES), np.float32)
    choices = np.empty((steps, _STATES), np.uint8)
    for block_llr, block_bits in zip(llr, bits, strict=True):
        mother[:] = 0
        metrics[0] = -np.inf
        metrics[0, 0] = 0
        _decode_block(block_llr, places, mother, metrics, choices, block_bits)
    return bits[:, :-TAIL_BITS]


@kernel
def _decode_block(
    llr: np.ndarray, places: np.ndarray, mother: np.ndarray, metrics: np.ndarray, choices: np.ndarray, bits: np.ndarray
) -> None:
    for index in range(llr.size):
        mother[places[index]] += llr[index]
    for step in range(bits.size):
        old, new, chosen = metrics[step & 1], metrics[~step & 1], choices[step]
        first, second, offset = mother[2 * step], mother[2 * step + 1], old[0]
        for j in range(_HALF):
            branch = _SIGNS[0, j] * first + _SIGNS[1, j] * second
            even, odd = old[2 * j] - offset, old[2 * j + 1] - offset
            chosen[j] = odd - branch > even + branch
            new[j] = odd - branch if odd - branch > even + branch else even + branch
            chosen[j + _HALF] = odd + branch > even - branch
            new[j + _HALF] = odd + branch if odd + branch > even - branch else even - branch
    state = 0
    for step in range(bits.size - 1, -1, -1):
        bits[step] = state // _HALF
        state = 2 * state % _STATES + choices[step, state]
