"""Square Gray-coded QAM of unit mean power, labelled as in 5G NR: even bits choose I and odd bits Q."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from dsp.checks import broadcast, complex64_array, variance
from dsp.compiled import kernel

BITS_PER_SYMBOL = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}

_LEAST_VARIANCE = 1e-12  # Keeps the soft bits of a noiseless link finite.
_BATCH = 512


def map_bits(bits: ArrayLike, bits_per_symbol: int) -> np.ndarray:
    """Map bits to square Gray-coded QAM of unit mean power. Even bits choose I, and odd bits Q.

    For QPSK the symbol is ((1 - 2 b0) + j (1 - 2 b1)) / sqrt(2), and each further pair of bits halves the step.

    Args:
        bits: (..., n * bits_per_symbol), each 0 or 1.
        bits_per_symbol: 2, 4, 6 or 8.

    Returns:
        (..., n) complex64 symbols.

    Source: 3GPP TS 38.211, section 5.1.

    Example:
        >>> np.allclose(map_bits([0, 1, 1, 0], 4), (3 - 1j) / np.sqrt(10))
        True
    """
    points = _constellation(bits_per_symbol)
    bits = np.asarray(bits)
    if bits.ndim == 0 or bits.shape[-1] % bits_per_symbol:
        raise ValueError(f"the last axis of bits must be a multiple of {bits_per_symbol}; got shape {bits.shape}")
    if bits.dtype.kind not in "biu" or bits.min(initial=0) < 0 or bits.max(initial=0) > 1:
        raise ValueError("bits must be the integers 0 and 1; unpack bytes with numpy.unpackbits")
    symbols = np.empty(bits.size // bits_per_symbol, np.complex64)
    pairs = np.require(bits, np.uint8, ["C", "W"]).reshape(-1).view("<u2")
    _fill_symbols(pairs, bits_per_symbol // 2, points, symbols)
    return symbols.reshape(*bits.shape[:-1], bits.shape[-1] // bits_per_symbol)


def soft_demap(symbols: ArrayLike, error_var: ArrayLike, bits_per_symbol: int) -> np.ndarray:
    """The max-log likelihood ratio of each bit of `map_bits`, which is positive where the bit is more likely 0.

    With S0 and S1 the constellation points at which that bit is 0 and 1,

        LLR = (min over S1 of |y - s|^2 - min over S0 of |y - s|^2) / error_var.

    Args:
        symbols: (..., n) equalised symbols y.
        error_var: of each symbol's complex error; it broadcasts to the symbols.
        bits_per_symbol: 2, 4, 6 or 8.

    Returns:
        (..., n * bits_per_symbol) float32.

    Source: Tosato and Bisaglia, ICC 2002.

    Example:
        >>> soft_demap(map_bits([0, 1], 2), error_var=0.5, bits_per_symbol=2).round(3)
        array([ 4., -4.], dtype=float32)
    """
    unit = _unit(bits_per_symbol)
    symbols = complex64_array("symbols", symbols, "..., symbols")
    error_var = broadcast("error_var", variance("error_var", error_var), symbols.shape, np.float32)
    llr = np.empty((symbols.size, bits_per_symbol), np.float32)
    _fill_llr(symbols.flatten(), error_var.ravel(), unit, llr.view(np.complex64))
    return llr.reshape(*symbols.shape[:-1], symbols.shape[-1] * bits_per_symbol)


@cache
def _unit(bits_per_symbol: int) -> np.float32:
    """The amplitude whose odd multiples are the I and Q levels."""
    if bits_per_symbol not in BITS_PER_SYMBOL.values():
        raise ValueError(f"bits_per_symbol must be 2, 4, 6 or 8; got {bits_per_symbol!r}")
    return np.float32((1.5 / (2**bits_per_symbol - 1)) ** 0.5)


@cache
def _constellation(bits_per_symbol: int) -> np.ndarray:
    """All points, indexed by their label read with the first bit as the least significant."""
    unit = _unit(bits_per_symbol)
    signs = 1 - 2 * (np.arange(2**bits_per_symbol)[:, None] >> np.arange(bits_per_symbol) & 1)
    levels = np.zeros((len(signs), 2), np.float32)
    for depth, pair in enumerate(reversed(np.hsplit(signs, bits_per_symbol // 2))):
        levels[:] = pair * (2**depth - levels)
    return (levels * unit).view(np.complex64).ravel()


@kernel
def _fill_symbols(pairs: np.ndarray, depth: int, points: np.ndarray, symbols: np.ndarray) -> None:
    """Each of `pairs` is two bytes that hold a bit each, and `depth` of them label a symbol."""
    for index in range(len(symbols)):
        label = np.uint64(0)
        for level in range(depth):
            pair = np.uint64(pairs[np.uint64(index * depth + level)])
            label |= ((pair | pair >> np.uint64(7)) & np.uint64(3)) << np.uint64(2 * level)
        symbols[index] = points[label]


@kernel
def compare_block(symbols: np.ndarray, llr: np.ndarray, sent: np.ndarray, bits: np.ndarray) -> tuple[int, float, float]:
    """Received (n,) symbols and their soft bits against those sent: the bit errors, the error's power and the SINR.

    The SINR is the power that follows `sent`, over all the rest.
    """
    errors = 0
    for index in range(len(bits)):
        errors += (llr[index] < 0) != (bits[index] != 0)
    power = error_power = real = imaginary = 0.0
    for index in range(len(sent)):
        x, y = np.float64(sent[index].real), np.float64(sent[index].imag)
        dx, dy = symbols[index].real - x, symbols[index].imag - y
        power += x * x + y * y
        error_power += dx * dx + dy * dy
        real += x * dx + y * dy
        imaginary += x * dy - y * dx
    signal = ((power + real) ** 2 + imaginary**2) / power
    rest = max(error_power - (real**2 + imaginary**2) / power, 0.0)
    return errors, error_power / len(sent), signal / (rest + 1e-15 * signal + 1e-12 * error_power + 1e-300)


@kernel
def _fill_llr(symbols: np.ndarray, weights: np.ndarray, unit: float, llr: np.ndarray) -> None:
    """Symbols (n,) -> `llr` (n, bits per axis), I as the real part and Q as the imaginary.

    Each bit of a Gray label is the sign of the axis, once that has been folded at the boundary of the bit before.
    Overwrites `symbols`, and `weights`, which hold the error variances on the way in.
    """
    axes = symbols.view(np.float32)
    soft = np.empty(2 * _BATCH, np.float32)
    pairs = soft.view(np.complex64)
    one, two = np.float32(1), np.float32(2)
    for index in range(len(axes)):  # Onto the grid of odd integers.
        axes[index] /= unit
    for index in range(len(weights)):
        weights[index] = unit * unit / max(weights[index], np.float32(_LEAST_VARIANCE))
    for start in range(0, len(symbols), _BATCH):
        values, scales, rows = axes[2 * start : 2 * (start + _BATCH)], weights[start : start + _BATCH], llr[start:]
        half = np.float32(1 << llr.shape[1] - 1)
        for bit in range(llr.shape[1]):
            for index in range(len(values)):
                distance = abs(values[index])
                rank = min(np.floor(distance / two) + one, half)
                soft[index] = np.copysign(two * two * rank * (distance + one - rank), values[index])
                values[index] = half - distance
            for index in range(len(scales)):
                rows[index, bit] = pairs[index] * scales[index]
            half /= two
