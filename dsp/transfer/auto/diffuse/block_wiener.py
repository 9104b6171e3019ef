"""The Wiener filter of a power spectrum over T delay taps and G angles, for small groups of rows on their own.

The data are R rows at N receivers. Row r mixes the taps by `mixing[r]`, and adds white noise. With C their covariance,
the *whitened* rows are `C^-1 rows`. Groups of L rows count as independent, so C is made of blocks of L N by L N.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dsp.compiled import kernel
from dsp.transfer.auto.diffuse.angle_grid import AngleGrid

_LEAST_LOADING = 1e-12  # Of a group's power: rounding cannot then make its covariance indefinite.
_SMALL_MATRIX = 32  # Up to this size a call of LAPACK costs more than the work.


class Posterior(NamedTuple):
    """What one spectrum says of B channels."""

    inverse: np.ndarray  # (B, groups, L N, L N) of each group's covariance
    whitened: np.ndarray  # (B, R, N)
    neg_log_likelihood: np.ndarray  # (B,)
    dof: np.ndarray  # (B,) effective number of complex unknowns that the filter fits
    variance: np.ndarray  # (B,) of the estimate at one antenna, summed over the rows


class BlockWiener:
    """(B, R, N) rows with their (R, T) mixing and (B,) noise variances, in groups of `height`."""

    def __init__(self, rows: np.ndarray, mixing: np.ndarray, noise: np.ndarray, grid: AngleGrid, height: int) -> None:
        self._noise, self._grid, self._height, self._receivers = noise, grid, height, rows.shape[-1]
        self._rows = rows.reshape(len(rows), -1, height * self._receivers)
        self._mixing = mixing.reshape(-1, height, mixing.shape[-1])
        self._pairs = (self._mixing[:, :, None] * self._mixing[:, None].conj()).reshape(-1, mixing.shape[-1])
        # Where each entry of a block is among a group's (L, L, H) correlations; negative if only its mirror image is.
        pair = grid.half_size * np.arange(height**2).reshape(height, 1, height, 1)
        source = np.where((grid.lags < grid.half_size)[:, None], pair + grid.lags[:, None], -1)
        self._source = source.reshape(height * self._receivers, -1)

    def _correlation(self, power: np.ndarray) -> np.ndarray:
        if self._height == 1:  # A single row has a real spectrum of its own, and the rows are fewer than the taps.
            return self._grid.to_lags(self._pairs.real @ power)
        return (self._pairs @ self._grid.to_lags(power.astype(float))).reshape(*self._rows.shape[:2], -1)

    def _invert(self, correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (B, groups, L N, L N) inverse covariances, and the (B, groups, L N) factors of their determinants."""
        size = len(self._source)
        matrices, pivots = np.empty((*self._rows.shape, size), complex), np.empty(self._rows.shape)
        _fill_covariances(correlation, self._source, self._noise, matrices)
        if size <= _SMALL_MATRIX:
            _invert_each(matrices.reshape(-1, size, size), pivots.reshape(-1, size), np.empty((2, size + 1, size)))
            return matrices, pivots
        upper = ~np.tri(size, dtype=bool)
        for matrix, own_pivots in zip(matrices.reshape(-1, size, size), pivots.reshape(-1, size), strict=True):
            lapack.zpotrf(matrix.T, overwrite_a=True)  # LAPACK reads by columns, so it works on the conjugate.
            own_pivots[:] = matrix.diagonal().real ** 2
            lapack.zpotri(matrix.T, overwrite_c=True)
            np.copyto(matrix, matrix.T.conj(), where=upper)
        return matrices, pivots

    def power_found_and_expected(self, power: np.ndarray) -> np.ndarray:
        """(2, B, T, G) power of the whitened rows in each plane wave, and what it would be were `power` right."""
        correlation = self._correlation(power)
        inverse, by_lag = self._invert(correlation)[0], np.zeros((2, *correlation.shape), complex)
        _sum_by_lag(inverse, (inverse @ self._rows[..., None])[..., 0], self._source, by_lag)
        if self._height == 1:
            return self._pairs.real.T @ self._grid.from_lags(by_lag)
        return self._grid.from_lags(self._pairs.conj().T @ by_lag.reshape(2, len(power), len(self._pairs), -1))

    def posterior(self, power: np.ndarray) -> Posterior:
        """Under a (B, T, G) spectrum."""
        correlation = self._correlation(power)
        inverse, pivots = self._invert(correlation)
        whitened = (inverse @ self._rows[..., None])[..., 0]
        neg_log_likelihood = np.vecdot(self._rows, whitened).real.sum(axis=1) + np.log(pivots).sum(axis=(1, 2))
        dof = np.maximum(self._rows[0].size - self._noise * np.einsum("bgii->b", inverse).real, 0)
        variance = self._noise * dof / self._receivers
        if share := self._grid.unobserved_share:
            variance += share * (self._unobserved_variance(correlation, inverse) - variance)
        return Posterior(inverse, whitened.reshape(len(power), -1, self._receivers), neg_log_likelihood, dof, variance)

    def _unobserved_variance(self, correlation: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        batch, groups, size = self._rows.shape
        by_pair = correlation.reshape(batch, groups, self._height, self._height, -1)
        both_ways = np.concatenate([by_pair, by_pair.swapaxes(2, 3).conj()], axis=-1)
        cross = both_ways.take(self._grid.probe_lags, axis=-1).swapaxes(3, 4).reshape(batch, groups, -1, size)
        explained = np.vecdot(cross, cross @ inverse).real.sum(axis=(1, 2)) / len(self._grid.probe_lags)
        return np.maximum(np.einsum("bgii->b", by_pair[..., 0].real) - explained, 0)

    def white_neg_log_likelihood(self, profile: np.ndarray) -> np.ndarray:
        """(B,) for antennas that are independent of one another, with (B, T) powers of the taps."""
        rows = self._rows.reshape(*self._rows.shape[:2], self._height, -1)
        covariance = (self._mixing * profile[:, None, None]) @ self._mixing.conj().mT
        loading = self._noise + _LEAST_LOADING * profile.sum(axis=1)
        covariance += loading[:, None, None, None] * np.eye(self._height)
        misfit = np.vecdot(rows, np.linalg.inv(covariance) @ rows).real.sum(axis=(1, 2))
        return misfit + self._receivers * np.linalg.slogdet(covariance)[1].sum(axis=1)


@kernel
def _fill_covariances(correlation: np.ndarray, source: np.ndarray, noise: np.ndarray, matrices: np.ndarray) -> None:
    for b in range(len(matrices)):
        for g in range(matrices.shape[1]):
            loading = noise[b]
            for i in range(len(source)):
                loading += _LEAST_LOADING * correlation[b, g, source[i, i]].real
                for j in range(len(source)):
                    if source[i, j] >= 0:
                        entry = correlation[b, g, source[i, j]]
                        matrices[b, g, i, j], matrices[b, g, j, i] = entry, entry.conjugate()
            for i in range(len(source)):
                matrices[b, g, i, i] += loading


@kernel
def _invert_each(matrices: np.ndarray, pivots: np.ndarray, work: np.ndarray) -> None:
    """Invert positive-definite matrices in place, by Gauss and Jordan. `work` keeps real and imaginary parts apart."""
    size = matrices.shape[1]
    real, imag, pivot_real, pivot_imag = work[0], work[1], work[0, size], work[1, size]
    for m in range(len(matrices)):
        for i in range(size):
            for j in range(size):
                real[i, j], imag[i, j] = matrices[m, i, j].real, matrices[m, i, j].imag
        for k in range(size):
            pivots[m, k] = pivot = abs(real[k, k])
            real[k, k], imag[k, k] = 1, 0
            for j in range(size):
                pivot_real[j], pivot_imag[j] = real[k, j] / pivot, imag[k, j] / pivot
                real[k, j] = imag[k, j] = 0
            real[k, k] = -1  # So the loop below puts the scaled row in its place.
            for i in range(size):
                a, b = real[i, k], imag[i, k]
                real[i, k] = imag[i, k] = 0
                for j in range(size):
                    c, d = pivot_real[j], pivot_imag[j]
                    real[i, j] -= a * c - b * d
                    imag[i, j] -= a * d + b * c
        for i in range(size):
            for j in range(size):
                matrices[m, i, j] = complex(real[i, j], imag[i, j])


@kernel
def _sum_by_lag(inverse: np.ndarray, whitened: np.ndarray, source: np.ndarray, by_lag: np.ndarray) -> None:
    """The adjoint of filling the covariances: of the whitened rows' outer product, and of the inverse."""
    for b in range(len(inverse)):
        for g in range(inverse.shape[1]):
            for i in range(len(source)):
                for j in range(len(source)):
                    if source[i, j] >= 0:
                        by_lag[0, b, g, source[i, j]] += whitened[b, g, i] * whitened[b, g, j].conjugate()
                        by_lag[1, b, g, source[i, j]] += inverse[b, g, i, j]
