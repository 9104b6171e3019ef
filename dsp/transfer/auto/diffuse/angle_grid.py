"""A grid of spatial frequencies, and the transforms between it and the antennas."""

from functools import lru_cache

import numpy as np
from scipy import fft

from dsp.transfer.auto.lattice import Lattice

_PROBES = 8  # Antennas at which the posterior variance is worked out, to stand for all that do not receive.


class AngleGrid:
    """G spatial frequencies, flattened to the last axis.

    A power spectrum is real, so its correlation is kept at H lags only; the others are the conjugates of those.
    """

    def __init__(self, lattice: Lattice, oversampling: int) -> None:
        observed, wanted = lattice.observed, lattice.wanted
        if not observed.shape[1]:
            observed, wanted = np.zeros((len(observed), 1), int), np.zeros((len(wanted), 1), int)
        self.oversampling, spans = oversampling, wanted.max(axis=0) - wanted.min(axis=0) + 1
        self.shape = tuple(fft.next_fast_len(int(oversampling * span)) for span in spans)
        self._half_shape = (*self.shape[:-1], self.shape[-1] // 2 + 1)
        self.size, self.half_size = int(np.prod(self.shape)), int(np.prod(self._half_shape))
        self.observed, self.wanted = (_flat(each, self.shape) for each in (observed, wanted))
        self.unobserved_share, unobserved = float(lattice.unobserved.mean()), wanted[lattice.unobserved]
        count = min(_PROBES, len(unobserved))
        probes = unobserved[(2 * np.arange(count) + 1) * len(unobserved) // max(2 * count, 1)]
        self.lags, self.probe_lags = self._lags(observed[:, None] - observed), self._lags(probes[:, None] - observed)

    def _lags(self, offsets: np.ndarray) -> np.ndarray:
        """The index of each offset among the H lags, or H plus that of its opposite."""
        forward, backward = offsets % self.shape, -offsets % self.shape
        kept = forward[..., -1] < self._half_shape[-1]
        return np.where(kept, _flat(forward, self._half_shape), self.half_size + _flat(backward, self._half_shape))

    def to_lags(self, power: np.ndarray) -> np.ndarray:
        """(..., H) correlation of a real (..., G) spectrum."""
        if len(self.shape) == 1:  # The call of many dimensions costs more than a small transform.
            return fft.rfft(power)
        return fft.rfftn(power.reshape(-1, *self.shape), self.shape).reshape(*power.shape[:-1], -1)

    def from_lags(self, correlation: np.ndarray) -> np.ndarray:
        """G times the inverse of `to_lags`."""
        if len(self.shape) == 1:
            return fft.irfft(correlation, self.size, norm="forward")
        power = fft.irfftn(correlation.reshape(-1, *self._half_shape), self.shape, norm="forward")
        return power.reshape(*correlation.shape[:-1], -1)

    def spread(self, values: np.ndarray, power: np.ndarray) -> np.ndarray:
        """(..., N) values at the receivers, times the covariance under (..., G) `power` of every antenna with those."""
        filled = np.zeros(power.shape, values.dtype)
        filled[..., self.observed] = values
        matched = fft.ifftn(filled.reshape(-1, *self.shape), self.shape, norm="forward", overwrite_x=True)
        matched *= power.reshape(matched.shape)
        return fft.fftn(matched, self.shape, overwrite_x=True).reshape(power.shape).take(self.wanted, axis=-1)

    def blurred(self, values: np.ndarray, beams: float) -> np.ndarray:
        """Real (..., G) values, smoothed by a bell whose half width is so many beams."""
        return self.from_lags(self.to_lags(values) * _bell(self.shape, self.oversampling * beams))


def _flat(positions: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.ravel_multi_index(tuple(np.moveaxis(positions, -1, 0)), shape, mode="wrap")


@lru_cache(maxsize=16)
def _bell(shape: tuple[int, ...], width: float) -> np.ndarray:
    """(H,) transform of a bell with heavy tails and a sum of 1 / G."""
    offsets = np.meshgrid(*(fft.fftfreq(size, width / size) for size in shape), indexing="ij")
    bell = (1 + sum(offset**2 for offset in offsets)) ** -(1 + len(shape) / 2)
    return (fft.rfftn(bell).real.ravel() / bell.sum() / bell.size).astype(np.float32)


angle_grid = lru_cache(maxsize=32)(AngleGrid)
