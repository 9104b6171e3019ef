"""OFDM: between a grid of subcarrier values and time-domain samples."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from dsp.checks import complex64_array


@dataclass(frozen=True)
class Ofdm:
    """An OFDM numerology: `used` subcarriers, half on each side of an empty DC. Lengths are in samples.

    The values X[f] of one symbol, at the signed subcarriers f, become the samples

        x[n] = sum_f X[f] exp(j 2 pi f n / fft_size) / sqrt(fft_size),    n = -cyclic_prefix, ..., fft_size - 1.

    This FFT is unitary, so white noise has the same variance on a subcarrier as in a sample.

    Source: Weinstein and Ebert, IEEE Trans. Commun. Technol., 1971; the prefix is Peled and Ruiz's, ICASSP 1980.

    Example:
        >>> ofdm = Ofdm(fft_size=64, cyclic_prefix=16, used=52)
        >>> samples = ofdm.modulate(np.ones((2, 52)))
        >>> samples.shape, np.allclose(ofdm.demodulate(samples), 1)
        ((160,), True)
    """

    fft_size: int
    cyclic_prefix: int
    used: int

    def __post_init__(self) -> None:
        if not all(isinstance(size, int | np.integer) for size in (self.fft_size, self.cyclic_prefix, self.used)):
            raise ValueError("fft_size, cyclic_prefix and used must be whole numbers")
        for name in ("fft_size", "cyclic_prefix", "used"):
            object.__setattr__(self, name, int(getattr(self, name)))  # NumPy's narrow types would overflow.
        if self.used % 2 or not 2 <= self.used < self.fft_size:
            raise ValueError(f"used must be even, at least 2 and below fft_size ({self.fft_size}); got {self.used}")
        if not 0 <= self.cyclic_prefix <= self.fft_size:
            raise ValueError(f"cyclic_prefix must be from 0 to fft_size ({self.fft_size}); got {self.cyclic_prefix}")

    @property
    def subcarriers(self) -> np.ndarray:
        """(used,) signed subcarrier indices, ascending."""
        half = self.used // 2
        return np.concatenate([np.arange(-half, 0), np.arange(1, half + 1)])

    @property
    def symbol_length(self) -> int:
        """Samples in one symbol, with its prefix."""
        return self.fft_size + self.cyclic_prefix

    def modulate(self, grid: ArrayLike) -> np.ndarray:
        """Grid (..., symbols, used) -> samples (..., symbols * symbol_length), complex64."""
        grid = complex64_array("grid", grid, "..., symbols, subcarriers")
        if grid.shape[-1] != self.used:
            raise ValueError(f"grid must have {self.used} subcarriers on its last axis; got shape {grid.shape}")
        half, rows = self.used // 2, grid.reshape(-1, self.used)
        samples: np.ndarray = np.empty((len(rows), self.symbol_length), np.complex64)
        # In the grid's own memory order: the FFT transposes a precoded grid at almost no cost.
        spectra = np.zeros_like(rows, shape=(min(len(rows), self._batch_size), self.fft_size))
        for batch in self._batches(len(rows)):
            spectrum = spectra[: len(rows[batch])]
            spectrum[:, -half:], spectrum[:, 1 : half + 1] = rows[batch, :half], rows[batch, half:]
            # NumPy's transform, unlike SciPy's, writes straight into the samples.
            np.fft.ifft(spectrum, norm="ortho", out=samples[batch, self.cyclic_prefix :])
            samples[batch, : self.cyclic_prefix] = samples[batch, self.fft_size :]
        return samples.reshape(*grid.shape[:-2], grid.shape[-2] * self.symbol_length)

    def demodulate(self, samples: ArrayLike, advance: int = 0) -> np.ndarray:
        """Samples (..., symbols * symbol_length) -> grid (..., symbols, used), complex64.

        `advance` starts each FFT window that many samples early, inside the prefix, so that a signal may arrive that
        much early unharmed. The phase ramp that this causes is undone.
        """
        samples = complex64_array("samples", samples, "..., samples")
        count, spare = divmod(samples.shape[-1], self.symbol_length)
        if spare:
            raise ValueError(f"samples must be whole symbols of {self.symbol_length}; got shape {samples.shape}")
        if not isinstance(advance, int | np.integer) or not 0 <= advance <= self.cyclic_prefix:
            raise ValueError(f"advance must be a whole number from 0 to {self.cyclic_prefix}; got {advance}")
        start, half = self.cyclic_prefix - advance, self.used // 2
        windows = samples.reshape(-1, self.symbol_length)[:, start : start + self.fft_size]
        grid = np.empty((len(windows), self.used), np.complex64)
        for batch in self._batches(len(windows)):
            spectrum = scipy.fft.fft(windows[batch], norm="ortho")
            grid[batch, :half], grid[batch, half:] = spectrum[:, -half:], spectrum[:, 1 : half + 1]
        if advance:
            grid *= _undoing(self, int(advance))
        return grid.reshape(*samples.shape[:-1], count, self.used)

    @property
    def _batch_size(self) -> int:
        """Symbols to transform at once, few enough to stay in the cache. Powers of two would share its lines."""
        return 8 * (max(2**13 // self.fft_size, 2) | 1)

    def _batches(self, symbols: int) -> list[slice]:
        return [slice(start, start + self._batch_size) for start in range(0, symbols, self._batch_size)]


@lru_cache(maxsize=16)
def _undoing(ofdm: Ofdm, advance: int) -> np.ndarray:
    return np.exp(2j * np.pi * advance / ofdm.fft_size * ofdm.subcarriers).astype(np.complex64)
